"""Cure curves and the defaulted book, as sentences and tables of text."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from jaxcredit.errors import listing
from jaxcredit.models.cure.fit import CureFit
from jaxcredit.models.cure.provisions import DefaultedLoss
from jaxcredit.models.results import IntervalEstimate
from jaxcredit.portfolio.measures.defaulted import DefaultedBook
from jaxcredit.report.numbers import (
    NOTHING,
    Grid,
    Money,
    amount,
    count,
    formatted,
    interval,
    plural,
    with_error,
)
from jaxcredit.report.views import Page, Tables, page_of, terminal_tables

_ENDINGS = {
    "cured": "a cure",
    "liquidated_no_loss": "a liquidation without loss",
    "liquidated_loss": "a liquidation with a loss",
}


@terminal_tables.register
def _terminal(fit: CureFit) -> Tables:
    tables = [(" ".join([lead(fit), *findings(fit)]), curve_grid(fit))]
    if fit.groups:
        tables.append((f"{groups_lead(fit)} From the day of default, by {fit.by}:".strip(), groups_grid(fit)))
    if fit.adverse:
        tables.append((adverse_lead(fit), adverse_grid(fit)))
    if fit.open_loss:
        tables.append((distribution_lead(fit.open_loss), distribution_grid(fit.open_loss)))
    return tables


@page_of.register
def _page(fit: CureFit) -> Page:
    basis = (
        f"Each may end without loss within {fit.horizon} months of default, as past workouts of its age did."
    )
    outlook = fit.loss_inputs().outlook
    future = (
        "Their chances follow the credit cycle, and any macro scenario." if outlook.cycle else _future(fit)
    )
    assumptions = {"Loans in default": f"{future} {basis}".strip()}
    if outlook.adjust_lgd:
        assumptions["LGD"] = f"The chance of no loss is the workouts' release rate, {fit.release_rate():.1%}."
    return Page("Cure and provision release", "cure/page.html", assumptions)


def lead(fit: CureFit) -> str:
    """How the workouts ended, and what the rates mean."""
    cured, no_loss, loss, still_open = map(count, fit.outcomes.values())
    return (
        f"Of {count(sum(fit.outcomes.values()))} workouts{f' as of {fit.as_of}' if fit.as_of else ''}, "
        f"{cured} cured, {no_loss} were liquidated without loss and {loss} with one, and {still_open} are "
        "open. The rates are an open loan's chances of a cure, and of any end without loss, by month "
        f"{fit.horizon}. Ranges are 95% intervals."
    )


def findings(fit: CureFit) -> Iterator[str]:
    """A sentence for each further result that the data allow."""
    if book := fit.open_book:
        yield from filter(None, [_future(fit)])
        yield (
            f"The open loans have a cure rate of {_rate(book['cure_rate'])} and a release rate of "
            f"{_rate(book['release_rate'])}."
        )
        if book["provision"]:
            yield (
                f"Of their provisions of {amount(book['provision'])}, {_money(book['expected_release'])} "
                "should be released."
            )
    if realised := fit.realised_release:
        yield f"Closed loans released {realised['closed']:.1%} of their provisions."
        if ratio := fit.loss_ratio:
            yield (
                f"The {count(ratio.loans)} with a loss lost {with_error(ratio.mean, ratio.mean.se, 2)} times "
                f"their provisions, with a standard deviation of {ratio.sd:.2f} for one loan. The expected "
                "release takes that ratio to be 1."
            )
        elif "liquidated_loss" in realised:
            yield f"Those with a loss released {realised['liquidated_loss']:.1%}, where the model assumes 0."
    if fit.lgd is not None:
        yield f"With cures, the LGD is {_rate(fit.lgd)}."
    if test := fit.independence_test:
        yield f"Between time to cure and follow-up, Kendall's tau is {test.tau:.3f} (p = {test.p_value:.2g})."


def curve_grid(fit: CureFit) -> Grid:
    """The rates of a loan that is still open, by its months in default."""
    rows = [
        [str(month), count(at_risk), _rate(fit.cure_rate(month)), _rate(fit.release_rate(month))]
        for month, at_risk in fit.summary()["at_risk"].items()
    ]
    return Grid(["Open after months", "Loans", "Cure rate", "Release rate"], rows)


def groups_grid(fit: CureFit) -> Grid:
    """Each group's rates from the day of default."""
    rows = [
        [
            label or "(none)",
            count(sum(own.outcomes.values())),
            _rate(own.cure_rate()),
            _rate(own.release_rate()),
        ]
        for label, own in fit.groups.items()
    ]
    return Grid([str(fit.by).capitalize(), "Loans", "Cure rate", "Release rate"], rows)


def groups_lead(fit: CureFit) -> str:
    """Whether the groups differ, by Gray's test."""
    clauses = []
    for key, ending in (("cure", "cures"), ("release", "ends without loss")):
        if test := (fit.group_test or {}).get(key):
            verdict = "differ" if test["p_value"] < 0.05 else "do not clearly differ"
            clauses.append(f"{verdict} in their {ending} (p = {test['p_value']:.2g})")
    return f"By Gray's test, the groups {', and '.join(clauses)}." if clauses else ""


