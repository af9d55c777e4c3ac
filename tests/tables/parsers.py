"""Each parser that the project wrote, on any bytes. The tests and the fuzzer both call these."""

import contextlib
import logging

import pyarrow as pa

from jaxcredit.errors import InputError
from jaxcredit.tables.any_table import read_table
from jaxcredit.tables.book import read_book
from jaxcredit.tables.history import read_history
from jaxcredit.tables.lgds import read_lgds
from jaxcredit.tables.reading.audit import Audit, auditing
from jaxcredit.tables.reading.dates import parse_day
from jaxcredit.tables.reading.periods import parse_period
from jaxcredit.tables.returns import read_returns

SEEDS = [
    b"year,rating,at_risk,defaults\n2001,A,100,1\n2002,A,90,0\n2003,A,80,2\nTotal,,270,3\n",
    b'Title\r\n\r\nid;obligor;rating;exposure;lgd;pd\r\n01;x;A;"1.234,5 \x80";45%;0,01\r\n'
    b"02;x;A;(7);NA;\r\nSource: us",
    b"date,a,b\nTransform:,1,5\n1/31/2009,0.01,-0.02\n2/28/2009,0.03,.\n3/31/2009,1e-2,0\n",
    b"period\tloss\texposure\nQ1 2009\t$1,200\t3,000.5\nMar-09\t0\t1\n39903\t2\t3\nSubtotal\t2\t3\n",
    "lgd\n0,5\n0,25\n".encode("utf-16"),
]
JOB = b"""[defaults]\ncorrelation = 0.1\n[lgd]\nvalue = 0.5\n[book]\nfile = "book.csv"
units = {pd = "percent"}
[simulation]\nlevels = [0.9]\n[variants.a]\nlgd.file = "b"\nlgd.model = "recovery"\nworkouts.file = "w"\n"""


def tables(path):
    with auditing(Audit(keeps=True)):
        for read in (
            read_table,
            read_history,
            read_lgds,
            read_returns,
            lambda file: read_book(file, {"rating": ["A"]}),
        ):
            with contextlib.suppress(InputError):
                read(path)


def periods(path):
    label = path.read_bytes().decode(errors="replace")
    parse_period(label)
    parse_day(label)


def job(path):
    from jaxcredit.job.check import check
    from jaxcredit.job.spec import read_job

    logging.disable(logging.WARNING)
    try:
        check(path)
        with contextlib.suppress(InputError):
            read_job(path)
    finally:
        logging.disable(logging.NOTSET)


def saved(path):
    from jaxcredit.job.saved import load

    with contextlib.suppress(InputError):
        load(path)


CONDITION_PIECES = (
    ["id", "amount", "'Due date'", "rate", "status", "flag", "day", "left", "nothing", "absent"],
    ["=", "!=", "<", ">=", "in", "not in"],
    [
        "live",
        "''",
        "1",
        "-1.5e400",
        "5%",
        "2020Q1",
        "31/12/2020",
        "9999-12-31",
        "(1, a, '')",
        "9" * 30,
        "true",
    ],
)
_COMPARED = pa.table(
    {
        "id": pa.array([1, 2**63, None], pa.uint64()),
        "amount": ["1.234,5", "(7)", "n/a"],
        "Due date": ["31/12/2020", "", "9999-12-31"],
        "rate": ["4.5%", "7%", None],
        "status": pa.array(["Live", "é", None]).dictionary_encode(),
        "flag": [True, False, None],
        "day": pa.array([0, 18_000, None], pa.date32()),
        "left": pa.array([0, 10**6, None], pa.duration("s")),
        "nothing": pa.nulls(3),
    }
)


def conditions(path):
    """Whether the conditions, one a line, were taken."""
    with auditing(Audit(keeps=True)), contextlib.suppress(InputError):
        lines = path.read_bytes().decode(errors="surrogateescape").split("\n")
        return len(read_table(_COMPARED, where=lines, last_row=3)) > 0
    return False
