"""What a workbook's own parts say and its reader does not: errors, uncalculated formulas, the date system."""

import re
import struct
import zipfile
from collections.abc import Iterator, Sequence
from typing import NamedTuple
from xml.etree import ElementTree
from xml.parsers import expat

from jaxcredit.tables.reading import limits

Place = tuple[int, int]  # a row and a column, from 0

_TRUE = ("1", "true")
_LIBRARY_CALC_ID = "124519"  # that of XlsxWriter and openpyxl, which calculate nothing
_XLS_START = b"\x09\x08\x10\x00\x00\x06\x05\x00"
_XLS_SHEET = b"\x09\x08\x10\x00\x00\x06\x10\x00"
_XLS_END, _XLS_DATE_MODE, _XLS_ROW, _XLS_HIDDEN = 0x0A, 0x22, 0x208, 0x20

# These only spare a clean sheet its parsing: they may find too much, but never too little.
_FORMULA = rb"f(?<=[<:]f)(?=[\s/>])"
_NO_RESULT = _FORMULA + rb"(?![^<]{0,9000}+(?:</[^<]{0,99}+)?<(?:\w{1,99}:)?v>[^<\s])"
_ERROR_SIGNS = (b'"e"', b"'e'", b'"&#', b"'&#", b"\0")
_HIDDEN = rb"""hidden\s*=\s*["'][1t]"""
_REFERENCE = rb"""r(?<=\sr)\s*=\s*["']"""


class Faults(NamedTuple):
    """The cells that the reader would give as empty or as 0."""

    errors: dict[Place, str]
    uncalculated: list[Place]
    hidden: Sequence[int] = ()  # the rows that are hidden or filtered out, which it gives like any other


