"""What a user should know before relying on cure and release rates."""

from collections.abc import Iterator

import numpy as np

from jaxcredit.models.cure.curves import Independence, Method
from jaxcredit.models.cure.tally import Tally
from jaxcredit.tables.workouts import CURED, NO_LOSS, OPEN

_FEWEST_LOANS = 25
_FEWEST_AT_RISK = 10
_WORTH_SAYING = 0.02  # of all defaults
_SIGNIFICANT = 0.05

PAPER = (
    "The estimator 'paper' counts loans already liquidated as still able to cure, so it understates the "
    "rates of open loans. Use it only to compare."
)


def doubts(tally: Tally, method: Method, test: Independence | None) -> Iterator[str]:
    exits, loans = tally.exits[:, : method.horizon], tally.exits.sum()
    if loans < _FEWEST_LOANS:
        yield f"The workouts count as only {loans:.3g} in all, so the rates and their intervals are rough."
    if not exits[:OPEN].any():
        yield (
            f"No workout ended within {method.horizon} months: all are open. Every rate is 0 for want of "
            "data."
        )
    elif not exits[CURED].any():
        rates = "cure rate is" if exits[NO_LOSS].any() else "cure and release rates are"
        yield f"No loan cured within {method.horizon} months, so the {rates} 0."
    yield from _thin_months(tally, method.horizon)
    still_open = tally.recorded[OPEN]
    if (past := still_open[method.horizon - 1 :].sum()) > 0.05 * still_open.sum():
        yield (
            f"{past:,.6g} open loans have reached the horizon of {method.horizon} months. Nothing of theirs "
            "is released."
        )
    if test and test.p_value < _SIGNIFICANT:
        yield (
            f"Recent defaults cure {'later or less' if test.tau < 0 else 'sooner or more'} than old ones "
            f"(Kendall's tau {test.tau:.3f}, p = {test.p_value:.2g}). The rates assume that they are alike: "
            "consider fitting recent vintages apart."
        )


def _thin_months(tally: Tally, horizon: int) -> Iterator[str]:
    at_risk = np.pad(tally.at_risk, (0, horizon))[:horizon]
    ending = np.pad(tally.exits[:OPEN].sum(axis=0), (0, horizon))[:horizon]
    staying = 1 - ending / np.where(at_risk > 0, at_risk, 1)
    reaching = np.concatenate([[1], np.cumprod(staying)[:-1]])
    empty, thin = np.flatnonzero(at_risk == 0), np.flatnonzero((at_risk > 0) & (at_risk < _FEWEST_AT_RISK))
    if len(empty):
        run = empty[-1] - empty[0] == len(empty) - 1
        span = f"month {empty[0] + 1}" if len(empty) == 1 else f"months {empty[0] + 1} to {empty[-1] + 1}"
        yield (
            f"Nobody was at risk in {'' if run else 'some of '}{span}. Nothing is taken to end then, which "
            "may understate the rates of loans that are open that long."
        )
    emptied = np.flatnonzero(staying[:-1] < 1e-12)
    if len(emptied) and at_risk[emptied[0] + 1 :].any():
        yield (
            f"Every loan at risk in month {emptied[0] + 1} ended in it, before later ones entered. The "
            "rates up to that month ignore those later loans."
        )
    elif tally.exits.sum() >= _FEWEST_LOANS and len(thin) and reaching[thin[0]] > _WORTH_SAYING:
        yield (
            f"Fewer than {_FEWEST_AT_RISK} loans were at risk in month {thin[0] + 1}, which "
            f"{reaching[thin[0]]:.0%} of defaults reach. Rates that rest on so few are rough"
            f"{': consider a shorter horizon' if thin[0] > horizon / 2 else ''}."
        )
