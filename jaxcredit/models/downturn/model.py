"""The downturn LGD model: realised LGDs in, their distribution in expansion and in recession out."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from jaxcredit.arguments import plain_numbers
from jaxcredit.errors import InputError, check_between, check_choice, check_seed, check_whole
from jaxcredit.inference.precision import double_precision
from jaxcredit.kernels.barco import barco_lgd
from jaxcredit.kernels.beta_mixture import BetaSample, log_densities
from jaxcredit.models.downturn.cycle import fit_cycle
from jaxcredit.models.downturn.diagnostics import heap_warnings, mixture_warnings
from jaxcredit.models.downturn.estimation import Peak, distribution_of, search
from jaxcredit.models.downturn.fit import HISTOGRAM_BINS, DownturnFit
from jaxcredit.models.downturn.resamples import refit_resamples
from jaxcredit.models.fitted_mean import check_fitted_mean
from jaxcredit.models.lgd_inputs import LgdOutline
from jaxcredit.models.regime_cycle import DatedLgds, periods_of
from jaxcredit.models.results import Estimate, status_of
from jaxcredit.tables.lgds import Lgds, read_lgds
from jaxcredit.tables.reading.periods import PERIOD_MONTHS
from jaxcredit.tables.reading.reader import Columns, TableLike
from jaxcredit.tables.reading.source import with_options

_FEWEST_INTERIOR = 10
_EVIDENCE_BINS = 64
_MEAN_TOLERANCE = 0.01


@plain_numbers
@dataclass(frozen=True, kw_only=True)
class DownturnModel:
    """Calabrese's mixture model, which estimates a downturn LGD from realised LGDs.

    LGD is 0 with probability p0 and 1 with probability p1. Otherwise it is from one of two beta
    distributions, fitted by EM. The one with the higher mean, Beta(a, b), is the recession, and

    downturn LGD = p1 + (1 − p0 − p1) · a / (a + b)

    Attributes:
        shapes: "bounded" keeps each beta's shapes at 1 or more, as the paper does; "free" does not.
        regimes: "loan": each loan belongs to one of the two. "period": each period does, by a hidden Markov
            chain, and each regime has its own masses and mixture.
        period_length: For period regimes: "year", "half-year", "quarter" or "month". By default that of the
            periods, and a year if any month holds two dates.
        starts: The number of starting points for EM.
        bootstrap: The number of resamples behind the standard error and uncertain parameters; 0 for none.
        stress_factor: The factor of the `sabato_schmid` comparator.
        default_rates: Yearly default rates, whose mean plus deviation stands in for that factor.
        pd: The PD of the `barco` comparator, which is computed only if this is given.
        asset_correlation: For `barco`, Basel's correlation between two obligors.
        collateral_correlation: For `barco`, that of collateral with the factor behind defaults.
        collateral_volatility: For `barco`, the standard deviation of log collateral.
        adverse_periods: The periods whose mean LGD is the `adverse` comparator.
    """

    shapes: str = "bounded"
    regimes: str = "loan"
    period_length: str | None = None
    starts: int = 32
    bootstrap: int = 192
    stress_factor: float | None = None
    default_rates: Sequence[float] = ()
    pd: float | None = None
    asset_correlation: float = 0.15
    collateral_correlation: float = 0.5
    collateral_volatility: float = 0.2
    adverse_periods: Sequence[str | int] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "default_rates", _as_tuple(self.default_rates))
        object.__setattr__(self, "adverse_periods", tuple(map(str, _as_tuple(self.adverse_periods))))
        check_choice("shapes", self.shapes, ("bounded", "free"))
        check_choice("regimes", self.regimes, ("loan", "period"))
        if self.period_length is not None:
            check_choice("period_length", self.period_length, PERIOD_MONTHS)
            if self.regimes != "period":
                raise InputError("period_length has no effect unless regimes is 'period'. Leave it out.")
        check_whole("starts", self.starts, 1, 1000)
        check_whole("bootstrap", self.bootstrap, 0, 10_000)
        if self.stress_factor is not None:
            check_between("stress_factor", self.stress_factor, 0, 1, ends=True)
        for rate in self.default_rates:
            check_between("One of default_rates", rate, 0, 1, ends=True)
        if len(self.default_rates) == 1 or (self.default_rates and self.stress_factor is not None):
            raise InputError("Give either stress_factor or at least two default_rates.")
        if self.pd is not None:
            check_between("pd", self.pd, 0, 1, ends=False)
        check_between("asset_correlation", self.asset_correlation, 0, 1, ends=False)
        check_between("collateral_correlation", self.collateral_correlation, -1, 1, ends=False)
        check_between("collateral_volatility", self.collateral_volatility, 0, 5, ends=False)

    @plain_numbers
    def fit(
        self,
        table: TableLike,
        *,
        seed: int = 0,
        columns: Columns = None,
        drop: Sequence[str] = (),
        **reading: Any,
    ) -> DownturnFit:
        """Fit the model to realised LGDs.

        Values outside [0, 1] are clipped. A floor or cap just inside, such as 0.00001, is taken as 0 or 1.

        Args:
            table: A file or frame with a row for each defaulted loan: its `lgd` as a fraction, or its `loss`
                and `exposure`. Period regimes and `adverse_periods` also need its `period`.
            seed: The seed of EM's random starts and of the bootstrap.
            columns: A map from those column names to yours, such as `{"lgd": "loss_rate"}`.
            drop: Columns to ignore.
            **reading: Options of `Source` for the table, such as `where`, `join` and `units`.

        Returns:
            The fitted distribution and the downturn LGD. Check its `status` and `warnings`.
        """
        check_seed(seed)
        return estimate_downturn(prepare_downturn(self, with_options(table, reading), columns, drop), seed)


class DownturnProblem(NamedTuple):
    """LGDs that have passed every check, and are ready to fit."""

    model: DownturnModel
    lgds: Lgds
    interior: NDArray

    def loss_inputs(self) -> LgdOutline:
        """What a job can check before the fit."""
        lgds = self.lgds
        return LgdOutline(
            periods_of(lgds.timeline, lgds.period) if lgds.timeline else lgds.periods, lgds.undated
        )


def prepare_downturn(
    model: DownturnModel, table: TableLike, columns: Columns, drop: Sequence[str]
) -> DownturnProblem:
    """Read and check the LGDs, without fitting. The arguments are those of `DownturnModel.fit`."""
    adverse_periods = list(map(str, model.adverse_periods))
    lgds = read_lgds(table, columns, drop, adverse_periods, model.regimes == "period", model.period_length)
    interior = lgds.values[lgds.between]
    if len(interior) < _FEWEST_INTERIOR or np.ptp(interior) == 0:
        raise InputError(
            f"{lgds.name}: {len(interior):,} LGDs lie strictly between 0 and 1, with "
            f"{len(np.unique(interior))} distinct values. Two beta distributions need at least "
            f"{_FEWEST_INTERIOR} that are not all equal. Give more, or use one LGD for all: their mean "
            f"is {lgds.values.mean():.4g}."
        )
    return DownturnProblem(model, lgds, interior)


@double_precision
def estimate_downturn(problem: DownturnProblem, seed: int) -> DownturnFit:
    """Fit LGDs that `prepare_downturn` has checked."""
    model, lgds, interior = problem
    values = np.sort(lgds.values)
    mean = float(values.mean())
    random = np.random.default_rng(seed)
    bounded = model.shapes == "bounded"
    found = search(interior, model.starts, bounded, random)
    fitted = distribution_of(np.mean(values == 0), np.mean(values == 1), found.best.mixture)
    if lgds.timeline is None:
        periods = None
        resamples = refit_resamples(fitted, found.binned, len(values), bounded, model.bootstrap, random)
        error = resamples.error(model.bootstrap)
        misled = list(heap_warnings(found, lgds.warnings))
        converged = found.best.converged and not misled
        warnings = [*misled, *mixture_warnings(found, fitted, error, bounded)]
        downturn, fitted_mean = fitted.downturn, fitted.mean
    else:
        periods, resamples, converged, warnings = fit_cycle(
            lgds.values, lgds.period, lgds.timeline, found.best, bounded, model.bootstrap, random
        )
        error = resamples.error(model.bootstrap)
        downturn, fitted_mean = periods.laws[0], periods.mean_lgd
    remedy = "Look at the plot for heaps or clusters that two beta distributions cannot follow."
    if bounded:
        remedy += " Free shapes may fit them."
    mean_check = check_fitted_mean(fitted_mean, values, "LGD", _MEAN_TOLERANCE, remedy)
    return DownturnFit(
        status=status_of(converged and mean_check.passed),
        warnings=(*lgds.warnings, *warnings, *mean_check.warnings),
        shapes=model.shapes,
        n=len(values),
        law=fitted,
        mean_lgd=mean,
        downturn_lgd=Estimate(downturn.mean, error),
        interior_loglik=found.best.loglik,
        comparators=_comparators(model, lgds, mean),
        _histogram=np.histogram(interior, np.arange(HISTOGRAM_BINS + 1) / HISTOGRAM_BINS)[0],
        _dated=_dated(problem, found.best),
        _periods=periods,
        _resamples=resamples if len(resamples) else None,
    )


def _dated(problem: DownturnProblem, peak: Peak) -> DatedLgds:
    lgds, x = problem.lgds, problem.interior
    if not lgds.periods:
        return DatedLgds((), lgds.undated, *np.zeros((2, 0, _EVIDENCE_BINS)))
    sample = BetaSample(np.log(x), np.log1p(-x), np.ones_like(x))
    unweighted = peak.mixture._replace(weight=np.ones(2))
    expansion, recession = jax.device_get(jax.jit(log_densities)(unweighted, sample))
    evidence = expit(recession - expansion)
    shape = (len(lgds.periods), _EVIDENCE_BINS)
    evidence_bin = (evidence * _EVIDENCE_BINS).astype(int)
    place = np.ravel_multi_index((lgds.period[lgds.between], evidence_bin), shape, "clip")
    sums = np.bincount(place, evidence, np.prod(shape)).reshape(shape)
    repeats = np.bincount(place, None, np.prod(shape)).reshape(shape)
    return DatedLgds(lgds.periods, "", np.where(repeats > 0, sums / np.maximum(repeats, 1), 0.5), repeats)


def _as_tuple(given: Any) -> tuple:
    return tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)


def _comparators(model: DownturnModel, lgds: Lgds, mean: float) -> dict[str, float]:
    comparators = {"fed": 0.08 + 0.92 * mean}
    factor = model.stress_factor
    if model.default_rates:
        factor = min(1.0, float(np.mean(model.default_rates) + np.std(model.default_rates, ddof=1)))
    if factor is not None:
        comparators["sabato_schmid"] = mean + factor * (1 - mean)
    if model.pd is not None:
        collateral = (model.collateral_correlation, model.collateral_volatility)
        inputs = np.array([mean, model.pd, model.asset_correlation, *collateral])
        comparators["barco"] = float(barco_lgd(*inputs))
    if lgds.adverse is not None:
        comparators["adverse"] = float(lgds.values[lgds.adverse].mean())
    return comparators
