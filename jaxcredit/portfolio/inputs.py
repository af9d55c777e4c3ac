"""The inputs of a loss model, read and checked against one another.

A job checks all of its inputs before it fits anything. So each model here is a fit, or a problem that is
ready to be fitted.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from jaxcredit.errors import InputError, as_label_map, as_labels, listing
from jaxcredit.models.frailty.forecast import series_of
from jaxcredit.models.frailty.state import Data
from jaxcredit.models.frailty.stress import scenario_for
from jaxcredit.models.lgd_inputs import fixed_lgd
from jaxcredit.portfolio.horizon import Horizon, horizon_of
from jaxcredit.portfolio.lgd_correlation import horizon_starts
from jaxcredit.portfolio.loan_hazards import check_hazard_options, hazard_columns, with_hazard_pds
from jaxcredit.portfolio.macro_covariates import PriceIndex, macro_covariates, macro_values, price_index
from jaxcredit.portfolio.migration import match_classes
from jaxcredit.portfolio.moving_inputs import check_moving
from jaxcredit.portfolio.options import Dependence, SimulationOptions, require_asset_correlation
from jaxcredit.portfolio.pd_curves import matrix_classes
from jaxcredit.portfolio.sectors import SectorFactors, in_sectors, sector_factors
from jaxcredit.portfolio.through_the_cycle import rating_correlations
from jaxcredit.portfolio.workouts import adjusted_lgd, check_workouts
from jaxcredit.tables.book import Book, read_book
from jaxcredit.tables.book_terms import TermOptions
from jaxcredit.tables.covariate_encoding import Encoding, SharedValue
from jaxcredit.tables.history import History
from jaxcredit.tables.macro import NO_SCENARIO, Macro, Scenario
from jaxcredit.tables.ratings import RatingScale
from jaxcredit.tables.reading.periods import Timeline
from jaxcredit.tables.reading.reader import Columns, TableLike, headings
from jaxcredit.tables.reading.source import Source, as_source
from jaxcredit.tables.reading.text import as_text, plain_name
from jaxcredit.tables.terms import BookOptions

_YEARS = Timeline(0, 1, 12, dated=False)

Cache = Callable[[object, Callable[[], Book]], Book]
"""Takes a key and a function that reads a book, and need not call it for a key that it has seen."""


class Models(NamedTuple):
    """A fit or a problem for each part, or None. Each hands over what is needed by its `loss_inputs()`."""

    defaults: Any = None
    lgd: Any = None  # or one number
    workouts: Any = None
    migration: Any = None

    @property
    def data(self) -> Data | None:
        """The default history and its macro series."""
        return None if self.defaults is None else self.defaults.loss_inputs().data

    @property
    def series(self) -> Macro | None:
        """The macro series that a scenario may set."""
        return series_of(self.data) if self.data else None

    @property
    def history(self) -> History | None:
        """The default history."""
        return self.data.history if self.data else None

    @property
    def timeline(self) -> Timeline:
        """The periods that the horizon follows. With no history they are years without dates."""
        return self.history.timeline if self.history else _YEARS

    @property
    def encoding(self) -> Encoding | None:
        """The covariates of a recovery model."""
        return None if self.lgd is None else self.lgd_inputs().encoding

    def lgd_inputs(self) -> Any:
        """The `LgdInputs` of a fit or a number; of a problem, the `LgdOutline`."""
        lgd = fixed_lgd(float(self.lgd)) if isinstance(self.lgd, Real) else self.lgd.loss_inputs()
        return adjusted_lgd(lgd, self.workouts and self.workouts.loss_inputs())


class BookSource(NamedTuple):
    """A loan book, with the options that say how to read it."""

    table: TableLike
    columns: Columns
    drop: Sequence[str]
    ratings: Mapping[str, str] | None
    default_ratings: Sequence[str] | None
    options: BookOptions
    asked: TermOptions = TermOptions()

    def without_table(self) -> "BookSource":
        """With what `for_proposals` needs, and no frame that a result would keep alive."""
        own = as_source(self.table)
        return self._replace(table=Source(None, units=own.units, date_order=own.date_order))

    def for_proposals(self, table: TableLike, columns: Columns, drop: Sequence[str]) -> "BookSource":
        """Other loans, read as the book is. Its headings and units hold for the columns that they have."""
        book, source, own = as_source(self.table), as_source(table), as_label_map("columns", columns)
        mapped = as_label_map("columns", self.columns)
        found = (
            headings(source, [*mapped.values(), *own.values(), "exposure"]) if mapped or book.units else set()
        )
        mapped = {ours: theirs for ours, theirs in mapped.items() if plain_name(theirs) in found} | own
        units = {
            name: unit
            for name, unit in book.units.items()
            if plain_name(as_label_map("columns", self.columns).get(name, name)) in found
        }
        source = replace(
            source, units=units | dict(source.units), date_order=source.date_order or book.date_order
        )
        return self._replace(
            table=source, columns=mapped, drop=drop, options=replace(self.options, group_by=())
        )


class ScenarioSource(NamedTuple):
    """A macro scenario, likewise."""

    table: TableLike
    columns: Columns = None
    drop: Sequence[str] = ()


@dataclass(frozen=True, eq=False)
class LossInputs:
    """All that a loss model is built from.

    Attributes:
        models: The fits, or the problems still to be fitted.
        dependence: How they are joined.
        options: What is to be simulated.
        book: The loans.
        scenario: Future values of macro series, if any.
        migration_scales: What matches the migration's classes to ratings.
        book_source: How the book was read. It no longer holds the table.
        shared: The covariates of LGD that come from macro series.
        proposals: A job's proposed loans, if it has any.
        sectors: Those in use, with their correlations. The book's and the proposals' are numbered alike.
    """

    models: Models
    dependence: Dependence
    options: SimulationOptions
    book: Book
    scenario: Scenario
    migration_scales: Sequence[RatingScale]
    book_source: BookSource
    shared: Sequence[SharedValue]
    proposals: Book | None = None
    sectors: SectorFactors | None = None

    def with_proposals(self, proposals: Book | None) -> "LossInputs":
        """With a job's proposals, if it has any, and with the sectors that they or the book use."""
        sectors = sector_factors(self.book, proposals)
        numbered = proposals and in_sectors(proposals, sectors)
        return replace(self, book=in_sectors(self.book, sectors), proposals=numbered, sectors=sectors)

    @property
    def span(self) -> Horizon:
        """The horizon, in its own unit and in the PD model's. Under valuation it is one step."""
        span = horizon_of(self.options.horizon, self.models.timeline)
        return span if self.book.state is None else span.as_one_step()

    @property
    def horizon(self) -> int:
        """How many of the PD model's periods begin within it."""
        return self.span.periods

    @property
    def periods(self) -> tuple[str, ...]:
        """Their labels. Without a history they have none."""
        if self.models.history is None:
            return ()
        timeline = self.models.timeline
        return tuple(timeline.label(timeline.size + step) for step in range(self.horizon))

    def collateral_prices(self, months: int) -> PriceIndex:
        """The index that the collateral follows over so many months. Without any it is 1."""
        collateral = self.book.asked.collateral
        return price_index(
            collateral.series if collateral else None, self.models.series, self.scenario, months
        )


