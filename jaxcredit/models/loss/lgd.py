"""Every kind of LGD model, as the simulation sees it: two means for each loan, and a table for the kernel."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcredit.errors import InputError
from jaxcredit.kernels.loss import LGD_SLICES
from jaxcredit.models.downturn.fit import DownturnFit, dated_lgds, period_regimes
from jaxcredit.models.downturn.law import LgdLaw, mean_lgd, regime_slices
from jaxcredit.models.recovery import predictive
from jaxcredit.models.recovery.fit import RecoveryFit, draws_of, encoding_of, recovery_cycle
from jaxcredit.models.regime_cycle import DatedLgds, RegimeCycle
from jaxcredit.tables.book import Book
from jaxcredit.tables.covariates import Encoding

LgdSource = DownturnFit | RecoveryFit | LgdLaw | float

_NO_LOSS = 1e-6


class Mixed(NamedTuple):
    """Laws that hold for a whole scenario: each loan's weights on some components, in each regime."""

    weights: NDArray  # (regime, component, loan or 1): expansion, then recession
    slices: NDArray  # (component, slice)


class LoanLgds(NamedTuple):
    """Arrays have an entry for each row of the book, or one for all."""

    means: NDArray  # (regime, loan): of a draw in expansion, and in recession
    long_run: NDArray
    realised: NDArray  # the mean for a loan already in default
    lossless: NDArray  # the share of its law that is no loss
    law: LgdLaw | Mixed | None

    def of_rows(self, rows: NDArray) -> "LoanLgds":
        def taken(part: NDArray) -> NDArray:
            return part if part.shape[-1] == 1 else part[..., rows]

        law = self.law._replace(weights=taken(self.law.weights)) if isinstance(self.law, Mixed) else self.law
        return LoanLgds(
            taken(self.means), taken(self.long_run), taken(self.realised), taken(self.lossless), law
        )


class LgdModel(NamedTuple):
    """A fit, a law or one number, and how it moves with defaults."""

    source: LgdSource
    link: str
    correlation: float | None

    @property
    def cycle(self) -> RegimeCycle | None:
        """The chain, if a regime holds for a whole period."""
        if isinstance(self.source, RecoveryFit):
            return recovery_cycle(self.source)
        regimes = period_regimes(self.source) if isinstance(self.source, DownturnFit) else None
        return regimes.cycle if regimes else None

    @property
    def doubts(self) -> list[str]:
        """The fit's own warnings about its cycle, if the link rests on that."""
        leans = self.cycle and self.link != "independent"
        return [warning for warning in getattr(self.source, "warnings", ()) if leans and "cycle" in warning]

    @property
    def dated(self) -> DatedLgds:
        if self.cycle:
            return self.cycle.dated
        if isinstance(self.source, DownturnFit):
            return dated_lgds(self.source)
        return DatedLgds((), "an LgdLaw has no dates.", *np.zeros((2, 0, 1)))

    @property
    def encoding(self) -> Encoding | None:
        return encoding_of(self.source) if isinstance(self.source, RecoveryFit) else None

    def for_book(self, book: Book, ahead: NDArray) -> LoanLgds:
        """`ahead` is as `RegimeCycle.ahead` takes it."""
        source = self.source
        if isinstance(source, RecoveryFit):
            draws = draws_of(source, ahead)
            design = np.ones((1, 1)) if book.design is None else book.design
            weights = predictive.loan_weights(draws, design)[[-1, 0]]
            return self._mixed(Mixed(weights, 1 - predictive.component_slices(draws.models)), ahead)
        if isinstance(source, DownturnFit) and (regimes := period_regimes(source)):
            return self._mixed(_as_components(regimes.laws[::-1]), ahead)
        law = source.law if isinstance(source, DownturnFit) else source
        if not isinstance(law, LgdLaw):
            return LoanLgds(
                np.ones((2, 1)), np.full(1, law, float), np.full(1, law, float), np.zeros(1), None
            )
        realised = np.full(1, getattr(source, "mean_lgd", law.mean))
        return LoanLgds(mean_lgd(law, [[0], [1]]), np.full(1, law.mean), realised, np.full(1, law.p0), law)

    def _mixed(self, law: Mixed, ahead: NDArray) -> LoanLgds:
        means, lossless = (each.mean(axis=1) @ law.weights for each in (law.slices, law.slices < _NO_LOSS))
        now, usually = (self.cycle.ahead(steps).mean() if self.cycle else 0.0 for steps in (ahead, np.inf))
        return LoanLgds(
            means, [1 - usually, usually] @ means, [1 - now, now] @ means, [1 - now, now] @ lossless, law
        )


def check_static_link(link: str) -> None:
    if link != "independent":
        raise InputError(
            f"link {link!r} needs a downturn regime, but the recovery model is static. Fit the dynamic one, "
            "or use the link 'independent'."
        )


def _as_components(laws: tuple[LgdLaw, ...]) -> Mixed:
    """The two atoms, and then each regime's two beta laws."""
    weights, slices = np.zeros((2, 6, 1)), [np.zeros(LGD_SLICES), np.ones(LGD_SLICES)]
    for regime, law in enumerate(laws):
        weights[regime, :2, 0] = law.p0, law.p1
        for part in (law.expansion, law.recession):
            weights[regime, len(slices)] = (1 - law.p0 - law.p1) * part.weight
            slices.append(regime_slices(part))
    return Mixed(weights, np.array(slices))
