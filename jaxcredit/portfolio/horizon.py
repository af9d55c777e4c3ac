"""The horizon, in its own unit and in the periods of the PD model."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from jaxcredit.errors import InputError
from jaxcredit.tables.lengths import check_length, from_words
from jaxcredit.tables.reading.periods import PERIOD_MONTHS, Timeline

_ROUNDING = 1e-6  # months, so that 7/12 of a year is 7 months and not 8


@dataclass(frozen=True)
class Horizon:
    """Results are given by *step*, and the PD model works by *period*. A *slot* is the shorter of the two.

    Attributes:
        steps: The horizon's length in its own unit.
        step_months: The months in that unit.
        period_months: The months in a period of the PD model.
    """

    steps: int
    step_months: int
    period_months: int

    @property
    def months(self) -> int:
        """Its length in months."""
        return self.steps * self.step_months

    @property
    def periods(self) -> int:
        """How many of the PD model's periods begin within it."""
        return math.ceil(self.months / self.period_months)

    @property
    def years(self) -> int:
        """How many years begin within it."""
        return math.ceil(self.months / 12)

    @property
    def per_year(self) -> int:
        """The number of the PD model's periods in a year."""
        return 12 // self.period_months

    @property
    def slot_months(self) -> int:
        """The months in a slot."""
        return min(self.step_months, self.period_months)

    @property
    def slots(self) -> int:
        """Its length in slots."""
        return self.months // self.slot_months

    @property
    def slots_a_period(self) -> int:
        """How many slots share a period's PD."""
        return self.period_months // self.slot_months

    @property
    def step_ends(self) -> NDArray:
        """[step] The number of slots by its end."""
        return np.arange(1, self.steps + 1) * (self.slots // self.steps)

    @property
    def unit(self) -> str:
        """The name of a step's length, such as "quarter"."""
        return Timeline(0, 1, self.step_months, dated=False).unit

    def as_one_step(self) -> "Horizon":
        """The same length, which must be that of a unit."""
        if self.months not in PERIOD_MONTHS.values():
            raise InputError(
                f"Loans are valued after one year, half-year, quarter or month, but the horizon is "
                f"{self.months} months. Change it, or leave out the valuation."
            )
        return Horizon(1, self.months, self.period_months)

    def year_of(self, ends: NDArray) -> NDArray:
        """The year, from 0, of the slot that closes each of these numbers of slots."""
        return (ends * self.slot_months - 1).clip(0) // 12

    def labels(self, history: Timeline | None) -> list[str]:
        """The steps that follow a history, such as 2026Q1. With no dates, they count from 1 in their unit."""
        if history is None or not (history.dated or history.months == self.step_months):
            return [f"{self.unit} {step + 1}" for step in range(self.steps)]
        first, offset = divmod(history.end_month, self.step_months)
        if not offset:
            return Timeline(first, self.steps, self.step_months, history.dated).labels
        each = self.step_months // history.months
        starts = range(history.size, history.size + each * self.steps, each)
        return [f"{history.label(start)}..{history.label(start + each - 1)}" for start in starts]


@dataclass(frozen=True)
class Outcomes:
    """Under valuation the horizon is one step, and its slots are the outcomes of which an obligor has one.

    They are a default in each part of the horizon, and then a move to each class, from the worst. Keeping
    one's class is no outcome, so that slot has no chance. A "cumulative PD" is the chance of any so far.

    Attributes:
        edges: The shares of the horizon at which its parts end. The last is 1.
        classes: The number of classes.
    """

    edges: tuple[float, ...]
    classes: int

    steps = slots_a_period = 1

    @property
    def defaults(self) -> int:
        """How many of the outcomes are defaults."""
        return len(self.edges)

    @property
    def slots(self) -> int:
        """The number of outcomes."""
        return self.defaults + self.classes

    @property
    def step_ends(self) -> NDArray:
        """As for a `Horizon`."""
        return np.array([self.slots])


Slots = Horizon | Outcomes


def check_horizon(given: int | str | None) -> None:
    """Refuse anything but None, a number of periods, or a length in words."""
    check_length("horizon", given)


def horizon_of(given: int | str | None, timeline: Timeline) -> Horizon:
    """A number counts the timeline's periods, and None is a year of them."""
    if isinstance(given, str):
        return Horizon(*from_words("horizon", given), timeline.months)
    return Horizon(int(given or timeline.per_year), timeline.months, timeline.months)


def whole_months(years: NDArray) -> NDArray:
    """The months that begin within so many years; `inf` for NaN."""
    return np.where(np.isnan(years), np.inf, np.ceil(np.maximum(12 * years - _ROUNDING, 0)))
