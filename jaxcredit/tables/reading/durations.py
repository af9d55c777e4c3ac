"""Durations, such as a pandas Timedelta, as numbers of days."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jaxcredit.tables.reading.numerals import UnreadError
from jaxcredit.tables.reading.text import MISSING_NUMBERS, as_text, is_missing, is_text

_SECONDS_A_DAY = 86_400
_A_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_WRITTEN = r"^(?P<days>-?\d+) days?(?:,? \+?(?P<hours>\d\d?):(?P<minutes>\d\d):(?P<seconds>\d\d(?:\.\d+)?))?$"
_PARTS = {"days": _SECONDS_A_DAY, "hours": 3600, "minutes": 60, "seconds": 1}
_JUDGED = 1000  # rows


def in_days(cells: pa.ChunkedArray) -> NDArray[np.float64] | None:
    """The days in a column of durations, or of text as pandas saves them: `365 days`. None for any other.

    Raises:
        UnreadError: If only some of the cells are durations.
    """
    if pa.types.is_duration(cells.type):
        counts = cells.cast(pa.int64()).cast(pa.float64(), safe=False).to_numpy()
        return counts / (_SECONDS_A_DAY * _A_SECOND[cells.type.unit])
    if not (is_text(cells) and pc.any(pc.match_substring_regex(as_text(cells[:_JUDGED]), _WRITTEN)).as_py()):
        return None
    text = as_text(cells)
    parts, is_empty = pc.extract_regex(text, _WRITTEN), is_missing(text, MISSING_NUMBERS).to_numpy()
    if (unread := parts.is_null().to_numpy() & ~is_empty).any():
        raise UnreadError(unread, "is not a duration, as others in its column are", "Write it as 365 days.")
    seconds = np.zeros(len(cells))
    for name, size in _PARTS.items():
        part = pc.struct_field(parts, name)
        seconds += size * pc.if_else(pc.equal(part, ""), "0", part).cast(pa.float64()).to_numpy()
    return seconds / _SECONDS_A_DAY