def adverse_lead(fit: CureFit) -> str:
    """How the hazards differed in the adverse periods."""
    assert fit.adverse is not None
    periods = listing(fit.loss_inputs().outlook.adverse_periods)
    return (
        f"In the adverse periods ({periods}), {_shifts(fit.adverse)} These are the rates if every month to "
        "come is normal, or every one adverse."
    )


def adverse_grid(fit: CureFit) -> Grid:
    """The rates in normal and in adverse times."""
    assert fit.adverse is not None
    columns = list(product(("cure", "release"), ("normal", "adverse")))
    rows = [
        [str(row["months"]), *(_rate(row[times][f"{name}_rate"]) for name, times in columns)]
        for row in fit.adverse["rates"]
    ]
    return Grid(["Open after months", *(f"{name.capitalize()}, {times}" for name, times in columns)], rows)


def distribution_lead(loss: DefaultedLoss) -> str:
    """What the loans in default may lose in all."""
    return (
        f"If losses stand to provisions as past ones did, the loans still in default lose "
        f"{amount(loss.expected)} on average, with a standard deviation of {amount(loss.sd)}. That allows "
        "for how each ends, for the size of its loss, and for the error in the estimates."
    )


def distribution_grid(loss: DefaultedLoss) -> Grid:
    """The tail of that loss."""
    money = Money.fitting(max(loss.es.values()))
    rows = [
        [f"{100 * float(level):.10g}%", *(money(each[level], each[level].se) for each in (loss.var, loss.es))]
        for level in loss.var
    ]
    return Grid(["Level", "VaR", "ES"], rows)


def outlook_findings(book: DefaultedBook) -> Iterator[str]:
    """What the workouts took from the credit cycle, and gave to the LGD distribution."""
    if book.cycle:
        yield f"When the credit cycle is one standard deviation worse, {_shifts(book.cycle)}"
        yield f"Without the cycle, the release would be {_money(book.cycle['release_without_cycle'])}."
    if book.adjusted_lgd:
        before, after = book.adjusted_lgd["before"], book.adjusted_lgd["after"]
        yield (
            f"The release rate moves the chance of an LGD of 0 from {before['p0']:.1%} to {after['p0']:.1%}, "
            f"and the mean LGD from {before['mean_lgd']:.1%} to {after['mean_lgd']:.1%}."
        )


def defaulted_lead(book: DefaultedBook) -> str:
    """The loans in default that a job's figures leave out, if there are any."""
    if not book.loans:
        return ""
    release = book.expected_release
    lead = (
        f"Already in default, and not in these figures: {plural(book.loans, 'loan')} with an exposure of "
        f"{amount(book.exposure)} and an expected loss of {amount(book.expected_loss)}"
        f"{'' if release is None else f', after an expected release of {_money(release)}'}."
    )
    if loss := book.distribution:
        level = max(loss.var, key=float)
        lead += (
            f" At past ratios of loss to provision they lose {amount(loss.expected)} on average, with a "
            f"{100 * float(level):.10g}% VaR of {amount(loss.var[level])}."
        )
    return lead


def release_lead(book: DefaultedBook) -> str:
    """What the loans in default would lose, and how much of that should be released."""
    if book.expected_release is None or book.cure_rate is None or book.loss_before_release is None:
        return "No loan of the book is in default."
    return (
        f"If each ended in a loss, the {plural(book.loans, 'loan')} in default would lose "
        f"{amount(book.loss_before_release)}. Of that, {_money(book.expected_release)} is expected to be "
        f"released, which leaves {amount(book.expected_loss)}. Of the loans, {_rate(book.cure_rate)} should "
        "cure. The ranges are 95% intervals for the error in the curves, not for the luck of these loans."
    )


def defaulted_grid(book: DefaultedBook) -> Grid:
    """The same in bands of months in default."""
    assert book.by_months is not None
    money = Money.fitting(book.exposure)
    bands: list[tuple] = [*book.by_months.itertuples(), ("All", *book.by_months.sum())]
    rows = []
    for band, loans, exposure, before, loss in bands:
        rate = formatted("{:.1%}", 1 - loss / before) if before else NOTHING
        rows.append([band, count(loans), *map(money, (exposure, before, before - loss)), rate, money(loss)])
    head = ["Loans", "Exposure", "Loss before release", "Release", "Rate", "Expected loss"]
    return Grid(["Months in default", *head], rows)


def _future(fit: CureFit) -> str:
    months = fit.loss_inputs().outlook.adverse_months
    if months is None:
        return ""
    if not months:
        return "All months to come are taken to be normal."
    return f"Times are taken to be adverse for {plural(months, 'month')}, and then normal."


def _shifts(found: dict[str, Any]) -> str:
    changes = []
    for ending, shift in found["shifts"].items():
        if shift is not None:
            factor, lower, upper = np.exp(shift + 1.96 * shift.se * np.array([0, -1, 1]))
            changes.append(f"{factor:.2f} ({lower:.2f} to {upper:.2f}) for {_ENDINGS[ending]}")
    if not changes:
        return "nothing can be said, since no workout ended."
    return f"the monthly odds are multiplied by {', and by '.join(changes)} (p = {found['p_value']:.2g})."


def _rate(rate: IntervalEstimate) -> str:
    return interval(rate, rate.lower, rate.upper)


def _money(estimate: IntervalEstimate) -> str:
    money = Money.fitting(estimate.upper)
    return f"{money(estimate)} ({money(estimate.lower)} to {money(estimate.upper)})"
