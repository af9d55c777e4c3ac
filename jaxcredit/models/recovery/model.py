"""The recovery model: defaulted loans in, each loan's recovery in good and bad periods out."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from numpy.typing import NDArray

from jaxcredit.arguments import plain_numbers
from jaxcredit.errors import check_seed, listing
from jaxcredit.inference.devices import device_mesh
from jaxcredit.inference.precision import double_precision
from jaxcredit.inference.progress import progress_bar
from jaxcredit.kernels._quantile_tables import probit_normal_mean
from jaxcredit.kernels._recovery_sweep import State, Target
from jaxcredit.kernels.recovery import Recovery
from jaxcredit.models.chains import Chains
from jaxcredit.models.fitted_mean import check_fitted_mean
from jaxcredit.models.recovery import evidence, predictive, sampler, starts
from jaxcredit.models.recovery.fit import REGIMES, SCORE_EDGES, Comparison, RecoveryFit
from jaxcredit.models.recovery.priors import as_prior
from jaxcredit.models.recovery.problem import RecoveryProblem, RecoverySettings, prepare_recovery, scores_of
from jaxcredit.models.recovery.rivals import Holdout, fit_rivals, score_table
from jaxcredit.models.regime_cycle import RegimeCycle, by_period
from jaxcredit.models.results import status_of
from jaxcredit.tables.reading.reader import Columns, TableLike
from jaxcredit.tables.reading.source import with_options
from jaxcredit.warning import CodedWarning

_EMPTY, _MEAN_GAP, _ROUGH = 5, 0.02, 0.5


@plain_numbers
@dataclass(frozen=True, kw_only=True)
class RecoveryModel(RecoverySettings):
    """Wang's Bayesian model of recovery, which gives each loan a distribution in good and bad periods.

    The normal score Φ⁻¹(recovery) is from a mixture of normal components. An ordered probit on the loan's
    covariates chooses the component. Its coefficients have a LASSO prior, and switch with a hidden Markov
    chain of downturns and upturns.

    Attributes:
        covariates: The columns that describe a loan. No other is used. "x^2" is a square, "a:b" a product,
            and "a*b" stands for a, b and a:b.
        categorical: Those of them that are categories, though written as numbers.
        components: The number in the mixture.
        static: Whether there is one regime, and no cycle.
        compare: Whether to give the marginal likelihoods of the static and the dynamic model.
        period_length: "year", "half-year", "quarter" or "month". By default that of the periods, and a year
            if any month holds two dates.
        priors: Any to change, such as `{"penalty_shape": 30}`. The names are those of the fields of
            `jaxcredit.kernels.recovery.RecoveryPrior`.
        assume: Values of numeric covariates, for a book or new loans without those columns. A macro scenario
            overrides them.
        rivals: Whether to score the model beside OLS and a fractional logit, on loans that are held out of a
            second fit. They are a random fifth, unless `holdout_from`.
        holdout_from: With `rivals`, hold out the loans that defaulted in this period or later.
        draws: The number of draws that each chain keeps.
        warmup: The number of steps that each chain takes first, to tune itself.
        chains: The number of chains.
        thin: Each chain keeps one step in so many.
    """

    @plain_numbers
    def fit(
        self,
        table: TableLike,
        *,
        seed: int = 0,
        columns: Columns = None,
        drop: Sequence[str] = (),
        devices: int | None = None,
        progress: bool = False,
        **reading: Any,
    ) -> RecoveryFit:
        """Sample the posterior, given the recoveries of defaulted loans.

        Values outside [0, 1] are clipped. A floor or cap just inside, such as 0.00001, is taken as 0 or 1.

        Args:
            table: A file or frame with a row for each loan: its `recovery` or `lgd` as a fraction, the
                covariates and, unless the model is static, the `period` of its default.
            seed: The seed of the starts and the chains.
            columns: A map from those column names to yours, such as `{"period": "default_year"}`.
            drop: Columns to ignore.
            devices: How many of JAX's devices share the chains. By default, all.
            progress: Whether to show a progress bar.
            **reading: Options of `Source` for the table, such as `where`, `join` and `units`.

        Returns:
            The posterior, which predicts new loans' recoveries. Check its `status` and `warnings`.
        """
        check_seed(seed)
        problem = prepare_recovery(self, with_options(table, reading), columns, drop)
        with progress_bar("Sampling", recovery_steps(problem), progress) as advance:
            return estimate_recovery(problem, seed, device_mesh(devices), advance)


def recovery_steps(problem: RecoveryProblem) -> int:
    """How many steps each chain takes in the whole fit, for a progress bar."""
    model = problem.model
    second_fit = model.steps if model.rivals else 0
    if not model.compare:
        return model.steps + second_fit
    refits = len(evidence.cut_offs(np.bincount(problem.period))) - 1
    return 2 * (model.steps + refits * evidence.refit_settings(model).steps) + second_fit


@double_precision
def estimate_recovery(
    problem: RecoveryProblem, seed: int, mesh: Mesh, advance: Callable[[int], None]
) -> RecoveryFit:
    """Fit loans that `prepare_recovery` has checked.

    Args:
        problem: The loans and the model's options.
        seed: The seed of the starts and the chains.
        mesh: The devices that share the chains.
        advance: Called with the number of steps just taken, which sum to `recovery_steps`.

    Returns:
        The fit.
    """
    model = problem.model
    wanted = 1 if model.static else 2  # the number of regimes
    runs = {}
    for regimes, (target, states) in set_up(problem, seed).items():
        key = jax.random.fold_in(jax.random.key(seed), regimes)
        target, states, rest = sampler.tune(target, states, model, key, mesh, advance)
        runs[regimes] = target, sampler.sample(target, states, rest, key, mesh, advance)
    labelled = {regimes: _labelled(records) for regimes, (_, records) in runs.items()}
    posteriors = {regimes: _posterior(problem, records) for regimes, records in labelled.items()}
    flat = {
        name: draws.reshape(model.chains * model.draws, *draws.shape[2:])
        for name, draws in labelled[wanted].items()
    }

    cycle = paths = comparison = None
    if wanted == 2 and problem.timeline:
        paths = flat["path"][:, : problem.timeline.size] == 0
        sizes = by_period(problem.period, 1 - problem.recovery, problem.timeline.size)
        stay = flat["transition"][:, [0, 1], [0, 1]]
        cycle = RegimeCycle(problem.timeline, *sizes, paths.mean(axis=0), paths[:, -1] * 1.0, stay)
    if model.compare and problem.timeline:
        ends = evidence.cut_offs(np.bincount(problem.period))
        found = (
            evidence.evidence_path(*runs[regimes], ends, model, seed, mesh, advance) for regimes in (1, 2)
        )
        comparison = Comparison(tuple(map(problem.timeline.label, ends)), *found)
    warnings = [*problem.warnings, *posteriors[wanted].warnings]
    for regimes in posteriors.keys() - {wanted}:
        subject = f"For the {'static' if regimes == 1 else 'dynamic'} model of the comparison"
        warnings += [warning.about(subject) for warning in posteriors[regimes].warnings]
    weights = flat["weights"] / len(problem.recovery)
    loans = np.bincount(problem.period)
    in_downturn = np.ones(len(weights)) if paths is None else paths @ loans / loans.sum()
    shares = in_downturn[:, None] * weights[:, 0] + (1 - in_downturn[:, None]) * weights[:, -1]
    recoveries = probit_normal_mean(flat["means"], np.exp(flat["log_variances"] / 2))
    fitted_mean = np.mean(np.sum(shares * recoveries, axis=1))
    remedy = "Try more components."
    mean_check = check_fitted_mean(fitted_mean, problem.recovery, "recovery", _MEAN_GAP, remedy)
    warnings += _warnings(shares, None if paths is None else in_downturn, loans.sum(), comparison)
    chains_agree = all(each.status == "converged" for each in posteriors.values())
    rivals, holdout = fit_rivals(problem.design, problem.recovery), None
    if model.rivals:
        holdout, refit = _hold_out(problem, *runs[wanted], seed, mesh, advance)
        warnings += [warning.about("For the fit without the held-out loans") for warning in refit.warnings]
        warnings += rivals.warnings()
        chains_agree &= refit.status == "converged"
    return RecoveryFit(
        status=status_of(chains_agree and mean_check.passed),
        warnings=(*warnings, *mean_check.warnings),
        n=len(problem.recovery),
        mean_recovery=float(problem.recovery.mean()),
        posterior=posteriors[wanted],
        _encoding=problem.encoding,
        _weights=weights,
        _histogram=np.histogram(scores_of(problem.recovery), SCORE_EDGES)[0],
        _cycle=cycle,
        _paths=paths,
        _comparison=comparison,
        _stand_ins=problem.stand_ins,
        _priors=dict(model.priors) or None,
        _rivals=rivals,
        _holdout=holdout,
    )


def _hold_out(
    problem: RecoveryProblem,
    target: Target,
    records: dict[str, NDArray],
    seed: int,
    mesh: Mesh,
    advance: Callable[[int], None],
) -> tuple[Holdout, Chains]:
    """Fit again with no weight on the held-out loans, and score the model and its rivals on those.

    The chains go on from where they stood, through a whole warm-up. They forecast the regimes of any periods
    after the last that they see.
    """
    held = problem.held_out(seed)
    weight = np.pad(1.0 - held, (0, target.loans.weight.size - len(held))).reshape(target.loans.weight.shape)
    loans, states = target.loans._replace(weight=weight), sampler.last_states(records)
    first = Recovery(*(part[0] for part in states.model))
    target = target._replace(
        loans=loans,
        information=np.asarray(starts.information(first, loans, problem.periods)),
        observed=np.arange(problem.periods) <= problem.period[~held].max(),
    )
    key = jax.random.fold_in(jax.random.key(seed), 0)
    refit = _labelled(sampler.sample(target, states, problem.model, key, mesh, advance))
    models = Recovery(*(np.concatenate(refit[name]) for name in Recovery._fields))
    in_downturn = np.concatenate(refit["path"]) == 0

    design, recovery = problem.design, problem.recovery
    predicted = np.zeros(len(recovery))
    for period in np.unique(problem.period[held]):
        rows = held & (problem.period == period)
        draws = predictive.Draws(models, 1.0 * in_downturn[:, period])
        predicted[rows] = predictive.mean_recoveries(draws, design[:, rows])
    rivals = fit_rivals(design[:, ~held], recovery[~held])
    scores = score_table(recovery[held], design[:, held], predicted[held], rivals, recovery[~held].mean())
    first_period = problem.later.label if problem.later else None
    return Holdout(int(held.sum()), first_period, scores.to_numpy()), _posterior(problem, refit)


def set_up(problem: RecoveryProblem, seed: int) -> dict[int, tuple[Target, State]]:
    """What the sampler needs, for each number of regimes that is to be fitted."""
    model, loans, periods = problem.model, problem.loans, problem.periods
    prior = as_prior(model.priors)
    peaks = {1: starts.static_peak(loans, periods, model.components, prior, np.random.default_rng(seed))}
    if problem.timeline:
        peaks[2] = starts.dynamic_peak(peaks[1].model, loans, periods, prior)
    observed = np.arange(periods) <= problem.period.max()
    found = {}
    for regimes in peaks if model.compare else [max(peaks)]:
        peak = peaks[regimes]
        known = np.asarray(starts.information(peak.model, loans, periods))
        states = sampler.first_states(
            peak, known, prior, model.chains, np.random.default_rng([seed, regimes])
        )
        stretch = np.eye(starts.flatten(peak.model).size)
        found[regimes] = Target(loans, known, observed, stretch, prior=prior), states
    return found


def _labelled(records: dict[str, NDArray]) -> dict[str, NDArray]:
    """With the regimes of each draw in order of their mean recovery over the sample's loans."""
    recoveries = probit_normal_mean(records["means"], np.exp(records["log_variances"] / 2))
    means = np.sum(records["weights"] * recoveries[:, :, None], axis=-1)
    swapped = means[..., 0] > means[..., -1]
    ordered = {name: draws.copy() for name, draws in records.items()}
    for name in ("coefficients", "penalty", "weights"):
        ordered[name][swapped] = records[name][swapped][:, ::-1]
    ordered["transition"][swapped] = records["transition"][swapped][:, ::-1, ::-1]
    ordered["path"][swapped] = 1 - records["path"][swapped]
    return ordered


