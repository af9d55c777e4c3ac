"""A simulation from start to end, on inputs that have been checked and fitted."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxcredit.inference.precision import double_precision
from jaxcredit.models.results import status_of
from jaxcredit.portfolio.inputs import LossInputs
from jaxcredit.portfolio.measures import contributions, tables
from jaxcredit.portfolio.measures.basel import irb_figures
from jaxcredit.portfolio.measures.concentration import name_concentration
from jaxcredit.portfolio.measures.defaulted import value_defaulted
from jaxcredit.portfolio.prepare import PreparedModel, model_warnings, prepare_model
from jaxcredit.portfolio.result import LossResult
from jaxcredit.portfolio.simulation.engine import build_engine
from jaxcredit.portfolio.simulation.packing import pack_book
from jaxcredit.portfolio.simulation.proposal import find_proposal
from jaxcredit.portfolio.simulation.sampling import Resources, run_scenarios
from jaxcredit.tables.reading.labels import Labels
from jaxcredit.warning import CodedWarning


@double_precision
def simulate(inputs: LossInputs, resources: Resources) -> LossResult:
    """Prepare the loss model, simulate it, and take every measure."""
    pa.default_memory_pool().release_unused()  # Reading a large book leaves Arrow with twice its size.
    prepared = prepare_model(inputs)
    options, book, exposures = inputs.options, inputs.book, prepared.exposures
    models, dependence = inputs.models, inputs.dependence
    irb = irb_figures(prepared)

    packed = pack_book(prepared)
    engine = build_engine(resources.mesh, resources.processes, packed, prepared.calibrated, options.seed)
    if options.importance_sampling:
        engine = replace(engine, proposal=find_proposal(prepared, packed, options.levels[-1], engine.block))
    sample = run_scenarios(engine, prepared, packed, resources)

    expected = contributions.expected_loss(prepared, sample)
    loan_expected = expected.by_loan()
    shortfall = contributions.expected_shortfall(prepared, packed, engine, sample, loan_expected.value)
    del packed, engine  # In a large book, the tables below need their memory.
    loan_shortfall = shortfall.by_loan()
    defaulted = value_defaulted(prepared)

    def summed(name: str, labels: Labels | None) -> pd.DataFrame | None:
        return labels and tables.by_label(name, labels, exposures, expected, shortfall)

    failures = _failed_fits(inputs)
    result = LossResult(
        losses=sample.distribution.losses,
        conditional_means=sample.distribution.conditional_means,
        weights=sample.distribution.weights,
        status=status_of(not failures),
        warnings=(
            *failures,
            *_posterior_warnings(inputs),
            *model_warnings(prepared),
            *defaulted.warnings,
            *sample.warnings,
        ),
        model=prepared,
        levels=tuple(options.levels),
        horizon=inputs.horizon,
        period_length=models.timeline.unit,
        periods=_periods(inputs),
        precision=options.precision,
        seed=int(options.seed),
        link=dependence.link,
        correlation=prepared.lgd_correlation,
        asset_correlation=dependence.asset_correlation,
        downturn_probability=_downturn_probability(prepared),
        parameters=options.parameters,
        start=options.start,
        has_scenario=inputs.scenario.values is not None,
        loans=len(exposures),
        obligors=exposures.obligors,
        own_pds=int(prepared.family.inputs.by_obligor.own.sum()),
        maturing=int(np.sum(exposures.periods < inputs.horizon)),
        exposure=float(exposures.amount.sum()),
        defaulted_book=defaulted.totals,
        contributions=tables.by_loan(book, exposures, loan_expected, loan_shortfall, defaulted.by_loan),
        by_rating=summed("rating", book.categories["rating"]),
        by_industry=summed("industry", book.categories.get("industry")),
        by_group={name: summed(name, labels) for name, labels in book.groups.items()},
        irb=irb,
        concentration=name_concentration(
            sample.distribution, options.levels[-1], exposures, loan_shortfall.value
        ),
        term_structure=prepared.family.term_structure(prepared.parameters, prepared.calibrated.factors.cycle),
        migration_matrix=_migration_table(prepared),
    )
    prepared.release_memory()
    return result


def _failed_fits(inputs: LossInputs) -> list[CodedWarning]:
    fits = (inputs.models.defaults, inputs.models.lgd, inputs.models.migration)
    names = [type(fit).__name__ for fit in fits if getattr(fit, "status", None) == "not_converged"]
    texts = (f"These losses rest on a fit that did not converge ({name})." for name in names)
    return [CodedWarning("rests_on_failed_fit", text, headline=True) for text in texts]


def _posterior_warnings(inputs: LossInputs) -> tuple[CodedWarning, ...]:
    return inputs.models.defaults.posterior.warnings if inputs.options.parameters == "uncertain" else ()


def _periods(inputs: LossInputs) -> tuple[str, ...]:
    """The labels of the periods simulated. Without a history they have none."""
    if inputs.models.history is None:
        return ()
    timeline = inputs.models.timeline
    return tuple(timeline.label(timeline.size + step) for step in range(inputs.horizon))


def _downturn_probability(prepared: PreparedModel) -> float | None:
    if not prepared.whole_scenarios:
        return None
    return 1.0 if prepared.inputs.dependence.link == "downturn" else prepared.recession_share


def _migration_table(prepared: PreparedModel) -> pd.DataFrame | None:
    matrix, history = prepared.family.inputs.migration, prepared.inputs.models.history
    if matrix is None or history is None:
        return None
    ratings = list(history.categories["rating"])
    return pd.DataFrame(matrix, ratings, ratings)
