"""Covariates: numeric and categorical columns as one standardised design, in a fit and for new loans."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jaxcredit.errors import InputError, did_you_mean, listing
from jaxcredit.tables.ratings import natural_order
from jaxcredit.tables.table import Table, as_text, is_missing_label, plain_name

MAX_TERMS = 150

_LIKE_A_NUMBER = r"^[-+(]?[$€£]? ?\d[\d,. ]*([eE][-+]?\d+)? ?[%)]?$"
_RARE, _FAR = 5, 15


@dataclass(frozen=True)
class Covariate:
    """A categorical one has `levels`, and a term for each but the first, which is the commonest."""

    name: str
    levels: tuple[str, ...]

    @property
    def terms(self) -> list[str]:
        return [f"{self.name}={level}" for level in self.levels[1:]] if self.levels else [self.name]


@dataclass(frozen=True, eq=False)
class Encoding:
    """Each term less its `centre`, over its `spread`, is a column of the design."""

    covariates: tuple[Covariate, ...]
    centre: NDArray
    spread: NDArray

    @property
    def names(self) -> list[str]:
        return [covariate.name for covariate in self.covariates]

    @property
    def terms(self) -> list[str]:
        return ["intercept", *(term for covariate in self.covariates for term in covariate.terms)]

    def design(self, table: Table, dtype: type = np.float64) -> NDArray:
        """As (term, row), with a first row of ones."""
        design: NDArray = np.ones((len(self.terms), len(table)), dtype)
        columns = (column for covariate in self.covariates for column in _columns(table, covariate))
        for row, column, centre, spread in zip(design[1:], columns, self.centre, self.spread, strict=True):
            row[:] = (column - centre) / spread
        return design

    def in_users_units(self, coefficients: NDArray) -> NDArray:
        slopes = coefficients[..., 1:] / self.spread
        return np.concatenate([coefficients[..., :1] - (slopes @ self.centre)[..., None], slopes], axis=-1)

    def standardised(self, coefficients: NDArray) -> NDArray:
        """The inverse of `in_users_units`."""
        slopes = coefficients[..., 1:]
        return np.concatenate(
            [coefficients[..., :1] + (slopes @ self.centre)[..., None], slopes * self.spread], axis=-1
        )


def learn_encoding(
    table: Table, names: Sequence[str], categorical: Sequence[str], warnings: list[str]
) -> tuple[Encoding, NDArray]:
    """The encoding of these columns, and their design."""
    forced = set(map(plain_name, categorical))
    covariates = tuple(_describe(table, name, plain_name(name) in forced, warnings) for name in names)
    if (terms := sum(len(covariate.terms) for covariate in covariates)) > MAX_TERMS:
        widest = max(covariates, key=lambda covariate: len(covariate.levels))
        raise InputError(
            f"{table.name}: the covariates make {terms:,} terms, over the limit of {MAX_TERMS}; "
            f"{widest.name!r} has {len(widest.terms):,}. Merge categories, or name fewer covariates."
        )
    moments = [(column.mean(), column.std()) for each in covariates for column in _columns(table, each)]
    encoding = Encoding(covariates, *np.array(moments, float).reshape(-1, 2).T)
    design = encoding.design(table)
    numeric = {covariate.name for covariate in covariates if not covariate.levels}
    for term, reach in zip(encoding.terms, np.abs(design).max(axis=1), strict=True):
        if term in numeric and reach > _FAR:
            warnings.append(
                f"One loan's {term} lies {reach:.0f} deviations from the mean, so a few loans decide its "
                "coefficient. Consider its logarithm."
            )
    _refuse_duplicates(table, encoding.terms[1:], design[1:])
    return encoding, design


def _describe(table: Table, name: str, categorical: bool, warnings: list[str]) -> Covariate:
    _require(table, name)
    cells, constant = table.cells(name), f"{table.name}: the covariate {name!r} is constant. Leave it out."
    numeric = pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type)
    if not categorical and (numeric or _looks_numeric(cells)):
        values = table.numbers(name)
        if np.ptp(values) <= 1e-12 * np.abs(values).max():
            raise InputError(constant)
        return Covariate(name, ())
    codes, labels = _categories(table, name)
    sizes: dict[str, int] = {}
    spelled: dict[str, str] = {}
    for label, size in zip(labels, np.bincount(codes), strict=True):
        first = spelled.setdefault(label.casefold(), label)
        sizes[first] = sizes.get(first, 0) + size
    if len(sizes) == 1:
        raise InputError(constant)
    levels = natural_order(sizes)
    usual = max(levels, key=sizes.__getitem__)
    if rare := [repr(level) for level in levels if sizes[level] < _RARE]:
        warnings.append(
            f"Fewer than {_RARE} loans have the {name} {listing(rare)}, so those effects are mostly the "
            "prior's."
        )
    return Covariate(name, (usual, *(level for level in levels if level != usual)))


def _looks_numeric(cells: pa.ChunkedArray) -> bool:
    """A column of numbers with a few faults, or with units, must not pass for categories."""
    text = as_text(cells)
    like = pc.match_substring_regex(text.filter(pc.not_equal(text, "")), _LIKE_A_NUMBER + r"|^[-+]?\.\d+$")
    return (pc.mean(like.cast(pa.int8())).as_py() or 0) > 0.5


def _columns(table: Table, covariate: Covariate) -> list[NDArray]:
    _require(table, covariate.name)
    if not covariate.levels:
        return [table.numbers(covariate.name)]
    codes, labels = _categories(table, covariate.name)
    known = {level.casefold(): place for place, level in enumerate(covariate.levels)}
    level = np.array([known.get(label.casefold(), -1) for label in labels], np.int16)[codes]
    remedy = (
        f"The model knows {listing(map(repr, natural_order(covariate.levels)), 30)}. Use one of those, or "
        "fit it again."
    )
    table.refuse(level < 0, covariate.name, "is a category that was not seen in fitting", remedy)
    return [level == place for place in range(1, len(covariate.levels))]


def _categories(table: Table, name: str) -> tuple[NDArray, tuple[str, ...]]:
    codes, labels = table.labels(name)
    # "None" is a kind of collateral.
    blank = np.array([is_missing_label(label) and label.casefold() != "none" for label in labels])
    table.refuse(blank[codes], name, "is missing", "Give a category, such as 'unknown', or remove the row.")
    return codes, labels


def _require(table: Table, name: str) -> None:
    if not table.has(name):
        hint = did_you_mean(name, table.data.column_names)
        raise table.missing_column(
            name, f", which is a covariate of the recovery model{'.' + hint.rstrip('?') if hint else ''}"
        )


def _refuse_duplicates(table: Table, terms: list[str], design: NDArray) -> None:
    correlations = design @ design.T / design.shape[1]
    for place in range(1, len(terms)):
        weights = np.linalg.solve(correlations[:place, :place], correlations[:place, place])
        if 1 - weights @ correlations[:place, place] < 1e-9:
            others = listing(repr(terms[at]) for at in np.flatnonzero(np.abs(weights) > 1e-4))
            raise InputError(
                f"{table.name}: the covariate {terms[place]!r} duplicates {others}: it is a linear function "
                "of that, so their effects cannot be told apart. Leave one out."
            )
