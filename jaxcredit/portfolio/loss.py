"""The loss distribution of a book, from Python: fitted models and loans in, risk measures and causes out."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from jaxcredit.arguments import plain_numbers
from jaxcredit.errors import InputError, check_between
from jaxcredit.inference.devices import device_mesh
from jaxcredit.inference.progress import progress_bar
from jaxcredit.models.cure.fit import CureFit
from jaxcredit.models.downturn.distribution import LgdDistribution
from jaxcredit.models.downturn.fit import DownturnFit
from jaxcredit.models.frailty.fit import FrailtyFit
from jaxcredit.models.frailty.posterior import sample_posterior
from jaxcredit.models.hazard.fit import HazardFit
from jaxcredit.models.lgd_inputs import LgdInputs
from jaxcredit.models.migration.fit import MigrationFit
from jaxcredit.models.recovery.fit import RecoveryFit
from jaxcredit.portfolio.inputs import BookSource, Models, ScenarioSource, read_inputs
from jaxcredit.portfolio.options import (
    LEVELS,
    MAX_SCENARIOS,
    AssetCorrelation,
    Dependence,
    SimulationOptions,
    check_asset_correlation,
    check_link,
    check_without_history,
)
from jaxcredit.portfolio.result import LossResult
from jaxcredit.portfolio.simulate import simulate
from jaxcredit.portfolio.simulation.sampling import Resources
from jaxcredit.tables.book_sectors import Sectors
from jaxcredit.tables.book_terms import Collateral, Schedule, TermOptions, Valuation
from jaxcredit.tables.reading.conditions import parse_conditions
from jaxcredit.tables.reading.reader import Columns, TableLike
from jaxcredit.tables.reading.source import with_options
from jaxcredit.tables.terms import BookOptions

LgdSource = DownturnFit | RecoveryFit | LgdDistribution | float


@plain_numbers
def simulate_loss(
    book: TableLike,
    pd_fit: FrailtyFit | HazardFit | None,
    lgd: LgdSource,
    *,
    scenarios: int | None = None,
    importance_sampling: bool = False,
    precision: float | None = None,
    max_scenarios: int = MAX_SCENARIOS,
    method: str = "auto",
    horizon: int | str | None = None,
    levels: Sequence[float] = LEVELS,
    link: str = "independent",
    correlation: float | None = None,
    asset_correlation: AssetCorrelation = None,
    degrees_of_freedom: float | None = None,
    sectors: Sectors | None = None,
    scenario: TableLike = None,
    schedule: Schedule | None = None,
    collateral: Collateral | None = None,
    cure: CureFit | None = None,
    migration: MigrationFit | None = None,
    migration_correlation: float | str | None = None,
    valuation: Valuation | None = None,
    short: Sequence[str] = (),
    parameters: str = "fitted",
    start: str = "today",
    seed: int = 0,
    ratings: Mapping[str, str] | None = None,
    default_ratings: Sequence[str] | None = None,
    ccf: float | None = None,
    group_by: Sequence[str] = (),
    basel_class: str = "corporate",
    pd_floor: float = 0.0,
    reporting_date: str | datetime.date | None = None,
    pds: Mapping[str, float] | TableLike = None,
    cumulative_pds: Mapping[str, Sequence[float]] | TableLike = None,
    columns: Columns = None,
    drop: Sequence[str] = (),
    devices: int | None = None,
    progress: bool = False,
    **reading: Any,
) -> LossResult:
    """Simulate the loss of a book over a horizon.

    Each scenario is a path of the credit cycle. Given that, obligors default independently, and each default
    loses its exposure times a draw of LGD.

    Args:
        book: A table with `exposure`, and `rating` or `pd`; and optionally `id`, `obligor`, `industry`,
            `age`, `lgd`, `maturity`, `undrawn`, `ccf`, `basel_class`, `months_in_default` and `provision`.
        pd_fit: The fitted credit cycle, or a hazard model whose covariates the book has; or None, with an
            `asset_correlation` and the book's own PDs.
        lgd: A fitted LGD model, an `LgdDistribution`, or one LGD for every loan without its own, as a
            fraction. A `RecoveryFit` needs its covariates in the book.
        scenarios: How many to simulate: by default 100,000. More leave the earlier ones unchanged, unless
            they change what is pooled.
        importance_sampling: Whether to draw more bad years and large defaults, and weight them.
            It sharpens the tail.
        precision: Simulate until ES at the highest level has this relative standard error, such as 0.01.
            `scenarios` is then the least number.
        max_scenarios: With `precision`, the most scenarios to simulate.
        method: "auto" draws the small obligors as one pool, where that moves VaR and ES by under a tenth of
            their Monte Carlo errors. "exact" draws every default.
        horizon: In words, such as "9 quarters", "18 months" or "3 years". A number counts periods of the
            default history, or years without one. By default, one year.
        levels: The confidence levels to report. Contributions are at the highest.
        link: How LGD moves with defaults: "independent", "downturn" or "cycle".
        correlation: For the link "cycle", that of the LGD regime with the systematic factor. By default it
            is estimated from the dates of the fitted LGDs.
        asset_correlation: A number, a dict by rating, "basel", or "book" for the book's column of that name.
            Defaults then follow Vasicek's model. It is the job's `[defaults] correlation`.
        degrees_of_freedom: Those of a t copula, such as 8, in place of the Gaussian one. It needs an
            `asset_correlation`.
        sectors: A `Sectors`, to give each sector a factor of its own. It needs an `asset_correlation`.
        scenario: A table of future values of some macro series, in the macro table's units.
        schedule: A `Schedule`, to let exposures run off by the book's `repayment`, `interest_rate` and
            `prepayment`.
        collateral: A `Collateral`, to take the LGD of secured loans from the book's `collateral_value`.
        cure: Fitted workouts, which release part of the loss of the loans already in default.
        migration: A fitted matrix, by which survivors change rating between the periods of the horizon.
            With no `pd_fit`, its powers give the PDs of loans that have a rating and no `pd`.
        valuation: A `Valuation`, for losses from rating changes too. It needs a `migration`, an
            `asset_correlation`, and a horizon of one year, half-year, quarter or month.
        short: Conditions, as for `where`, that select the short positions and bought protection, such as
            `["type = CDS"]`. Each has the opposite loss. They need an `asset_correlation`, and a horizon
            of at most a year.
        migration_correlation: That of its moves, such as 0.1, for a matrix that moves with the cycle; or
            "estimate", for that of a fit with `waves`.
        parameters: "fitted", or "uncertain" for each scenario to draw its own, for the cycle and
            for a fitted LGD model. A cycle without a posterior is sampled first, with the default settings.
        start: "today" for the factors' present state, or "stationary" for the whole cycle.
        seed: The same seed gives the same losses, on any number of devices.
        ratings: A map from the book's ratings to the history's. "" is an empty cell.
        default_ratings: The ratings that mean default. By default they are the agencies', such as D and SD.
        ccf: The share of `undrawn` that is drawn by default, for loans without their own.
        group_by: Columns by which to sum the contributions.
        basel_class: For loans without their own: "corporate", "mortgage", "revolving" or "other_retail".
        pd_floor: The least PD in the IRB figures, as a fraction. It does not touch the simulation.
        reporting_date: The date of the book, such as 2025-12-31. `maturity` may then be a date.
        pds: A master scale, which gives the PD of loans that have a rating and no `pd`: PDs by rating as
            fractions, such as `{ A = 0.001, B = 0.01 }`, or a file with the columns `rating` and `pd`.
        cumulative_pds: With no default history, the cumulative PDs of each rating by year, for loans with no
            `pd`: such as `{ A = [0.001, 0.003], B = [0.01, 0.025] }`, or a file with `rating`, `year` and
            `pd`, or with `rating` and a column for each year. The last year's hazard carries on.
        columns: A map from our column names to yours.
        drop: Columns to ignore.
        devices: How many of JAX's devices to use; by default, all.
        progress: Whether to show a progress bar.
        **reading: Options of `Source` for the book, such as `where`, `join` and `units`.

    Returns:
        The loss distribution, its measures with their errors, and each loan's contribution.

    Raises:
        InputError: If a table or an option cannot be used. The message names the cause and the remedy.
    """
    models = Models(defaults=pd_fit, lgd=lgd, workouts=cure, migration=migration)
    dependence = Dependence(asset_correlation, link, correlation, degrees_of_freedom, migration_correlation)
    check_arguments(models, dependence)
    options = SimulationOptions(
        scenarios=scenarios,
        horizon=horizon,
        levels=levels,
        seed=seed,
        parameters=parameters,
        start=start,
        importance_sampling=importance_sampling,
        precision=precision,
        max_scenarios=max_scenarios,
        method=method,
    )
    mesh = device_mesh(devices)
    if pd_fit is None:
        has_lgd_fit = isinstance(lgd, DownturnFit | RecoveryFit)
        check_without_history({"scenario": scenario}, options, dependence, has_lgd_fit)
    if scenario is not None:
        options.check_scenario()
    terms = BookOptions(
        ccf=ccf,
        group_by=group_by,
        basel_class=basel_class,
        pd_floor=pd_floor,
        reporting_date=reporting_date,
        pds=pds,
        cumulative_pds=cumulative_pds,
    )
    shorts = tuple(condition.text for condition in parse_conditions("short", short))
    asked = TermOptions(schedule, collateral, sectors=sectors, valuation=valuation, short=shorts)
    asked.check()
    loans = BookSource(with_options(book, reading), columns, drop, ratings, default_ratings, terms, asked)
    future = None if scenario is None else ScenarioSource(scenario)
    inputs = read_inputs(models, dependence, options, loans, future)

    if parameters == "uncertain" and isinstance(pd_fit, FrailtyFit) and pd_fit.posterior is None:
        sampled = sample_posterior(pd_fit, devices=devices, progress=progress)
        inputs = replace(inputs, models=models._replace(defaults=sampled))
    with progress_bar("Simulating", options.total, progress) as advance:
        return simulate(inputs, Resources(mesh, advance))


def check_arguments(models: Models, dependence: Dependence) -> None:
    """What a job's sections check of their keys."""
    check_asset_correlation("asset_correlation", dependence.asset_correlation)
    needs_no_fit = models.defaults is None and dependence.asset_correlation is not None
    if not (needs_no_fit or isinstance(models.defaults, FrailtyFit | HazardFit)):
        raise InputError(
            f"pd_fit is a {type(models.defaults).__name__}. Give the result of FrailtyModel().fit, or None "
            "and an asset_correlation."
        )
    if not isinstance(models.workouts, CureFit | None):
        raise InputError(f"cure is a {type(models.workouts).__name__}. Give the result of CureModel().fit.")
    if not isinstance(models.migration, MigrationFit | None):
        raise InputError(
            f"migration is a {type(models.migration).__name__}. Give the result of MigrationModel().fit."
        )
    has_distribution = hasattr(models.lgd, "loss_inputs") and isinstance(models.lgd_inputs(), LgdInputs)
    if not has_distribution:
        subject = "lgd, unless it is a DownturnFit, a RecoveryFit or an LgdDistribution,"
        check_between(subject, models.lgd, 0, 1, ends=True)
    link, correlation = dependence.link, dependence.lgd_correlation
    check_link(link, correlation, has_distribution)
    if correlation is not None and link != "cycle":
        raise InputError(f"correlation has no effect with link {link!r}. Use link='cycle', or leave it out.")
