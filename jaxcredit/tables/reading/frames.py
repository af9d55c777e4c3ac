"""Tables in memory, as Arrow tables."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import is_dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxcredit.errors import InputError
from jaxcredit.tables.reading.header import PERIOD_NAMES
from jaxcredit.tables.reading.numerals import mixed_as_text
from jaxcredit.tables.reading.pandas_periods import period_labels, period_text
from jaxcredit.tables.reading.text import plain_name


def from_frame(frame: Any) -> pa.Table:
    """An Arrow table from one such, a pandas or Polars frame, a dict of columns, or a list of records.

    A pandas index becomes a column if it has a name, or holds the only dates.
    """
    if isinstance(frame, Mapping):
        try:
            frame = pd.DataFrame(dict(frame))
        except ValueError as error:
            raise InputError(f"The dict is not a table of equal columns: {error}.") from None
    if is_records(frame):
        frame = pd.DataFrame(frame if isinstance(frame, np.ndarray) else list(frame))
    if isinstance(frame, pd.Series):
        frame = frame.to_frame()
    if isinstance(frame, pd.DataFrame):
        timed = isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex) and frame.index.name is None
        if timed and {"period", *PERIOD_NAMES}.isdisjoint(plain_name(str(name)) for name in frame.columns):
            frame = frame.rename_axis("period")
        named = [name for name in frame.index.names if name not in (None, *frame.columns)]
        frame = frame.reset_index(level=named) if named else frame
        columns = [_from_series(frame.iloc[:, place]) for place in range(frame.shape[1])]
        return pa.table(columns, names=[str(name) for name in frame.columns])
    if hasattr(frame, "collect") and hasattr(frame, "collect_schema"):
        frame = frame.collect()
    if hasattr(frame, "to_arrow") and hasattr(frame, "columns"):
        return frame.to_arrow()
    if isinstance(frame, pa.Table | pa.RecordBatch):
        return pa.table(frame)
    raise InputError(
        f"A table cannot be made from a {type(frame).__name__}. Give a path, a pandas or Polars "
        "frame, an Arrow table, a dict of columns, or a list of records."
    )


def is_records(given: Any) -> bool:
    """Whether it is rows whose cells have names: dicts, named tuples, dataclasses or NumPy's records."""
    if isinstance(given, np.ndarray):
        return given.dtype.names is not None
    if not isinstance(given, Sequence) or not given:
        return False
    if isinstance(given[0], Mapping):
        return all(isinstance(row, Mapping) for row in given) and not any(map(np.ndim, given[0].values()))
    is_named = hasattr(given[0], "_fields") or (is_dataclass(given[0]) and not hasattr(given[0], "table"))
    return is_named and all(type(row) is type(given[0]) for row in given)


def _from_series(series: pd.Series) -> pa.Array:
    if isinstance(series.dtype, pd.PeriodDtype):
        return period_labels(pd.PeriodIndex(series))
    if isinstance(series.dtype, pd.CategoricalDtype):
        # Arrow's own conversion checks every code again, and makes no labels of intervals.
        names = _from_series(series.cat.categories.to_series())
        codes = pa.array(series.array.codes, mask=series.array.isna() if series.hasnans else None)
        return pa.DictionaryArray.from_arrays(codes, names, ordered=series.cat.ordered, safe=False)
    if series.dtype == np.float64 and len(series):
        # Arrow's own search for NaN takes several times as long.
        values = np.ascontiguousarray(series.to_numpy())
        return pa.array(values, from_pandas=bool(np.isnan(values.min())))
    if not isinstance(series.dtype, pd.IntervalDtype):
        with suppress(pa.ArrowException, OverflowError):
            cells = pa.array(series, from_pandas=True)
            # Arrow would move objects of several time zones to the first one's.
            if not (series.dtype == object and getattr(cells.type, "tz", None)):
                return cells
    # Mixed types: as text, each cell is checked on its own.
    texts = mixed_as_text(str(series.name), series.tolist(), list(map(period_text, series)))
    return pa.array(texts, pa.string(), mask=series.isna().to_numpy())
