"""Loss by sector and by cause, as sentences and tables of text."""

import math

import numpy as np
import pandas as pd

from jaxcredit.portfolio.result import LossResult, percent
from jaxcredit.report.numbers import Grid, Money, amount, formatted, in_currency, percentage, plural, ratio

_CAUSES = {"default": "Defaults", "migration": "Rating changes"}


def sector_lead(loss: LossResult) -> str:
    """What concentration in sectors costs; nothing if there are not several."""
    share, even = loss.concentration.sector_share, loss.concentration.even_es
    if loss.by_sector is None or len(loss.by_sector) < 2 or share is None or even is None:
        return ""
    if not math.isfinite(share):
        return ""
    level, es = percent(loss.levels[-1]), loss.es(loss.levels[-1])
    spread = f"spread evenly over its {len(loss.by_sector)} sectors"
    if abs(share * es) < 2 * math.hypot(es.se, even.se):
        return f"With the book {spread}, ES would differ by {abs(share):.1%}, which is within its error."
    if share < 0:
        return (
            f"The book's mix of sectors is safer than an even one: {spread}, its ES would be {amount(even)}."
        )
    return (
        f"Concentration in sectors causes {share:.0%} of the ES at {level}: with the book {spread}, it would "
        f"be {amount(even)}."
    )


def are_the_sectors(loss: LossResult, table: pd.DataFrame | None) -> bool:
    """Whether a table of contributions says what that by sector does."""
    own = loss.by_sector
    if own is None or table is None or set(own.index) != set(table.index):
        return False
    return np.allclose(own[["loans", "es"]], table.loc[own.index, ["loans", "es"]])


def cycle_grid(loss: LossResult) -> Grid | None:
    """Each sector's correlation with the fitted cycle, if there is one."""
    if loss.sector_correlations is None or not loss.periods:
        return None
    rows = [[str(name), formatted("{:z.2f}", value)] for name, value in loss.sector_correlations.items()]
    return Grid(["Sector", "Correlation with the cycle"], rows)


def cause_lead(loss: LossResult, currency: str | None) -> str:
    """What a loss is measured from, under a valuation."""
    if loss.value_unchanged is None:
        return ""
    net = ", net of short positions" if shorts(loss) else ""
    value = in_currency(amount(loss.value_unchanged), currency)
    return (
        f"If no rating changed, the book would be worth {value} at the horizon{net}. Losses are measured "
        "from that, and a negative one is a gain."
    )


def cause_grid(loss: LossResult) -> Grid:
    """What defaults and rating changes each add to the expected loss and to ES."""
    assert loss.by_cause is not None
    table, level = loss.by_cause, loss.levels[-1]
    expected, tail = (Money.fitting(table[name].abs().max()) for name in ("expected_loss", "es"))
    rows = [
        [
            _CAUSES[row.Index],
            expected(row.expected_loss),
            tail(row.es, row.es_se),
            percentage(ratio(row.es, loss.es(level))),
        ]
        for row in table.itertuples()
    ]
    return Grid(["Cause", "Expected loss", f"ES {percent(level)}", "Share of ES"], rows)


def shorts(loss: LossResult) -> str:
    """How many of the positions are short, and their exposure; nothing if none is."""
    book = loss.model.inputs.book
    if book.is_short is None or not book.is_short.any():
        return ""
    exposures = book.exposure[book.is_short]
    return f"{plural(len(exposures), 'short position')} totalling {amount(exposures.sum())}"
