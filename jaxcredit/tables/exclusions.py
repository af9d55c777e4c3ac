"""Periods that the user names, singly or as runs such as 2020Q2..2021Q4."""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from jaxcredit.errors import InputError
from jaxcredit.tables.reading.pandas_periods import period_text
from jaxcredit.tables.reading.periods import Period, Timeline, parse_period


def as_runs(value: object) -> tuple[str, ...]:
    """The option `exclude`, checked, as text. One period or run may be given bare."""
    given = [] if value is None else [value]
    if isinstance(value, Iterable) and not isinstance(value, str):
        given = list(value)
    runs = tuple(map(period_text, given))
    for run in runs:
        _ends(run)
    return runs


def periods_in(timeline: Timeline, runs: Sequence[str]) -> NDArray[np.bool_]:
    """[period] Whether any of the runs covers a part of it."""
    start = (timeline.first + np.arange(timeline.size)) * timeline.months
    covered = np.zeros(timeline.size, bool)
    for run in runs:
        first, last = map(timeline.months_of, _ends(run))
        if first is None or last is None:
            raise InputError(
                f"exclude has {run!r}, but must name periods like those of the default history "
                f"({timeline.span})."
            )
        covered |= (start + timeline.months > first[0]) & (start < sum(last))
    return covered


def runs_of(timeline: Timeline, marked: NDArray[np.bool_]) -> list[str]:
    """The marked periods, as `exclude` would name them."""
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2).tolist()
    return ["..".join(dict.fromkeys(map(timeline.label, (start, end - 1)))) for start, end in edges]


def _ends(run: str) -> tuple[Period, Period]:
    ends = [parse_period(part.strip()) for part in run.split("..", 1)]
    first, last = ends[0], ends[-1]
    if first is None or last is None or last.start + last.months <= first.start:
        raise InputError(
            f"exclude has {run!r}, which is not a period such as 2020, 2020Q2 or 2020-04, nor a run from an "
            "earlier to a later one, such as 2020Q2..2021Q4."
        )
    return first, last
