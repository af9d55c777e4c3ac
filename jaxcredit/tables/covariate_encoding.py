"""Covariates: numeric and categorical columns as one standardised design, in a fit and for new loans."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jaxcredit.errors import InputError, did_you_mean, listing
from jaxcredit.tables.covariate_terms import Term, term_name
from jaxcredit.tables.reading.labels import Labels, look_up, natural_order
from jaxcredit.tables.reading.lookalikes import lookalike_warnings
from jaxcredit.tables.reading.numerals import LIKE_A_NUMBER
from jaxcredit.tables.reading.table import Table
from jaxcredit.tables.reading.text import as_text, is_missing_label, plain_name
from jaxcredit.warning import CodedWarning

_RARE = 5  # loans in a category
_WITH_UNIT = r"^[-+−]?[0-9]*[.,][0-9]+ ?[A-Za-z×]{1,8}$"  # 4.5x, but not 1st or 3Y
_EXPLAINED = {"recovery": "recoveries", "hazard": "PDs"}


@dataclass(frozen=True)
class Covariate:
    """A column that explains recoveries or defaults.

    A categorical one has `levels`, and a term for each but the first, which is the commonest. One that
    is not `alone` enters only through products.
    """

    name: str
    levels: tuple[str, ...]
    alone: bool = True
    moments: tuple[float, ...] = ()  # a numeric one's mean and deviation in fitting

    @property
    def factors(self) -> list[str]:
        """The names of its numbers: its own, or an indicator for each level."""
        return [f"{self.name}={level}" for level in self.levels] or [self.name]

    @property
    def terms(self) -> list[str]:
        """The names of its rows in the design."""
        return self.factors[bool(self.levels) :] if self.alone else []


@dataclass(frozen=True)
class SharedValue:
    """One value of a numeric covariate, for all the loans of a table that lacks the column.

    Attributes:
        name: The covariate's.
        value: In its own units.
        basis: Where that comes from, in words.
        replaces: Whether it also takes the place of a column that is the same for every loan.
    """

    name: str
    value: float
    basis: str
    replaces: bool = False


@dataclass(frozen=True, eq=False)
class Encoding:
    """Each term less its `centre`, over its `spread`, less its `overlap` with others, is a row of the design.

    Attributes:
        covariates: The columns that are read.
        centre: [term] The means in fitting.
        spread: [term] The deviations in fitting, of what is left after the overlap.
        extent: [2, term] The least and the greatest in fitting, standardised.
        products: The factors of each term that follows the covariates' own, with the lower orders first.
        overlap: [term, term] A product's regression on the rows of lower order that are made of its factors.
            Without that part, the model does not depend on where a covariate has its zero.
        shared: Values for the columns that a table lacks.
        model: What messages call the model: "recovery" or "hazard".
    """

    covariates: tuple[Covariate, ...]
    centre: NDArray
    spread: NDArray
    extent: NDArray | None = None
    products: tuple[tuple[str, ...], ...] = ()
    overlap: NDArray | None = None
    shared: tuple[SharedValue, ...] = ()
    model: str = "recovery"

    @property
    def names(self) -> list[str]:
        """The covariates' columns."""
        return [covariate.name for covariate in self.covariates]

    @property
    def terms(self) -> list[str]:
        """The names of the design's rows."""
        return ["intercept", *map(term_name, self.factors)]

    @property
    def factors(self) -> list[Term]:
        """What is multiplied in each term after the intercept."""
        return [*((term,) for covariate in self.covariates for term in covariate.terms), *self.products]

    def moments(self, name: str) -> tuple[float, ...]:
        """A numeric covariate's mean and standard deviation in fitting."""
        if known := self.covariates[self.names.index(name)].moments:
            return known
        place = self.terms.index(name) - 1
        return float(self.centre[place]), float(self.spread[place])

    def sharing(self, values: Sequence[SharedValue]) -> "Encoding":
        """With these values too. One that the user gave stands, unless the new one `replaces` it."""
        own = {each.name: each for each in self.shared}
        own |= {each.name: each for each in values if each.replaces or each.name not in own}
        return replace(self, shared=tuple(own.values()))

    def design(
        self,
        table: Table,
        dtype: type = np.float64,
        lenient: NDArray | bool = False,
        ratings: Mapping[str, str] | None = None,
    ) -> NDArray:
        """The standardised terms of a table's loans, as (term, row), with a first row of ones.

        Args:
            table: One with a column for each covariate that has no shared value.
            dtype: That of the result.
            lenient: The rows in which a missing value or an unseen category is NaN, and no error.
            ratings: For a rating that was not seen in fitting, one to use in its place.
        """
        design: NDArray = np.ones((len(self.terms), len(table)), dtype)
        for place, row in enumerate(self.standardised_terms(self.raw_terms(table, lenient, ratings))):
            design[place + 1] = row
        return design

    def standardised_terms(self, raw_terms: Iterable[NDArray]) -> Iterator[NDArray]:
        """Each term after the intercept, from its values in the covariates' own units."""
        overlap, exact = self._overlap, dict[int, NDArray]()
        for place, column in enumerate(raw_terms):
            row = (column - self.centre[place]) / self.spread[place]
            for lower in np.flatnonzero(overlap[place]).tolist():
                row = row - overlap[place, lower] * exact[lower]
            if overlap[:, place].any():
                exact[place] = row
            yield row

    def raw_terms(
        self, table: Table, lenient: NDArray | bool = False, ratings: Mapping[str, str] | None = None
    ) -> Iterator[NDArray]:
        """Each term after the intercept, in the covariates' own units. The arguments are as in `design`."""
        shared = {each.name: each for each in self.shared}
        needed, kept = set(chain(*self.products)), dict[str, NDArray]()
        for covariate in self.covariates:
            if covariate.name not in shared:
                require_covariate(table, covariate.name, self.model)
            if covariate.levels:
                columns = _indicators(table, covariate, lenient, ratings)
            else:
                columns = [_numbers(table, covariate.name, lenient, shared.get(covariate.name))]
            by_name = dict(zip(covariate.factors, columns, strict=True))
            kept |= {name: by_name[name].astype(float, copy=False) for name in needed & by_name.keys()}
            yield from (by_name[name] for name in covariate.terms)
        for factors in self.products:
            yield reduce(np.multiply, (kept[name] for name in factors))

    def extrapolations(self, design: NDArray) -> list[CodedWarning]:
        """A warning for each term that some rows have far outside its range in fitting."""
        return [warning for at, row in enumerate(design[1:]) if (warning := self.extrapolation(at, row))]

    def extrapolation(self, at: int, row: NDArray) -> CodedWarning | None:
        """The same for one standardised term, whose place does not count the intercept."""
        factors, terms = self.factors[at], self.terms
        if self.extent is None or (len(factors) > 1 and set(factors) <= set(terms)):
            return None  # A product's factors speak for it.
        low, high = self.extent[:, at]
        if not (far := np.sum(np.abs(row - (low + high) / 2) > high - low)):
            return None
        ends = self.centre[at] + self.spread[at] * np.array([low, high])
        span = "" if self._overlap[at].any() else f" ({ends[0]:.4g} to {ends[1]:.4g})"
        text = (
            f"{far:,} loans have a {terms[at + 1]} far outside the range that the {self.model} model was "
            f"fitted on{span}, so their {_EXPLAINED[self.model]} are extrapolated. Check its units."
        )
        return CodedWarning("covariate_extrapolated", text, headline=True)

    def in_users_units(self, coefficients: NDArray) -> NDArray:
        """Coefficients of the standardised terms, on the last axis, as those of the covariates themselves."""
        slopes = coefficients[..., 1:]
        if self.overlap is not None:
            slopes = slopes @ np.linalg.inv(np.eye(len(self.overlap)) + self.overlap)
        slopes = slopes / self.spread
        return np.concatenate([coefficients[..., :1] - (slopes @ self.centre)[..., None], slopes], axis=-1)

    def standardised(self, coefficients: NDArray) -> NDArray:
        """The inverse of `in_users_units`."""
        intercept = coefficients[..., :1] + (coefficients[..., 1:] @ self.centre)[..., None]
        slopes = coefficients[..., 1:] * self.spread
        return np.concatenate([intercept, slopes + slopes @ self._overlap], axis=-1)

    @property
    def _overlap(self) -> NDArray:
        return np.zeros((len(self.centre),) * 2) if self.overlap is None else self.overlap


