"""The columns of a book, with their units."""

import numpy as np

from jaxcredit.errors import listing
from jaxcredit.job.init.draft import Section
from jaxcredit.job.init.headings import currency_in, rank, words_of
from jaxcredit.job.init.rows import reporting_date
from jaxcredit.job.init.sample import Field, Sample, is_numeric, set_fraction_unit, use
from jaxcredit.tables.ratings import is_agency_grade, is_agency_scale

_MOST_GRADES, _MOST_GROUPS = 100, 60
_USUAL_CCF = 0.4
_LONGEST_YEARS, _LONGEST_MONTHS = 40, 600


def map_columns(book: Sample, section: Section) -> dict[str, Field]:
    """Write the book's `columns` and what goes with them, and give the fields found, by our names."""
    found: dict[str, Field] = {}

    def take(name: str, fields: list[Field], why: str = "") -> None:
        free = [each for each in fields if each.place not in {taken.place for taken in found.values()}]
        if chosen := use(section, book, name, free, why):
            found[name] = chosen

    take("exposure", _amounts_owed(book))
    if "exposure" not in found:
        choices = listing(repr(each.heading) for each in book.fields if each.is_numeric) or "none"
        section.ask(
            [("columns", "exposure")], f"the column of amounts owed. Those of numbers are: {choices}."
        )
    take("id", book.candidates("id", _is_id) or _first_if_id(book))
    take("obligor", book.candidates("obligor"), " An obligor's loans default together.")
    take("rating", book.candidates("rating", _is_rating) or list(filter(_holds_agency_grades, book.fields)))
    take("industry", book.candidates("industry"))
    for name in ("pd", "lgd", "ccf"):
        take(name, book.candidates(name, is_numeric))
        if name in found:
            set_fraction_unit(section, book, name, found[name])
    take("undrawn", book.candidates("undrawn", is_numeric))
    take("provision", book.candidates("provision", lambda field: np.nanmin(field.numbers, initial=0) >= 0))
    take("months_in_default", book.candidates("months_in_default", lambda field: field.unit("months")))
    take("maturity", book.candidates("maturity", lambda field: field.is_numeric or field.is_dates))
    if "maturity" not in found:
        why = " It is read as the time left. If it is the original term, remove it and its unit."
        take("maturity", book.candidates("term", is_numeric), why)

    if "maturity" in found:
        _settle_maturity(book, section, found["maturity"])
    if "undrawn" in found and ("ccf" not in found or np.isnan(found["ccf"].numbers).any()):
        reason = (
            f"Without a ccf, {_USUAL_CCF:.0%} of the undrawn amount is drawn by default, as in Basel III."
        )
        section.guess("ccf", _USUAL_CCF, reason)
    _match_scales(book, section, found)
    _choose_groups(book, section, found)
    return found


def name_currency(book: Sample, exposure: Field, report: Section) -> None:
    """Give the report its currency, or say that several are added up."""
    column = book.find("currency")
    if code := currency_in(exposure.heading):
        report.set("currency", code)
    elif column and len(column.labels) == 1 and len(column.labels[0]) <= 24:
        report.guess("currency", column.labels[0], f"The amounts are in {column.labels[0]}.")
    elif column:
        report.draft.section("book").remark(
            f"{exposure.heading!r} is all in one currency, though {column.heading!r} has "
            f"{listing(column.labels, 5)}. If it is not, convert it first: nothing here does."
        )


def _amounts_owed(book: Sample) -> list[Field]:
    """Of loans in several currencies, a column such as `EAD EUR` comes before the same one without it."""
    fields, currency = book.candidates("exposure", is_numeric), book.find("currency")
    if len(fields) < 2 or currency is None or len(currency.labels) < 2:
        return fields
    best = rank(fields[0].heading, "exposure")
    return sorted(
        fields, key=lambda each: not (currency_in(each.heading) and rank(each.heading, "exposure") == best)
    )


def _is_id(field: Field) -> bool:
    return not field.is_dates and len(field.distinct) > 0.9 * len(field.table)


def _first_if_id(book: Sample) -> list[Field]:
    owners = book.candidates("obligor")
    first = (each for each in book.fields[:1] if each not in owners)
    return [each for each in first if not (each.is_numeric or each.is_dates) and each.is_unique]


def _is_rating(field: Field) -> bool:
    return len(field.labels) <= _MOST_GRADES and not field.is_dates


def _holds_agency_grades(field: Field) -> bool:
    labels = field.labels
    is_past = not {"original", "orig", "origination", "previous", "prior"}.isdisjoint(words_of(field.heading))
    if is_past or not _is_rating(field):
        return False
    return is_agency_scale(labels) and sum(map(is_agency_grade, labels)) > len(labels) / 2


def _settle_maturity(book: Sample, section: Section, field: Field) -> None:
    left = field.numbers[field.numbers > 0] if field.is_numeric else np.zeros(0)
    stated, is_named_date = field.unit("years"), not {"date", "dt"}.isdisjoint(words_of(field.heading))
    are_years_or_days = len(left) and left.min() > 1900 and stated in (None, "years")
    if field.is_dates or is_named_date or are_years_or_days:
        if dated := reporting_date(book):
            section.guess("reporting_date", dated[0], f"The book is as of {dated[0]}, from {dated[1]}.")
        else:
            request = f"the date of the book, such as 2025-12-31, from which {field.heading!r} is measured."
            section.ask(["reporting_date"], request)
        return
    if field.place in book.table.units or not len(left):
        return
    unit, why = stated, "as its heading suggests"
    if stated is None:
        is_long = np.quantile(left, 0.9) > _LONGEST_YEARS or np.all(left % 12 == 0)
        unit = "days" if np.quantile(left, 0.9) > _LONGEST_MONTHS else "months" if is_long else "years"
        why = f"since it goes up to {left.max():g}"
    section.guess(("units", "maturity"), unit, f"{field.heading!r} is in {unit}, {why}.")


def _match_scales(book: Sample, section: Section, found: dict[str, Field]) -> None:
    """The reader asks if only some of the amounts state their scale."""
    amounts = {name: found[name] for name in ("exposure", "undrawn", "provision") if name in found}
    scales = {name: field.unit("money") for name, field in amounts.items()}
    if len(stated := {scale for scale in scales.values() if scale and scale != "ones"}) == 1:
        for name, field in amounts.items():
            if scales[name] is None and field.place not in book.table.units:
                reason = f"{field.heading!r} is in {min(stated)}, like the other amounts."
                section.guess(("units", name), min(stated), reason)


def _choose_groups(book: Sample, section: Section, found: dict[str, Field]) -> None:
    used = {field.place for field in found.values()}
    groups = book.candidates(
        "group", lambda each: 1 < len(each.labels) <= _MOST_GROUPS and not each.is_unique
    )
    if headings := [each.heading for each in groups if each.place not in used]:
        section.set("group_by", headings, "The report also sums the loss by these.")