def _uncached(_key: object, read: Callable[[], Book]) -> Book:
    return read()


def read_inputs(
    models: Models,
    dependence: Dependence,
    options: SimulationOptions,
    book: BookSource,
    scenario: ScenarioSource | None,
    migration_ratings: Mapping[str, str] | None = None,
    cache: Cache = _uncached,
) -> LossInputs:
    """Read the book and the scenario, and check that they and the models fit together.

    Args:
        models: The fits, or the problems still to be fitted.
        dependence: How they are joined.
        options: What is to be simulated.
        book: The loans.
        scenario: Future values of macro series, if any.
        migration_ratings: A map from the migration's classes to the history's ratings, if not yet applied.
        cache: Lets a job's variants share one book.

    Returns:
        The checked inputs. Put fits in place of any problems before preparing them.
    """
    history = models.history
    check_asked(book.asked, dependence, options, models.timeline, models.migration is not None)
    check_hazard_options(models.defaults, parameters=options.parameters)
    check_lgd_link(models, dependence, options, history)
    check_workouts(models.workouts and models.workouts.loss_inputs(), history)
    future = read_future(scenario, models, options, book.asked)
    shared = shared_covariates(models, scenario, options)
    loans = read_loans(book, history.categories if history else None, models, dependence, cache, shared)
    scales = migration_scales(models, history, book, migration_ratings)
    check_moving(dependence, models.migration, scales, None if book.asked.valuation else loans.classes)
    inputs = LossInputs(models, dependence, options, loans, future, scales, book.without_table(), shared)
    return inputs.with_proposals(None)


def check_asked(
    asked: TermOptions,
    dependence: Dependence,
    options: SimulationOptions,
    timeline: Timeline,
    has_migration: bool,
) -> None:
    """Refuse the options that cannot go together."""
    if asked.sectors:
        require_asset_correlation("A factor for each sector", dependence.asset_correlation)
    if not (asked.valuation or asked.short):
        return
    subject = "A valuation" if asked.valuation else "A book with short positions"
    require_asset_correlation(subject, dependence.asset_correlation)
    if asked.valuation and not has_migration:
        raise InputError(
            "A valuation needs a migration matrix, by which ratings move. Give [migration] in a job, or "
            "migration in Python."
        )
    if (months := horizon_of(options.horizon, timeline).months) > 12:
        raise InputError(
            f"{subject} is simulated over one period, of at most a year, but the horizon is {months} months. "
            "Shorten it."
        )
    if asked.valuation:
        horizon_of(options.horizon, timeline).as_one_step()
    if asked.schedule or asked.collateral:
        raise InputError(
            f"{subject} cannot go with {'a schedule' if asked.schedule else 'collateral'}: it takes each "
            "loan as a bond, with a fixed face and one LGD whenever it defaults. Leave out one of the two."
        )