def describe_covariate(table: Table, name: str, categorical: bool) -> Covariate:
    """Find whether a column is numeric, and if not, its categories."""
    require_covariate(table, name, "recovery")
    if categorical or not is_numeric(table, name):
        covariate, codes = read_categories(table, name)
        sizes = np.bincount(codes, minlength=len(covariate.levels))
        if rare := [repr(level) for level, size in zip(covariate.levels, sizes, strict=True) if size < _RARE]:
            text = (
                f"Fewer than {_RARE} loans have the {name} {listing(rare)}, so those effects are mostly the "
                "prior's."
            )
            table.warn(CodedWarning("rare_category", text))
        return covariate
    values = np.sort(table.numbers(name))
    check_not_constant(table, name, values[0], values[-1])
    return Covariate(name, (), moments=(float(values.mean()), float(values.std())))


def read_categories(table: Table, name: str) -> tuple[Covariate, NDArray[np.integer]]:
    """A categorical covariate, and each row's place among its levels."""
    codes, labels = _categories(table, name)
    sizes: dict[str, int] = {}
    spelled: dict[str, str] = {}
    for label, size in zip(labels, np.bincount(codes), strict=True):
        first = spelled.setdefault(_key(label), label)
        sizes[first] = sizes.get(first, 0) + size
    check_not_constant(table, name, 1, len(sizes))
    table.warn(*lookalike_warnings(name, Labels(codes, labels)))
    in_order = table.in_order(name, sizes)
    usual = max(in_order, key=sizes.__getitem__)
    levels = (usual, *(level for level in in_order if level != usual))
    place = {level: at for at, level in enumerate(levels)}
    places = np.array([place[spelled[_key(label)]] for label in labels], np.min_scalar_type(len(levels)))
    return Covariate(name, levels), look_up(places, codes)


