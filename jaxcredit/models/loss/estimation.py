"""A simulation from start to end, on inputs that have been checked."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from jax.sharding import Mesh
from numpy.typing import NDArray

from jaxcredit.inference.precision import double_precision
from jaxcredit.models.distribution import Distribution
from jaxcredit.models.frailty.fit import data_of, outlook_of
from jaxcredit.models.frailty.forecast import pd_by_rating
from jaxcredit.models.loss import attribution, tables
from jaxcredit.models.loss.attribution import Attribution, BandAttribution
from jaxcredit.models.loss.defaulted import value_defaulted
from jaxcredit.models.loss.engine import Engine, build_engine
from jaxcredit.models.loss.portfolio import Portfolio
from jaxcredit.models.loss.result import LossResult
from jaxcredit.models.loss.setting import Models, Setting, build_setting
from jaxcredit.models.loss.settings import Simulation
from jaxcredit.models.loss.yardsticks import concentration_of, irb_of
from jaxcredit.models.results import status_of
from jaxcredit.tables.book import Book
from jaxcredit.tables.labels import Labels
from jaxcredit.tables.macro import Scenario

_FEWEST_TAIL_SCENARIOS = 100
_TERM_YEARS = 5


@double_precision
def estimate_loss(
    book: Book,
    models: Models,
    scenario: Scenario,
    simulation: Simulation,
    mesh: Mesh,
    advance: Callable[[int], None],
) -> LossResult:
    fit, lgd, migration = models.frailty, models.lgd, models.migration
    setting = build_setting(book, models, scenario, simulation)
    horizon, portfolio, owner = setting.horizon, setting.portfolio, setting.standing.owner
    engine = build_engine(mesh, portfolio, setting.economy, horizon if fit else 1, simulation.seed)

    distribution, expected, regimes = _simulate(engine, portfolio, int(simulation.scenarios), advance)
    level, by_loan = simulation.levels[-1], expected.by_loan()
    shortfall = attribution.shortfall(portfolio, engine, distribution, level, by_loan[0], regimes)
    in_tail, exposure = shortfall.by_loan(), book.exposure[portfolio.rows]

    def summed(name: str, labels: Labels) -> pd.DataFrame:
        return tables.by_label(name, labels, book, portfolio.rows, expected, shortfall)

    defaulted, each_defaulted, unreleased = value_defaulted(book, setting.lgds, models.cure)

    failed = [
        type(part).__name__ for part in (fit, lgd.source) if getattr(part, "status", None) == "not_converged"
    ]
    failed += ["MigrationFit"] if migration and not migration.converged else []
    reasons = [f"These losses rest on a fit that did not converge ({name})." for name in failed]
    idle = (
        "Migration does not change these losses: ratings move between periods, and the horizon is one period."
    )
    ratings = list(data_of(fit).history.categories["rating"]) if fit else []
    sampled = fit.posterior.warnings if fit and fit.posterior and simulation.parameters == "uncertain" else ()
    return LossResult(
        distribution.losses,
        distribution.conditional_means,
        status=status_of(not failed),
        warnings=(
            *reasons,
            *sampled,
            *scenario.warnings,
            *setting.warnings,
            *lgd.doubts,
            *(migration.warnings if migration else ()),
            *[idle] * (migration is not None and horizon == 1),
            *book.warnings,
            *unreleased,
            *_thin_tails(simulation),
        ),
        levels=tuple(simulation.levels),
        horizon=horizon,
        period_length=models.timeline.unit,
        seed=int(simulation.seed),
        link=lgd.link,
        correlation=setting.correlation,
        asset_correlation=models.asset_correlation,
        downturn_probability=1.0 if setting.chance is not None and lgd.link == "downturn" else setting.chance,
        parameters=simulation.parameters,
        start=simulation.start,
        has_scenario=scenario.values is not None,
        loans=len(portfolio.rows),
        obligors=int(owner.max(initial=-1)) + 1,
        own_pds=int(setting.standing.own.sum()),
        maturing=0
        if book.maturity is None
        else int(np.sum(book.maturity[portfolio.rows] * models.timeline.per_year < horizon)),
        exposure=float(exposure.sum()),
        defaulted_book=defaulted,
        contributions=tables.contributions(book, portfolio.rows, by_loan, in_tail, each_defaulted),
        by_rating=summed("rating", book.categories["rating"]),
        by_industry=summed("industry", book.categories["industry"])
        if "industry" in book.categories
        else None,
        by_group={name: summed(name, labels) for name, labels in book.groups.items()},
        irb=irb_of(book, models, setting),
        concentration=concentration_of(distribution, level, owner, exposure, in_tail[0]),
        term_structure=_term_structure(models, setting, simulation.parameters),
        migration_matrix=pd.DataFrame(migration.matrix, ratings, ratings) if migration else None,
    )


def _term_structure(models: Models, setting: Setting, parameters: str) -> pd.DataFrame:
    """Empty under the threshold model, whose PDs are not the cycle's."""
    if models.frailty is None or models.asset_correlation is not None:
        return pd.DataFrame()
    term, matrix = (
        max(setting.horizon, _TERM_YEARS * models.timeline.per_year),
        models.migration and models.migration.matrix,
    )
    return pd_by_rating(
        data_of(models.frailty),
        outlook_of(models.frailty, parameters).parameters,
        setting.economy.cycle,
        term,
        matrix,
    )


def _simulate(
    engine: Engine, portfolio: Portfolio, scenarios: int, advance: Callable[[int], None]
) -> tuple[Distribution, Attribution | BandAttribution, NDArray]:
    """The losses, the expected loss by loan, and each scenario's probability of a recession LGD."""
    at_risk = attribution.amounts_at_risk(portfolio)
    losses: list[NDArray] = []
    means, recessions, totals = [], [], np.zeros(at_risk.shape)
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
