"""Shares and rating histories drawn from a known chain."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from jaxcredit.arguments import plain_numbers
from jaxcredit.errors import InputError, check_seed, check_whole, listing
from jaxcredit.models.migration.fit import check_migration_correlation

PAPER_MATRIX = ((0.90, 0.05, 0.05), (0.2, 0.4, 0.4), (0.03, 0.02, 0.95))


@plain_numbers
def simulate_shares(
    periods: int = 100,
    *,
    matrix: Any = PAPER_MATRIX,
    loans: int = 10_000,
    start: Sequence[float] | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Draw the classes' shares of equal loans that move independently.

    Args:
        periods: The number of periods, which are numbered from 1.
        matrix: The chance of each move in a period, as (class left, class). If it is a DataFrame, its columns
            name the classes, and rows with those labels may be in any order.
        loans: The number of loans.
        start: The chance of each class in the first period, as (class,). By default they are equal.
        seed: Of the random numbers. The same seed gives the same result.

    Returns:
        A table that `MigrationModel` reads: `period`, and a column of fractions for each class.
    """
    chances, classes, first, random = _chain(periods, matrix, loans, start, seed)
    counts = [random.multinomial(loans, first)]
    for _ in range(periods - 1):
        counts.append(random.multinomial(counts[-1], chances).sum(axis=0))
    return pd.DataFrame(
        {"period": np.arange(1, periods + 1)} | dict(zip(classes, np.transpose(counts) / loans, strict=True))
    )


@plain_numbers
def simulate_histories(
    periods: int = 10,
    *,
    matrix: Any = PAPER_MATRIX,
    loans: int = 1000,
    start: Sequence[float] | None = None,
    correlation: float = 0.0,
    seed: int = 0,
) -> pd.DataFrame:
    """Draw the rating histories of loans that move independently, or in waves.

    Args:
        periods: The number of periods, which are numbered from 1.
        matrix: The chance of each move in a period, as (class left, class). If it is a DataFrame, its columns
            name the classes, and rows with those labels may be in any order.
        loans: The number of loans.
        start: The chance of each class in the first period, as (class,). By default they are equal.
        correlation: That of any two loans' asset values in a period, from 0 to below 1. Above 0, the
            matrix's columns must run from best to worst.
        seed: Of the random numbers. The same seed gives the same result.

    Returns:
        A table that `MigrationModel` reads: `id`, `date` and `rating`, for each loan in each period.
    """
    chances, classes, first, random = _chain(periods, matrix, loans, start, seed)
    states, cumulative = [random.choice(len(classes), loans, p=first)], np.cumsum(chances, axis=1)[:, :-1]
    check_migration_correlation("correlation", correlation)
    for _ in range(periods - 1):
        ranks = random.random((loans, 1))
        if correlation:
            common = np.sqrt(correlation) * random.standard_normal()
            ranks = ndtr(common + np.sqrt(1 - correlation) * ndtri(ranks))
        states.append(np.sum(ranks >= cumulative[states[-1]], axis=1))
    return pd.DataFrame(
        {
            "id": np.tile(np.arange(1, loans + 1), periods),
            "date": np.repeat(np.arange(1, periods + 1), loans),
            "rating": pd.Categorical.from_codes(np.concatenate(states), classes),
        }
    )


def _chain(
    periods: int, matrix: Any, loans: int, start: Sequence[float] | None, seed: int
) -> tuple[NDArray, list[str], NDArray, np.random.Generator]:
    check_whole("periods", periods, 1, 100_000)
    check_whole("loans", loans, 1, 10**12)
    check_seed(seed)
    names = getattr(matrix, "columns", None)
    if names is not None:
        matrix, start = _by_label("matrix", matrix, names), _by_label("start", start, names)
    chances = np.array(matrix, float, ndmin=2)
    size = len(chances)
    first = np.ones(size) / size if start is None else np.array(start, float)
    is_square = chances.shape == (size, size) and first.shape == (size,)
    if not (is_square and _are_chances(np.vstack([chances, first]))):
        raise InputError(
            "matrix must be square, and each of its rows and start must be chances that sum to 1."
        )
    classes = [f"class_{place + 1}" for place in range(size)] if names is None else list(map(str, names))
    rows = chances / chances.sum(axis=1, keepdims=True)
    return rows, classes, first / first.sum(), np.random.default_rng(seed)


def _are_chances(rows: NDArray) -> bool:
    return bool(np.all(rows >= 0)) and np.allclose(rows.sum(axis=1), 1)


def _by_label(name: str, rows: Any, classes: pd.Index) -> Any:
    """Rows that are labelled by the classes, put in their order. Any others go by their places."""
    if not isinstance(rows, pd.DataFrame | pd.Series) or not rows.index.isin(classes).any():
        return rows
    if set(rows.index) == set(classes):
        return rows.loc[classes]
    if rows.index.equals(pd.RangeIndex(len(rows))):
        return rows
    raise InputError(
        f"{name} has the rows {listing(map(str, rows.index))}, but the classes are "
        f"{listing(map(str, classes))}. Give one row for each class."
    )
