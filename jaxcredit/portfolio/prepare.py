"""From checked inputs to a prepared model: the book indexed, and the loss model calibrated to it."""

from dataclasses import dataclass, replace
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jaxcredit.errors import listing
from jaxcredit.inference.precision import double_precision
from jaxcredit.kernels._strata import Strata
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.systematic import link_threshold
from jaxcredit.models.frailty.forecast import cycle_from, scenario_warnings
from jaxcredit.models.frailty.state import CycleInputs
from jaxcredit.models.lgd_inputs import LgdDraws, LgdInputs, LoanLgds
from jaxcredit.models.results import Estimate
from jaxcredit.portfolio.chunks import chunks, over
from jaxcredit.portfolio.distribution import Measure
from jaxcredit.portfolio.exposures import EVERY, Exposures, Selection, index_exposures
from jaxcredit.portfolio.factors import (
    CycleFactors,
    Factors,
    IntegrationPoints,
    NormalFactor,
    reference_portfolio,
)
from jaxcredit.portfolio.inputs import LossInputs
from jaxcredit.portfolio.lgd import ConstantRegimes, LinkedRegimes, LossOnDefault, Regimes, loss_on_default
from jaxcredit.portfolio.lgd_correlation import estimate_correlation
from jaxcredit.portfolio.lgd_error import LGD_DRAWS, LgdError, book_lgd_error
from jaxcredit.portfolio.migration import survivors_matrix
from jaxcredit.portfolio.model import LossModel, mean_loss
from jaxcredit.portfolio.parameters import LossParameters, check_parameters, read_only, simulated_cycle
from jaxcredit.portfolio.pd import Pds
from jaxcredit.portfolio.pd_families import PdFamily, PdInputs, choose_family
from jaxcredit.portfolio.strata import MeanPds, integration_points, main_strata, mean_pds
from jaxcredit.tables.book import Book
from jaxcredit.warning import CodedWarning


