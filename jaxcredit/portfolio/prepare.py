"""From checked inputs to a prepared model: the book indexed, and the loss model calibrated to it."""

from dataclasses import dataclass, replace
from functools import cached_property
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jaxcredit.errors import listing
from jaxcredit.inference.precision import double_precision
from jaxcredit.kernels._strata import Strata
from jaxcredit.kernels.arrays import Array
from jaxcredit.models.frailty.forecast import scenario_warnings
from jaxcredit.models.frailty.stress import link_warnings
from jaxcredit.models.lgd_inputs import LgdDraws, LgdInputs, LoanLgds
from jaxcredit.models.results import Estimate
from jaxcredit.portfolio.ageing import ageing_warnings
from jaxcredit.portfolio.chunks import CHUNK, chunks
from jaxcredit.portfolio.distribution import Measure
from jaxcredit.portfolio.exposures import EVERY, Exposures, Selection
from jaxcredit.portfolio.factors import (
    IntegrationPoints,
)
from jaxcredit.portfolio.inputs import LossInputs
from jaxcredit.portfolio.lgd import ConstantRegimes, LossOnDefault, loss_on_default
from jaxcredit.portfolio.lgd_error import LGD_DRAWS, LgdError, book_lgd_error
from jaxcredit.portfolio.loan_hazards import cycle_warnings
from jaxcredit.portfolio.model import LossModel, linked_regimes, mean_loss
from jaxcredit.portfolio.moving_matrix import moving_warnings
from jaxcredit.portfolio.node_sums import NodeSums, sum_at_nodes
from jaxcredit.portfolio.parameters import LossParameters, check_parameters, read_only
from jaxcredit.portfolio.parts import factors_at, family_of, link_correlation, mean_lgds, survivors_moves
from jaxcredit.portfolio.pd_curves import with_curve_pds
from jaxcredit.portfolio.pd_families import PdFamily
from jaxcredit.portfolio.profiles import (
    Profiles,
    Revaluations,
    SlotWeights,
    extra_weights,
    loan_profiles,
    loss_weights,
)
from jaxcredit.portfolio.revaluation import loan_revaluations
from jaxcredit.portfolio.segments import NodeWeights
from jaxcredit.portfolio.strata import MeanPds, integration_points, main_strata, mean_curves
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
        recession_share: [year or 1] The long-run share of defaults in recession; with a chain of regimes, its
            forecast.
        whole_scenarios: Whether there is such a chain, so that a regime holds for a whole year of a scenario.
        lgd_correlation: That of the link "cycle", with its error if it was estimated.
        warnings: What preparing it found.
    """

    parameters: LossParameters
    inputs: LossInputs
    family: PdFamily
    lgds: LoanLgds
    steps_ahead: NDArray
    recession_share: NDArray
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
        return self.calibrate_with(parameters, self.mean_amounts(self.traced_losses(parameters)))

    def mean_amounts(self, losses: LossOnDefault, loans: NDArray | float = 1.0) -> Array:
        """[regime, node] The mean losses of the loans that are marked, as a differentiable function."""
        amounts = self.loss_weights().to_nodes(losses.means * loans)
        if (extras := extra_weights(self.family.segments, self.profiles)) is not None:
            amounts += extras.to_nodes((losses.exposure * loans)[None])
        return amounts

    def calibrate_with(self, parameters: LossParameters, amounts: Array) -> LossModel:
        """The same, given the [regime, node] mean losses on default that go with those parameters."""
        return self._calibrate(parameters, amounts, self.calibrated)

    def traced_losses(self, parameters: LossParameters) -> LossOnDefault:
        """What each loan loses if it defaults, as a differentiable function of the parameters."""
        exposure = jnp.asarray(parameters.exposure)
        losses = loss_on_default(exposure, jnp.asarray(parameters.lgd), self.performing_lgds, jnp)
        return self._adjusted(losses, EVERY, jnp)

    def reweighting(self, model: LossModel) -> Array:
        """[draw] Its probability in a `model` at other parameters, over that by which it is drawn."""
        own = np.asarray(self.calibrated.factors.cycle.weights)
        return model.factors.cycle.weights / np.where(own > 0, own, 1)

    def loss_on_default(self, loans: Selection = EVERY) -> LossOnDefault:
        """What these loans lose if they default, before the `share` of any profile."""
        lgd, exposure = np.asarray(self.parameters.lgd), self.exposures.amount[loans]
        losses = loss_on_default(
            exposure, lgd[loans] if lgd.ndim else lgd, self.performing_lgds.of_rows(loans)
        )
        return self._adjusted(losses, loans, np)

    def _adjusted(self, losses: LossOnDefault, loans: Selection, xp: ModuleType) -> LossOnDefault:
        if self.has_collateral:
            losses = losses.secured(self.is_secured(loans), xp)
        return losses if self._is_short is None else losses.opposite(self._is_short[loans])

    @cached_property
    def _is_short(self) -> NDArray | None:
        is_short = self.inputs.book.is_short
        return None if is_short is None else is_short[self.exposures.rows]

    @property
    def can_gain(self) -> bool:
        """Whether a loss may be negative."""
        return self._is_short is not None or self.family.inputs.outcomes is not None

    def downturn_losses(self, loans: Selection) -> NDArray:
        """[loan] What it would lose on default today, in a recession. A short position would lose nothing."""
        losses = self.loss_on_default(loans).means[1].clip(0)
        if not self.has_collateral:
            return losses
        return np.where(self.is_secured(loans), losses * np.asarray(self.parameters.lgd)[loans], losses)

    @property
    def has_collateral(self) -> bool:
        """Whether the job takes LGDs from collateral."""
        return self.inputs.book.asked.collateral is not None

    def is_secured(self, loans: Selection = EVERY) -> NDArray | bool:
        """[loan] Whether its collateral sets its LGD."""
        return self.profiles is not None and self.profiles.of(loans).is_secured

    def loss_weights(self, loans: Selection = EVERY) -> NodeWeights | SlotWeights:
        """What turns the nodes' PDs into each loan's expected loss, for a unit of `loss_on_default`."""
        return loss_weights(self.family.segments.of(loans), self.profiles and self.profiles.of(loans))

    def chunks(self) -> list[slice]:
        """Slices of the loans, for a pass over them all."""
        return chunks(len(self.exposures), self.profiles.chunk if self.profiles else CHUNK)

    def for_book(self, book: Book, is_even: bool = False) -> "PreparedModel":
        """Other loans under the very same factors and link; if asked, spread evenly over their sectors."""
        book = with_curve_pds(book, self.inputs.models.migration)
        inputs, pd_inputs = replace(self.inputs, book=book), self.family.inputs
        family = family_of(inputs, pd_inputs.cycle, pd_inputs.migration, self.recession_share)
        family = replace(family, inputs=replace(family.inputs, is_even=is_even))
        lgds = inputs.models.lgd_inputs().distributions(book.design, self.steps_ahead)
        own, exposures = family.own_parameters(), family.inputs.exposures
        parameters = replace(
            self.parameters,
            pd=own.get("pd"),
            asset_correlation=own.get("asset_correlation"),
            exposure=exposures.amount,
            lgd=mean_lgds(inputs, lgds, exposures),
        )
        other = replace(self, parameters=parameters, inputs=inputs, family=family, lgds=lgds)
        pds, amounts = family.calibrate(parameters), other.at_nodes.loss
        model = replace(
            self.calibrated, pds=pds, amounts=amounts, ends=family.segments.ends, horizon=family.inputs.slots
        )
        vars(other).update(calibrated=model, points=self.points)
        return other

    @property
    def exposures(self) -> Exposures:
        """The book's performing loans."""
        return self.family.inputs.exposures

    @cached_property
    @double_precision
    def profiles(self) -> Profiles | Revaluations | None:
        """How their losses change with a default's time, or under valuation with the outcome."""
        inputs, rows = self.family.inputs, self.exposures.rows
        if not len(self.exposures):
            return None
        if inputs.outcomes is not None:
            return loan_revaluations(self.inputs, rows, inputs.state, inputs.outcomes)
        return loan_profiles(self.inputs, rows)

    @cached_property
    def performing_lgds(self) -> LoanLgds:
        """[loan] Their distributions of LGD."""
        return self.lgds.of_rows(self.exposures.rows)

    @cached_property
    @double_precision
    def calibrated(self) -> LossModel:
        """The loss model at its own parameters."""
        return self._calibrate(self.parameters, self.at_nodes.loss, None)

    @cached_property
    @double_precision
    def strata(self) -> Strata:
        """Those of a plain sample."""
        return main_strata(self.calibrated, self.at_nodes.exposure)

    @cached_property
    @double_precision
    def points(self) -> IntegrationPoints:
        """The scenarios over which a mean is taken."""
        options = self.inputs.options
        with jax.ensure_compile_time_eval():
            return integration_points(self.calibrated, self.strata, options.seed, options.fewest)

    @cached_property
    @double_precision
    def mean_curves(self) -> MeanPds:
        """The PDs by the end of each slot."""
        return mean_curves(self.calibrated, self.points, len(self.family.segments))

    @cached_property
    def mean_pds(self) -> MeanPds:
        """Each node's PD."""
        return self.mean_curves.at(self.family.segments.ends)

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
        book, pds = self.inputs.book, self.mean_pds.value.sum(axis=0)
        pd = np.concatenate([self.loss_weights(chunk).to_loans(pds) for chunk in self.chunks()])
        in_default = np.zeros(len(book.exposure))
        in_default[self.exposures.rows] = pd * self.exposures.amount
        if self.has_collateral:
            own = np.nan if book.lgd is None else book.lgd
            book = replace(book, lgd=np.where(np.isnan(book.terms.collateral), own, 1))
        certain = 0.0
        for chunk in self.chunks() if isinstance(self.profiles, Revaluations) else ():
            extras = extra_weights(self.family.segments.of(chunk), self.profiles and self.profiles.of(chunk))
            certain += extras.to_loans(pds) @ self.exposures.amount[chunk] if extras else 0
        return book_lgd_error(self.lgd_draws, self.steps_ahead, book, in_default, max(certain, 0))

    def release_memory(self) -> None:
        """Drop the large arrays that are quick to work out again, so that a job can keep many models."""
        for name in ("performing_lgds", "profiles", "points", "lgd_draws"):
            vars(self).pop(name, None)
        self.family.inputs.release_memory()

    @cached_property
    @double_precision
    def at_nodes(self) -> NodeSums:
        """The book's amounts, gathered at the nodes."""
        _ = self.performing_lgds  # before the threads need it
        return sum_at_nodes(
            self.family.segments, self.profiles, self.exposures, self.loss_on_default, self.chunks()
        )

    def _calibrate(self, parameters: LossParameters, amounts: Array, prepared: LossModel | None) -> LossModel:
        own = self.parameters
        is_moved = (parameters.posterior or parameters.cycle) is not (own.posterior or own.cycle)
        earlier = prepared.factors if prepared else None
        factors = factors_at(self.family, self.inputs.options.start, parameters, earlier, is_moved)
        pds = self.family.calibrate(parameters)
        share = np.ones(1) if self.inputs.dependence.link == "downturn" else self.recession_share
        regimes = ConstantRegimes(share, self.whole_scenarios)
        model = LossModel(factors, pds, regimes, amounts, self.family.segments.ends, self.family.inputs.slots)
        if parameters.lgd_correlation is None:
            return model
        return replace(model, lgd=linked_regimes(model, share, parameters.lgd_correlation))


