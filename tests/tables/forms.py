"""A clean table of text, saved again as people and their programs do."""

import datetime
import gzip
import re

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import xlwt

NUMBER = re.compile(r"-?(?!0\d)\d+(\.\d+)?")
DAY = re.compile(r"\d{4}-\d\d-\d\d")
KEYS = ("period", "id", "obligor")


def csv(table, **options):
    return table.to_csv(index=False, **{"lineterminator": "\n"} | options)


def cells(table, pattern, change, columns=None):
    chosen = [name for name in table if (name not in KEYS if columns is None else name in columns)]
    return table.assign(
        **{
            name: table[name].map(lambda cell: change(cell) if pattern.fullmatch(cell) else cell)
            for name in chosen
        }
    )


def grouped(cell, thousands=",", decimal="."):
    whole, point, rest = cell.removeprefix("-").partition(".")
    return (
        "-" * cell.startswith("-") + f"{int(whole):,}".replace(",", thousands) + decimal * len(point) + rest
    )


def european(table, thousands=""):
    return cells(table, NUMBER, lambda cell: grouped(cell, thousands, ","))


def days(table, form):
    return cells(table, DAY, lambda cell: datetime.date.fromisoformat(cell).strftime(form), table.columns)


def percent(cell):
    whole, _, rest = cell.partition(".")
    return f"{int(whole + rest.ljust(2, '0')[:2])}.{rest[2:] or 0}%"


def framed(table, separator=","):
    """With a title above, and a total and notes below."""
    amounts = [name for name in table if name not in KEYS and table[name].map(NUMBER.fullmatch).notna().all()]
    total = [f"{table[name].astype(float).sum():.6f}" if name in amounts else "" for name in table]
    below = separator.join(["Total", *total[1:]]) + "\n" if len(total) > 1 else ""
    body = csv(table, sep=separator)
    return (
        f"Quarterly risk export\nAs of 31 Dec 2025, in EUR\n\n{body}{below}\nSource: the bank's own records\n"
    )


def typed(cell):
    if DAY.fullmatch(cell):
        return datetime.datetime.fromisoformat(cell)
    return float(cell) if NUMBER.fullmatch(cell) else cell or None


def xlsx(table, path, above=(), other=None):
    book = openpyxl.Workbook()
    book.active.title = "Read me"
    book.active.append(["What this workbook holds"])
    for title, content in {"Other": other, "Data": table}.items():
        if content is not None:
            sheet = book.create_sheet(title)
            for row in (*above, list(content), *(map(typed, row) for row in content.to_numpy())):
                sheet.append(list(row))
    book.save(path)
    return path


def xls(table, path):
    book, dated = xlwt.Workbook(), xlwt.easyxf(num_format_str="DD/MM/YYYY")
    sheet = book.add_sheet("Data")
    for at, row in enumerate([list(table), *(map(typed, row) for row in table.to_numpy())]):
        for place, cell in enumerate(row):
            sheet.write(at + 2, place + 1, cell, *[dated] * isinstance(cell, datetime.date))
    book.save(path)
    return path


def with_types(table):
    def natural(column):
        return (
            pd.to_numeric(column.replace("", None))
            if all(map(NUMBER.fullmatch, filter(None, column)))
            else column
        )

    return table.apply(natural)


MONEY = ("exposure", "loss", "provision", "undrawn")
TEXTS = {
    "tabs": lambda table: csv(table, sep="\t"),
    "bars": lambda table: csv(table, sep="|"),
    "quoted": lambda table: csv(table, quoting=1),
    "crlf": lambda table: csv(table, lineterminator="\r\n"),
    "cr": lambda table: csv(table, lineterminator="\r"),
    "no last line end": lambda table: csv(table)[:-1],
    "gzip": lambda table: gzip.compress(csv(table).encode()),
    **{
        page: lambda table, page=page: csv(table).encode(page)
        for page in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "decimal commas": lambda table: csv(european(table), sep=";"),
    "points in thousands": lambda table: csv(european(table, "."), sep=";"),
    "spaces in thousands": lambda table: csv(european(table, "\u00a0"), sep=";").encode("cp1252"),
    "commas in thousands": lambda table: csv(cells(table, NUMBER, grouped)),
    "swiss": lambda table: csv(cells(table, NUMBER, lambda cell: grouped(cell, "'")), sep=";"),
    "dollars": lambda table: csv(cells(table, NUMBER, lambda cell: f"${grouped(cell)}", MONEY)),
    "euros": lambda table: csv(cells(european(table, "."), re.compile(".+"), "{} €".format, MONEY), sep=";"),
    "percent signs": lambda table: csv(
        cells(table, re.compile(r"[01](\.\d+)?"), percent, ("lgd", "pd", "recovery", "weight"))
    ),
    "brackets": lambda table: csv(cells(table, re.compile(r"-[\d.]+"), lambda cell: f"({cell[1:]})")),
    "padded": lambda table: csv(table.map(" {} ".format).rename(columns=" {}  ".format)),
    "missing": lambda table: csv(table.replace("", "#N/A")),
    "dashes": lambda table: csv(table.replace("", "-")),
    "framed": framed,
    "framed with semicolons": lambda table: framed(table, ";"),
    "empty rows": lambda table: (
        csv(table).replace("\n", "\n" + "," * (table.shape[1] - 1) + "\n\n", 3) + "\n\n"
    ),
    "separator at the end": lambda table: csv(table, lineterminator=",\n"),
    "day first": lambda table: csv(days(table, "%d/%m/%Y")),
    "month first": lambda table: csv(days(table, "%m/%d/%Y 00:00")),
    "month by name": lambda table: csv(days(table, "%d-%b-%y")),
    "spreadsheet days": lambda table: csv(
        cells(
            table,
            DAY,
            lambda cell: str((np.datetime64(cell) - np.datetime64("1899-12-30")).astype(int)),
            table.columns,
        )
    ),
}
OTHERS = {
    "xlsx": lambda table, path: xlsx(table, path, [["A title"], []]),
    "xls": xls,
    "parquet": lambda table, path: with_types(table).to_parquet(path) or path,
    "pandas": lambda table, _: with_types(table),
    "pandas text": lambda table, _: european(table),
    "polars": lambda table, _: pl.from_pandas(with_types(table)),
    "arrow": lambda table, _: pa.table(with_types(table)),
}


def saved(form, table, path):
    if form in OTHERS:
        return OTHERS[form](table, path)
    content = TEXTS[form](table)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path
