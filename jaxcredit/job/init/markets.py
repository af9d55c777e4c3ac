"""The sections for sectors and for a valuation by rating."""

from collections.abc import Sequence

import numpy as np

from jaxcredit.errors import listing
from jaxcredit.job.init import histories
from jaxcredit.job.init.draft import Draft
from jaxcredit.job.init.sample import Field, Sample, is_numeric, set_fraction_unit, use
from jaxcredit.tables.book_sectors import Sectors
from jaxcredit.tables.reading.text import plain_name

_USUAL_CORRELATION = 0.5
_HIGH_RATE = 0.25


def use_sectors(draft: Draft, book: Sample, found: dict[str, Field], matrix: Sample | None) -> Sectors | None:
    """Write `[sectors]`, if there is a matrix of them or the book has weights on its industries."""
    names = [each.heading for each in matrix.fields if each.is_numeric] if matrix else []
    weights = _weights(book, names or (found["industry"].labels if "industry" in found else []))
    if not (matrix or weights):
        return None
    section = draft.section("sectors")
    correlation: object = _USUAL_CORRELATION
    if matrix:
        histories.start(draft, "sectors", matrix, "sectors")
        if np.nanmax([each.numbers for each in matrix.fields if each.is_numeric]) > 2:
            section.guess(("units", "correlation"), "percent", "The sectors' correlations are in percent.")
        correlation = {"file": matrix.as_drafted(section)[0], "drop": matrix.drop}
    else:
        section.guess("correlation", correlation, f"Any two sectors are correlated at {correlation}.")
    _need_asset_correlation(draft, "Sectors")

    if weights:
        section.guess("weights", weights, f"{listing(map(repr, weights))} are the weights on the sectors.")
        return Sectors(weights=weights, correlation=correlation)
    known = set(map(plain_name, names))
    shares = {
        each: np.mean([plain_name(label) in known for label in each.labels or [""]]) for each in book.fields
    }
    column = max(shares, key=shares.__getitem__)
    if shares[column] < 0.5:
        section.ask(["by"], f"the book's column that holds the sectors {listing(names, 5)}.")
        return None
    section.guess("by", column.heading, f"{column.heading!r} holds each loan's sector.")
    return Sectors(by=column.heading, correlation=correlation)


def use_own_correlations(draft: Draft, book: Sample) -> bool:
    """Take each loan's asset correlation from the book, if every loan has one; and say whether it has."""
    defaults, section = draft.section("defaults"), draft.section("book")
    fields = book.candidates("asset_correlation", lambda each: not np.isnan(each.numbers).any())
    if field := use(section, book, "asset_correlation", fields):
        set_fraction_unit(section, book, "asset_correlation", field)
        defaults.guess("correlation", "book", "Each loan has its own asset correlation.")
    return bool(field)


def use_curves(draft: Draft, book: Sample, curves: Sample, matrix: Sample, role: str) -> None:
    """Write `[valuation]`, with the migration and the book's columns that it needs."""
    section = histories.start(draft, "valuation", curves, "curves")
    section.guess("curves", "spot", 'The curves count from today. If from the horizon, write "forward".')
    terms = curves.candidates("curve_term")
    rates = np.array([each.numbers for each in curves.fields if each.is_numeric and each not in terms])
    if not curves.source.units and np.nanmedian(rates) > _HIGH_RATE:
        section.guess(("units", "rate"), "percent", "The curves are in percent.")
    if draft.section("migration").get("file") is None:
        histories.start(draft, "migration", matrix, role)
    _need_asset_correlation(draft, "A valuation")

    own = draft.section("book")
    use(own, book, "coupons_per_year", book.candidates("coupons_per_year", is_numeric))
    if coupon := use(own, book, "coupon", book.candidates("coupon", is_numeric)):
        set_fraction_unit(own, book, "coupon", coupon)
    else:
        own.ask([("columns", "coupon")], "the column of yearly coupons, which a valuation needs.")


def _need_asset_correlation(draft: Draft, subject: str) -> None:
    """Give the job Basel's, unless it has one."""
    if (section := draft.section("defaults")).get("correlation") is None:
        section.guess("correlation", "basel", f"{subject} cannot do without an asset correlation: Basel's.")


def _weights(book: Sample, sectors: Sequence[str]) -> list[str]:
    """The columns of numbers that are named after sectors."""
    known = set(map(plain_name, sectors))
    found = [each.heading for each in book.fields if plain_name(each.heading) in known and each.is_numeric]
    return found if len(found) > 1 else []
