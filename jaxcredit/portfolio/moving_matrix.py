"""A job's migration matrix, ready to move with the cycle."""

from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jaxcredit.errors import listing
from jaxcredit.inference.precision import double_precision
from jaxcredit.kernels._moving_ratings import Ladder
from jaxcredit.portfolio.inputs import LossInputs
from jaxcredit.portfolio.migration import merged_matrix, over_one_period
from jaxcredit.portfolio.moving_inputs import Ratings, correlation_of
from jaxcredit.tables.class_order import ORDER_REMEDY
from jaxcredit.tables.ratings import IN_DEFAULT
from jaxcredit.warning import CodedWarning


class MovingMatrix(NamedTuple):
    """One period's moves between the history's ratings, or with no history between the matrix's own classes.

    Attributes:
        ladder: The long-run matrix.
        correlation: That of the moves. It is above 0.
        pd: [rating] The matrix's chance of default.
        ratings: Their names, and the places of the matrix's classes among them.
    """

    ladder: Ladder
    correlation: float
    pd: NDArray
    ratings: Ratings


@double_precision
def moving_matrix(inputs: LossInputs) -> MovingMatrix | None:
    """None if the matrix is fixed, or its moves cannot matter."""
    models, correlation = inputs.models, correlation_of(inputs.dependence, inputs.models.migration)
    if not correlation or _why_idle(inputs):
        return None
    migration = models.migration.loss_inputs()
    ratings = Ratings.of(migration, inputs.migration_scales, inputs.book.classes)
    by_class, _ = over_one_period(migration, ratings.place == IN_DEFAULT, models.timeline)
    matrix = merged_matrix(by_class, migration.sizes, ratings.place, len(ratings.names))
    # With no history, the asset value that decides a default decides a move too.
    degrees = None if models.history else inputs.dependence.degrees_of_freedom
    ladder = jax.tree.map(np.asarray, Ladder.of(matrix, ratings.ranks(migration), degrees))
    return MovingMatrix(ladder, correlation, matrix[:, -1], ratings)


def moving_warnings(inputs: LossInputs, moving: MovingMatrix | None) -> list[CodedWarning]:
    """Of a correlation that has no effect or is for another period, and of an order that looks reversed."""
    given = inputs.dependence.migration_correlation
    if moving is None:
        if given and (reason := _why_idle(inputs)):
            text = f"The migration correlation has no effect: {reason}."
            return [CodedWarning("idle_migration_correlation", text)]
        return []
    warnings = []
    order = [at for at in np.argsort(moving.ladder.rank) if at in moving.ratings.place]
    half = len(order) // 2
    if moving.pd[order[:half]].sum() > moving.pd[order[len(order) - half :]].sum():
        names = listing([moving.ratings.names[at] for at in order], 30)
        text = (
            f"The ratings were taken to run from best to worst as {names}, but the first default more than "
            f"the last. So a bad period may move obligors up. {ORDER_REMEDY}"
        )
        warnings.append(CodedWarning("migration_order_doubtful", text, headline=True))
    fitted, simulated = inputs.models.migration.period_length, inputs.models.timeline.unit
    if given == "estimate" and fitted != simulated:
        text = (
            f"The migration correlation was estimated by {fitted}, and is used as it is for each "
            f"{simulated}, where it may differ. Estimate it with period_length {simulated!r}."
        )
        warnings.append(CodedWarning("migration_correlation_period", text))
    return warnings


def _why_idle(inputs: LossInputs) -> str:
    if inputs.book.asked.valuation:
        return "in a valuation, the asset correlation moves the ratings"
    if inputs.horizon == 1:
        return "ratings move between periods, and the horizon is one period"
    if inputs.models.history is None and (
        inputs.book.classes is None or inputs.book.cumulative_pds is not None
    ):
        return "the PDs come from cumulative_pds, and not from the matrix"
    return ""
