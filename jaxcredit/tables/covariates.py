"""The terms of a fit: chosen from the covariates that the user names, checked and standardised."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, product
from math import prod

import numpy as np
from numpy.typing import NDArray

from jaxcredit.errors import InputError, listing
from jaxcredit.tables.covariate_encoding import Covariate, Encoding, describe_covariate
from jaxcredit.tables.covariate_terms import Term, read_terms, term_name
from jaxcredit.tables.reading.table import Table
from jaxcredit.tables.reading.text import plain_name
from jaxcredit.warning import CodedWarning

MAX_TERMS = 150

_FAR = 15  # standard deviations from the mean
_ROUNDING = 1e-11  # of a product's largest value


def learn_encoding(
    table: Table, names: Sequence[str], categorical: Sequence[str], warnings: list[CodedWarning]
) -> tuple[Encoding, NDArray]:
    """Choose the terms for a fit, and standardise them.

    Args:
        table: The loans.
        names: The covariates: columns, and their powers and products.
        categorical: The columns that are categories even if they look like numbers.
        warnings: A list to which the table's warnings are added.

    Returns:
        The encoding, and the loans' design.
    """
    terms, forced = read_terms(table, names), set(map(plain_name, categorical))
    columns = dict.fromkeys(chain(*sorted(terms, key=len)))
    covariates = {
        name: replace(describe_covariate(table, name, plain_name(name) in forced), alone=(name,) in terms)
        for name in columns
    }
    products = choose_products(table, terms, covariates)
    encoding, design = _without_duplicates(table, tuple(covariates.values()), products)
    extent = np.array([design[1:].min(axis=1), design[1:].max(axis=1)])
    encoding = replace(encoding, extent=extent)
    warn_of_terms(table, encoding, products)
    warnings += [warning for warning in table.warnings if warning not in warnings]
    return encoding, design


def choose_products(table: Table, terms: list[Term], covariates: dict[str, Covariate]) -> tuple[Term, ...]:
    """The factors of each term that has several, with the lower orders first."""
    choices = {term: _choices(table, term, terms, covariates) for term in sorted(terms, key=len)}
    _check_count(table, {term: prod(map(len, each)) for term, each in choices.items()})
    return tuple(chain(*(product(*each) for term, each in choices.items() if len(term) > 1)))


def warn_of_terms(table: Table, encoding: Encoding, products: tuple[Term, ...]) -> None:
    """Of the `products` that the encoding has dropped, and of covariates with far outliers."""
    assert encoding.extent is not None
    if dropped := [repr(term_name(each)) for each in products if each not in encoding.products]:
        text = (
            f"These interactions are left out, since their categories have too few loans to tell them from "
            f"the other terms: {listing(dropped)}."
        )
        table.warn(CodedWarning("interaction_dropped", text))
    for term, reach in zip(encoding.terms[1:], np.abs(encoding.extent).max(axis=0), strict=True):
        if term in encoding.names and reach > _FAR:
            text = (
                f"One loan's {term} lies {reach:.0f} deviations from the mean, so a few loans decide its "
                "coefficient. Consider its logarithm."
            )
            table.warn(CodedWarning("covariate_outlier", text))


def _choices(
    table: Table, term: Term, terms: list[Term], covariates: dict[str, Covariate]
) -> list[list[str]]:
    """For each column of a term, its factors. A baseline is left out if a lower term stands for it."""
    present = [sorted(each) for each in [(), *terms]]
    choices = []
    for name in term:
        covariate = covariates[name]
        if covariate.levels and term.count(name) > 1:
            raise InputError(
                f"{table.name}: {term_name(term)!r} is a power of {name!r}, which is a category. Leave it "
                "out, or give that column as numbers."
            )
        has_baseline = bool(covariate.levels) and sorted(each for each in term if each != name) in present
        choices.append(covariate.factors[has_baseline:])
    return choices


def _check_count(table: Table, counts: dict[Term, int]) -> None:
    if (total := sum(counts.values())) > MAX_TERMS:
        widest = max(counts, key=counts.__getitem__)
        raise InputError(
            f"{table.name}: the covariates make {total:,} terms, over the limit of {MAX_TERMS}; "
            f"{term_name(widest)!r} has {counts[widest]:,}. Merge categories, or name fewer covariates."
        )


def _without_duplicates(
    table: Table, covariates: tuple[Covariate, ...], products: tuple[Term, ...]
) -> tuple[Encoding, NDArray]:
    """A category's product that adds nothing, as for an empty cell, is dropped. Any other is refused."""
    draft = Encoding(covariates, np.zeros(0), np.zeros(0), products=products)
    encoding, design = standardise(draft, draft.raw_terms(table), len(table))
    numeric = {covariate.name for covariate in covariates if not covariate.levels}
    dropped = []
    for place, others in duplicates(design[1:] @ design[1:].T / len(table)):
        factors = encoding.factors[place]
        if len(factors) == 1 or set(factors) <= numeric:
            named = listing(repr(encoding.terms[at + 1]) for at in others) or "its own columns"
            raise InputError(
                f"{table.name}: the covariate {term_name(factors)!r} duplicates {named}: it is a linear "
                "function of that, so their effects cannot be told apart. Leave one out."
            )
        dropped.append(factors)
    if not dropped:
        return encoding, design
    return _without_duplicates(table, covariates, tuple(each for each in products if each not in dropped))


def standardise(draft: Encoding, raw_terms: Iterable[NDArray], loans: int) -> tuple[Encoding, NDArray]:
    """The encoding under which these terms of so many loans have mean 0 and variance 1, and their design.

    A product that is constant, or a linear function of its lower orders, gets a row of zeros.
    """
    counted = [Counter(factors) for factors in draft.factors]
    size = len(counted)
    centre, spread, overlap = np.zeros(size), np.ones(size), np.zeros((size, size))
    design = np.ones((size + 1, loans))
    rows = design[1:]
    for place, column in enumerate(raw_terms):
        centre[place] = _mean(column)
        rest = column - centre[place]
        lower = [at for at in range(place) if counted[at] < counted[place]]
        if lower:
            moments = np.array([[_mean(rows[at] * other) for other in (*rows[lower], rest)] for at in lower])
            overlap[place, lower] = np.linalg.lstsq(moments[:, :-1], moments[:, -1], rcond=None)[0]
            rest = rest - sum(overlap[place, at] * rows[at] for at in lower)
        deviation = np.sort(rest if lower else column).std()
        if counted[place].total() > 1 and deviation <= _ROUNDING * np.abs(column).max():
            rows[place] = 0
            continue
        spread[place] = deviation
        overlap[place] /= deviation
        rows[place] = rest / deviation
    return replace(draft, centre=centre, spread=spread, overlap=overlap if draft.products else None), design


def _mean(values: NDArray) -> float:
    """Sorted, so that the order of the rows changes no last digit."""
    return float(np.sort(values).mean())


def duplicates(correlations: NDArray) -> Iterator[tuple[int, NDArray]]:
    """Each standardised term that is a linear function of earlier ones, with the places of those."""
    kept = np.zeros(0, int)
    for place in range(len(correlations)):
        weights = np.linalg.solve(correlations[np.ix_(kept, kept)], correlations[kept, place])
        if correlations[place, place] - weights @ correlations[kept, place] < 1e-9:
            yield place, kept[np.abs(weights) > 1e-4]
        else:
            kept = np.append(kept, place)
