"""US GDP growth for 2000 to 2019, nowcast in pseudo-real time.

Each model is fitted afresh when a quarter's three months are known and its GDP is not. The data are today's
revised ones, from 1985. The series and the lags were fixed before any error was seen.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from statsmodels.tsa.api import AutoReg, DynamicFactorMQ

import jaxcredit as jc
from benchmarks.measure import report

DATA = Path(__file__).parent.parent.parent / "shared" / "data"
MONTHLY = ["industrial_production", "payrolls", "real_personal_income"]


def nowcasts(months: pd.DataFrame, quarters: pd.DataFrame) -> tuple[dict[str, float], bool]:
    monthly, quarterly = (100 * np.log(table).diff().dropna() for table in (months, quarters))
    factors = DynamicFactorMQ(monthly, endog_quarterly=quarterly, factor_orders=2).fit(disp=False)
    found = {
        "AR(1)": AutoReg(quarterly["real_gdp"].to_numpy(), 1).fit().forecast()[0],
        "DynamicFactorMQ": factors.predict(start=months.index[-1])["real_gdp"].iloc[0],
    }
    tables = [
        table.assign(period=table.index.astype(str)).reset_index(drop=True) for table in (months, quarters)
    ]
    for name, nonlinear in (("linear terms", "none"), ("the default", "cross")):
        series = dict.fromkeys([*MONTHLY, "real_gdp"], "growth")
        fit = jc.NowcastModel(series=series, nonlinear=nonlinear, horizon=1, thin=1, chains=2).fit(tables)
        found[name] = 100 * fit.summary()["mean"]["real_gdp"].iloc[0]
    return found, fit.status == "converged"


def main() -> None:
    months, quarters = (
        pd.read_csv(DATA / name, index_col=0)
        for name in ("us_macro_monthly.csv", "us_real_gdp_quarterly.csv")
    )
    months.index, quarters.index = (
        pd.PeriodIndex(months.index, freq="M"),
        pd.PeriodIndex(quarters.index, freq="Q"),
    )
    months, quarters, targets = (
        months.loc["1985":, MONTHLY],
        quarters["1985":],
        pd.period_range("2000Q1", "2019Q4", freq="Q"),
    )
    found, converged = zip(
        *(nowcasts(months[: each.asfreq("M")], quarters[: each - 1]) for each in targets), strict=True
    )
    truth = 100 * np.log(quarters["real_gdp"]).diff()[targets]
    errors = (pd.DataFrame(found, targets).sub(truth, axis=0) ** 2).mean() ** 0.5
    for name, error in errors.items():
        goal = ("under the AR(1)'s", error < errors["AR(1)"], f"{sum(converged)} of 80 converged")
        report(
            f"GDP nowcast, {name}: root mean squared error",
            f"{error:.3f} points",
            *goal * (name == "the default"),
        )


if __name__ == "__main__":
    main()
