"""A simulation from start to end, on inputs that have been checked and fitted."""

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxcredit.inference.devices import one_blas_thread
from jaxcredit.inference.precision import double_precision
from jaxcredit.models.results import status_of
from jaxcredit.portfolio.inputs import LossInputs
from jaxcredit.portfolio.measures import tables
from jaxcredit.portfolio.measures.basel import irb_figures
from jaxcredit.portfolio.measures.concentration import name_concentration, with_sectors
from jaxcredit.portfolio.measures.contributions import attribute, named_loans
from jaxcredit.portfolio.measures.defaulted import value_defaulted
from jaxcredit.portfolio.measures.periods import cause_table, period_table
from jaxcredit.portfolio.measures.tail import sum_tail
from jaxcredit.portfolio.prepare import PreparedModel, model_warnings, prepare_model
from jaxcredit.portfolio.profiles import Revaluations
from jaxcredit.portfolio.result import LossResult
from jaxcredit.portfolio.simulated import keep_sample
from jaxcredit.portfolio.simulation.sampling import Resources, run_simulation
from jaxcredit.portfolio.simulation.split import split_book
from jaxcredit.tables.reading.labels import Labels
from jaxcredit.warning import CodedWarning


@double_precision
def simulate(inputs: LossInputs, resources: Resources) -> LossResult:
    """Prepare the loss model, simulate it, and take every measure."""
    with one_blas_thread():
        return _simulate(inputs, resources)


def _simulate(inputs: LossInputs, resources: Resources) -> LossResult:
    pa.default_memory_pool().release_unused()  # Reading a large book leaves Arrow with twice its size.
    prepared = prepare_model(inputs)
    options, book, exposures = inputs.options, inputs.book, prepared.exposures
    models, dependence = inputs.models, inputs.dependence
    irb = irb_figures(prepared)
    term_structure = prepared.family.term_structure(prepared.parameters, prepared.calibrated.factors.cycle)
    own_pds = int(np.count_nonzero(prepared.family.inputs.by_obligor.given))
    prepared.family.inputs.release_memory()
    pa.default_memory_pool().release_unused()

    split = split_book(prepared)
    run = run_simulation(split, resources)
    sample, pooling, sums = run.sample, run.pooling, sum_tail(split, run)
    model, named, unit = keep_sample(split, run), named_loans(split), split.rows.unit
    del split, run  # In a large book, the tables below need their memory.
    found = attribute(model, named, sums, unit, sample.distribution)
    defaulted, by_period = value_defaulted(model), period_table(model, sample)

    def summed(name: str, labels: Labels | None) -> pd.DataFrame | None:
        return labels and tables.by_label(
            name, labels._replace(codes=labels.codes[exposures.rows]), exposures, found
        )

    sector, loadings = prepared.family.sector, prepared.family.inputs.sectors
    concentration = name_concentration(sample, options.levels[-1], exposures, found.es.value)
    failures = _failed_fits(inputs)
    result = LossResult(
        losses=sample.distribution.losses,
        conditional_means=sample.distribution.conditional_means,
        weights=sample.distribution.weights,
        _mean=prepared.mean,
        status=status_of(not failures),
        warnings=(
            *failures,
            *_posterior_warnings(inputs),
            *model_warnings(prepared),
            *defaulted.warnings,
            *sample.warnings,
            *found.warnings,
        ),
        model=model,
        pooling=pooling,
        sensitivities=sums.sensitivities,
        tail_scenario=sums.scenario,
        levels=tuple(options.levels),
        horizon=inputs.span.steps,
        period_length=inputs.span.unit,
        periods=tuple(by_period.index) if models.history else (),
        by_period=by_period,
        by_cause=cause_table(
            model, sample.distribution._tail(options.levels[-1])["es"], found.es_of_migration
        ),
        value_unchanged=model.profiles.value if isinstance(model.profiles, Revaluations) else None,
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
        own_pds=own_pds,
        maturing=int(np.sum(exposures.slots < inputs.span.slots)),
        exposure=float(exposures.amount.sum()),
        defaulted_book=defaulted.totals,
        by_rating=summed("rating", book.categories["rating"]),
        by_industry=summed("industry", book.categories.get("industry")),
        by_group={name: summed(name, labels) for name, labels in book.groups.items()},
        irb=irb,
        concentration=with_sectors(concentration, model, sums.es, resources),
        by_sector=sector and tables.by_label("sector", sector, exposures, found),
        sector_correlations=sector
        and loadings
        and pd.Series(loadings.matrix[:, 0], sector.names, name="correlation"),
        degrees_of_freedom=dependence.degrees_of_freedom,
        _by_loan=tables.by_loan(book, exposures, found, defaulted.by_loan),
        term_structure=term_structure,
        migration_matrix=_migration_table(prepared),
    )
    model.release_memory()
    return result


def _failed_fits(inputs: LossInputs) -> list[CodedWarning]:
    fits = (inputs.models.defaults, inputs.models.lgd, inputs.models.migration)
    names = [type(fit).__name__ for fit in fits if getattr(fit, "status", None) == "not_converged"]
    texts = (f"These losses rest on a fit that did not converge ({name})." for name in names)
    return [CodedWarning("rests_on_failed_fit", text, headline=True) for text in texts]


def _posterior_warnings(inputs: LossInputs) -> tuple[CodedWarning, ...]:
    fit = inputs.models.defaults
    return fit.posterior.warnings if fit and inputs.options.parameters == "uncertain" else ()


def _downturn_probability(prepared: PreparedModel) -> float | None:
    if not prepared.whole_scenarios:
        return None
    return 1.0 if prepared.inputs.dependence.link == "downturn" else float(prepared.recession_share.mean())


def _migration_table(prepared: PreparedModel) -> pd.DataFrame | None:
    matrix, history = prepared.family.inputs.migration, prepared.inputs.models.history
    if matrix is None or history is None:
        return None
    ratings = list(history.categories["rating"])
    return pd.DataFrame(matrix, ratings, ratings)
