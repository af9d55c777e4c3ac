"""`provision`, from Python: of a job file, or of a table and fitted models."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from jaxcredit.arguments import plain_numbers
from jaxcredit.errors import InputError, did_you_mean, listing
from jaxcredit.job.fitting import fits_of
from jaxcredit.job.job_files import file_names, provision_writers
from jaxcredit.job.outputs import write_outputs
from jaxcredit.job.provenance import command_provenance
from jaxcredit.job.provisions import provision_job
from jaxcredit.job.record import Record, recording
from jaxcredit.job.sections import ReportSection
from jaxcredit.job.spec import report_options, within
from jaxcredit.models.cure.fit import CureFit
from jaxcredit.models.frailty.fit import FrailtyFit
from jaxcredit.models.hazard.fit import HazardFit
from jaxcredit.models.migration.fit import MigrationFit
from jaxcredit.portfolio.inputs import BookSource, Cache, LossInputs, Models, ScenarioSource, read_inputs
from jaxcredit.portfolio.loss import LgdSource, check_arguments
from jaxcredit.portfolio.options import AssetCorrelation, Dependence, SimulationOptions, check_without_history
from jaxcredit.portfolio.provisions.calculation import calculate
from jaxcredit.portfolio.provisions.inputs import ProvisionInputs, over_lives
from jaxcredit.portfolio.provisions.result import ProvisionResult
from jaxcredit.tables.book import Book
from jaxcredit.tables.book_terms import Collateral, Schedule, TermOptions
from jaxcredit.tables.provision_rules import Overlay, ProvisionRules, as_overlays
from jaxcredit.tables.reading.reader import TableLike
from jaxcredit.tables.reading.source import READING_OPTIONS, as_source, with_options
from jaxcredit.tables.terms import BookOptions

_BOOK_OPTIONS = tuple(field.name for field in fields(BookOptions))
_BOOK_KEYS = ("columns", "drop", "ratings", "default_ratings", *_BOOK_OPTIONS, *READING_OPTIONS)


@plain_numbers
def provision(
    source: str | os.PathLike | TableLike,
    pd_fit: FrailtyFit | HazardFit | None = None,
    lgd: LgdSource | None = None,
    *,
    standard: str | None = None,
    weights: Mapping[str, float] | None = None,
    pd_multiple: float | None = None,
    low_risk_pd: float | None = None,
    pd_test: str | None = None,
    stage_2_days: int | None = None,
    stage_3_days: int | None = None,
    discount: bool | None = None,
    overlays: Sequence[Overlay | Mapping[str, Any]] | None = None,
    scenario: TableLike = None,
    variants: Mapping[str, Mapping[str, Any]] | None = None,
    schedule: Schedule | None = None,
    collateral: Collateral | None = None,
    cure: CureFit | None = None,
    migration: MigrationFit | None = None,
    migration_correlation: float | str | None = None,
    link: str | None = None,
    correlation: float | None = None,
    asset_correlation: AssetCorrelation = None,
    start: str | None = None,
    seed: int | None = None,
    out: str | os.PathLike | None = None,
    title: str | None = None,
    currency: str | None = None,
    devices: int | None = None,
    progress: bool = False,
    **book: Any,
) -> ProvisionResult:
    """Work out a book's provision under IFRS 9 or CECL: each loan's stage and its expected credit loss.

    No default is simulated. Give a job file, or a loan book with the models that it needs. With a job file,
    the arguments from `standard` to `overlays` replace the keys of its `[provision]`, and the models, the
    scenarios and the schedule come from the file.

    Args:
        source: The path of a job file, which ends in .toml. Or a book as `simulate_loss` takes it, in which
            each loan has a `maturity` or a `life`. It may also have `repayment`, `interest_rate`,
            `prepayment`, `effective_rate`, `origination_pd` or `origination_rating`, `days_past_due`,
            `stage` and `cancellable`.
        pd_fit: The fitted credit cycle or hazard model. Without one, the PDs are the book's own, those of
            `pds` or `cumulative_pds`, or the powers of `migration`.
        lgd: A fitted LGD model, an `LgdDistribution`, or one LGD for every loan without its own. None if
            every loan has its own, or collateral.
        standard: "ifrs9", the default; or "cecl", under which every performing loan takes its lifetime loss.
        weights: The weights of variants, such as `{ adverse = 0.3 }`. The job as written has the rest.
        pd_multiple: A loan is in stage 2 if its PD is over this multiple of its PD at origination; by
            default, 3.
        low_risk_pd: Unless it is no more than this PD; by default, 0.003.
        pd_test: The PD that is tested. "12_month", the default, is the next year's. "lifetime" is the yearly
            PD that gives the same chance of default over the loan's remaining life.
        stage_2_days: A loan that is more days past due than this is in stage 2; by default, 30.
        stage_3_days: Likewise for stage 3; by default, 90.
        discount: Whether losses are discounted at each loan's effective rate, as they are by default.
        overlays: Named adjustments. Each has a `name`, optionally `where`, and one of `multiply`, `add` and
            `stage`: see `Overlay`.
        scenario: A table of future values of some macro series, for the base scenario.
        variants: The other scenarios by name, each with the arguments that it changes, such as
            `{"adverse": {"scenario": table}}`. Those may be `source`, the models, and the book's options.
        schedule: A `Schedule`, for loans without their own `repayment` or `prepayment`.
        collateral: A `Collateral`, to take the LGD of secured loans from the book's `collateral_value`.
        cure: Fitted workouts, which value the loans in stage 3, cures included.
        migration: A fitted matrix, by which survivors change rating.
        migration_correlation: That of its moves, such as 0.1, for a matrix that moves with the cycle; or
            "estimate", for that of a fit with `waves`.
        link: How LGD moves with defaults: "independent", the default; "downturn" or "cycle".
        correlation: For the link "cycle", that of the LGD regime with the systematic factor.
        asset_correlation: A number, a dict by rating, or "basel", to take the place of the fitted loadings.
        start: "today", the default, for the factors' present state; or "stationary" for the whole cycle.
        seed: That of the paths over which a fitted cycle's PDs are averaged.
        out: A folder for the report, the results and provisions.parquet. By default nothing is written.
        title: The report's title.
        currency: What the book's amounts are in, such as "EUR". It converts nothing.
        devices: How many of JAX's devices any fit may use; by default, all.
        progress: Whether to show progress bars.
        **book: The keys of a job's `[book]`, as `simulate_loss` takes them: `columns`, `ccf`, `group_by`,
            `pds`, `cumulative_pds`, `reporting_date`, `where` and the rest.

    Returns:
        The provision in total, by stage, by group, by scenario and by loan.

    Raises:
        InputError: If a table or an option cannot be used. The message names the cause and the remedy.
    """
    rules = _given(
        standard=standard,
        weights=weights,
        pd_multiple=pd_multiple,
        low_risk_pd=low_risk_pd,
        pd_test=pd_test,
        stage_2_days=stage_2_days,
        stage_3_days=stage_3_days,
        discount=discount,
        overlays=None if overlays is None else [vars(each) for each in as_overlays(overlays)],
    )
    models = {
        "pd_fit": pd_fit,
        "lgd": lgd,
        "scenario": scenario,
        "schedule": schedule,
        "collateral": collateral,
        "cure": cure,
        "migration": migration,
        "migration_correlation": migration_correlation,
        "link": link,
        "correlation": correlation,
        "asset_correlation": asset_correlation,
        "start": start,
    }
    _refuse_unknown("provision has no argument", book, _BOOK_KEYS)
    folder, report = None if out is None else Path(out), {"title": title, "currency": currency}
    with recording("provision", devices, progress) as record:
        if not (isinstance(source, str | os.PathLike) and Path(source).suffix.lower() == ".toml"):
            arguments = models | book | {"source": source, "seed": seed}
            return _of_tables(arguments, variants or {}, ProvisionRules(**rules), folder, report, record)
        if idle := list(_given(**models, variants=variants)):
            raise InputError(f"{listing(idle)} has no effect beside a job file. Give it in the file.")
        return provision_job(Path(source), folder, record, seed=seed, book=book, rules=rules, report=report)


def _of_tables(
    arguments: dict[str, Any],
    variants: Mapping[str, Mapping[str, Any]],
    rules: ProvisionRules,
    out: Path | None,
    report: Mapping[str, str | None],
    record: Record,
) -> ProvisionResult:
    heading, weights = report_options(ReportSection(), **report), rules.scenario_weights(variants)
    books = _Books()
    scenarios = {next(iter(weights)): _read(arguments, rules, books)}
    for name, changes in variants.items():
        with within(f"Variant {name!r}"):
            if not isinstance(changes, Mapping):
                raise InputError('give the arguments that it changes, such as {"scenario": table}.')
            _refuse_unknown("it cannot change", changes, [*arguments, *_BOOK_KEYS])
            scenarios[name] = _read(arguments | dict(changes), rules, books)
    inputs, source = ProvisionInputs(scenarios, weights), as_source(arguments["source"])
    record.claim(out, file_names(()), [source.path] if source.path else [])
    with record.step("Provisioning", len(inputs.book.exposure)) as advance:
        result = calculate(inputs, advance)
    result = replace(result, fits=fits_of(inputs.base), title=heading.title, currency=heading.currency)
    provenance = command_provenance(record, vars(rules), [source] if source.path else [])
    write_outputs(result, provision_writers(result), record, vars(rules), provenance)
    return result


class _Books:
    """Lets scenarios share a book, if they give the very same objects for it."""

    def __init__(self) -> None:
        self._known: dict[tuple, Book] = {}

    def cache(self, given: Mapping[str, Any]) -> Cache:
        own = [id(given.get(name)) for name in ("source", "schedule", "collateral", *_BOOK_KEYS)]

        def once(key: Any, read: Callable[[], Book]) -> Book:
            source, *of_models = key
            whole = (*own, source.asked.own_lgds, repr(of_models))
            if whole not in self._known:
                self._known[whole] = read()
            return self._known[whole]

        return once


def _read(given: Mapping[str, Any], rules: ProvisionRules, books: _Books) -> LossInputs:
    """What a job's sections make of their keys."""
    pd_fit, lgd, scenario, asset_correlation = map(
        given.get, ("pd_fit", "lgd", "scenario", "asset_correlation")
    )
    if pd_fit is None and asset_correlation is None:
        asset_correlation = 0.0
    models = Models(pd_fit, 1.0 if lgd is None else lgd, given["cure"], given["migration"])
    dependence = Dependence(
        asset_correlation,
        given["link"] or "independent",
        given["correlation"],
        migration_correlation=given["migration_correlation"],
    )
    check_arguments(models, dependence)
    options = SimulationOptions(**_given(seed=given["seed"], start=given["start"]))
    if pd_fit is None:
        check_without_history({"scenario": scenario}, options, dependence, has_lgd_fit=False)
    if scenario is not None:
        options.check_scenario()
    asked = TermOptions(given["schedule"] or Schedule(), given["collateral"], rules, own_lgds=lgd is None)
    asked.check()
    book = BookSource(
        with_options(given["source"], {name: given[name] for name in READING_OPTIONS if name in given}),
        given.get("columns"),
        given.get("drop", ()),
        given.get("ratings"),
        given.get("default_ratings"),
        BookOptions(**{name: given[name] for name in _BOOK_OPTIONS if name in given}),
        asked,
    )
    future = None if scenario is None else ScenarioSource(scenario)
    return over_lives(
        read_inputs(models, dependence, options, book, future, cache=books.cache(given)), future
    )


def _given(**arguments: Any) -> dict[str, Any]:
    return {name: value for name, value in arguments.items() if value is not None}


def _refuse_unknown(lead: str, given: Mapping[str, Any], known: Sequence[str]) -> None:
    for name in (name for name in given if name not in known):
        raise InputError(f"{lead} {name!r}.{did_you_mean(name, known)}")
