"""US GDP growth for 2000 to 2019, nowcast in pseudo-real time.

Each model is fitted afresh when a quarter's three months are known and its GDP is not. The data are today's
revised ones, from 1985. The series and the lags were fixed before any error was seen, but the default prior
was chosen with these errors in view. Other series, and the years from 1959, are then tried at a few dates.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tsa.api import AutoReg, DynamicFactorMQ

import jaxcredit as jc
from benchmarks.measure import report

DATA = Path(__file__).parent.parent.parent / "shared" / "data"
MONTHLY = dict.fromkeys(["industrial_production", "payrolls", "real_personal_income"], "growth")
TARGETS = pd.period_range("2000Q1", "2019Q4", freq="Q")
OTHERS = [
    ("1985", {"industrial_production": "growth"}),
    ("1985", {"retail_sales": "growth", "unemployment_rate": "difference", "housing_starts": "growth"}),
    ("1985", {"initial_claims": "growth", "sp500": "growth", "baa_10y_spread": "level"}),
    ("1985", {"capacity_utilization": "difference", "cpi": "growth", "fed_funds": "difference"}),
    ("1959", {"industrial_production": "growth"}),
    ("1959", MONTHLY),
]
OTHER_TARGETS = pd.PeriodIndex(["2018Q2", "2019Q4", "2020Q3"], freq="Q")


class Nowcast(NamedTuple):
    """Of one quarter's growth, in percent."""

    mean: float
    lower: float
    upper: float
    rhat: float
    default_rhat: float  # that of the default chains, which are run only if those two disagree


def known(start: str, target: pd.Period, names: Sequence[str]) -> list[pd.DataFrame]:
    """The months to the target's last, and the quarters before it."""
    months, quarters = read("us_macro_monthly.csv", "M"), read("us_real_gdp_quarterly.csv", "Q")
    return [months.loc[start:, list(names)][: target.asfreq("M")], quarters[start:][: target - 1]]


def read(name: str, frequency: str) -> pd.DataFrame:
    table = pd.read_csv(DATA / name, index_col=0)
    return table.set_axis(pd.PeriodIndex(table.index, freq=frequency))


def ours(target: pd.Period, start: str = "1985", series: dict = MONTHLY, **options: Any) -> Nowcast:
    """By two unthinned chains, which is a harder test of convergence than the default of four."""
    tables = [
        table.assign(period=table.index.astype(str)).reset_index(drop=True)
        for table in known(start, target, list(series))
    ]
    model = jc.NowcastModel(series=series | {"real_gdp": "growth"}, horizon=1, **options)
    fit = replace(model, thin=1, chains=2).fit(tables)
    default = fit if fit.status == "converged" or options else model.fit(tables)
    rhats = (each.posterior.diagnostics["max_rhat"] for each in (fit, default))
    return Nowcast(*100 * fit.summary().loc["real_gdp"].iloc[0], *rhats)


def rivals(target: pd.Period) -> dict[str, float]:
    monthly, quarterly = (
        100 * np.log(table).diff().dropna() for table in known("1985", target, list(MONTHLY))
    )
    factors = DynamicFactorMQ(monthly, endog_quarterly=quarterly, factor_orders=2).fit(disp=False)
    return {
        "AR(1)": AutoReg(quarterly["real_gdp"].to_numpy(), 1).fit().forecast()[0],
        "DynamicFactorMQ": factors.predict(start=monthly.index[-1])["real_gdp"].iloc[0],
        "linear terms, normal errors": ours(target, form="paper", nonlinear="none").mean,
    }


def report_convergence(name: str, found: pd.DataFrame) -> None:
    converged = found["default_rhat"] <= 1.05
    detail = f"{sum(found['rhat'] <= 1.05)} already with two unthinned chains"
    report(
        f"{name}: fits that converge",
        f"{converged.sum()} of {len(found)}",
        "90%",
        converged.mean() >= 0.9,
        detail,
    )


def main() -> None:
    truth = 100 * np.log(read("us_real_gdp_quarterly.csv", "Q")["real_gdp"]).diff()[TARGETS]
    errors = (pd.DataFrame(map(rivals, TARGETS), TARGETS).sub(truth, axis=0) ** 2).mean() ** 0.5
    for name, error in errors.items():
        report(f"GDP nowcast, {name}: root mean squared error", f"{error:.3f} points")
    found = pd.DataFrame(map(ours, TARGETS), TARGETS)
    error, limit = ((found["mean"] - truth) ** 2).mean() ** 0.5, 1.02 * errors["linear terms, normal errors"]
    covered = truth.between(found["lower"], found["upper"]).mean()
    report(
        "GDP nowcast, the default: root mean squared error",
        f"{error:.3f} points",
        f"at most {limit:.3f}",
        error <= limit,
        f"{covered:.0%} within their 95% bands",
    )
    report_convergence("GDP nowcast, the default", found)
    others = [ours(target, start, series) for start, series in OTHERS for target in OTHER_TARGETS]
    report_convergence("Other series and years", pd.DataFrame(others))


if __name__ == "__main__":
    main()
