"""The parts of a frailty fit's JSON that take another shape than in Python."""

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from jaxcredit.models.distribution import DatedDistribution
from jaxcredit.models.frailty.forecast import STARTS
from jaxcredit.models.results import Estimate

ROLLING_LEVEL = 0.99


def factor_figures(factors: Mapping[str, Any]) -> dict[str, Any]:
    """The macro factors as a list, and the industries' by their labels, from `FrailtyFit.factors`."""
    return {
        "macro_factors": [factor for name, factor in factors.items() if name.startswith("macro_")],
        "industry_factors": {
            name.removeprefix("industry_"): factor
            for name, factor in factors.items()
            if name.startswith("industry_")
        },
    }


def driver_figures(table: pd.DataFrame) -> list[dict[str, Any]]:
    """The rows of `FrailtyFit.drivers`, with each slope and its error as one estimate."""
    rows = table.to_dict("records")
    for row in rows:
        row["slope"] = Estimate(row["slope"], row.pop("slope_se"))
    return rows


def term_structure_figures(table: pd.DataFrame) -> dict[str, Any]:
    """For each rating, which is a column of `table`, the rows of `period` and `pd`."""
    return {rating: curve.rename("pd").reset_index() for rating, curve in table.items()}


def rolling_book_figures(rolling_book: Callable[[str], DatedDistribution]) -> dict[str, Any]:
    """For each start that `rolling_book` takes, the periods simulated and the measures of the loss."""
    figures, level = {}, str(ROLLING_LEVEL)
    for start in STARTS:
        loss = rolling_book(start)
        figures[start] = {
            "first_period": loss.first_period,
            "last_period": loss.last_period,
            "expected": loss.expected,
            "var": {level: loss.var(ROLLING_LEVEL)},
            "es": {level: loss.es(ROLLING_LEVEL)},
        }
    return figures
