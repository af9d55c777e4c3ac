"""The book's file, reconciled with the loans that are simulated."""

from jaxcredit.report.numbers import Grid, formatted, percentage, ratio
from jaxcredit.tables.reconciliation import Reconciliation


def reconciliation_grid(book: Reconciliation) -> Grid:
    """Amounts are in full, so that they can be ticked against a ledger."""
    lines = book.lines()
    rows = [
        [
            label,
            f"{tally.rows:,}",
            formatted("{:,.2f}", tally.exposure),
            percentage(ratio(tally.exposure, book.read.exposure)),
        ]
        for label, tally in lines
    ]
    if book.expected_drawings:
        rows.append(
            ["Expected drawings on commitments", "", formatted("{:,.2f}", book.expected_drawings), ""]
        )
    if book.expected_drawings or book.in_default.rows:
        simulated = book.used.exposure - book.in_default.exposure + book.expected_drawings
        rows.append(
            ["Simulated", f"{book.used.rows - book.in_default.rows:,}", formatted("{:,.2f}", simulated), ""]
        )
    strong = [at for at, row in enumerate(rows) if row[0] in ("Read", "Used", "Simulated")]
    return Grid(["Rows of the file", "Rows", "Exposure", "Share"], rows, strong=strong)
