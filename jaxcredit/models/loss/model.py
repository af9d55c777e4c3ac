"""The loss distribution of a book: fitted models and loans in, risk measures and their causes out."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jax.sharding import Mesh
from numpy.typing import NDArray

from jaxcredit.errors import InputError, check_between
from jaxcredit.inference.devices import device_mesh
from jaxcredit.inference.precision import double_precision
from jaxcredit.inference.progress import progress_bar
from jaxcredit.models.downturn.fit import DownturnFit
from jaxcredit.models.downturn.law import LgdLaw
from jaxcredit.models.frailty.fit import FrailtyFit, history_of
from jaxcredit.models.loss import attribution
from jaxcredit.models.loss.attribution import Attribution
from jaxcredit.models.loss.conditions import build_economy
from jaxcredit.models.loss.engine import Engine, build_engine
from jaxcredit.models.loss.portfolio import Portfolio, build_portfolio
from jaxcredit.models.loss.result import DefaultedBook, Distribution, LossResult
from jaxcredit.models.loss.settings import LEVELS, SCENARIOS, Simulation, check_link
from jaxcredit.models.results import status_of
from jaxcredit.tables.book import Book, read_book
from jaxcredit.tables.reader import Columns, TableLike

_FEWEST_TAIL_SCENARIOS = 100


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
        correlation: For the link "cycle", that of the LGD regime with the cycle.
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
    has_law = isinstance(lgd, DownturnFit | LgdLaw)
    if not has_law:
        check_between("lgd, unless it is a DownturnFit or an LgdLaw,", lgd, 0, 1, ends=True)
    check_link(link, correlation, has_law)
    if correlation is not None and link != "cycle":
        raise InputError(f"correlation has no effect with link {link!r}. Use link='cycle', or leave it out.")
    simulation = Simulation(scenarios=scenarios, horizon=horizon, levels=levels, seed=seed)
    categories = history_of(pd_fit).categories
    loans = read_book(
        book, categories, columns=columns, drop=drop, ratings=ratings, default_ratings=default_ratings
    )
    mesh = device_mesh(devices)
    with progress_bar("Simulating", scenarios, progress) as advance:
        return estimate_loss(loans, pd_fit, LgdModel(lgd, link, correlation), simulation, mesh, advance)


@double_precision
def estimate_loss(
    book: Book,
    fit: FrailtyFit,
    lgd: LgdModel,
    simulation: Simulation,
    mesh: Mesh,
    advance: Callable[[int], None],
) -> LossResult:
    horizon = int(simulation.horizon or history_of(fit).timeline.per_year)
    portfolio = build_portfolio(book, fit, horizon, lgd.mean, lgd.law is not None)
    economy = build_economy(fit, portfolio.cells, horizon, lgd.law, lgd.link, lgd.correlation)
    engine = build_engine(mesh, portfolio, economy, lgd.law, horizon, simulation.seed)

    distribution, expected = _simulate(engine, portfolio, int(simulation.scenarios), advance)
    level, by_loan = simulation.levels[-1], expected.by_loan()
    risk = distribution.risk(level)
    shortfall = attribution.shortfall(portfolio, engine, distribution.losses, risk, level, by_loan[0])

    failed = [part for part in (fit, lgd.source) if getattr(part, "status", None) == "not_converged"]
    reasons = [
        f"These losses rest on a fit that did not converge ({type(part).__name__})." for part in failed
    ]
    return LossResult(
        status=status_of(not failed),
        warnings=(*reasons, *book.warnings, *_thin_tails(simulation)),
        levels=tuple(simulation.levels),
        horizon=horizon,
        period_length=fit.period_length,
        seed=int(simulation.seed),
        link=lgd.link,
        correlation=lgd.correlation if lgd.link == "cycle" else None,
        loans=len(portfolio.rows),
        obligors=len(portfolio.obligor_cell),
        exposure=float(book.exposure[portfolio.rows].sum()),
        defaulted_book=_defaulted_book(book, getattr(lgd.source, "mean_lgd", lgd.mean)),
        contributions=_contributions(book, portfolio.rows, by_loan, shortfall.by_loan()),
        by_rating=_by_label("rating", book, portfolio.rows, expected, shortfall),
        by_industry=_by_label("industry", book, portfolio.rows, expected, shortfall),
        _distribution=distribution,
    )


def _simulate(
    engine: Engine, portfolio: Portfolio, scenarios: int, advance: Callable[[int], None]
) -> tuple[Distribution, Attribution]:
    cell, cells = portfolio.obligor_cell[portfolio.obligor], len(portfolio.cells.intercept)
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


def _defaulted_book(book: Book, mean_lgd: float) -> DefaultedBook:
    def given(column: NDArray | None, otherwise: Any) -> NDArray:
        if column is None:
            return otherwise
        return np.where(np.isnan(column[book.in_default]), otherwise, column[book.in_default])

    exposure = book.exposure[book.in_default]
    loss = given(book.provision, exposure * given(book.lgd, mean_lgd))
    return DefaultedBook(len(exposure), float(exposure.sum()), float(loss.sum()))


def _contributions(book: Book, rows: NDArray, expected: tuple, shortfall: tuple) -> pd.DataFrame:
    columns = np.zeros((4, len(book.exposure)))
    columns[:, rows] = expected[0], shortfall[0], expected[1], shortfall[1]
    figures = dict(zip(("expected_loss", "es", "expected_loss_se", "es_se"), columns, strict=True))
    rating = book.categories["rating"]
    ratings = pd.Categorical.from_codes(np.where(book.in_default, -1, rating.codes), rating.names)
    described = {"exposure": book.exposure, "rating": ratings, "in_default": book.in_default}
    return pd.DataFrame({"id": book.ids.to_pandas()} | figures | described)


def _by_label(
    name: str, book: Book, rows: NDArray, expected: Attribution, shortfall: Attribution
) -> pd.DataFrame | None:
    if name not in book.categories:
        return None
    codes, labels = book.categories[name].codes[rows], book.categories[name].names
    table = pd.DataFrame({"loans": np.bincount(codes, minlength=len(labels))}, pd.Index(labels, name=name))
    table["exposure"] = np.bincount(codes, book.exposure[rows], len(labels))
    table["expected_loss"], table["expected_loss_se"] = expected.by_label(codes, len(labels))
    table["es"], table["es_se"] = shortfall.by_label(codes, len(labels))
    return table[table["loans"] > 0]