def check_lgd_link(
    models: Models, dependence: Dependence, options: SimulationOptions, history: History | None
) -> None:
    """A link needs a recession regime; and to estimate its correlation, LGDs dated within the history."""
    lgd = models.lgd_inputs()
    if dependence.link != "independent" and not lgd.has_regimes:
        raise InputError(
            f"link {dependence.link!r} needs a downturn regime, but the recovery model is static. Fit the "
            "dynamic one, or use the link 'independent'."
        )
    if history and dependence.link == "cycle" and dependence.lgd_correlation is None:
        year = history.timeline.per_year
        horizon_starts(lgd.periods, lgd.undated, history, min(options.periods(history.timeline), year))


def read_loans(
    source: BookSource,
    categories: Mapping[str, Sequence[str]] | None,
    models: Models,
    dependence: Dependence,
    cache: Cache,
    shared: Sequence[SharedValue] = (),
) -> Book:
    """The book in the history's `categories`, with the columns that the LGD and workout models need."""
    source = source._replace(asked=source.asked._replace(own_correlations=dependence.by_loan))
    by = None if models.workouts is None else models.workouts.loss_inputs().by
    fitted = models.encoding
    encoding = fitted and fitted.sharing(shared)
    classes = None
    if models.migration is not None and (categories is None or source.asked.valuation):
        listed = source.default_ratings
        classes = matrix_classes(models.migration, listed and as_labels("default_ratings", listed))
    check_hazard_options(models.defaults, models.migration)
    hazard = hazard_columns(models.defaults)
    settings: dict[str, Any] = source._asdict() | {"classes": classes, "hazard": hazard}
    table = settings.pop("table")
    book = cache(
        (source, categories, by, fitted and id(fitted), shared, classes, hazard and id(models.defaults)),
        lambda: with_hazard_pds(
            read_book(table, categories, by=by, encoding=encoding, **settings), models.defaults
        ),
    )
    if dependence.asset_correlation is not None:
        rating_correlations(book, dependence.asset_correlation)
    if models.history and models.history.is_stock:
        _require_own_pds(book)
    return book


def _require_own_pds(book: Book) -> None:
    lacking = ~book.in_default if book.pd is None else ~book.in_default & np.isnan(book.pd)
    if count := int(lacking.sum()):
        first = as_text(book.ids.slice(int(lacking.argmax()), 1))[0].as_py()
        raise InputError(
            f"The history is of delinquency, which is a stock and no PD, so each loan needs a PD of its own. "
            f"{count:,} have none, such as {first!r}. Give the book a column 'pd', or a master scale in pds. "
            "If the history's rates are default rates after all, give delinquency = false."
        )


def read_proposals(
    source: BookSource,
    models: Models,
    dependence: Dependence,
    shared: Sequence[SharedValue],
    cache: Cache = _uncached,
) -> Book:
    """Proposed loans, which are checked as a book is, and must be performing."""
    categories = models.history.categories if models.history else None
    proposals = read_loans(source, categories, models._replace(workouts=None), dependence, cache, shared)
    kept = tuple(warning for warning in proposals.warnings if warning.code != "no_short_positions")
    proposals = replace(proposals, warnings=kept)
    if len(rows := np.flatnonzero(proposals.in_default)):
        ids = [repr(each) for each in as_text(proposals.ids).take(rows).to_pylist()]
        raise InputError(
            f"A proposed loan cannot be in default already, but the proposals have {listing(ids)} so. Give a "
            "performing rating or a PD below 1, or leave it out."
        )
    return proposals


def read_future(
    source: ScenarioSource | None, models: Models, options: SimulationOptions | None, asked: TermOptions
) -> Scenario:
    """The macro scenario, checked against the periods that will be simulated, if `options` say which."""
    price, future = asked.collateral.series if asked.collateral else None, NO_SCENARIO
    if source is not None and (data := models.data) is not None:
        followed = [*macro_covariates(models.encoding, models.series), *filter(None, [price])]
        horizon = options.periods(data.history.timeline) if options else None
        future = scenario_for(data, *source, horizon, followed)
    price_index(price, models.series, future, 1)  # A series that cannot serve is refused before any fit.
    return future


def shared_covariates(
    models: Models, scenario: ScenarioSource | None, options: SimulationOptions
) -> tuple[SharedValue, ...]:
    """The values of the recovery model's covariates that are macro series."""
    horizon = options.periods(models.timeline)
    return macro_values(models.encoding, models.series, scenario, horizon, options.start == "stationary")


def migration_scales(
    models: Models, history: History | None, book: BookSource, own_ratings: Mapping[str, str] | None
) -> list[RatingScale]:
    """The migration's own map of ratings, then the book's, which serves only for classes still unmatched."""
    if models.migration is None or history is None or book.asked.valuation:
        return []
    listed = None if book.default_ratings is None else as_labels("default_ratings", book.default_ratings)
    maps = (as_label_map("ratings", each) for each in (own_ratings, book.ratings))
    scales = [RatingScale(history.categories["rating"], mapped, listed) for mapped in maps]
    migration = models.migration.loss_inputs()
    match_classes(migration.classes, migration.absorbing, scales)
    return scales
