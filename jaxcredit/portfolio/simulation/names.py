"""Which obligors are simulated one by one, and those as the kernel takes them."""

import hashlib
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcredit.inference.shapes import pad_rows
from jaxcredit.kernels._names import NameClock, Names
from jaxcredit.kernels.loss import LgdMixtures, LgdTable
from jaxcredit.portfolio.horizon import Horizon
from jaxcredit.portfolio.prepare import PreparedModel
from jaxcredit.portfolio.rows import Rows

MOST_NAMES = 128

_MOST_ROWS = 4096


class PackedNames(NamedTuple):
    """The names, their LGD distribution, and what the time of a default does to their losses."""

    names: Names
    lgd: LgdTable | LgdMixtures | None
    clock: NameClock


def largest_obligors(rows: Rows, most: int = MOST_NAMES) -> NDArray:
    """The largest first. Obligors of equal size are all taken or all left, so that they are treated alike."""
    size = rows.size
    largest = larger_than_the_rest(size, most)
    own = rows.of(rows.rows_of(largest))
    segments = own.segments.of(own.first)
    largest = largest[np.lexsort((*segments.order_keys, *own.tie_breakers(), -size[largest]))]
    if rows.lead is None:
        return largest
    return largest[np.cumsum(np.diff(rows.first, append=len(rows))[largest]) <= _MOST_ROWS]


def larger_than_the_rest(size: NDArray, most: int) -> NDArray:
    """The places of at most so many sizes that exceed 0 and all the others."""
    cut = np.partition(size, -most - 1)[-most - 1] if len(size) > most else 0
    return np.flatnonzero(size > cut)


def name_labels(prepared: PreparedModel, obligors: NDArray) -> NDArray:
    """What keys these obligors' random bits: a hash of each one's id, or with no ids, its place in size."""
    exposures, book = prepared.exposures, prepared.inputs.book
    if not book.has_ids:
        return np.arange(len(obligors), dtype=np.uint32)
    is_chosen = np.zeros(exposures.obligors, bool)
    is_chosen[obligors] = True
    loans = np.flatnonzero(is_chosen[exposures.obligor])
    loan_of = dict(zip(exposures.obligor[loans].tolist(), loans.tolist(), strict=True))
    chosen = np.array([loan_of[obligor] for obligor in obligors.tolist()], int)
    return hashed(book.owners(exposures.in_book(chosen)))


def hashed(ids: Iterable[str], taken: Iterable[int] = ()) -> NDArray:
    """A word for each id, other than those `taken`. An id that repeats is another obligor, with its own."""
    seen, used, words = Counter[str](), set(taken), []
    for name in ids:
        word = None
        while word is None or word in used:
            seen[name] += 1
            digest = hashlib.blake2b(f"{seen[name]} {name}".encode(errors="replace"), digest_size=4)
            word = int.from_bytes(digest.digest(), "little")
        used.add(word)
        words.append(word)
    return np.array(words, np.uint32)


def pack_names(rows: Rows, labels: NDArray, horizon: Horizon) -> PackedNames:
    """The rows, padded to one of a few sizes with rows that cannot default. `labels` are their obligors'."""
    size = next(
        (each for each in (32, 64, 96, MOST_NAMES) if len(rows) <= each), 2 ** (len(rows) - 1).bit_length()
    )
    node, weight, _ = rows.segments.defaults().weights()
    lead = None if rows.lead is None else np.append(rows.first[rows.obligor], np.arange(len(rows), size))
    names = Names(
        at_stake=pad_rows(rows.at_stake.astype(np.float32), size),
        fixed=np.zeros(size, np.float32)
        if rows.fixed is None
        else pad_rows(rows.fixed.astype(np.float32), size),
        node=pad_rows(node, size),
        weight=pad_rows(weight, size),
        label=pad_rows(rows.to_rows(labels), size),
        lead=None if lead is None else lead.astype(np.int32),
    )
    node, weight = (pad_rows(each, size) for each in rows.segments.within()[:2])
    slots = (rows.profiles.horizon if rows.profiles else horizon).slots
    clock = NameClock(rows.clock(horizon, size), node, weight, slots + 1)
    return PackedNames(names, rows.kernel_lgd(size), clock)
