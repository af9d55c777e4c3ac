"""A text file's bytes as UTF-8."""

import codecs
import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxcredit.errors import InputError
from jaxcredit.tables.reading import code_pages
from jaxcredit.tables.reading.audit import note
from jaxcredit.tables.reading.source import how_to_give
from jaxcredit.tables.reading.text import shown

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_REMEDY = f"Save it as UTF-8, or give {how_to_give('encoding', 'cp1250')}."
_SAMPLE = 2**16
_CLEAR, _OVERWHELMING = 2, 10  # by how much a code page's cost is less than another's
_BETWEEN_CELLS = "\n\t\n"


def as_utf8(name: str, data: bytes, encoding: str | None = None) -> bytes:
    """A text file's bytes as UTF-8, without a byte-order mark or the NULs that fixed-width exports pad with.

    Args:
        name: How messages refer to the file.
        data: Its bytes.
        encoding: As the user gave it. A byte-order mark comes first, and without either it is worked out.
    """
    marked = next((page for mark, page in _MARKS.items() if data.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_utf16(data[:4096])
    if encoding in (None, "utf-8") and _is_utf8(data):
        note(name, "The text is UTF-8.")
    elif encoding is None:
        _refuse_binary(name, data)
        data = _guess(name, data).encode()
    else:
        try:
            data = data.decode(encoding).encode()
        except UnicodeError as error:
            line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise InputError(f"{name}, line {line}: the text is not {encoding}. {_REMEDY}") from None
        note(name, f"The text is {encoding}.")
    _refuse_binary(name, data)
    if b"\0" in data:
        if bytes(256) in data:
            raise InputError(f"{name} has a run of zero bytes, as a failed copy leaves. Copy it again.")
        data = data.replace(b"\0", b"")
    return data.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")


def recoded(name: str, columns: Sequence[pa.ChunkedArray], encoding: str | None) -> list[pa.ChunkedArray]:
    """Columns of bytes as text, all in the one encoding that is given or that their cells together show."""
    if not columns:
        return []
    columns = [column.cast(pa.large_binary()) for column in columns]
    distinct = pa.chunked_array([column.unique() for column in columns]).unique().drop_null()
    joined = _BETWEEN_CELLS.encode().join([b"", *distinct.to_pylist()])
    texts = as_utf8(name, joined, encoding).decode().split(_BETWEEN_CELLS)[1:]
    if len(texts) != len(distinct):
        raise InputError(f"{name}: its text cannot be decoded cell by cell. {_REMEDY}")
    return [pa.array(texts, pa.string()).take(pc.index_in(column, distinct)) for column in columns]


def _is_utf8(data: bytes) -> bool:
    """Arrow checks it without making a copy."""
    ends = pa.py_buffer(np.array([0, len(data)], np.int64))
    try:
        pa.Array.from_buffers(pa.large_string(), 1, [None, ends, pa.py_buffer(data)]).validate(full=True)
    except pa.ArrowInvalid:
        return False
    return True


def _unmarked_utf16(head: bytes) -> str | None:
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _refuse_binary(name: str, data: bytes) -> None:
    head = data[:_SAMPLE]
    if len(re.findall(rb"[\x01-\x08\x0e-\x19\x1c-\x1f]", head)) > max(len(head) / 50, 2):
        raise InputError(
            f"{name} is not text, Parquet, a workbook, or a file of SAS or Stata. Save it as one."
        )


def _guess(name: str, data: bytes) -> str:
    """Only labels and currency signs depend on the guess. The note shows what it made of one."""
    start = max(found.start() - 80, 0) if (found := re.search(rb"[\x80-\xff]", data)) else 0
    lines = data[start : start + 16 * _SAMPLE].splitlines()
    sample = b"\n".join([line for line in lines if not line.isascii()][:500])
    lenient = sample.decode(errors="replace")
    if len(re.findall("[^\0-\x7f\ufffd]", lenient)) >= max(lenient.count("\ufffd"), 1):
        page, text = "UTF-8 with stray bytes of cp1252", data.decode(errors="surrogateescape")
        text = re.sub(
            "[\udc80-\udcff]+", lambda stray: _western(stray[0].encode(errors="surrogateescape")), text
        )
    elif (page := _code_page(name, sample)) == code_pages.WESTERN:
        text = _western(data)
    else:
        try:
            text = data.decode(page)
        except UnicodeError:
            raise InputError(f"{name} is not UTF-8, and its code page cannot be told. {_REMEDY}") from None
    note(
        name,
        f"The text is taken for {page}, as in {_example(text)}. If that is wrong, give encoding.",
        doubt=True,
    )
    return text


def _code_page(name: str, sample: bytes) -> str:
    costs, runs = code_pages.costs(sample), re.findall(rb"[\x80-\xff]+", sample)
    least = min(costs.values(), default=0)
    # Accents stand alone among Latin letters. So do the first bytes of many East Asian characters.
    if sum(len(run) for run in runs if len(run) > 2) <= 0.25 * sum(map(len, runs)):
        best = next(iter(costs), code_pages.WESTERN)
        is_wide = len(sample.decode(best, errors="replace")) <= len(sample) - 3
        western = costs.get(code_pages.WESTERN, least + 2 * _OVERWHELMING)
        return best if is_wide and western > least + _OVERWHELMING else code_pages.WESTERN
    close = {sample.decode(page): page for page in reversed(costs) if costs[page] < least + _CLEAR}
    if len(close) == 1:
        return next(iter(close.values()))
    readings = "".join(f" In {page} it has {_example(text)}." for text, page in reversed(close.items()))
    likeliest = how_to_give("encoding", next(iter(costs), "cp1250"))
    raise InputError(
        f"{name} is not UTF-8, and its code page cannot be told.{readings} Save it as UTF-8, or give the "
        f"page, as in {likeliest}."
    )


def _example(text: str) -> str:
    """The first cell that is not ASCII, in quotes."""
    found = re.search(r"[^\0-\x7f][^\n\r\t,;|\"]{0,20}", text)
    around = text[max(found.start() - 20, 0) : found.end()] if found else ""
    return shown(re.split(r"[\n\r\t,;|\"]", around)[-1])


def _western(data: bytes) -> str:
    return data.decode("cp1252", errors="backslashreplace")
