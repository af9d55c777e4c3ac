"""A column's numbers in the unit that it is declared in, from the unit that the user's table has."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcredit.errors import InputError, listing
from jaxcredit.tables.reading import audit
from jaxcredit.tables.reading.columns import Number
from jaxcredit.tables.reading.numerals import UnreadError, hundredth
from jaxcredit.tables.reading.units import Stated, how_to_give_unit, size_of, stated_unit, units_like

_LARGEST_FRACTION = 1.5  # an LGD may pass 1


class Heading(NamedTuple):
    """What a user's table says of a column's unit."""

    table: str
    text: str
    below: str  # its cell in a row of units
    given: str | None  # by the option `units`

    def unit(self, column: Number) -> Stated | None:
        """The option's unit, or else the heading's, if it is of the column's kind."""
        if self.given in units_like(column.unit):
            return Stated(str(self.given), True)
        return stated_unit(f"{self.text} ({self.below})", column.unit)


def converted(values: NDArray, column: Number, heading: Heading, base: Heading) -> NDArray:
    """The very same array if it is already in the column's unit.

    Args:
        values: The numbers as they are written.
        column: Their declaration.
        heading: What the table says of their unit.
        base: That of the table's first amount of money, whose scale the other amounts take.

    Raises:
        UnreadError: If the unit is in doubt.
    """
    if heading.given == "fraction":
        return values
    if heading.given in units_like("fraction") and column.unit not in ("years", "months"):
        return _as_fractions(values, str(heading.given))
    if heading.given and column.unit and heading.given not in units_like(column.unit):
        choices = listing(units_like(column.unit)) or "no unit"
        raise InputError(
            f"{heading.table}: units gives {heading.given!r} for {heading.text!r}, which takes: {choices}."
        )
    stated = heading.unit(column)
    if column.unit == "money":
        return _on_scale_of(base, values, column, heading)
    if stated is None or stated.unit == column.unit:
        return values
    if not stated.is_certain:
        raise _in_doubt(values, heading, stated.unit, str(column.unit))
    if column.unit == "fraction":
        return _fractions_by_size(values, column, heading, stated.unit)
    audit.note(heading.table, f"{heading.text!r} is read in {stated.unit}, and converted to {column.unit}.")
    return values * size_of(stated.unit) / size_of(str(column.unit))


def advice_on_excess(values: NDArray, column: Number, heading: Heading) -> str:
    """The remedy for numbers over a limit. It names another unit only if the whole column suggests one."""
    positive = values[values > 0]
    if column.unit in ("years", "months") and np.median(positive) > column.most / 10:
        shorter = "months" if column.unit == "years" and positive.max() <= 12 * column.most else "days"
        return f"{column.remedy} If it is in {shorter}, give {how_to_give_unit(heading.text, shorter)}."
    if column.unit != "fraction":
        return column.remedy
    above, below = positive[positive > 1], positive[positive < 1]
    # PDs in percent run up to 1 and on past it, where fractions stop well short.
    runs_on = column.small and len(below) > 0 and np.mean(below > 0.3) > 0.1 and above.min() < 10
    if len(above) < len(positive) / 2 and not runs_on:
        return "The column's other numbers look like fractions, so correct this one: 2% is 0.02."
    unit = "percent" if np.mean(above > 100 * column.most) < 0.1 else "basis_points"
    option = how_to_give_unit(heading.text, unit)
    return f"Write it as a fraction: 2% is 0.02. If it is in {unit.replace('_', ' ')}, give {option}."


def _as_fractions(values: NDArray, unit: str) -> NDArray:
    return hundredth(values) if unit == "percent" else values / (size_of("fraction") / size_of(unit))


def _fractions_by_size(values: NDArray, column: Number, heading: Heading, unit: str) -> NDArray:
    """A heading is not enough, since a spreadsheet that shows 2% holds 0.02."""
    positive = values[values > 0]
    if not len(positive):
        return values
    if column.small or unit != "percent":
        if positive.max() <= 1:
            raise _in_doubt(values, heading, unit, "fraction")
    elif positive.max() <= _LARGEST_FRACTION or np.mean(positive > 1) < 0.05:
        guess = "is taken to hold fractions, since they are so small. If that is wrong, give units."
        audit.note(heading.table, f"{heading.text!r} {guess}", doubt=True)
        return values
    held = "percentages" if unit == "percent" else unit.replace("_", " ")
    audit.note(heading.table, f"{heading.text!r} is taken to hold {held}. If that is wrong, give units.")
    return _as_fractions(values, unit)


def _on_scale_of(base: Heading, values: NDArray, column: Number, heading: Heading) -> NDArray:
    own, wanted = (each.unit(column) for each in (heading, base))
    scale, base_scale = (stated.unit if stated else "ones" for stated in (own, wanted))
    if heading == base and scale != "ones":
        audit.note(heading.table, f"{heading.text!r} is in {scale}, and so are the amounts in the results.")
    if scale == base_scale or not np.any(np.abs(values) > 0):
        return values
    if own is None or wanted is None:
        scaled, bare, unit = (base, heading, base_scale) if own is None else (heading, base, scale)
        raise InputError(
            f"{heading.table}: {scaled.text!r} is in {unit}, but {bare.text!r} does not say what it is in. "
            f"If it is in {unit} too, give {how_to_give_unit(bare.text, unit)}. If not, give the unit ones."
        )
    audit.note(
        heading.table, f"{heading.text!r} is converted from {scale} to {base_scale}, as {base.text!r} is."
    )
    return values * size_of(scale) / size_of(base_scale)


def _in_doubt(values: NDArray, heading: Heading, unit: str, usual: str) -> UnreadError:
    words = unit.replace("_", " ")
    return UnreadError(
        ~np.isnan(values),
        f"may be in {words}, as its heading or unit suggests, or not",
        f"If it is in {words}, give {how_to_give_unit(heading.text, unit)}. If not, give the unit {usual}.",
        ambiguous=True,
    )
