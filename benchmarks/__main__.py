"""Run the workloads, each in a process of its own: python -m benchmarks [NAME ...] [--out DIR]."""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path

from benchmarks import results

_FAILED = "FAILED"
WORKLOADS = (
    "reading",
    "tape",
    "loss_kernel",
    "importance",
    "loss_memory",
    "large_book",
    "stress",
    "provisions",
    "sectors",
    "pooling",
    "own_pds",
    "kalman",
    "many_fits",
    "frailty_validation",
    "hazard",
    "beta_em",
    "large_panel",
    "cure",
    "migration",
    "migration_ordered",
    "histories",
    "hamilton",
    "recovery",
    "nowcast",
    "allocation",
    "workbook",
    "demo",
)
STUDIES = (
    "standard_errors",
    "kills",
    "frailty_coverage",
    "driver_coverage",
    "stress_replay",
    "hazard_memory",
    "hazard_coverage",
    "pd_tests_size",
    "panel_recovery",
    "panel_scaling",
    "cure_coverage",
    "cure_calendar",
    "migration_coverage",
    "migration_ratings",
    "migration_waves",
    "recovery_scaling",
    "recovery_study",
    "nowcast_coverage",
    "nowcast_gdp",
    "allocation_study",
    "lending_club",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {WORKLOADS + STUDIES}; by default all but the studies")
    parser.add_argument("--out", type=Path, default=Path("benchmark-results"), help="the folder to write to")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - {*WORKLOADS, *STUDIES}:
        parser.error(f"unknown workload {sorted(unknown)}")

    machine, rows = _run("hardware")[0], []
    print(results.head(machine))
    for name in arguments.names or WORKLOADS:
        for row in _run(name):
            print(results.line(row), flush=True)
            rows.append(row | {"name": name})
        results.write(arguments.out, machine, rows)
    sys.exit(any(row["figure"] == _FAILED for row in rows))


def _run(name: str) -> list[dict]:
    # Settings that hold OpenBLAS to an older processor would slow the peers.
    held_back = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")
    environment = {key: value for key, value in os.environ.items() if key not in held_back}
    environment.setdefault("JAX_NUM_CPU_DEVICES", str(os.cpu_count()))
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    command = [sys.executable, "-m", f"benchmarks.{name}"]
    root = Path(__file__).parent.parent
    done = subprocess.run(command, env=environment, cwd=root, stdout=subprocess.PIPE, text=True, check=False)
    failure = {
        "workload": name,
        "figure": _FAILED,
        "target": "",
        "met": None,
        "detail": "see the error above",
    }
    return [json.loads(line) for line in done.stdout.splitlines()] + [failure] * bool(done.returncode)


main()
