"""A simulated loss distribution."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from jaxcredit.errors import InputError
from jaxcredit.models.frailty.json_keys import term_structure_figures
from jaxcredit.models.results import Estimate, Result, Status, estimates_table
from jaxcredit.portfolio.distribution import Measure, StratifiedDistribution, level_key
from jaxcredit.portfolio.inputs import read_proposals
from jaxcredit.portfolio.measures.basel import Irb
from jaxcredit.portfolio.measures.concentration import Concentration
from jaxcredit.portfolio.measures.defaulted import DefaultedBook
from jaxcredit.portfolio.measures.periods import group_tables, period_figures
from jaxcredit.portfolio.measures.tables import LoanTable
from jaxcredit.portfolio.measures.tail_scenario import TailScenario
from jaxcredit.portfolio.measures.what_if import price_each
from jaxcredit.portfolio.options import AssetCorrelation
from jaxcredit.portfolio.sectors import in_sectors
from jaxcredit.portfolio.simulated import SimulatedModel
from jaxcredit.portfolio.simulation.pooling import Pooling
from jaxcredit.tables.reading.audit import LOG
from jaxcredit.tables.reading.reader import Columns, TableLike
from jaxcredit.tables.reading.source import with_options
from jaxcredit.tables.reconciliation import Reconciliation
from jaxcredit.warning import CodedWarning

_PLAIN_KEYS = (
    "scenarios",
    "method",
    "importance_sampling",
    "precision",
    "horizon",
    "period_length",
    "periods",
    "seed",
    "parameters",
    "start",
    "has_scenario",
    "link",
    "asset_correlation",
    "degrees_of_freedom",
    "value_unchanged",
    "downturn_probability",
    "loans",
    "obligors",
    "own_pds",
    "maturing",
    "exposure",
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LossResult(Result, StratifiedDistribution):
    """The loss of a book's performing loans. Each measure is an `Estimate`, with its Monte Carlo error.

    Amounts are in the book's currency.

    Attributes:
        losses: [scenario] Each scenario's loss.
        conditional_means: [scenario] Its mean given the scenario's factors.
        weights: [scenario] With importance sampling, each scenario's likelihood ratio; otherwise None. The
            `losses` are then mostly bad years, and mean nothing without them.
        status: "not_converged" if a fit behind these losses failed, and otherwise "converged".
        warnings: Sentences, each with a `code`. Those that can change the headline figures come first.
        model: The prepared model. Its `expected_loss` and `expected_shortfall` are differentiable functions
            of its `parameters`.
        pooling: How many `obligors` were drawn as one pool, their `share` of what the book can lose, and by
            level the `bounds` on what that does to `var` and `es`. It is None if every default was drawn.
        sensitivities: Derivatives of ES at the highest level, each an `Estimate`: by a common multiple of
            every `pd`, and of every `loading`; by the `asset_correlation`, `lgd_correlation` and
            `migration_correlation`; and by a
            standard deviation of each series of a macro scenario, as `scenario_<series>`.
        tail_scenario: The mean of the economy over the outcomes that make up that ES.
        levels: The confidence levels reported, in rising order.
        horizon: The number of periods simulated, in the horizon's own unit.
        period_length: The length of one: "year", "half-year", "quarter" or "month".
        periods: Their labels, such as ("2026", "2027"). Without a default history there are none, and the
            horizon starts at the date of the book.
        by_period: A row for each of them: the `exposure` at its start, before any default; the `default_rate`
            of the exposure that survives to it; its `expected_loss`; and up to its end, the
            `cumulative_expected_loss` and such columns as `cumulative_var_0.99` and `cumulative_es_0.99`.
            Each loss has its error as `_se`.
        precision: The relative error of ES that was asked for, if any.
        seed: The seed of the simulation.
        link: How LGD moves with defaults.
        correlation: That of the link "cycle". It has a standard error if it was estimated.
        asset_correlation: As given, if defaults follow Vasicek's model.
        downturn_probability: The chance that a scenario's LGDs are a downturn's, before any macro scenario;
            None unless the LGD model has a cycle.
        parameters: "fitted" or "uncertain".
        start: "today" or "stationary".
        has_scenario: Whether the losses are conditional on a macro scenario.
        loans: The number of performing loans.
        obligors: The number of their obligors.
        own_pds: How many of the loans take a PD from the book.
        maturing: How many mature within the horizon.
        exposure: Their exposure at default.
        defaulted_book: The `loans`, `exposure` and `expected_loss` of those already in default, and with
            workouts their `expected_release`.
        by_rating: The contributions summed by rating.
        by_industry: The same by industry; None if the book has none.
        by_group: The same for each column of `group_by`.
        by_sector: The same by the obligors' sectors; None without sectors. With weights, a loan counts in the
            sector of its largest.
        sector_correlations: Each sector's correlation with the systematic factor, which is their sum.
        degrees_of_freedom: Those of a t copula; None for the Gaussian copula.
        by_cause: Under valuation, the `expected_loss` and the contribution to `es` of each cause: "default"
            and "migration". Otherwise None.
        value_unchanged: Under valuation, the book's value at the horizon if no rating changes.
        irb: Basel's capital for the same book.
        concentration: The part of the tail that is due to large names, and to large sectors.
        term_structure: The cumulative PD of each of the history's ratings by period, under the same
            conditions as the losses. It is empty under Vasicek's model.
        migration_matrix: How survivors change rating in a period, if they do.
    """

    status: Status
    warnings: tuple[CodedWarning, ...]
    model: SimulatedModel
    pooling: Pooling | None
    sensitivities: dict[str, Estimate]
    tail_scenario: TailScenario
    levels: tuple[float, ...]
    horizon: int
    period_length: str
    periods: tuple[str, ...]
    by_period: pd.DataFrame
    precision: float | None
    seed: int
    link: str
    correlation: Estimate | None
    asset_correlation: AssetCorrelation
    downturn_probability: float | None
    parameters: str
    start: str
    has_scenario: bool
    loans: int
    obligors: int
    own_pds: int
    maturing: int
    exposure: float
    defaulted_book: DefaultedBook
    _by_loan: LoanTable
    by_rating: pd.DataFrame
    by_industry: pd.DataFrame | None
    by_group: dict[str, pd.DataFrame]
    by_sector: pd.DataFrame | None
    sector_correlations: pd.Series | None
    degrees_of_freedom: float | None
    by_cause: pd.DataFrame | None
    value_unchanged: float | None
    irb: Irb
    concentration: Concentration
    term_structure: pd.DataFrame
    migration_matrix: pd.DataFrame | None

    def __post_init__(self) -> None:
        Result.__post_init__(self)
        StratifiedDistribution.__post_init__(self)

    @property
    def importance_sampling(self) -> bool:
        """Whether the scenarios have `weights`."""
        return self.weights is not None

    @cached_property
    def contributions(self) -> pd.DataFrame:
        """A row for each row of the book, with its index if it was a pandas frame.

        The columns are `id`; `expected_loss`; `es`, `var` and `capital` at the highest level; the errors
        `expected_loss_se`, `es_se` and `var_se`, of which the last serves for capital too; `es_per_pd`, the
        derivative of ES by the loan's PD; `exposure`; the matched `rating`; `in_default`; and
        `defaulted_loss`, the expected loss of a loan in default.
        """
        return self._by_loan.take(slice(None))

    @cached_property
    def by_period_and_group(self) -> dict[str, pd.DataFrame]:
        """The `exposure`, `default_rate` and `expected_loss` of `by_period`, by label and period.

        It has a table for "rating", for "industry" if the book has one, and for each column of `group_by`.
        """
        return group_tables(self.model)

    @property
    def method(self) -> str:
        """How the defaults were drawn: "pooled" if the small obligors were one draw, and else "exact"."""
        return "exact" if self.pooling is None else "pooled"

    @property
    def dates(self) -> str:
        """The horizon in words, with the periods simulated: "2 years (2026 to 2027)"."""
        length = f"{self.horizon} {self.period_length}{'s' if self.horizon > 1 else ''}"
        if not self.periods:
            return f"{length} from the date of the book"
        first, last = self.periods[0].split("..")[0], self.periods[-1].split("..")[-1]
        return f"{length} ({first})" if first == last else f"{length} ({first} to {last})"

    @property
    def reconciliation(self) -> Reconciliation:
        """The rows and exposure of the book's file: `read`, `left_out`, `unmatched` and `used`."""
        return self.model.inputs.book.reconciliation

    @property
    def migration_correlation(self) -> float | None:
        """That by which the migration matrix moved with the cycle; None if it did not."""
        correlation = self.model.parameters.migration_correlation
        return None if correlation is None else float(correlation)

    def summary(self) -> pd.DataFrame:
        """The main figures.

        Returns:
            The `value` and `se` of the expected loss, and of VaR, ES and capital at each level.
        """
        figures = {"Expected loss": self.expected}
        for level in self.levels:
            for key, name in (("var", "VaR"), ("es", "ES"), ("capital", "Capital")):
                figures[f"{name} {percent(level)}"] = self._measures[key][level_key(level)]
        return estimates_table(figures)

    def what_if(
        self, loans: TableLike, *, columns: Columns = None, drop: Sequence[str] = (), **reading: Any
    ) -> pd.DataFrame:
        """What each proposed loan would add to the book, alone, at the highest level, with no new simulation.

        Args:
            loans: A table with the book's columns, which is read with the book's settings. A loan whose
                `obligor` is in the book defaults with that obligor's loans, at the highest PD among them.
            columns: A map from our column names to yours, where they differ from the book's.
            drop: Columns to ignore.
            **reading: Options of `Source` for the table, such as `where` and `units`.

        Returns:
            A row for each loan, with its `id` and `exposure`; the changes in `expected_loss`, `var`, `es` and
            `capital`, each with its Monte Carlo error as `_se`; and `reliable`, which is false where the
            error of ES or of capital is over a fifth of it. Any warnings are in its `attrs["warnings"]`.

        Raises:
            InputError: If the table would be refused as a book, a loan is in default, or its obligor is an
                id that the book repeats.
        """
        inputs = self.model.inputs
        try:
            source = inputs.book_source.for_proposals(with_options(loans, reading), columns, drop)
            proposals = read_proposals(source, inputs.models, inputs.dependence, inputs.shared)
            proposals = in_sectors(proposals, inputs.sectors)
        except InputError as error:
            raise InputError(f"The proposals, which are read as a book: {error}") from None
        table = price_each(self.model, proposals)
        for warning in table.attrs["warnings"]:
            if warning.headline:
                LOG.warning("The proposals: %s", warning)
        return table

    def _change_from(self, other: "LossResult") -> dict[str, Any]:
        """Each measure less another result's, as the JSON has them. Shared random numbers make it sharp."""

        def less(own: Measure, theirs: Measure) -> Estimate:
            return own.less(theirs).estimate

        tails = {level_key(at): (self._tail(at), other._tail(at)) for at in self.levels}
        change: dict[str, Any] = {"expected": less(self._mean, other._mean), "sd": less(self._sd, other._sd)}
        for name in self._measures:
            change[name] = {key: less(own[name], theirs[name]) for key, (own, theirs) in tails.items()}
        return change

    def _dates(self) -> str:
        return f"The loss is over {self.dates}."

    @cached_property
    def _measures(self) -> dict[str, dict[str, Estimate]]:
        measures = {"var": self.var, "es": self.es, "capital": self.capital}
        return {key: {level_key(at): measure(at) for at in self.levels} for key, measure in measures.items()}

    def _figures(self) -> dict[str, Any]:
        loss: dict[str, Any] = {"expected": self.expected} | self._measures
        loss |= {name: getattr(self, name) for name in _PLAIN_KEYS}
        loss |= {
            "sd": self.sd.value,
            "sd_se": self.sd.se,
            "pooling": self.pooling and self.pooling.figures(),
            "sensitivities": self.sensitivities,
            "tail_scenario": self.tail_scenario.figures(),
            "correlation": None if self.correlation is None else self.correlation.value,
            "correlation_se": None if self.correlation is None else self.correlation.se,
            "by_period": period_figures(self.by_period, self.levels),
            "by_rating": _sums(self.by_rating),
            "by_industry": _sums(self.by_industry),
            "by_group": {name: _sums(table) for name, table in self.by_group.items()},
            "by_sector": _sums(self.by_sector),
            "sector_correlations": None
            if self.sector_correlations is None
            else self.sector_correlations.to_dict(),
            "by_cause": _sums(self.by_cause),
            "irb": self.irb.figures(),
            "concentration": vars(self.concentration),
            "term_structure": term_structure_figures(self.term_structure),
            "migration": None,
            "migration_correlation": self.migration_correlation,
        }
        if (moves := self.migration_matrix) is not None:
            loss["migration"] = {"ratings": list(moves.index), "matrix": moves.to_numpy()}
        return {
            "loss": loss,
            "defaulted_book": self.defaulted_book.figures(),
            "reconciliation": self.reconciliation.figures(),
        }


def percent(level: float) -> str:
    """A level for people: "99.9%"."""
    return f"{100 * level:.10g}%"


def _sums(table: pd.DataFrame | None) -> dict[str, Any] | None:
    if table is None:
        return None
    plain = [name for name in ("loans", "exposure") if name in table]
    measures = [name for name in ("expected_loss", "es", "var", "capital") if name in table]
    return {
        label: {name: row[name] for name in plain}
        | {name: Estimate(row[name], row[f"{name}_se"]) for name in measures}
        for label, row in table.to_dict("index").items()
    }