@dataclass(frozen=True, eq=False, repr=False)
class PreparedModel:
    """A book with its loss model, ready for any question.

    Attributes:
        parameters: The `LossParameters` that were simulated.
        inputs: What it was prepared from.
        family: The book's segments, and how their PDs are calibrated.
        lgds: The LGD model's distributions, for every row of the book.
        steps_ahead: How far the horizon lies from the last period of a chain of LGD regimes.
        recession_share: The long-run share of defaults in recession; with a chain of regimes, its forecast.
        whole_scenarios: Whether there is such a chain, so that a regime holds for a whole scenario.
        lgd_correlation: That of the link "cycle", with its error if it was estimated.
        warnings: What preparing it found.
    """

    parameters: LossParameters
    inputs: LossInputs
    family: PdFamily
    lgds: LoanLgds
    steps_ahead: NDArray
    recession_share: float
    whole_scenarios: bool
    lgd_correlation: Estimate | None
    warnings: tuple[CodedWarning, ...]

    def expected_loss(self, parameters: LossParameters | None = None) -> Array:
        """The book's expected loss, as a function of the parameters that `jax.grad` can differentiate.

        No default is drawn. With a default history the conditional loss is averaged over stratified paths,
        which leaves a small Monte Carlo error; without one, by quadrature. Intercepts and the link are
        calibrated afresh, while the segments and today's factors are held. Derivatives need float64:

            with jax.enable_x64(True):
                gradient = jax.grad(loss.model.expected_loss)(loss.model.parameters)

        Args:
            parameters: This model's `parameters`, or a copy with other values. By default, its own.

        Returns:
            The expected loss of the performing loans over the horizon, in the book's currency.
        """
        if parameters is not None:
            check_parameters(parameters, self.parameters)
        with jax.enable_x64(True):
            model = self.calibrated if parameters is None else self.calibrate(parameters)
            points = self.points
            loss = mean_loss(
                model, points._replace(weights=points.weights * self.reweighting(model)[points.draw])
            )
        return loss if isinstance(loss, jax.core.Tracer) else np.float64(loss)

    def __repr__(self) -> str:
        names = [name for name, value in vars(self.parameters).items() if value is not None]
        return f"PreparedModel of {len(self.exposures):,} loans, with the parameters {listing(names)}"

    def __getstate__(self) -> dict[str, object]:
        """JAX's own arrays would come back from a pickle in float32."""
        return vars(self) | {"calibrated": jax.device_get(self.calibrated)}

    def calibrate(self, parameters: LossParameters) -> LossModel:
        """The loss model at other parameters. It is differentiable in all of them."""
        amounts = self.family.segments.weights().to_nodes(self.traced_losses(parameters).means)
        return self.calibrate_with(parameters, amounts)

    def calibrate_with(self, parameters: LossParameters, amounts: Array) -> LossModel:
        """The same, given the [regime, node] mean losses on default that go with those parameters."""
        return self._calibrate(parameters, amounts, self.calibrated)

    def traced_losses(self, parameters: LossParameters) -> LossOnDefault:
        """What each loan loses if it defaults, as a differentiable function of the parameters."""
        return loss_on_default(
            jnp.asarray(parameters.exposure), jnp.asarray(parameters.lgd), self.performing_lgds, jnp
        )

    def reweighting(self, model: LossModel) -> Array:
        """[draw] Its probability in a `model` at other parameters, over that by which it is drawn."""
        own = np.asarray(self.calibrated.factors.cycle.weights)
        return model.factors.cycle.weights / np.where(own > 0, own, 1)

    def loss_on_default(self, loans: Selection = EVERY) -> LossOnDefault:
        """What these loans lose if they default."""
        lgd = np.asarray(self.parameters.lgd)
        own = lgd[loans] if lgd.ndim else lgd
        return loss_on_default(self.exposures.amount[loans], own, self.performing_lgds.of_rows(loans))

    def for_book(self, book: Book) -> "PreparedModel":
        """Other loans under the very same factors and link."""
        inputs, pd_inputs = replace(self.inputs, book=book), self.family.inputs
        family = _family(inputs, pd_inputs.cycle, pd_inputs.migration)
        lgds = inputs.models.lgd_inputs().distributions(book.design, self.steps_ahead)
        own, exposures = family.own_parameters(), family.inputs.exposures
        parameters = replace(
            self.parameters,
            pd=own.get("pd"),
            asset_correlation=own.get("asset_correlation"),
            exposure=exposures.amount,
            lgd=_mean_lgds(book.lgd, lgds, exposures),
        )
        other = replace(self, parameters=parameters, inputs=inputs, family=family, lgds=lgds)
        model = replace(self.calibrated, pds=family.calibrate(parameters), amounts=other._at_nodes[:2])
        vars(other).update(calibrated=model, points=self.points)
        return other

    @property
    def exposures(self) -> Exposures:
        """The book's performing loans."""
        return self.family.inputs.exposures

    @cached_property
    def performing_lgds(self) -> LoanLgds:
        """[loan] Their distributions of LGD."""
        return self.lgds.of_rows(self.exposures.rows)

    @cached_property
    @double_precision
    def calibrated(self) -> LossModel:
        """The loss model at its own parameters."""
        return self._calibrate(self.parameters, self._at_nodes[:2], None)

    @cached_property
    @double_precision
    def strata(self) -> Strata:
        """Those of a plain sample."""
        return main_strata(self.calibrated, self._at_nodes[2])

    @cached_property
    @double_precision
    def points(self) -> IntegrationPoints:
        """The scenarios over which a mean is taken."""
        options = self.inputs.options
        with jax.ensure_compile_time_eval():
            return integration_points(self.calibrated, self.strata, options.seed, options.fewest)

    @cached_property
    @double_precision
    def mean_pds(self) -> MeanPds:
        """Each node's PD over the horizon."""
        return mean_pds(self.calibrated, self.points)

    @property
    def mean(self) -> Measure:
        """The expected loss."""
        amounts, (value, deviations) = self.calibrated.amounts, self.mean_pds
        return Measure(float(np.sum(value * amounts)), np.sum(deviations * amounts, axis=(1, 2)))

    @cached_property
    def lgd_draws(self) -> LgdDraws | None:
        """With uncertain parameters, those of a fitted LGD model."""
        options, draws = self.inputs.options, self.inputs.models.lgd_inputs().draws
        return draws(LGD_DRAWS, options.seed) if draws and options.parameters == "uncertain" else None

    @cached_property
    def lgd_error(self) -> LgdError | None:
        """What those draws make of this book's losses."""
        if self.lgd_draws is None:
            return None
        segments, pds = self.family.segments, self.mean_pds.value.sum(axis=0)
        pd = np.concatenate(
            [segments.of(chunk).weights().to_loans(pds) for chunk in chunks(len(self.exposures))]
        )
        in_default = np.zeros(len(self.inputs.book.exposure))
        in_default[self.exposures.rows] = pd * self.exposures.amount
        return book_lgd_error(self.lgd_draws, self.steps_ahead, self.inputs.book, in_default)

    def release_memory(self) -> None:
        """Drop the large arrays that are quick to work out again, so that a job can keep many models."""
        for name in ("performing_lgds", "points", "lgd_draws"):
            vars(self).pop(name, None)
        self.family.inputs.release_memory()

    @cached_property
    def _at_nodes(self) -> NDArray:
        """[3, node] The mean loss on default in expansion and in recession, and the exposure."""

        def of_chunk(loans: slice) -> NDArray:
            amounts = np.vstack([self.loss_on_default(loans).means, self.exposures.amount[loans]])
            return segments.of(loans).weights().to_nodes(amounts)

        segments, _ = self.family.segments, self.performing_lgds
        return sum(over(of_chunk, chunks(len(self.exposures))), np.zeros(()))

    def _calibrate(self, parameters: LossParameters, amounts: Array, prepared: LossModel | None) -> LossModel:
        factors = self._factors(parameters, prepared)
        pds = self.family.calibrate(parameters)
        return LossModel(factors, pds, self._regimes(parameters, factors, pds, amounts), amounts)

    def _factors(self, parameters: LossParameters, prepared: LossModel | None) -> Factors:
        cycle, horizon, start = self.family.inputs.cycle, self.inputs.horizon, self.inputs.options.start
        if cycle is None:
            return NormalFactor()
        state = replace(cycle.simulated, parameters=simulated_cycle(parameters))
        reference = prepared.factors.reference if prepared else None
        is_needed = self.family.uses_systematic_factor or parameters.lgd_correlation is not None
        if is_needed and (prepared is None or state.parameters is not simulated_cycle(self.parameters)):
            reference = reference_portfolio(cycle.data, state, horizon, reference)
        conditional = cycle_from(state, start, parameters.scenario)
        return CycleFactors(conditional, cycle_from(state, start), reference, horizon)

    def _regimes(self, parameters: LossParameters, factors: Factors, pds: Pds, amounts: Array) -> Regimes:
        """The link, calibrated. A macro scenario has no part in that, so that it can move the regime."""
        share, correlation = np.array(self.recession_share), parameters.lgd_correlation
        if correlation is None:
            is_downturn = self.inputs.dependence.link == "downturn"
            return ConstantRegimes(np.array(1.0) if is_downturn else share, self.whole_scenarios)
        if self.whole_scenarios:
            scores = factors.unconditional_scores()
            weights = np.ones(len(scores))
        else:
            scores, weights = pds.long_run_defaults(factors, amounts)
        threshold = link_threshold(scores, weights, share, correlation)
        return LinkedRegimes(threshold, correlation, self.whole_scenarios)


