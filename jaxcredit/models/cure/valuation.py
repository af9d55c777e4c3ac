"""What fitted workouts hand to whoever values loans in default."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcredit.models.cure.calendar import Calendar, Index, MeanRate, Shift, ShiftedCurves
from jaxcredit.models.cure.curves import Method
from jaxcredit.models.cure.provisions import LossRatio
from jaxcredit.warning import CodedWarning


@dataclass(frozen=True)
class Outlook:
    """The options of `CureModel` that say how the curves are carried into the future, and to other models."""

    adverse_periods: tuple[str, ...] = ()
    adverse_months: int | None = None
    cycle: bool = False
    adjust_lgd: bool = False


class WorkoutOutline(NamedTuple):
    """What is known of workouts before they are fitted, which is enough to check a job.

    Attributes:
        by: The column that splits them into groups, if any.
        outlook: Their options.
        calendars: Their counts by calendar month, pooled and then by group, if an option needs those.
    """

    by: str | None
    outlook: Outlook
    calendars: list[Calendar]


@dataclass(frozen=True, eq=False)
class WorkoutInputs:
    """Fitted workouts, with the attributes of a `WorkoutOutline`. The pooled curve comes before the groups'.

    Attributes:
        groups: The groups' labels.
        method: How counts become rates.
        unconditional_release: The pooled release rate from the day of default, over all past months.
        release_rates: [curve, path, month] The release rate of a loan that is still open after that month,
            on each equally likely path of the calendar.
        mean_rates: For each curve, a function from a rate's name and [month] amounts to its mean over them.
        loss_ratio: Loss over provision, if the workouts have both.
        shift: How the hazards move with the calendar, if they do in these rates.
    """

    by: str | None
    outlook: Outlook
    calendars: list[Calendar]
    groups: tuple[str, ...]
    method: Method
    unconditional_release: float
    release_rates: NDArray
    mean_rates: Sequence[MeanRate]
    loss_ratio: LossRatio | None
    shift: Shift | None = None

    def shifted(self, index: Index, paths: NDArray, shift: Shift | None = None) -> "WorkoutInputs":
        """With hazards that follow an index along its [path, month] paths. By default the shift is fitted."""
        shift = shift or fit_shift(self.calendars, index, self.method.horizon)
        curves = [ShiftedCurves(calendar, index, shift, self.method) for calendar in self.calendars]
        rates = np.stack([each.rates("release_rate", paths) for each in curves])
        means = [
            partial(each.mean_rate, paths=paths, unshifted=plain)
            for each, plain in zip(curves, self.mean_rates, strict=True)
        ]
        return replace(self, release_rates=rates, mean_rates=means, shift=shift)

    def shift_warnings(self, index: Index, cause: str) -> Iterator[CodedWarning]:
        """A warning if the shift is unclear, or makes bad times a relief."""
        assert self.shift is not None
        pooled = ShiftedCurves(self.calendars[0], index, self.shift, self.method)
        calm, stressed = (pooled.rates("release_rate", steady(x, self.method.horizon))[0, 0] for x in (0, 1))
        return self.shift.warnings(cause, calm, stressed)


def fit_shift(calendars: Sequence[Calendar], index: Index, horizon: int) -> Shift:
    """From the groups that follow the pooled counts, if any, so that a change in their mix is no shift."""
    return Shift.fit(calendars[1:] or calendars, index, horizon)


def steady(value: float, months: int) -> NDArray:
    """One path, on which the index has this value for so many months, and then is 0."""
    return np.full((1, months), float(value))
