"""A matrix that the user gives as a prior, brought to the classes of the data."""

import numpy as np
from numpy.typing import NDArray

from jaxcredit.errors import InputError, listing
from jaxcredit.models.migration.settings import MigrationSettings
from jaxcredit.tables.classes import ClassRules
from jaxcredit.tables.matrix import MATRIX_FORM, find_layout, read_matrix, with_row_labels
from jaxcredit.tables.reading.reader import open_table


def read_prior(model: MigrationSettings, classes: tuple[str, ...], allowed: NDArray) -> NDArray:
    """The chances of `prior_matrix`, in the order of `classes`, without moves that are not `allowed`."""
    table = open_table(with_row_labels(model.prior_matrix, classes), "prior matrix", None)
    if (layout := find_layout(table)) is None:
        raise InputError(f"{table.name} is given as prior_matrix, but is no matrix. {MATRIX_FORM}")
    rules = ClassRules((), model.ratings, model.fold, model.withdrawn)
    moves = read_matrix(layout, rules, None if model.absorbing is None else str(model.absorbing), None).moves
    place = {name.casefold(): at for at, name in enumerate(moves.classes)}
    if place.keys() != {name.casefold() for name in classes}:
        raise InputError(
            f"{table.name} has the classes {listing(moves.classes, 30)}, but the data have "
            f"{listing(classes, 30)}. Give the prior those, or map the labels (--rating YOURS=CLASS)."
        )
    order = [place[name.casefold()] for name in classes]
    counts = moves.counts[np.ix_(order, order)]
    counts = np.where(counts.any(axis=1, keepdims=True), counts, np.eye(len(order))) * allowed
    if not (totals := counts.sum(axis=1)).all():
        raise InputError(
            f"{table.name}: the row {classes[int(totals.argmin())]!r} has only moves that zeros or absorbing "
            "forbid. Correct the row, or allow one."
        )
    return counts / totals[:, None]
