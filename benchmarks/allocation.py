"""Allocation: the target problems beside cvxpy, a backtest beside skfolio, and 352 assets."""

import os
import time
from pathlib import Path

import cvxpy as cp
import jax
import numpy as np
import pandas as pd
from skfolio.model_selection import WalkForward, cross_val_predict
from skfolio.optimization import MeanRisk

import jaxcredit as jc
from benchmarks.measure import peak_gigabytes, race, report, report_ratio
from jaxcredit.inference.devices import one_blas_thread
from jaxcredit.kernels.portfolio import penalised_portfolios, sample_moments

DATA = Path(__file__).parent.parent.parent / "shared" / "data"


def industries() -> pd.DataFrame:
    """The paper's 48, or made-up ones where the public file is absent."""
    if not DATA.is_dir():
        return jc.simulate_returns(306, 48, within=0.7, between=0.5)
    return pd.read_csv(DATA / "ff48_industry_returns_monthly.csv", index_col=0)["1993-01":"2018-06"] / 100


def target_problems(window: np.ndarray) -> None:
    cov = np.cov(window.T, ddof=0)
    scale = cov.diagonal().mean()
    costs = 0.02 * np.where(np.random.default_rng(0).random((100, 48)) < 0.25, 1, 1 / 0.8)
    weights, cost = cp.Variable(48), cp.Parameter(48, nonneg=True)
    problem = cp.Problem(
        cp.Minimize(cp.quad_form(weights, cp.psd_wrap(cov / scale)) + cost @ cp.abs(weights)),
        [cp.sum(weights) == 1],
    )
    solve = jax.jit(
        lambda window, costs: penalised_portfolios(sample_moments(window, np.ones(48, bool)), costs)
    )

    def theirs() -> np.ndarray:
        found = []
        for cost.value in costs:
            problem.solve(cp.CLARABEL)
            found.append(weights.value)
        return np.array(found)

    with one_blas_thread():
        ours, peer = race(
            {"ours": lambda: np.asarray(solve(window, scale * costs).weights), "": theirs}, 4, 0.1
        ).values()
    own, other = (
        np.sum(each @ cov * each / scale + costs * np.abs(each), axis=1)
        for each in (ours.answer, peer.answer)
    )
    np.testing.assert_allclose(own, other, rtol=1e-6)
    note = f"objectives at most {np.max(own / other - 1):.0e} above theirs"
    report_ratio(
        "100 target problems on 48 assets, against cvxpy", ours, peer.seconds, 10, note, (100, "problems")
    )


def long_only(returns: pd.DataFrame) -> None:
    def theirs(jobs: int) -> np.ndarray:
        return cross_val_predict(
            MeanRisk(), returns, cv=WalkForward(train_size=60, test_size=1), n_jobs=jobs
        ).returns

    runners = {"ours": lambda: jc.backtest(returns, "long_only", window=60), "one": lambda: theirs(1)}
    ours, *peers = race(runners | {"all": lambda: theirs(os.cpu_count())}, 3, 0.5).values()
    np.testing.assert_allclose(ours.answer.returns["long_only"], peers[0].answer, atol=5e-4)
    best = min(each.seconds for each in peers)
    report_ratio(
        "Long-only backtest of 246 windows, against skfolio",
        ours,
        best,
        10,
        "ours includes the p-value",
        (246, "windows"),
    )


def many_assets() -> None:
    returns = jc.simulate_returns(504 + 21 * 24, 352, blocks=11, within=0.5, between=0.3, volatility=0.02)
    timing = race({"": lambda: jc.allocate(returns, window=504)}, 2)[""]
    detail = f"compiling {timing.compiling:.1f} s; {timing.answer.status}"
    report(
        "trp on 352 assets and 504 periods", f"{timing.seconds:.1f} s", "10 s", timing.seconds < 10, detail
    )
    began, found = time.perf_counter(), jc.backtest(returns, "trp", window=504, rebalance=21)
    detail = f"{time.perf_counter() - began:.0f} s; {found.status}"
    report("Its backtest of 24 windows", f"{peak_gigabytes():.2f} GB", "3 GB", peak_gigabytes() < 3, detail)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    target_problems(industries().to_numpy()[-60:])
    long_only(industries())
    many_assets()