@double_precision
def prepare_model(inputs: LossInputs) -> PreparedModel:
    """Index the book and gather the parameters, from inputs whose models are all fitted."""
    models, options = inputs.models, inputs.options
    cycle = None if models.defaults is None else models.defaults.loss_inputs(options.parameters)
    migration, migration_warnings = _migration(inputs)
    family = _family(inputs, cycle, migration)

    lgd: LgdInputs = models.lgd_inputs()
    steps_ahead = np.array([np.inf])
    if lgd.chain and options.start == "today":
        steps_ahead = lgd.chain.steps_to(models.timeline, inputs.horizon)
    lgds = lgd.distributions(inputs.book.design, steps_ahead)
    share = float(lgd.chain.ahead(steps_ahead).mean()) if lgd.chain else lgd.recession_share
    correlation, link_warnings = _lgd_correlation(inputs, cycle, lgd, share)

    parameters = LossParameters(
        **family.own_parameters(),
        cycle=cycle.fitted.parameters if cycle else None,
        posterior=cycle.simulated.parameters if cycle and options.parameters == "uncertain" else None,
        scenario=inputs.scenario.values,
        exposure=family.inputs.exposures.amount,
        lgd=_mean_lgds(inputs.book.lgd, lgds, family.inputs.exposures),
        lgd_correlation=None if correlation is None else np.array(correlation.value),
    )
    parameters = jax.tree.map(read_only, parameters)
    warnings = (*link_warnings, *migration_warnings)
    return PreparedModel(
        parameters, inputs, family, lgds, steps_ahead, share, bool(lgd.chain), correlation, warnings
    )