def _posterior(problem: RecoveryProblem, records: dict[str, NDArray]) -> Chains:
    regimes = REGIMES[records["penalty"].shape[2]]
    terms = tuple(problem.encoding.terms)
    numbers = tuple(str(place + 1) for place in range(problem.model.components))
    coefficients = problem.encoding.in_users_units(records["coefficients"])
    parts = {
        f"coefficient_{regime}": (coefficients[:, :, place], terms) for place, regime in enumerate(regimes)
    }
    parts |= {
        "mean": (records["means"], numbers),
        "sd": (np.exp(records["log_variances"] / 2), numbers),
        "cut": (np.cumsum(np.exp(records["log_gaps"]), axis=-1), numbers[1:-1]),
        "penalty": (records["penalty"], regimes),
        "stay": (records["transition"].diagonal(axis1=2, axis2=3), regimes if len(regimes) == 2 else ()),
    }
    parts = {name: part for name, part in parts.items() if part[1]}
    return Chains(
        {name: np.ascontiguousarray(draws) for name, (draws, _) in parts.items()},
        {name: labels for name, (_, labels) in parts.items()},
        records["diverged"],
    )


def _warnings(
    shares: NDArray, in_downturn: NDArray | None, size: int, comparison: Comparison | None
) -> Iterator[CodedWarning]:
    """For each draw, `shares` has the loans' share in each component, and `in_downturn` in that regime."""
    if empty := (np.flatnonzero(np.median(shares, axis=0) * size < _EMPTY) + 1).tolist():
        text = (
            f"Component {listing(empty)} holds under {_EMPTY} loans, so its distribution is mostly the "
            "prior's. Use fewer components."
        )
        yield CodedWarning("empty_recovery_component", text)
    if in_downturn is not None:
        vacant = np.mean(np.minimum(in_downturn, 1 - in_downturn) * size < _EMPTY)
        if vacant > 0.2:
            text = (
                f"In {vacant:.0%} of the draws one regime is empty or nearly so: these loans show no clear "
                "cycle. The regimes' coefficients are then partly the prior's. Use the static model."
            )
            yield CodedWarning("weak_lgd_cycle", text)
    if comparison and not (error := np.hypot(comparison.static[1, -1], comparison.dynamic[1, -1])) < _ROUGH:
        text = f"The log Bayes factor is rough: its error is at least {error:.2g}. Raise draws."
        yield CodedWarning("rough_bayes_factor", text)
