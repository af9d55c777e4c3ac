"""One copy of the columns that several readings of a book have alike, such as those of its variants."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from jaxcredit.tables.book import Book


def sharing_columns(book: Book, earlier: Book) -> Book:
    """The same book, which holds the `earlier` one's arrays wherever its own are equal to them."""
    if len(book.exposure) != len(earlier.exposure):
        return book
    return replace(book, **{name: _shared(own, getattr(earlier, name)) for name, own in vars(book).items()})


def _shared(own: Any, other: Any) -> Any:
    if type(own) is not type(other):
        return own
    if isinstance(own, np.ndarray):
        is_same = own.dtype == other.dtype and np.array_equal(own, other, equal_nan=own.dtype.kind == "f")
        return other if is_same else own
    if isinstance(own, pa.ChunkedArray):
        return other if own.equals(other) else own
    if isinstance(own, dict):
        return {name: _shared(each, other.get(name)) for name, each in own.items()}
    if isinstance(own, tuple) and hasattr(own, "_fields"):
        return own._make(map(_shared, own, other))  # type: ignore[attr-defined]
    return own