@double_precision
def prepare_model(inputs: LossInputs) -> PreparedModel:
    """Index the book and gather the parameters, from inputs whose models are all fitted."""
    models, options = inputs.models, inputs.options
    inputs = replace(inputs, book=with_curve_pds(inputs.book, models.migration))
    cycle = None if models.defaults is None else models.defaults.loss_inputs(options.parameters)
    migration, migration_warnings = survivors_moves(inputs)

    lgd: LgdInputs = models.lgd_inputs()
    steps_ahead = np.array([np.inf])
    if lgd.chain and options.start == "today":
        steps_ahead = lgd.chain.steps_to(models.timeline, inputs.horizon)[: inputs.span.months]
    lgds = lgd.distributions(inputs.book.design, steps_ahead)
    share = np.array([lgd.recession_share])
    if lgd.chain:
        by_year = np.split(steps_ahead, np.arange(12, len(steps_ahead), 12))
        share = np.array([lgd.chain.ahead(steps).mean() for steps in by_year])
    correlation, of_link = link_correlation(inputs, cycle, lgd, share[0])
    family = family_of(inputs, cycle, migration, share)
    moving = family.inputs.moving

    parameters = LossParameters(
        **family.own_parameters(),
        cycle=cycle.fitted.parameters if cycle else None,
        posterior=cycle.simulated.parameters if cycle and options.parameters == "uncertain" else None,
        scenario=inputs.scenario.values,
        exposure=family.inputs.exposures.amount,
        lgd=mean_lgds(inputs, lgds, family.inputs.exposures),
        lgd_correlation=None if correlation is None else np.array(correlation.value),
        migration_correlation=None if moving is None else np.array(moving.correlation),
    )
    parameters = jax.tree.map(read_only, parameters)
    warnings = (*family.warnings, *of_link, *migration_warnings, *moving_warnings(inputs, moving))
    return PreparedModel(
        parameters, inputs, family, lgds, steps_ahead, share, bool(lgd.chain), correlation, warnings
    )


def model_warnings(prepared: PreparedModel, periods: int | None = None) -> list[CodedWarning]:
    """All the warnings about a prepared model and its inputs. A scenario is judged over so many `periods`."""
    inputs, cycle = prepared.inputs, prepared.family.inputs.cycle
    strained = scenario_warnings(cycle.simulated, prepared.calibrated.factors.cycle) if cycle else []
    drawn = prepared.lgd_draws.warnings if prepared.lgd_draws else ()
    weak = link_warnings(cycle, inputs.scenario, periods or inputs.horizon) if cycle else []
    held = inputs.collateral_prices(inputs.span.months).warnings
    return [
        *weak,
        *(inputs.sectors.warnings if inputs.sectors else ()),
        *inputs.scenario.warnings,
        *strained,
        *cycle_warnings(inputs.models.defaults, inputs.dependence.asset_correlation),
        *ageing_warnings(prepared.family.segments),
        *held,
        *prepared.warnings,
        *drawn,
        *inputs.book.warnings,
    ]
