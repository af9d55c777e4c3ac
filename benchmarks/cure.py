"""Five million workouts: every curve against one of lifelines', and the memory with Kendall's test."""

import subprocess
import sys
import time

import numpy as np

import jaxcredit as jc
from benchmarks.measure import peak_gigabytes, race, report, report_ratio

ROWS = 5_000_000


def speed() -> None:
    from lifelines import KaplanMeierFitter

    workouts = jc.simulate_workouts(ROWS)
    # The peer gets its columns ready made, and in the types that suit it best.
    cured = (workouts["outcome"] == "cured").to_numpy()
    durations = {kind: workouts["months"].to_numpy(kind) for kind in ("int64", "float64")}

    def every_curve() -> tuple:
        fit = jc.CureModel().fit(workouts)
        return fit.kaplan_meier, fit.curve, fit.release_by_dependence

    peers = {
        kind: lambda months=months: KaplanMeierFitter().fit(months, cured)
        for kind, months in durations.items()
    }
    ours, *theirs = race({"ours": every_curve} | peers, rounds=10).values()
    peer = min(theirs, key=lambda timing: timing.seconds)
    np.testing.assert_allclose(
        ours.answer[0][["survival", "lower", "upper"]],
        np.column_stack([peer.answer.survival_function_, peer.answer.confidence_interval_]),
    )
    report_ratio(
        f"All cure curves, {ROWS:,} workouts, against one of lifelines'",
        ours,
        peer.seconds,
        3,
        "",
        (ROWS, "workouts"),
    )


def memory() -> None:
    workouts = jc.simulate_workouts(ROWS, as_of="2025-12-31")
    began = time.perf_counter()
    test = jc.CureModel(as_of="2025-12-31").fit(workouts).to_dict()["independence_test"]
    seconds, peak = time.perf_counter() - began, peak_gigabytes()
    detail = f"{seconds:.1f} s, compiling included; p = {test['p_value']:.2f}"
    report(f"{ROWS:,} dated workouts with Kendall's test", f"{peak:.2f} GB", "1 GB", peak < 1, detail)


if __name__ == "__main__":
    if sys.argv[1:]:
        memory()
    else:
        subprocess.run([sys.executable, "-m", "benchmarks.cure", "memory"], check=True)
        speed()
