"""Where each loan's PD comes from: its own column, a master scale, or the default history by its rating."""

from collections.abc import Sequence

import numpy as np

from jaxcredit.errors import listing
from jaxcredit.job.init.draft import Section
from jaxcredit.job.init.roles import from_ratings
from jaxcredit.job.init.sample import Field, Sample, fraction_unit, is_numeric
from jaxcredit.tables.book_ratings import is_pool
from jaxcredit.tables.ratings import (
    GRADES,
    WITHDRAWN,
    RatingScale,
    is_agency_grade,
    is_agency_scale,
    is_own_scale,
    letter_grade,
    means_default,
    rating_order,
)
from jaxcredit.tables.reading.text import plain_name


def use_scale(scale: Sample, section: Section) -> list[str]:
    """Name a master scale's file, and give its ratings."""
    fields = {"rating": scale.find("rating"), "pd": scale.find("pd", is_numeric)}
    assert fields["rating"] and fields["pd"]
    entry, reason = scale.entry(), f"{scale.path.name} is the master scale of PDs."
    if columns := {name: each.heading for name, each in fields.items() if each and each.heading != name}:
        entry["columns"] = columns
    has_signs = any("%" in label for label in fields["pd"].labels)
    if not (has_signs or scale.source.units) and (unit := fraction_unit(fields["pd"])):
        entry["units"], reason = {"pd": unit}, f"{reason} They are in {unit.replace('_', ' ')}."
    section.guess("pds", entry if len(entry) > 1 else scale.path, reason)
    return fields["rating"].labels


def use_default_column(matrix: Sample, section: Section) -> list[str]:
    """Make a master scale of a transition matrix's rates of default, and give its ratings."""
    ratings = from_ratings(matrix)
    states = {plain_name(label) for label in ratings.labels} if ratings else set()
    default = next((each for each in reversed(matrix.fields) if means_default(each.heading)), None)
    if ratings is None or default is None:
        return []
    # Its rows may be fractions, percent or counts. Withdrawn ratings are spread over the others.
    others = [each for each in matrix.fields if plain_name(each.heading) in states and each is not default]
    kept = [each.numbers for each in (default, *others) if each.heading.upper() not in WITHDRAWN]
    totals = np.nansum(kept, axis=0)
    pds = {
        label: float(f"{np.nan_to_num(rate) / total:.4g}")
        for label, rate, total in zip(ratings.text.to_pylist(), default.numbers, totals, strict=True)
        if total > 0 and not means_default(label) and label.upper() not in WITHDRAWN
    }
    section.guess(
        "pds", pds, f"The PDs are the column {default.heading!r} of {matrix.path.name}, as for one year."
    )
    return list(pds)


def matrix_ratings(matrix: Sample) -> list[str]:
    """The ratings that have a row and a column in a transition matrix, other than default."""
    ratings, headings = from_ratings(matrix), {plain_name(each.heading) for each in matrix.fields}
    labels = ratings.labels if ratings else []
    return [label for label in labels if plain_name(label) in headings and not means_default(label)]


def settle_ratings(book: Sample, found: dict[str, Field], known: Sequence[str], section: Section) -> None:
    """Map, or ask for, what the loans without a PD need. `known` are the ratings that have one."""
    needed = found["pd"].rows_with([""]) if "pd" in found else np.ones(len(book.table), bool)
    for joined in book.table.joins:
        if "rating" in found and found["rating"].place in joined.places:
            needed = needed & ~joined.lacks(book.table.grid.rows)  # The reader leaves those out.
    if "months_in_default" in found:
        needed = needed & ~(found["months_in_default"].numbers > 0)
    if is_pool(known) or not needed.any():
        return
    if "rating" not in found:
        if "pd" not in found:
            name, other = (
                ("rating", "") if known else ("pd", " Or give jaxcredit init a default history too.")
            )
            request = (
                f"the column of each loan's {name.replace('pd', 'one-year PD')}, which was not found.{other}"
            )
            section.ask([("columns", name)], request)
        return
    rating = found["rating"]
    labels = rating.text.filter(needed).unique().to_pylist()
    known = known or _ask_for_pds(labels, rating, section)
    if not known:
        return  # No rating could stand for these loans, and the reader will name them.
    if unknown := _map_to_nearest(labels, RatingScale(known, {}, None, rating.labels), section):
        rows = np.sum(rating.rows_with(unknown) & needed)
        named = listing(repr(label) if label else "no rating" for label in unknown)
        request = f"which of {listing(known, 30)} to take for loans with {named}. The book has {rows:,}."
        section.ask([("ratings", label) for label in unknown], request)


def settle_classes(moves: Sample, known: Sequence[str], section: Section) -> None:
    """Map, or ask for, the classes of a matrix or a history of ratings that the default history lacks."""
    ends = [each for each in moves.fields if plain_name(each.heading) in ("fromrating", "torating")]
    fields = ends or filter(None, [from_ratings(moves) or moves.find("rating")])
    labels = list(dict.fromkeys(label for each in fields for label in each.labels))
    if is_agency_scale(labels):
        labels = list(filter(is_agency_grade, labels))
    labels = [label for label in labels if label.upper() not in WITHDRAWN]
    if unknown := _map_to_nearest(labels, RatingScale(known, {}, None, labels), section):
        request = f'which of {listing(known, 30)}, or "D" for default, to take for {listing(unknown)}.'
        section.ask([("ratings", label) for label in unknown], request)


def _map_to_nearest(labels: Sequence[str], scale: RatingScale, section: Section) -> list[str]:
    """Write `ratings` for the labels that the scale lacks, and give those that have no nearest grade."""
    unknown = []
    for label in rating_order(label for label in labels if scale.match(label).place is None):
        if nearest := _nearest(label, scale.history, scale):
            reason = f"In [{section.name[0]}], {label} is taken as {nearest}, the nearest with a PD."
            section.guess(("ratings", label), nearest, reason)
        else:
            unknown.append(label)
    return unknown


def _ask_for_pds(labels: Sequence[str], rating: Field, section: Section) -> list[str]:
    """An agency's notches take their letter grade's PD, so only those are asked for."""
    bare = RatingScale((), {}, None, rating.labels)
    rated = [
        each for each in labels if each and each.upper() not in WITHDRAWN and bare.match(each).place is None
    ]
    if is_agency_scale(rating.labels) and not is_own_scale(rating.labels):
        rated = [letter_grade(label) if is_agency_grade(label) else label for label in rated]
    grades = rating_order({grade.upper(): grade for grade in rated}.values())
    if grades:
        request = (
            "each rating's one-year PD, as a fraction such as 0.002. Or give jaxcredit init a master scale "
            "or a default history too."
        )
        section.ask([("pds", grade) for grade in grades], request)
    return grades


def _nearest(label: str, known: Sequence[str], scale: RatingScale) -> str | None:
    """On an agency's scale alone. Of two as near, the worse."""
    grades = [each for each in rating_order(known) if is_agency_grade(each)]
    if scale.is_foreign or not (is_agency_grade(label) and is_agency_scale(known)):
        return None
    own = GRADES.index(letter_grade(label))
    is_better = own < GRADES.index(letter_grade(grades[0]))
    ordered = grades if is_better else grades[::-1]
    return min(ordered, key=lambda each: abs(GRADES.index(letter_grade(each)) - own))