def check_not_constant(table: Table, name: str, least: float, most: float) -> None:
    """Refuse a covariate whose least and greatest values are the same, but for rounding."""
    if most - least <= 1e-12 * max(abs(least), abs(most)):
        raise InputError(f"{table.name}: the covariate {name!r} is constant. Leave it out.")


def is_numeric(table: Table, name: str) -> bool:
    """A column of numbers with a few faults, or with units, must not pass for categories."""
    cells = table.cells(name)
    if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type):
        return True
    distinct, counts = pc.value_counts(cells).flatten()
    text = as_text(pa.chunked_array([distinct]))
    is_like = pc.match_substring_regex(text, f"{LIKE_A_NUMBER}|{_WITH_UNIT}")
    like, given = (pc.sum(counts.filter(rows)).as_py() or 0 for rows in (is_like, pc.not_equal(text, "")))
    return 2 * like > given


def _numbers(table: Table, name: str, lenient: NDArray | bool, shared: SharedValue | None) -> NDArray:
    if shared and (not table.has(name) or (shared.replaces and _is_uniform(table.numbers(name, blank=True)))):
        instead = ", in place of the book's column" if table.has(name) else ""
        text = (
            f"For its recovery, every loan's {name} is {shared.value:.4g}{instead}. That is {shared.basis}."
        )
        table.warn(CodedWarning("covariate_shared", text))
        return np.full(len(table), shared.value)
    if shared and shared.replaces:
        text = (
            f"Recoveries do not follow the scenario's {name}: the book's column of that name differs between "
            "loans, so it is taken to describe them. If it is the macro series, drop it from the book."
        )
        table.warn(CodedWarning("covariate_ignores_scenario", text, headline=True))
    values = table.numbers(name, blank=True)
    missing = np.isnan(values) & np.logical_not(lenient)
    table.refuse(missing, name, "is missing", "Give a number, or remove the row.")
    return values


def _is_uniform(values: NDArray) -> bool:
    given = values[~np.isnan(values)]
    return not len(given) or np.ptp(given) == 0


def _indicators(
    table: Table, covariate: Covariate, lenient: NDArray | bool, ratings: Mapping[str, str] | None
) -> list[NDArray]:
    name, strict = covariate.name, np.logical_not(lenient)
    codes, labels = _categories(table, name, strict)
    known = {_key(level): place for place, level in enumerate(covariate.levels)}
    if ratings and plain_name(name) == "rating":
        known = {_key(own): known.get(_key(grade), -1) for own, grade in ratings.items()} | known
    level = np.array([known.get(_key(label), -1) for label in labels], np.int16)[codes]
    remedy = (
        f"The model knows {listing(map(repr, natural_order(covariate.levels)), 30)}. Use one of those, or "
        "fit it again."
    )
    table.refuse((level < 0) & strict, name, "is a category that was not seen in fitting", remedy)
    unknown = np.where(level < 0, np.float32(np.nan), np.float32(0)) if level.min() < 0 else False
    return [(level == place) + unknown for place in range(len(covariate.levels))]


def _key(label: str) -> str:
    """A category is the same whatever its case, and whether a whole number is written 1 or 1.0."""
    return re.sub(r"^(-?\d+)\.0+$", r"\1", label).casefold()


def _categories(table: Table, name: str, strict: NDArray | np.bool_ = np.True_) -> Labels:
    codes, labels = table.labels(name)
    # "None" is a kind of collateral.
    blank = np.array([is_missing_label(label) and label.casefold() != "none" for label in labels])
    remedy = "Give a category, such as 'unknown', or remove the row."
    table.refuse(blank[codes] & strict, name, "is missing", remedy)
    return Labels(codes, labels)


def require_covariate(table: Table, name: str, model: str) -> None:
    """Raise unless the table has this covariate of the model."""
    if not table.has(name):
        hint = did_you_mean(name, table.data.column_names)
        raise table.missing_column(
            name, f", which is a covariate of the {model} model{'.' + hint.rstrip('?') if hint else ''}"
        )
