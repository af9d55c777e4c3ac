"""From checked inputs to each part of a loss model: its factors, its PDs, its LGDs and their link."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from jaxcredit.kernels._copula import SectorLoadings
from jaxcredit.models.frailty.forecast import cycle_from
from jaxcredit.models.frailty.state import CycleInputs
from jaxcredit.models.lgd_inputs import LgdInputs, LoanLgds
from jaxcredit.models.results import Estimate
from jaxcredit.portfolio.exposures import Exposures, index_exposures
from jaxcredit.portfolio.factors import (
    CycleFactors,
    Factors,
    NormalFactor,
    reference_portfolio,
)
from jaxcredit.portfolio.inputs import LossInputs
from jaxcredit.portfolio.lgd_correlation import estimate_correlation
from jaxcredit.portfolio.migration import survivors_matrix
from jaxcredit.portfolio.moving_families import with_moving_matrix
from jaxcredit.portfolio.moving_matrix import moving_matrix
from jaxcredit.portfolio.parameters import LossParameters, simulated_cycle
from jaxcredit.portfolio.pd_curves import curve_warnings, rating_curves
from jaxcredit.portfolio.pd_families import PdFamily, PdInputs
from jaxcredit.portfolio.revaluation import outcomes_of
from jaxcredit.portfolio.schedules import todays_lgds
from jaxcredit.portfolio.valuation import horizon_matrix
from jaxcredit.portfolio.vasicek_family import choose_family
from jaxcredit.warning import CodedWarning


def factors_at(
    family: PdFamily, start: str, parameters: LossParameters, prepared: Factors | None, is_moved: bool
) -> Factors:
    """The factors at some parameters. Those `prepared` at others serve again, unless the cycle `is_moved`."""
    inputs = family.inputs
    cycle = inputs.cycle
    if cycle is None:
        return NormalFactor(inputs.copula, inputs.years)
    state = replace(cycle.simulated, parameters=simulated_cycle(parameters))
    reference = prepared.reference if prepared else None
    is_needed = family.uses_systematic_factor or parameters.lgd_correlation is not None
    periods, years = (inputs.whole_years, inputs.years) if is_needed else (inputs.horizon, 1)
    by_period = prepared.period_reference if prepared else None
    is_new = prepared is None or is_moved
    if is_needed and is_new:
        reference = reference_portfolio(cycle.data, state, periods // years, reference)
    if inputs.moving and is_new:
        by_period = reference_portfolio(cycle.data, state, 1, by_period)
    conditional = cycle_from(cycle.data, state, start, parameters.scenario)
    return CycleFactors(
        conditional,
        cycle_from(cycle.data, state, start),
        reference,
        periods,
        years,
        inputs.copula,
        by_period,
    )


def family_of(
    inputs: LossInputs, cycle: CycleInputs | None, migration: NDArray | None, share: NDArray
) -> PdFamily:
    """The book's family of PDs. `share` is the [year or 1] chance of a recession LGD."""
    asked, link, span = inputs.book.asked, inputs.dependence.link, inputs.span
    moving = moving_matrix(inputs)
    follows_each_year = link == "cycle" and (cycle is not None or moving is not None) and span.years > 1
    has_yearly_regimes = follows_each_year or (link != "downturn" and len(share) > 1)
    exposures = index_exposures(inputs.book, span)
    transitions = None if inputs.book.state is None else horizon_matrix(inputs)
    outcomes = None if transitions is None else outcomes_of(inputs, exposures, len(transitions))
    pd_inputs = PdInputs(
        book=inputs.book,
        exposures=exposures,
        cycle=cycle,
        migration=migration,
        asset_correlation=inputs.dependence.asset_correlation,
        sectors=inputs.sectors and SectorLoadings.of(inputs.sectors.correlation),
        degrees=inputs.dependence.degrees_of_freedom,
        span=span,
        curves=rating_curves(inputs.book, inputs.models.migration),
        is_timed=bool(asked.schedule or asked.collateral or has_yearly_regimes or outcomes),
        outcomes=outcomes,
        transitions=transitions,
        moving=moving,
    )
    return with_moving_matrix(choose_family(pd_inputs))


def survivors_moves(inputs: LossInputs) -> tuple[NDArray | None, list[CodedWarning]]:
    """The matrix by which survivors move between a history's periods, if they do; and any warnings."""
    models = inputs.models
    if models.migration is None or models.history is None or inputs.book.asked.valuation:
        return None, curve_warnings(inputs.book)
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


def link_correlation(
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
    estimate, warnings = estimate_correlation(
        cycle, lgd.dated, share, min(inputs.horizon, inputs.span.per_year)
    )
    return estimate, [*warnings, *inherited]


def mean_lgds(inputs: LossInputs, lgds: LoanLgds, exposures: Exposures) -> NDArray:
    """Each loan's LGD by its collateral today, or else its own, and otherwise the model's long-run mean."""
    long_run, own = lgds.of_rows(exposures.rows).long_run, todays_lgds(inputs.book, exposures.rows)
    if own is None:
        return long_run.reshape(()) if len(lgds.long_run) == 1 else long_run
    return np.where(np.isnan(own), long_run, own)
