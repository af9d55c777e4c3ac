"""report.html: one file that needs no network and runs no script."""

import io
import re
import warnings
from collections.abc import Sequence
from itertools import accumulate, count
from typing import NamedTuple

import matplotlib as mpl
from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup
from matplotlib.figure import Figure

import jaxcredit
from jaxcredit import report
from jaxcredit.errors import inert
from jaxcredit.models.results import Result
from jaxcredit.portfolio.result import percent
from jaxcredit.report import numbers
from jaxcredit.report.canvas import STYLE
from jaxcredit.report.figures import plot
from jaxcredit.report.page_tables import PageTable, TableMarks, without_marks
from jaxcredit.report.provenance import Provenance
from jaxcredit.report.views import discover, page_of

_ROOM_FOR_WARNINGS = 900  # characters, on the first page

_TEMPLATES = Environment(
    loader=FileSystemLoader(report.__path__),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


class Report(NamedTuple):
    """A report's title, the text of its HTML file, and the tables that it shows."""

    title: str
    text: str
    tables: list[PageTable]


def render(result: Result, provenance: Provenance | None = None, title: str | None = None) -> str:
    """The text of `compose`'s report."""
    return compose(result, provenance, title).text


def compose(result: Result, provenance: Provenance | None = None, title: str | None = None) -> Report:
    """The report of a job or a fit.

    Args:
        result: What to report.
        provenance: The files and settings that it came from, if they are known.
        title: In place of the result's own.
    """
    tables = discover("tables")
    page, serial, marks = page_of(result), count(1), TableMarks()

    def picture(subject: Result, description: str, kind: str | None = None) -> Markup:
        return _inline_svg(plot(subject, kind), f"figure{next(serial)}-", description)

    text = _TEMPLATES.get_template("templates/base.html").render(
        result=result,
        page=page._replace(title=title or page.title),
        provenance=provenance or Provenance(),
        contents=[],
        picture=picture,
        mark_table=marks.mark,
        page_of=page_of,
        first_page_warnings=_first_page_warnings,
        tables=tables,
        numbers=numbers,
        percent=percent,
        version=jaxcredit.__version__,
    )
    return Report(title or page.title, inert(without_marks(text)), marks.found_in(text))


def _first_page_warnings(warnings: Sequence[str]) -> Sequence[str]:
    """As many of the first as there is room for, and at least one. A short one still takes a line."""
    used = accumulate(len(warning) + 60 for warning in warnings)
    return warnings[: max(1, sum(size <= _ROOM_FOR_WARNINGS for size in used))]


def _inline_svg(figure: Figure, prefix: str, description: str) -> Markup:
    """Text stays text, and ids take a prefix so that figures on one page do not share any."""
    with mpl.rc_context({**STYLE, "svg.fonttype": "none", "svg.hashsalt": prefix}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # The browser's fonts draw the text.
        blank = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        figure.savefig(buffer := io.StringIO(), format="svg", metadata=blank)
    head, body = buffer.getvalue().partition("<svg")[2].split(">", 1)
    body = re.sub(r"<[^>]+>", lambda tag: re.sub(r'( id="|href="#|url\(#)', rf"\1{prefix}", tag[0]), body)
    box = head.partition('viewBox="')[2].partition('"')[0]
    return Markup('<svg viewBox="{}" role="img" aria-label="{}">').format(box, description) + Markup(body)
