"""The tests of approved PDs as sentences and tables of text."""

import math
from collections.abc import Mapping
from typing import Any

from jaxcredit.errors import listing
from jaxcredit.models.grades.result import AMBER, ValidationResult
from jaxcredit.report.numbers import NOTHING, Grid, count, formatted, percentage, plural
from jaxcredit.report.views import Page, Tables, page_of, terminal_tables

_SMALLEST_P = 1e-4


@terminal_tables.register
def _terminal(result: ValidationResult) -> Tables:
    tables = [(f"{lead(result)} {ranking(result)}", grades_grid(result))]
    if result.periods is not None:
        tables.append((stability(result), periods_grid(result)))
    return tables


@page_of.register
def _page(result: ValidationResult) -> Page:
    if result.light_test == "correlated":
        basis = (
            "The lights go by Vasicek's model, in which all obligors share one factor. Each period has its "
            "own, independent of the others'."
        )
    else:
        basis = (
            "The lights go by Jeffreys' test, which takes defaults to be independent. In a bad year it "
            "rejects PDs that are right on average: give a correlation to allow for that."
        )
    sides = "A light is amber under 5% and red under 1%. The tests ask only whether a PD is too low."
    return Page("Tests of approved PDs", "grades/page.html", {"Defaults": basis, "Lights": sides})


def lead(result: ValidationResult) -> str:
    """The whole book, and the grades that are not green."""
    total, lights = result.total, result.grades["light"]
    test = "the correlated test" if result.light_test == "correlated" else "Jeffreys' test"
    failing = [
        f"{colour.capitalize()}: {listing(lights.index[lights == colour])}."
        for colour in ("red", "amber")
        if (lights == colour).any()
    ]
    return (
        f"There were {plural(total['defaults'], 'default')} among {total['at_risk']:,} at risk, where the "
        f"PDs expect {total['pd'] * total['at_risk']:,.1f}. By {test}, the whole book is {total['light']}. "
        f"{' '.join(failing) or 'Every grade is green.'}"
    )


def ranking(result: ValidationResult) -> str:
    """The AUC, and whether default rates rise with the grade."""
    auc, inversions = result.auc, result.inversions
    error = f" ± {auc.se:.3f}" if math.isfinite(auc.se) else ""
    sentences = [f"The AUC is {auc:.3f}{error}."] if math.isfinite(auc) else []
    if not result.monotone:
        clear = inversions["grade"][inversions["p"] < AMBER]
        verdict = (
            f"by more than chance explains at {listing(clear)}"
            if len(clear)
            else "but chance can explain that"
        )
        sentences.append(f"The default rate falls at {listing(inversions['grade'])}, {verdict}.")
    elif len(result.grades) > 1:
        sentences.append("The default rate never falls from one grade to the next.")
    return " ".join(sentences)


def stability(result: ValidationResult) -> str:
    """How far the grades' shares have moved."""
    assert result.periods is not None
    psi = result.periods["psi"]
    return (
        f"The grades' shares moved most in {psi.idxmax()}, with a stability index (PSI) of {psi.max():.3f}. "
        "By custom, under 0.1 is stable and over 0.25 is a large shift."
    )


def grades_grid(result: ValidationResult) -> Grid:
    """Each grade's tests, and then the whole book's."""
    pools = [*result.grades.to_dict("index").items(), ("Whole book", result.total)]
    rows = [[name, *_tests(result, pool)] for name, pool in pools]
    return Grid(["Grade", *_titles(result)], rows, labels=2, strong=[len(rows) - 1])


def periods_grid(result: ValidationResult) -> Grid:
    """The whole book's tests in each period, and the stability of its grades."""
    assert result.periods is not None
    rows = [
        [
            name,
            *_tests(result, pool),
            NOTHING if math.isnan(pool["psi"]) else formatted("{:.3f}", pool["psi"]),
        ]
        for name, pool in result.periods.to_dict("index").items()
    ]
    return Grid(["Period", *_titles(result), "PSI"], rows, labels=2)


def inversions_grid(result: ValidationResult) -> Grid:
    """The grades that defaulted less often than the better one before."""
    observed = result.grades["observed"]
    rows = [
        [grade, better, percentage(observed[grade]), percentage(observed[better]), _p_value(p)]
        for grade, better, p in result.inversions.itertuples(index=False)
    ]
    return Grid(["Grade", "Better grade", "Its rate", "The better one's", "Fisher's p"], rows, labels=2)


def _titles(result: ValidationResult) -> list[str]:
    titles = ["Light", "At risk", "Defaults", "PD", "Observed", "Jeffreys p", "Binomial p"]
    return titles + ["Correlated p"] * (result.light_test == "correlated")


def _tests(result: ValidationResult, pool: Mapping[Any, Any]) -> list[str]:
    tests = ["jeffreys_p", "binomial_p"] + ["correlated_p"] * (result.light_test == "correlated")
    counts = map(count, (pool["at_risk"], pool["defaults"]))
    return [
        pool["light"],
        *counts,
        percentage(pool["pd"]),
        percentage(pool["observed"]),
        *(_p_value(pool[test]) for test in tests),
    ]


def _p_value(p: float) -> str:
    return formatted("<0.0001" if p < _SMALLEST_P else "{:.4f}", p)
