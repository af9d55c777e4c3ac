"""A frailty fit's JSON, and the parts of it that take another shape than in Python."""

from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import Any

import pandas as pd

from jaxcredit.models.distribution import DatedDistribution
from jaxcredit.models.frailty.forecast import STARTS
from jaxcredit.models.frailty.state import Data
from jaxcredit.models.results import IntervalEstimate
from jaxcredit.tables.history import DIMENSIONS

ROLLING_LEVEL = 0.99


def estimate_figures(fit: Any, data: Data) -> dict[str, Any]:
    """The keys of a `FrailtyFit` that need no further calculation."""
    cells = zip(fit.cells.to_dict("records"), fit.variance_shares().to_dict("records"), strict=True)
    figures = fit.information_criteria() | {
        "loglik_se": fit.loglik.se,
        "static_loglik": fit.static_loglik,
        "loadings": fit.loadings,
        "period_length": fit.period_length,
        "next_period": fit.next_period,
        "observations": fit.observations,
        "excluded": fit.excluded,
        "drivers": driver_figures(fit.drivers),
        "frailty": {
            "persistence": fit.persistence,
            "adjusted_persistence": fit.adjusted_persistence,
            "path": fit.path,
        },
        **factor_figures(fit.factors),
        "cells": [dict.fromkeys(DIMENSIONS) | cell | {"variance_shares": shares} for cell, shares in cells],
        "importance_sampling": asdict(fit.sampling),
    }
    if data.macro:
        components = fit.principal_components()
        figures["series"] = fit.series.to_dict("index")
        figures["principal_components"] = {
            "shares": components.attrs["shares"],
            "path": components.reset_index(),
        }
    return figures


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
    """The rows of `FrailtyFit.drivers`, with each slope, its error and its interval as one estimate."""
    rows = table.to_dict("records")
    for row in rows:
        row["slope"] = IntervalEstimate(
            row["slope"], *(row.pop(f"slope_{part}") for part in ("se", "lower", "upper"))
        )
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