def model_warnings(prepared: PreparedModel) -> list[CodedWarning]:
    """All the warnings about a prepared model and its inputs."""
    inputs, cycle = prepared.inputs, prepared.family.inputs.cycle
    strained = scenario_warnings(cycle.simulated, prepared.calibrated.factors.cycle) if cycle else []
    drawn = prepared.lgd_draws.warnings if prepared.lgd_draws else ()
    return [*inputs.scenario.warnings, *strained, *prepared.warnings, *drawn, *inputs.book.warnings]


def _family(inputs: LossInputs, cycle: CycleInputs | None, migration: NDArray | None) -> PdFamily:
    per_year = inputs.models.timeline.per_year
    exposures = index_exposures(inputs.book, inputs.horizon, per_year)
    pd_inputs = PdInputs(
        book=inputs.book,
        exposures=exposures,
        cycle=cycle,
        migration=migration,
        asset_correlation=inputs.dependence.asset_correlation,
        horizon=inputs.horizon,
        per_year=per_year,
    )
    return choose_family(pd_inputs)


def _migration(inputs: LossInputs) -> tuple[NDArray | None, list[CodedWarning]]:
    models = inputs.models
    if models.migration is None:
        return None, []
    matrix, warnings = survivors_matrix(
        models.migration.loss_inputs(), models.timeline, inputs.migration_scales
    )
    if inputs.horizon == 1:
        text = (
            "Migration does not change these losses: ratings move between periods, and the horizon is one "
            "period."
        )
        warnings.append(CodedWarning("idle_migration", text))
    return matrix, warnings


def _lgd_correlation(
    inputs: LossInputs, cycle: CycleInputs | None, lgd: LgdInputs, share: float
) -> tuple[Estimate | None, list[CodedWarning]]:
    """The link's correlation, and the warnings that bear on the link: the LGD fit's own among them."""
    link, given = inputs.dependence.link, inputs.dependence.lgd_correlation
    inherited = []
    if lgd.chain and link != "independent":
        inherited = [warning for warning in inputs.models.lgd.warnings if warning.code == "weak_lgd_cycle"]
    if link != "cycle":
        return None, inherited
    if given is not None or cycle is None:
        return Estimate(given), inherited
    estimate, warnings = estimate_correlation(cycle, lgd.dated, share, inputs.horizon)
    return estimate, [*warnings, *inherited]


def _mean_lgds(own: NDArray | None, lgds: LoanLgds, exposures: Exposures) -> NDArray:
    """Each loan's own LGD where the book gives one, and otherwise the model's long-run mean."""
    long_run = lgds.of_rows(exposures.rows).long_run
    if own is None:
        return long_run.reshape(()) if len(lgds.long_run) == 1 else long_run
    own = own[exposures.rows]
    return np.where(np.isnan(own), long_run, own)
