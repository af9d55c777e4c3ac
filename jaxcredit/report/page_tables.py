"""The tables that a page shows, each with the heading and the sentences that it stands under."""

import html
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from markupsafe import Markup

from jaxcredit.report.numbers import Grid

# Users' text is escaped, so it can be none of these.
_MARK = re.compile(r"<!--table (\d+)-->")
_LANDMARK = re.compile(
    rf"{_MARK.pattern}|<(?P<tag>h[1-4]|summary|p)(?: [^>]*)?>(?P<text>.*?)</(?P=tag)>|</details>", re.DOTALL
)
_ASIDE = re.compile(r"<(aside|svg)\b.*?</\1>", re.DOTALL)


class PageTable(NamedTuple):
    """A table of the report.

    Attributes:
        name: The nearest heading.
        heading: That, after its section's.
        about: The paragraphs under the same heading.
        grid: Its cells.
    """

    name: str
    heading: str
    about: str
    grid: Grid


class _Passage(NamedTuple):
    headings: tuple[str, ...]
    paragraphs: list[str]
    grids: list[Grid]


class TableMarks:
    """Lets a template mark where each table goes, and then finds them in the page."""

    def __init__(self) -> None:
        self._grids: list[Grid] = []

    def mark(self, grid: Grid) -> Markup:
        """What the template puts before the table."""
        self._grids.append(grid)
        return Markup("<!--table {}-->").format(len(self._grids) - 1)

    def found_in(self, page: str) -> list[PageTable]:
        """The tables in the order of the page. One that was cut into pieces to fit is whole again."""
        return [
            PageTable(each.headings[-1], ": ".join(each.headings), " ".join(each.paragraphs), grid)
            for each in self._passages(page)
            for grid in _joined(each.grids)
        ]

    def _passages(self, page: str) -> list[_Passage]:
        passages = [_Passage(("Summary",), [], [])]
        opened = passages[:]  # the current one, after those that it is folded into
        for match in _LANDMARK.finditer(_ASIDE.sub("", page)):
            tag, text = match["tag"], _words(match["text"] or "")
            if match[1]:
                opened[-1].grids.append(self._grids[int(match[1])])
            elif tag == "p":
                opened[-1].paragraphs.append(text)
            elif tag is None:
                opened = opened[:-1] or opened
            elif tag != "h1":
                title = re.sub(r"^\d+\. " if tag == "h2" else "^Diagnostics: ", "", text)
                section = () if tag == "h2" else opened[-1].headings[:1]
                passages.append(_Passage((*section, title[:1].upper() + title[1:]), [], []))
                opened = [*(opened if tag == "summary" else opened[:-1]), passages[-1]]
        return passages


def without_marks(page: str) -> str:
    """The page as it is saved."""
    return _MARK.sub("", page)


def _words(markup: str) -> str:
    return " ".join(html.unescape(re.sub("<[^>]*>", "", markup)).split())


def _joined(grids: Sequence[Grid]) -> Iterator[Grid]:
    """Pieces of one table start with the same two columns."""

    def start(grid: Grid) -> list[list[str]]:
        return [row[:2] for row in (grid.head, *grid.rows)]

    whole = None
    for grid in grids:
        if whole and start(whole) == start(grid) and grid.labels < 2:
            rows = [[*left, *right[2:]] for left, right in zip(whole.rows, grid.rows, strict=True)]
            whole = whole._replace(head=[*whole.head, *grid.head[2:]], rows=rows)
            continue
        if whole:
            yield whole
        whole = grid
    if whole:
        yield whole
