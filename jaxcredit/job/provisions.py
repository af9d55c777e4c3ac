"""The steps of a job's provision: which variants are its scenarios, and then check, fit, calculate, write."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from jaxcredit.errors import InputError
from jaxcredit.job.fitting import Fitter, fits_of
from jaxcredit.job.inputs import InputReader
from jaxcredit.job.job_files import file_names, provision_writers, variant_folders
from jaxcredit.job.outputs import write_outputs
from jaxcredit.job.provenance import job_provenance, rating_matches
from jaxcredit.job.record import Record
from jaxcredit.job.sections import ModelSection
from jaxcredit.job.spec import ProvisionJob, as_provision, read_written, report_options, variants_of, within
from jaxcredit.models.results import status_of
from jaxcredit.portfolio.inputs import LossInputs
from jaxcredit.portfolio.provisions.calculation import calculate
from jaxcredit.portfolio.provisions.inputs import ProvisionInputs, how_loans_differ, over_lives
from jaxcredit.portfolio.provisions.ledger import row_of
from jaxcredit.portfolio.provisions.result import ProvisionResult


class Written(NamedTuple):
    """A job's keys, where they stand, and the keys that the command adds to its book."""

    keys: dict[str, Any]
    place: str
    book: Mapping[str, Any] | None


@dataclass(frozen=True, eq=False)
class Plan:
    """One provision, read and checked but not fitted.

    Attributes:
        jobs: The job of each scenario. The first is the job as written.
        inputs: Their inputs.
        variants: The variants that are provisions of their own, since they have other rules or other loans.
    """

    jobs: dict[str, ProvisionJob]
    inputs: ProvisionInputs
    variants: dict[str, "Plan"]

    @property
    def job(self) -> ProvisionJob:
        """The job as written."""
        return next(iter(self.jobs.values()))


def plan_provision(written: Written, reader: InputReader, *, is_variant: bool = False) -> Plan:
    """Read a job's provision. A variant is a scenario if it has a weight, or the same rules and loans.

    The provision of any other variant has the weighted ones as its own scenarios.
    """
    job = as_provision(written.keys, written.place)
    with within(f"{written.place}, [provision]"):
        weights = job.provision.options.scenario_weights(job.variants)
    base = next(iter(weights))
    jobs, scenarios, others = {base: job}, {base: _read(job, reader)}, {}
    for name, keys in variants_of(*written).items():
        has_own_rules = "provision" in job.variants[name]
        if has_own_rules and name in weights:
            raise InputError(
                f"{written.place}, variant {name!r} has a weight, so it cannot change [provision]: a loan "
                "has one stage in all scenarios. Move that key to a variant of its own."
            )
        if is_variant and name not in weights:
            continue
        variant = as_provision(keys, f"{written.place}, variant {name!r}")
        with within(f"Variant {name!r}"):
            inputs = None if has_own_rules else _read(variant, reader)
            if inputs and (name in weights or not how_loans_differ(scenarios[base].book, inputs.book)):
                jobs[name], scenarios[name] = variant, inputs
            else:
                others[name] = plan_variant(written, name, reader)
    return Plan(jobs, ProvisionInputs(scenarios, weights), others)


def plan_variant(written: Written, name: str, reader: InputReader) -> Plan:
    """The provision of a variant, as if the job were written so."""
    keys = variants_of(*written)[name] | {"variants": written.keys["variants"]}
    return plan_provision(written._replace(keys=keys), reader, is_variant=True)


def plans_of_run(written: Written, reader: InputReader) -> tuple[Plan | None, dict[str, Plan]]:
    """What `run` is asked for: the job's provision, and those of its variants that have their own."""
    if "provision" in written.keys:
        plan = plan_provision(written, reader)
        return plan, plan.variants
    asking = [name for name, changes in written.keys.get("variants", {}).items() if "provision" in changes]
    return None, {name: plan_variant(written, name, reader) for name in asking}


def evaluate_plan(plan: Plan, fitter: Fitter, label: str = "Provisioning") -> ProvisionResult:
    """Fit what it needs, and calculate it and its variants."""
    scenarios = {name: fitter.fitted(plan.jobs[name], each) for name, each in plan.inputs.scenarios.items()}
    inputs = replace(plan.inputs, scenarios=scenarios)
    with fitter.record.step(label, len(inputs.book.exposure)) as advance:
        result = calculate(inputs, advance)
    variants = {name: evaluate_plan(each, fitter, f"{label}: {name}") for name, each in plan.variants.items()}
    of_variants = [
        warning.about(f"Variant {name}")
        for name, variant in variants.items()
        for warning in variant.warnings
        if warning not in result.warnings
    ]
    return replace(
        result,
        status=status_of(all(each.status == "converged" for each in (result, *variants.values()))),
        warnings=(*result.warnings, *of_variants),
        fits=fits_of(inputs.base),
        variants=variants,
        title=plan.job.report.title,
        currency=plan.job.report.currency,
    )


def provision_job(
    path: Path,
    out: Path | None,
    record: Record,
    *,
    seed: int | None,
    book: Mapping[str, Any],
    rules: Mapping[str, Any],
    report: Mapping[str, str | None],
    loan: str | None = None,
) -> ProvisionResult:
    """The provision of a job file, with further keys for its `book`, its `rules` and its `report`.

    The id of a `loan` that will be asked for is looked up before anything is fitted.
    """
    keys, reader = read_written(path, seed, book), InputReader(path.parent)
    if rules and isinstance(keys.get("provision", {}), dict):
        keys["provision"] = keys.get("provision", {}) | dict(rules)
    with record.step("Reading the inputs"):
        plan = plan_provision(Written(keys, str(path), book), reader)
    job = plan.job.model_copy(update={"report": report_options(plan.job.report, **report)})
    if loan is not None:
        row_of(plan.inputs.book, loan)
    reused = [reader.files[part.fit] for _, part in job if isinstance(part, ModelSection) and part.fit]
    record.claim(out, file_names(plan.variants), [path, *reader.files.values()], reused)
    ratings = rating_matches(plan.inputs.book, job.book.ratings) if out else []
    result = replace(
        evaluate_plan(plan, Fitter(record)), title=job.report.title, currency=job.report.currency
    )
    job = job.without_stand_ins()
    settings = job.settings() | {"variants": job.variants, "folders": variant_folders(plan.variants)}
    write_outputs(result, provision_writers(result), record, settings, job_provenance(record, job, ratings))
    return result


def _read(job: ProvisionJob, reader: InputReader) -> LossInputs:
    return over_lives(reader.read(job), reader.scenario(job))
