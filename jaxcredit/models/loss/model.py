"""The loss distribution of a book: fitted models and loans in, risk measures and their causes out."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh
from numpy.typing import NDArray

from jaxcredit.errors import InputError, check_between
from jaxcredit.inference.devices import device_mesh
from jaxcredit.inference.precision import double_precision
from jaxcredit.inference.progress import progress_bar
from jaxcredit.models.cure.fit import CureFit
from jaxcredit.models.distribution import Distribution
from jaxcredit.models.downturn.fit import DownturnFit, dated_lgds
from jaxcredit.models.downturn.law import LgdLaw
from jaxcredit.models.frailty.fit import FrailtyFit, data_of, outlook_of
from jaxcredit.models.frailty.forecast import cycle_from, pd_by_rating
from jaxcredit.models.frailty.posterior import sample_posterior
from jaxcredit.models.loss import attribution, tables
from jaxcredit.models.loss.attribution import Attribution
from jaxcredit.models.loss.conditions import Economy, Market, build_market
from jaxcredit.models.loss.correlation import estimate_correlation, overlap
from jaxcredit.models.loss.defaulted import MeanLgd, value_defaulted
from jaxcredit.models.loss.engine import Engine, build_engine
from jaxcredit.models.loss.portfolio import Portfolio, build_portfolio
from jaxcredit.models.loss.result import LossResult
from jaxcredit.models.loss.settings import LEVELS, SCENARIOS, Simulation, check_link
from jaxcredit.models.results import Estimate, status_of
from jaxcredit.tables.book import Book, read_book
from jaxcredit.tables.macro import NO_SCENARIO, Scenario, read_scenario
from jaxcredit.tables.reader import Columns, TableLike

_FEWEST_TAIL_SCENARIOS = 100
_TERM_YEARS = 5


class LgdModel(NamedTuple):
    """A fit, a law or one number, and how it moves with defaults."""

    source: DownturnFit | LgdLaw | float
    link: str
    correlation: float | None

    @property
    def law(self) -> LgdLaw | None:
        source = self.source.law if isinstance(self.source, DownturnFit) else self.source
        return source if isinstance(source, LgdLaw) else None

    @property
    def mean(self) -> float:
        """The long-run mean of what is simulated."""
        source = self.source.law if isinstance(self.source, DownturnFit) else self.source
        return source.mean if isinstance(source, LgdLaw) else float(source)

    @property
    def realised(self) -> MeanLgd:
        """The sample's mean where there is one."""
        return MeanLgd(getattr(self.source, "mean_lgd", self.mean), self.law.p0 if self.law else 0.0)


class Models(NamedTuple):
    """All that is known of how a book behaves."""

    frailty: FrailtyFit
    lgd: LgdModel
    cure: CureFit | None = None