class Package:
    """The XML of an xlsx workbook."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self._book = ElementTree.fromstring(archive.read("xl/workbook.xml"))

    @property
    def counts_from_1904(self) -> bool:
        """Whether its days count from 1904, as those of old Macs do."""
        return self._setting("workbookPr", "date1904") in _TRUE

    def faults(self, name: str, title: str) -> Faults:
        """The faulty cells of a sheet. It is refused if it is too large, before anything lays it out.

        A program that cannot calculate stores 0 for each formula, and marks the workbook for calculation on
        opening. Without that mark, a 0 is a true result.
        """
        xml = self._sheet(title)
        _check_size(name, xml)
        marked = self._setting("calcPr", "fullCalcOnLoad") in _TRUE
        by_library = self._setting("calcPr", "calcId") == _LIBRARY_CALC_ID
        marked |= by_library and self._setting("calcPr", "calcOnSave") in ("0", "false")
        has_signs = any(sign in xml for sign in _ERROR_SIGNS) or re.search(_HIDDEN, xml)
        if not (has_signs or re.search(_FORMULA if marked else _NO_RESULT, xml)):
            return Faults({}, [])
        scan = _Scan(xml)
        # Some programs that do calculate leave the mark too.
        zeros = scan.zeros if marked and (by_library or not scan.has_results) else []
        return Faults(scan.errors, scan.blanks + zeros, scan.hidden)

    def _setting(self, tag: str, name: str) -> str | None:
        element = self._book.find(f"{{*}}{tag}")
        return None if element is None else element.get(name)

    def _sheet(self, title: str) -> bytes:
        links = ElementTree.fromstring(self._archive.read("xl/_rels/workbook.xml.rels"))
        sheet = next(each for each in self._book.findall(".//{*}sheet") if each.get("name") == title)
        link = next(value for key, value in sheet.items() if key.endswith("}id"))
        target = next(each.attrib["Target"] for each in links if each.get("Id") == link)
        return self._archive.read(target[1:] if target.startswith("/") else f"xl/{target}")


def xls_counts_from_1904(data: bytes) -> bool:
    """Whether the days of a workbook in the old format count from 1904. One of its first records says."""
    records = _xls_records(data, data.find(_XLS_START))
    return any(kind == _XLS_DATE_MODE and content[:1] == b"\x01" for kind, content in records)


def xls_hidden_rows(data: bytes, sheet: int) -> list[int]:
    """The rows that are hidden or filtered out in a sheet of the old format, which counts from 0."""
    starts = [found.start() for found in re.finditer(re.escape(_XLS_SHEET), data)]
    records = _xls_records(data, starts[sheet] if sheet < len(starts) else -1)
    rows = (content for kind, content in records if kind == _XLS_ROW and len(content) == 16)
    return [int.from_bytes(row[:2], "little") for row in rows if row[12] & _XLS_HIDDEN]


def _xls_records(data: bytes, start: int) -> Iterator[tuple[int, bytes]]:
    """The kind and the content of each, to the end of the part that begins at `start`."""
    while 0 <= start <= len(data) - 4:
        kind, size = struct.unpack_from("<HH", data, start)
        if kind == _XLS_END:
            return
        yield kind, data[start + 4 : start + 4 + size]
        start += 4 + size


class _Scan:
    """One pass over a sheet's XML, which keeps only the places of errors and of doubtful results."""

    def __init__(self, xml: bytes) -> None:
        self.errors: dict[Place, str] = {}
        self.blanks: list[Place] = []
        self.zeros: list[Place] = []
        self.hidden: list[int] = []
        self.has_results = False  # other than 0
        self._row = self._column = -1
        self._kind = "n"
        self._value: str | None = None
        self._is_formula = False
        self._array_ends: dict[int, int] = {}  # by column, the last row that an array formula fills
        self._parser = expat.ParserCreate()
        self._parser.StartElementHandler = self._start
        self._parser.EndElementHandler = self._end
        self._parser.StartDoctypeDeclHandler = self._refuse_entities
        self._parser.Parse(xml, True)

    def _refuse_entities(self, *_: object) -> None:
        raise ValueError("a sheet declares a document type")

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        tag = tag.rpartition(":")[2]
        if tag == "c":
            self._column += 1
            if "r" in attributes:
                self._row, self._column = _place(attributes["r"])
            self._kind, self._value = attributes.get("t", "n"), None
            self._is_formula = self._row <= self._array_ends.get(self._column, -1)
        elif tag == "v" and (self._is_formula or self._kind == "e"):
            self._value = ""
            self._parser.CharacterDataHandler = self._add_to_value
        elif tag == "f":
            self._is_formula = True
            if attributes.get("t") == "array" and "ref" in attributes:
                bottom, right = _place(attributes["ref"].rpartition(":")[2])
                columns = range(self._column, min(right + 1, limits.MAX_COLUMNS))
                self._array_ends.update(dict.fromkeys(columns, bottom))
        elif tag == "row":
            self._row, self._column = int(attributes.get("r", self._row + 2)) - 1, -1
            if attributes.get("hidden") in _TRUE:
                self.hidden.append(self._row)

    def _add_to_value(self, text: str) -> None:
        self._value = (self._value or "") + text

    def _end(self, tag: str) -> None:
        if not (self._is_formula or self._kind == "e"):
            return
        self._parser.CharacterDataHandler = None
        if tag.rpartition(":")[2] != "c":
            return
        place, value = (self._row, self._column), (self._value or "").strip()
        is_empty_text = self._kind == "inlineStr" or (self._kind == "str" and self._value is not None)
        if self._kind == "e":
            self.errors[place] = value or "#ERROR"
        elif not (value or is_empty_text):
            self.blanks.append(place)
        elif self._kind == "n" and value in ("0", "0.0"):
            self.zeros.append(place)
        else:
            self.has_results = True


def _check_size(name: str, xml: bytes) -> None:
    """One far cell would have the reader fill all the space before it."""
    far = set(re.findall(_REFERENCE + rb"([A-Za-z]{2,})[0-9]", xml))
    if far or re.search(_REFERENCE + rb"[A-Za-z]*[0-9]{8}", xml):
        rows = max(map(int, re.findall(_REFERENCE + rb"[A-Za-z]*([0-9]{1,12})", xml)))
        columns = max((_column(letters.decode()) + 1 for letters in far), default=26)
        limits.check_shape(name, rows, columns, limits.MAX_WORKBOOK_CELLS)


def _place(reference: str) -> Place:
    letters = reference.rstrip("0123456789")
    return int(reference[len(letters) :]) - 1, _column(letters)


def _column(letters: str) -> int:
    number = 0
    for letter in letters[:8].upper():
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1
