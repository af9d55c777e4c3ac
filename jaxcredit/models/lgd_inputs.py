"""What any LGD model hands to the loss model."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcredit.kernels.loss import LgdTable
from jaxcredit.models.regime_cycle import DatedLgds, RegimeCycle
from jaxcredit.tables.covariate_encoding import Encoding
from jaxcredit.tables.reading.periods import Period
from jaxcredit.warning import CodedWarning

NO_DATES = DatedLgds((), "the LGD distribution has no dates.", np.zeros((0, 1)), np.zeros((0, 1)))

_NO_LOSS = 1e-6


class Mixture(NamedTuple):
    """LGD distributions that hold for a whole scenario.

    Attributes:
        weights: [regime, component, loan or 1] Each loan's weights, in expansion and then in recession.
        slices: [component, slice] The mean LGD in each equally likely slice of each component.
    """

    weights: NDArray
    slices: NDArray


class LoanLgds(NamedTuple):
    """The LGD distributions of some loans. An axis of loans has a size of 1 if they are all alike.

    Attributes:
        means: [regime, loan] The mean of a draw, in expansion and in recession.
        long_run: [loan] The mean LGD over the whole cycle.
        realised: [loan] The mean LGD of a loan that is already in default.
        lossless: [loan] The chance that it is 0.
        quantiles: What the draws come from. If None, every draw is 1, and the LGD is `long_run`.
    """

    means: NDArray
    long_run: NDArray
    realised: NDArray
    lossless: NDArray
    quantiles: LgdTable | Mixture | None

    def of_rows(self, rows: NDArray | slice) -> "LoanLgds":
        """The same for some of the loans."""

        def selected(values: NDArray) -> NDArray:
            return values if values.shape[-1] == 1 else values[..., rows]

        quantiles = self.quantiles
        if isinstance(quantiles, Mixture):
            quantiles = Mixture(selected(quantiles.weights), quantiles.slices)
        means, long_run, realised, lossless = map(selected, self[:4])
        return LoanLgds(means, long_run, realised, lossless, quantiles)


class LgdOutline(NamedTuple):
    """What is known of an LGD model before it is fitted, which is enough to check a job.

    Attributes:
        periods: The periods in which its loans defaulted.
        undated: Why there are none, if so.
        has_regimes: Whether it has a recession regime, which a link needs.
        encoding: The covariates that the book must have.
    """

    periods: tuple[Period, ...]
    undated: str
    has_regimes: bool = True
    encoding: Encoding | None = None


@dataclass(frozen=True, eq=False)
class LgdDraws:
    """Equally likely draws of an LGD model's parameters, in random order. One holds for a whole scenario.

    A draw's distributions belong with its own chance of a recession. Where the data cannot place the line
    between the regimes, both vary widely while the mean LGD hardly does.

    Attributes:
        means: From a book's [term, loan] design, or None, to the mean LGDs as [draw, regime, loan or 1], in
            expansion and in recession. It builds no table of quantiles, and so is quick.
        distributions: As that of `LgdInputs`, with the number of a draw first.
        chain: The chain of regimes, with these draws, if one holds for a whole period.
        recession_share: [draw] Without a chain, the long-run share of defaults that fall in recession.
        warnings: What to know about the draws.
    """

    means: Callable[[NDArray | None], NDArray]
    distributions: Callable[[int, NDArray | None, NDArray], LoanLgds]
    chain: RegimeCycle | None
    recession_share: NDArray
    warnings: tuple[CodedWarning, ...] = ()

    def recession(self, steps_ahead: NDArray) -> NDArray:
        """[draw] The chance of a recession LGD, averaged over the steps of `RegimeCycle.ahead`."""
        return self.chain.ahead(steps_ahead) if self.chain else self.recession_share


@dataclass(frozen=True, eq=False)
class LgdInputs:
    """A fitted LGD model. It has the attributes of an `LgdOutline`, and these.

    Attributes:
        distributions: From a book's [term, loan] design, or None, and the steps of `RegimeCycle.ahead`, to
            its loans' distributions.
        dated: The evidence for a recession in each period.
        chain: The chain of regimes, if one holds for a whole period.
        recession_share: Without a chain, the long-run share of defaults that fall in recession.
        draws: From a count and a seed to so many draws of the parameters. None if they were not estimated.
    """

    distributions: Callable[[NDArray | None, NDArray], LoanLgds]
    dated: DatedLgds = NO_DATES
    chain: RegimeCycle | None = None
    recession_share: float = 0.0
    has_regimes: bool = True
    encoding: Encoding | None = None
    draws: Callable[[int, int], LgdDraws] | None = None

    @property
    def periods(self) -> tuple[Period, ...]:
        """The periods in which its loans defaulted."""
        return self.dated.periods

    @property
    def undated(self) -> str:
        """Why there are none, if so."""
        return self.dated.undated


def fixed_lgd(value: float) -> LgdInputs:
    """One LGD for every loan that has none of its own."""
    lgds = LoanLgds(np.ones((2, 1)), np.full(1, value), np.full(1, value), np.zeros(1), None)
    return LgdInputs(lambda _design, _steps: lgds, has_regimes=False)


def stratified_choice(mean_lgds: NDArray, count: int, random: np.random.Generator) -> NDArray:
    """Choose one draw from each of `count` equal bands of their mean LGD, so that a few stand for all."""
    levels = (random.permutation(count) + random.random(count)) / count
    return np.argsort(mean_lgds, kind="stable")[(levels * len(mean_lgds)).astype(int)]


def mixture_lgds(mixture: Mixture, chain: RegimeCycle | None, steps_ahead: NDArray) -> LoanLgds:
    """The moments of a mixture, under the chain's long-run chance of a recession and under its forecast."""
    means = mixture.slices.mean(axis=1) @ mixture.weights
    lossless = (mixture.slices < _NO_LOSS).mean(axis=1) @ mixture.weights
    forecast = chain.ahead(steps_ahead).mean() if chain else 0.0
    long_run = chain.ahead(np.inf).mean() if chain else 0.0
    now, usually = [1 - forecast, forecast], [1 - long_run, long_run]
    return LoanLgds(means, usually @ means, now @ means, now @ lossless, mixture)
