"""What a migration matrix needs in order to move with the cycle: a correlation, and ratings in order."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcredit.errors import InputError, listing
from jaxcredit.portfolio.migration import match_classes
from jaxcredit.portfolio.options import Dependence
from jaxcredit.tables.class_order import ORDER_REMEDY, order_by_labels
from jaxcredit.tables.ratings import IN_DEFAULT, RatingScale


class Ratings(NamedTuple):
    """The `names` between which obligors move, and the `place` among them of each class of the matrix."""

    names: Sequence[str]
    place: NDArray

    @classmethod
    def of(
        cls, migration: Any, scales: Sequence[RatingScale], in_default: Mapping[str, bool] | None
    ) -> "Ratings":
        """Those of a history, by its `scales`; or else the matrix's own classes that are not `in_default`."""
        if scales:
            return cls(scales[0].history, match_classes(migration.classes, migration.absorbing, scales)[0])
        assert in_default is not None
        names = [name for name in in_default if not in_default[name]]
        return cls(
            names, np.array([IN_DEFAULT if in_default[name] else names.index(name) for name in in_default])
        )

    def ranks(self, migration: Any) -> NDArray:
        """[rating] From 0 for the best: by the order of the classes in it, or else by its label."""
        if migration.order is not None:
            members = self.place[:, None] == np.arange(len(self.names))
            positions = np.array([migration.order.index(name) for name in migration.classes])
            return np.argsort(
                np.argsort(positions @ members / np.maximum(members.sum(axis=0), 1), kind="stable")
            )
        if (order := order_by_labels(self.names)) is None:
            raise InputError(
                "A migration correlation moves obligors down in bad periods, but the labels "
                f"{listing(migration.classes, 30)} do not show which way is down. {ORDER_REMEDY}"
            )
        return np.array([order.index(name) for name in self.names])


def correlation_of(dependence: Dependence, migration: Any) -> float:
    """The number, for a migration fit or None; 0 if it does not move. Before the fit it may be NaN."""
    given = dependence.migration_correlation
    if given is not None and migration is None:
        raise InputError("migration_correlation has no effect without migration. Give a fitted matrix too.")
    if not isinstance(given, str):
        return float(given or 0)
    if (estimate := migration.loss_inputs().correlation) is None:
        raise InputError(
            "The migration correlation is 'estimate', but the matrix was fitted without waves. Fit dated "
            "histories or counts with waves (--waves), or give a number, such as 0.1."
        )
    return float(estimate)


def check_moving(
    dependence: Dependence,
    migration: Any,
    scales: Sequence[RatingScale],
    in_default: Mapping[str, bool] | None,
) -> None:
    """Refuse a correlation that a migration fit or problem cannot serve. The `scales` are a history's."""
    if correlation_of(dependence, migration) and (scales or in_default):
        outline = migration.loss_inputs()
        Ratings.of(outline, scales, in_default).ranks(outline)
