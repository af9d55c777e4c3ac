"""The inputs of a provision: those of the loss model under each scenario, over the loans' whole lives."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from jaxcredit.errors import InputError
from jaxcredit.portfolio.inputs import LossInputs, ScenarioSource, read_future
from jaxcredit.tables.book import Book
from jaxcredit.tables.book_staging import Staging
from jaxcredit.tables.lengths import LONGEST
from jaxcredit.tables.provision_rules import ProvisionRules


@dataclass(frozen=True, eq=False)
class ProvisionInputs:
    """All that a provision is a function of.

    Attributes:
        scenarios: The loss model's inputs under each, from `over_lives`. The first is the job as written,
            whose book stages the loans.
        weights: The weight of each that has one.
    """

    scenarios: Mapping[str, LossInputs]
    weights: Mapping[str, float]

    def __post_init__(self) -> None:
        history = self.base.models.history
        if history and history.is_stock and np.any(self.staging.originations.rating >= 0):
            raise InputError(
                "The history is of delinquency, which is a stock and no PD, so it cannot give the PD of an "
                "origination_rating. Give the book a column 'origination_pd', or a master scale in pds."
            )
        for name, inputs in self.scenarios.items():
            if difference := how_loans_differ(self.book, inputs.book):
                raise InputError(
                    f"The variant {name!r} has a weight, so it must have the job's own loans, but "
                    f"{difference}. Give it the same rows in the same order, or take its weight away."
                )

    @property
    def base(self) -> LossInputs:
        """The job as written."""
        return next(iter(self.scenarios.values()))

    @property
    def book(self) -> Book:
        """Its loans."""
        return self.base.book

    @property
    def rules(self) -> ProvisionRules:
        """Those that the book was read for."""
        assert self.book.asked.provision is not None
        return self.book.asked.provision

    @property
    def staging(self) -> Staging:
        """What the book holds for them."""
        assert self.book.staging is not None
        return self.book.staging

    @property
    def shares(self) -> NDArray:
        """[scenario] The weights."""
        return np.array([self.weights.get(name, 0.0) for name in self.scenarios])


def longest_life(book: Book) -> int:
    """In whole years, and at least 1."""
    assert book.maturity is not None
    return int(np.ceil(np.max(book.maturity, initial=1, where=~book.in_default)))


def over_lives(inputs: LossInputs, scenario: ScenarioSource | None) -> LossInputs:
    """The same inputs with a horizon that covers the longest loan, and a scenario that need not."""
    per_year = inputs.models.timeline.per_year
    options = replace(inputs.options, horizon=min(longest_life(inputs.book) * per_year, LONGEST))
    future = read_future(scenario, inputs.models, None, inputs.book.asked)
    return replace(inputs, options=options, scenario=future, proposals=None)


def how_loans_differ(book: Book, other: Book) -> str:
    """A clause on why `other` is not the same loans under other conditions; or "" if it is."""
    if other is book:
        return ""
    if len(other.exposure) != len(book.exposure):
        return f"its rows number {len(other.exposure):,}, and the job's {len(book.exposure):,}"
    if not other.ids.equals(book.ids):
        return "its ids differ"
    if (changed := other.in_default != book.in_default).any():
        return f"the loan {book.ids[int(changed.argmax())].as_py()!r} is in default in only one of the two"
    return ""
