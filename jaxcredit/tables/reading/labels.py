"""Columns of categories."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jaxcredit.tables.reading.text import as_text, is_missing_label, tidy

_HEAD = 2**16  # the rows in which every label has usually appeared


def look_up(values: NDArray, places: NDArray[np.integer]) -> NDArray:
    """`values[places]`. NumPy would first widen small places to 64 bits."""
    return pa.array(values).take(places).to_numpy(zero_copy_only=False)


def coded(cells: pa.ChunkedArray) -> tuple[NDArray[np.integer], pa.Array]:
    """Each cell's place among some labels, and those as trimmed text. A label may be repeated."""
    if cells.null_count == len(cells):
        return np.zeros(len(cells), np.int32), pa.array([""])
    if not pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_encode()
    stored = cells.chunk(0) if cells.num_chunks == 1 else cells.unify_dictionaries().combine_chunks()
    labels = as_text(stored.dictionary)
    if not stored.null_count:
        return stored.indices.to_numpy(), labels
    codes = stored.indices.cast(pa.int32()).fill_null(len(labels))
    return codes.to_numpy(), pa.concat_arrays([labels, pa.array([""])])


def folded(labels: pa.Array) -> pa.Array:
    """Each trimmed label `tidy` and in lower case, so that those which are the same are equal."""
    text = np.frombuffer(labels.buffers()[2] or b"", np.int8)
    lower = pc.ascii_lower(labels)
    if text.min(initial=127) > ord(" "):
        return lower
    is_odd = pc.match_substring_regex(labels, r"[^ -~]|  ")
    odd = [tidy(label).casefold() for label in labels.filter(is_odd).to_pylist()]
    return pc.replace_with_mask(lower, is_odd, pa.array(odd, pa.string()))


class Labels(NamedTuple):
    """A column of categories: `names[codes]` are its cells, and '' is an empty one."""

    codes: NDArray[np.integer]
    names: tuple[str, ...]

    def recoded(self, places: Sequence[int] | NDArray, names: Iterable[str]) -> "Labels":
        """With each of the old names at its place among the new."""
        same = self.codes.dtype == np.int32 and np.array_equal(places, np.arange(len(places)))
        return Labels(self.codes if same else look_up(np.array(places, np.int32), self.codes), tuple(names))

    def reordered(self, order: Sequence[str]) -> "Labels":
        """With the same names in another order."""
        place = {name: at for at, name in enumerate(order)}
        return self.recoded([place[name] for name in self.names], order)

    def rows_with(self, chosen: Sequence[bool]) -> NDArray[np.bool_]:
        """Which rows have a name that is `chosen`."""
        return look_up(np.array(chosen), self.codes) if any(chosen) else np.zeros(len(self.codes), bool)


def natural_order(labels: Iterable[str]) -> list[str]:
    """The labels sorted as a person would, with 2 before 10."""

    def parts(label: str) -> tuple[list[int | str], str]:
        pieces = re.split(r"([0-9]{1,18})", label.casefold())
        return [int(piece) if place % 2 else piece for place, piece in enumerate(pieces)], label

    return sorted(labels, key=parts)


def merged(labels: Labels, keep: Iterable[str] | None) -> Labels:
    """One label for all the spellings that differ only in case. See `Table.labels`."""
    # One empty cell makes a program write all of a column's whole numbers so.
    spelled = tuple(re.sub(r"^(\d+)\.0+$", r"\1", name) for name in labels.names)
    codes = labels.codes
    if keep is not None:
        kept = {tidy(label).casefold() for label in keep}
        spelled = tuple(
            "" if is_missing_label(name) and name.casefold() not in kept else name for name in spelled
        )
    used = pa.array(codes[:_HEAD]).unique().to_numpy()
    used = used if len(used) == len(spelled) else pa.array(codes).unique().to_numpy()
    places: dict[str, int] = {}
    place = np.zeros(len(spelled), np.intp)
    place[used] = [places.setdefault(spelled[code].casefold(), len(places)) for code in used]
    if len(places) < len(used):
        totals = dict.fromkeys(spelled, 0)
        for name, count in zip(spelled, np.bincount(codes, minlength=len(spelled)), strict=True):
            totals[name] += count
        used = np.array(sorted(used, key=lambda code: (totals[spelled[code]], spelled[code].swapcase())))
    names = {place[code]: spelled[code] for code in used}
    return labels.recoded(place, (names[at] for at in range(len(places))))