def simulate_loss(
    book: TableLike,
    pd_fit: FrailtyFit,
    lgd: DownturnFit | LgdLaw | float,
    *,
    scenarios: int = SCENARIOS,
    horizon: int | None = None,
    levels: Sequence[float] = LEVELS,
    link: str = "independent",
    correlation: float | None = None,
    scenario: TableLike = None,
    cure: CureFit | None = None,
    parameters: str = "fitted",
    start: str = "today",
    seed: int = 0,
    ratings: Mapping[str, str] | None = None,
    default_ratings: Sequence[str] | None = None,
    columns: Columns = None,
    drop: Sequence[str] = (),
    devices: int | None = None,
    progress: bool = False,
) -> LossResult:
    """Simulate the loss of a book over a horizon.

    Args:
        book: A table with `exposure` and `rating`, and optionally `id`, `obligor`, `industry`, `age`,
            `lgd`, `months_in_default` and `provision`.
        pd_fit: The fitted credit cycle.
        lgd: A fitted LGD model, a law, or one LGD for every loan without its own.
        scenarios: How many to simulate. More leave the earlier ones unchanged.
        horizon: In periods of the default history; by default, one year of them.
        levels: The levels to report. Contributions to ES are at the highest.
        link: How LGD moves with defaults: "independent", "downturn" or "cycle".
        correlation: For the link "cycle", that of the LGD regime with the cycle. By default it is
            estimated from the dates of the fitted LGDs.
        scenario: A table of future values of some macro series, in the macro table's units.
        cure: Fitted workouts, which release part of the loss of the loans already in default.
        parameters: "fitted", or "uncertain" for each scenario to draw its own from the posterior. A fit
            without a posterior is sampled first, with the default settings.
        start: "today" for the factors' present state, or "stationary" for the whole cycle.
        seed: The same seed gives the same losses, on any number of devices.
        ratings: A map from the book's ratings to the history's. "" is an empty cell.
        default_ratings: The ratings that mean default; by default D and SD, unless they are in use.
        columns: A map from our column names to yours.
        drop: Columns to ignore.
        devices: How many of JAX's devices to use; by default, all.
        progress: Whether to show a progress bar.
    """
    if not isinstance(pd_fit, FrailtyFit):
        raise InputError(f"pd_fit is a {type(pd_fit).__name__}. Give the result of FrailtyModel().fit.")
    if not isinstance(cure, CureFit | None):
        raise InputError(f"cure is a {type(cure).__name__}. Give the result of CureModel().fit.")
    has_law = isinstance(lgd, DownturnFit | LgdLaw)
    if not has_law:
        check_between("lgd, unless it is a DownturnFit or an LgdLaw,", lgd, 0, 1, ends=True)
    check_link(link, correlation, has_law)
    if correlation is not None and link != "cycle":
        raise InputError(f"correlation has no effect with link {link!r}. Use link='cycle', or leave it out.")
    simulation = Simulation(
        scenarios=scenarios, horizon=horizon, levels=levels, seed=seed, parameters=parameters, start=start
    )
    data, mesh = data_of(pd_fit), device_mesh(devices)
    if link == "cycle" and correlation is None:
        dated = dated_lgds(lgd) if isinstance(lgd, DownturnFit) else None
        dates = (dated.periods, dated.undated) if dated else ((), "an LgdLaw has no dates.")
        overlap(*dates, data.history, simulation.periods(data.history.timeline))
    loans = read_book(
        book,
        data.history.categories,
        columns=columns,
        drop=drop,
        ratings=ratings,
        default_ratings=default_ratings,
        by=cure.by if cure else None,
    )
    future = NO_SCENARIO
    if scenario is not None:
        simulation.check_scenario()
        future = read_scenario(scenario, data.macro)
    if parameters == "uncertain" and pd_fit.posterior is None:
        pd_fit = sample_posterior(pd_fit, devices=devices, progress=progress)
    with progress_bar("Simulating", scenarios, progress) as advance:
        models = Models(pd_fit, LgdModel(lgd, link, correlation), cure)
        return estimate_loss(loans, models, future, simulation, mesh, advance)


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
    portfolio = build_portfolio(book, fit, horizon, lgd.mean, lgd.law is not None)
    cycle, strains = cycle_from(outlook, simulation.start, scenario.values)
    recession, correlation, doubts = _link(fit, lgd, simulation, horizon)
    economy = Economy(cycle, portfolio.layout.cells(outlook.parameters), recession)
    engine = build_engine(mesh, portfolio, economy, lgd.law, horizon, simulation.seed)

    distribution, expected = _simulate(engine, portfolio, int(simulation.scenarios), advance)
    level, by_loan = simulation.levels[-1], expected.by_loan()
    shortfall = attribution.shortfall(portfolio, engine, distribution, level, by_loan[0])

    defaulted, each_defaulted, unreleased = value_defaulted(book, lgd.realised, models.cure)

    failed = [part for part in (fit, lgd.source) if getattr(part, "status", None) == "not_converged"]
    reasons = [
        f"These losses rest on a fit that did not converge ({type(part).__name__})." for part in failed
    ]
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
        term_structure=pd_by_rating(data, outlook.parameters, cycle, term),
    )


def _link(
    fit: FrailtyFit, lgd: LgdModel, simulation: Simulation, horizon: int
) -> tuple[NDArray | Market, Estimate | None, list[str]]:
    """What sets the probability of a recession LGD, the link's correlation, and any warnings."""
    share = 0.0 if lgd.law is None else 1.0 if lgd.link == "downturn" else lgd.law.recession.weight
    if lgd.link != "cycle":
        return np.array(share), None, []
    if lgd.correlation is None and isinstance(lgd.source, DownturnFit):
        correlation, doubts = estimate_correlation(fit, dated_lgds(lgd.source), share, horizon)
    else:
        correlation, doubts = Estimate(lgd.correlation), []
    outlook = outlook_of(fit, simulation.parameters)
    return build_market(data_of(fit), outlook, horizon, share, correlation.value), correlation, doubts


def _simulate(
    engine: Engine, portfolio: Portfolio, scenarios: int, advance: Callable[[int], None]
) -> tuple[Distribution, Attribution]:
    cell, cells = portfolio.obligor_cell[portfolio.obligor], len(portfolio.layout.members)
    at_stake, fixed = (np.bincount(cell, amounts, cells) for amounts in (portfolio.at_stake, portfolio.fixed))
    losses: list[NDArray] = []
    means, totals = [], np.zeros((2, cells))
    for block in engine.blocks(scenarios):
        if not losses:
            sample = np.stack([block.pd * block.draw[:, None], block.pd], axis=1)
        losses.append(block.losses)
        # einsum, because BLAS would wake threads that then compete with the devices.
        drawn, sure = (np.einsum("sc,c->s", block.pd, amounts) for amounts in (at_stake, fixed))
        means.append(block.draw * drawn + sure)
        totals += np.einsum("s,sc->c", block.draw, block.pd), block.pd.sum(axis=0)
        advance(len(block.losses))
    expected = attribution.expected_loss(portfolio, totals / scenarios, sample, scenarios)
    return Distribution(np.concatenate(losses), np.concatenate(means)), expected


def _thin_tails(simulation: Simulation) -> Iterator[str]:
    for level in simulation.levels:
        needed = round(_FEWEST_TAIL_SCENARIOS / (1 - level))
        if simulation.scenarios < needed:
            yield (
                f"{simulation.scenarios:,} scenarios cannot support the level {level}: only "
                f"{simulation.scenarios * (1 - level):.3g} lie beyond it, so its VaR, its ES and their "
                f"errors are unreliable. Use at least {needed:,}."
            )
