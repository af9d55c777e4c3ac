"""A simulation from start to end, on inputs that have been checked."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jax.sharding import Mesh
from numpy.typing import NDArray

from jaxcredit.inference.precision import double_precision
from jaxcredit.models.cure.fit import CureFit
from jaxcredit.models.distribution import Distribution
from jaxcredit.models.downturn.law import LgdLaw
from jaxcredit.models.frailty.fit import FrailtyFit, data_of, outlook_of
from jaxcredit.models.frailty.forecast import cycle_from, pd_by_rating
from jaxcredit.models.loss import attribution, tables
from jaxcredit.models.loss.attribution import Attribution
from jaxcredit.models.loss.conditions import Economy, Market, Migrating, build_market, with_chance
from jaxcredit.models.loss.correlation import estimate_correlation
from jaxcredit.models.loss.defaulted import value_defaulted
from jaxcredit.models.loss.engine import Engine, build_engine
from jaxcredit.models.loss.lgd import LgdModel, LoanLgds
from jaxcredit.models.loss.migration import Migration
from jaxcredit.models.loss.portfolio import Portfolio, build_portfolio
from jaxcredit.models.loss.result import LossResult
from jaxcredit.models.loss.settings import Simulation
from jaxcredit.models.results import Estimate, status_of
from jaxcredit.tables.book import Book
from jaxcredit.tables.macro import Scenario

_FEWEST_TAIL_SCENARIOS = 100
_TERM_YEARS = 5


class Models(NamedTuple):
    """All that is known of how a book behaves."""

    frailty: FrailtyFit
    lgd: LgdModel
    cure: CureFit | None = None
    migration: Migration | None = None


@double_precision
def estimate_loss(
    book: Book,
    models: Models,
    scenario: Scenario,
    simulation: Simulation,
    mesh: Mesh,
    advance: Callable[[int], None],
) -> LossResult:
    fit, lgd = models.frailty, models.lgd
    data, outlook = data_of(fit), outlook_of(fit, simulation.parameters)
    horizon = simulation.periods(data.history.timeline)
    ahead = np.array([np.inf])
    if lgd.cycle and simulation.start == "today":
        ahead = lgd.cycle.steps_to(data.history.timeline, horizon)
    lgds = lgd.for_book(book, ahead)
    portfolio = build_portfolio(book, fit, horizon, lgds)
    chance = float(lgd.cycle.ahead(ahead).mean()) if lgd.cycle else None
    cycle, strains = cycle_from(outlook, simulation.start, scenario.values)
    recession, correlation, doubts = _link(fit, lgd, lgds, chance, simulation)
    layout, migrating, migration = data.layout(portfolio.cells), None, models.migration
    if migration is not None and horizon > 1:
        layout, place = data.with_every_rating(portfolio.cells)
        migrating = Migrating(migration.matrix, place)
    economy = Economy(cycle, layout.cells(outlook.parameters), recession, migrating, chance is not None)
    engine = build_engine(mesh, portfolio, economy, horizon, simulation.seed)

    distribution, expected, regimes = _simulate(engine, portfolio, int(simulation.scenarios), advance)
    level, by_loan = simulation.levels[-1], expected.by_loan()
    shortfall = attribution.shortfall(portfolio, engine, distribution, level, by_loan[0], regimes)

    defaulted, each_defaulted, unreleased = value_defaulted(book, lgds, models.cure)

    failed = [
        type(part).__name__ for part in (fit, lgd.source) if getattr(part, "status", None) == "not_converged"
    ]
    failed += ["MigrationFit"] if migration and not migration.converged else []
    reasons = [f"These losses rest on a fit that did not converge ({name})." for name in failed]
    idle = (
        "Migration does not change these losses: ratings move between periods, and the horizon is one period."
    )
    ratings = list(data.history.categories["rating"])
    sampled = fit.posterior.warnings if fit.posterior and simulation.parameters == "uncertain" else ()
    term = max(horizon, _TERM_YEARS * data.history.timeline.per_year)
    return LossResult(
        distribution.losses,
        distribution.conditional_means,
        status=status_of(not failed),
        warnings=(
            *reasons,
            *sampled,
            *scenario.warnings,
            *strains,
            *doubts,
            *lgd.doubts,
            *(migration.warnings if migration else ()),
            *[idle] * (migration is not None and horizon == 1),
            *book.warnings,
            *unreleased,
            *_thin_tails(simulation),
        ),
        levels=tuple(simulation.levels),
        horizon=horizon,
        period_length=fit.period_length,
        seed=int(simulation.seed),
        link=lgd.link,
        correlation=correlation,
        downturn_probability=1.0 if chance is not None and lgd.link == "downturn" else chance,
        parameters=simulation.parameters,
        start=simulation.start,
        has_scenario=scenario.values is not None,
        loans=len(portfolio.rows),
        obligors=len(portfolio.obligor_cell),
        exposure=float(book.exposure[portfolio.rows].sum()),
        defaulted_book=defaulted,
        contributions=tables.contributions(
            book, portfolio.rows, by_loan, shortfall.by_loan(), each_defaulted
        ),
        by_rating=tables.by_label("rating", book, portfolio.rows, expected, shortfall),
        by_industry=tables.by_label("industry", book, portfolio.rows, expected, shortfall),
        term_structure=pd_by_rating(
            data, outlook.parameters, cycle, term, migration.matrix if migration else None
        ),
        migration_matrix=pd.DataFrame(migration.matrix, ratings, ratings) if migration else None,
    )


def _link(
    fit: FrailtyFit, lgd: LgdModel, lgds: LoanLgds, chance: float | None, simulation: Simulation
) -> tuple[NDArray | Market, Estimate | None, list[str]]:
    """What sets the probability of a recession LGD, the link's correlation, and any warnings.

    `chance` is the forecast of a chain of regimes, if the LGD model has one.
    """
    share = lgds.law.recession.weight if isinstance(lgds.law, LgdLaw) else chance or 0.0
    if lgd.link != "cycle":
        return np.array(1.0 if lgd.link == "downturn" else share), None, []
    horizon, outlook = (
        simulation.periods(data_of(fit).history.timeline),
        outlook_of(fit, simulation.parameters),
    )
    if lgd.correlation is None:
        correlation, doubts = estimate_correlation(fit, lgd.dated, share, horizon)
    else:
        correlation, doubts = Estimate(lgd.correlation), []
    market = build_market(data_of(fit), outlook, horizon, share, correlation.value)
    if chance is not None:
        # Without the macro scenario, which should move the chance and not be undone by the calibration.
        market = with_chance(market, cycle_from(outlook, simulation.start)[0], horizon, chance)
    return market, correlation, doubts


def _simulate(
    engine: Engine, portfolio: Portfolio, scenarios: int, advance: Callable[[int], None]
) -> tuple[Distribution, Attribution, NDArray]:
    """The losses, the expected loss by loan, and each scenario's probability of a recession LGD."""
    cell, cells = portfolio.obligor_cell[portfolio.obligor], len(portfolio.cells)
    at_risk = np.stack([np.bincount(cell, amounts, cells) for amounts in portfolio.means])
    losses: list[NDArray] = []
    means, recessions, totals = [], [], np.zeros((2, cells))
    for block in engine.blocks(scenarios):
        regimes = np.stack([1 - block.recession, block.recession])
        if not losses:
            sample = regimes.T[:, :, None] * block.pd[:, None]
        losses.append(block.losses)
        recessions.append(block.recession.astype(np.float32))
        # einsum, because BLAS would wake threads that then compete with the devices.
        means.append(
            sum(
                each * np.einsum("sc,c->s", block.pd, amounts)
                for each, amounts in zip(regimes, at_risk, strict=True)
            )
        )
        totals += [np.einsum("s,sc->c", each, block.pd) for each in regimes]
        advance(len(block.losses))
    expected = attribution.expected_loss(portfolio, totals / scenarios, sample, scenarios)
    return Distribution(np.concatenate(losses), np.concatenate(means)), expected, np.concatenate(recessions)


def _thin_tails(simulation: Simulation) -> Iterator[str]:
    for level in simulation.levels:
        needed = round(_FEWEST_TAIL_SCENARIOS / (1 - level))
        if simulation.scenarios < needed:
            yield (
                f"{simulation.scenarios:,} scenarios cannot support the level {level}: only "
                f"{simulation.scenarios * (1 - level):.3g} lie beyond it, so its VaR, its ES and their "
                f"errors are unreliable. Use at least {needed:,}."
            )
