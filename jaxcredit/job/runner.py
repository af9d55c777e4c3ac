"""The steps of the main job: check, fit, simulate, write."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import jaxcredit
from jaxcredit.arguments import plain_numbers
from jaxcredit.errors import InputError
from jaxcredit.inference.processes import process_group
from jaxcredit.job.checkpoints import Checkpoints
from jaxcredit.job.fitting import Fitter, fits_of
from jaxcredit.job.inputs import InputReader
from jaxcredit.job.job_files import file_names, job_writers, variant_folders
from jaxcredit.job.outputs import write_outputs
from jaxcredit.job.provenance import job_provenance, rating_matches
from jaxcredit.job.provisions import Written, evaluate_plan, plans_of_run
from jaxcredit.job.record import Record, recording
from jaxcredit.job.sections import ModelSection
from jaxcredit.job.spec import Job, jobs_of, read_written, report_options, within
from jaxcredit.job.spill import spill
from jaxcredit.models.results import status_of
from jaxcredit.portfolio.inputs import LossInputs
from jaxcredit.portfolio.job_result import JobResult
from jaxcredit.portfolio.measures.what_if import price_all
from jaxcredit.portfolio.provisions.result import ProvisionResult
from jaxcredit.portfolio.simulate import simulate
from jaxcredit.portfolio.simulation.sampling import Resources
from jaxcredit.warning import CodedWarning


@plain_numbers
def run(
    job: str | os.PathLike,
    *,
    out: str | os.PathLike | None = None,
    seed: int | None = None,
    devices: int | None = None,
    progress: bool = False,
    resume: bool = False,
    distributed: bool = False,
    title: str | None = None,
    currency: str | None = None,
    book: Mapping[str, Any] | None = None,
) -> JobResult:
    """Run a job file: check every input, fit the models, simulate the loss, and write the outputs.

    Args:
        job: The path of the TOML file.
        out: A folder for the report, the results and the saved fits. By default nothing is written.
        seed: Replaces the seed of the job's [simulation].
        devices: How many of this process's devices to use; by default, all.
        progress: Whether to show progress bars.
        resume: Whether to go on from the checkpoint that an unfinished run left in `out`.
        distributed: Whether to share the scenarios among the processes of `jax.distributed`, each of which
            must make this call. All get the result, and the first writes it.
        title: The report's title, in place of that in the job's [report].
        currency: What the book's amounts are in, such as "EUR", likewise. It converts nothing.
        book: Keys to take as if the job's [book] had them, such as `{"where": ["desk = a"]}`. `where`, `join`
            and `units` add to its own, and others replace them.

    Returns:
        The loss and the fits of the job as written, with its variants; and with [provision], its provision.

    Raises:
        InputError: If the job or one of its files cannot be used. The message names the cause and the remedy.
    """
    if resume and out is None:
        raise InputError("A run is resumed from its output folder. Give the same out (--out DIR) as before.")
    with process_group(distributed) as processes, recording("run", devices, progress, processes) as record:
        first, *others = processes.gather(bytes(out is not None))
        if not first and any(others):
            raise InputError("Process 0 alone writes, but it has no output folder. Give it one (--out DIR).")
        path, folder = Path(job), None if out is None or processes.rank else Path(out)
        keys = Written(read_written(path, seed, book), str(path), book)
        written, variants = jobs_of(*keys)
        report = report_options(written.report, title=title, currency=currency)
        return _run(
            path, keys, written.model_copy(update={"report": report}), variants, folder, resume, record
        )


def _run(
    path: Path,
    keys: Written,
    written: Job,
    variants: dict[str, Job],
    out: Path | None,
    resume: bool,
    record: Record,
) -> JobResult:
    reader = InputReader(path.parent)
    with record.step("Reading the inputs"):
        inputs, varied = reader.read(written), {}
        for name, variant in variants.items():
            with within(f"Variant {name!r}"):
                varied[name] = reader.read(variant)
        plan, plans = plans_of_run(keys, reader)
    reused = [reader.files[part.fit] for _, part in written if isinstance(part, ModelSection) and part.fit]
    record.claim(out, file_names(variants), [path, *reader.files.values()], reused)
    files = {"the job file": path, **reader.files}
    about = {name: record.inputs.get(file) for name, file in files.items()}
    about |= {"the seed": str(written.simulation.options.seed), "the version": jaxcredit.__version__}
    about["the conditions on the book"] = str(written.book.source(None).where)
    record.processes.agree(about, "Give all the same.")
    checkpoint = Checkpoints(out, about, resume) if out else None

    # Before the simulation, which needs the memory.
    ratings = rating_matches(inputs.book, written.book.ratings) if out else []
    fitter = Fitter(record)
    base = _evaluate(written, inputs, "Simulating", fitter, checkpoint)
    results, releases = {}, {}
    for number, (name, variant) in enumerate(variants.items(), 1):
        if checkpoint:
            checkpoint.subject = f"variant {number}"
        results[name] = _evaluate(variant, varied.pop(name), f"Variant {name}", fitter, checkpoint)
        spilled = spill(results[name].loss, (base.loss, inputs.book), out)
        results[name], releases[name] = replace(results[name], loss=spilled.value), spilled.release
    provision = evaluate_plan(plan, fitter) if plan else None
    for name, own in plans.items():
        found = provision.variants[name] if provision else evaluate_plan(own, fitter, f"Provisioning: {name}")
        results[name] = _with_provision(results[name], found)
    base = _with_provision(
        base, provision and replace(provision, title=written.report.title, currency=written.report.currency)
    )
    idle = _idle_correlations([written, *variants.values()])
    result = replace(
        base,
        status=status_of(all(each.status == "converged" for each in (base, *results.values()))),
        warnings=(*base.warnings, *idle, *_variant_warnings(base, results)),
        variants=results,
        title=written.report.title,
        currency=written.report.currency,
    )
    settings = written.settings() | {"variants": written.variants, "folders": variant_folders(variants)}
    write_outputs(
        result, job_writers(result, releases), record, settings, job_provenance(record, written, ratings)
    )
    if checkpoint:
        checkpoint.clear()
    return result


def _evaluate(
    job: Job, inputs: LossInputs, label: str, fitter: Fitter, checkpoint: Checkpoints | None
) -> JobResult:
    inputs, record = fitter.fitted(job, inputs), fitter.record
    with record.step(label, inputs.options.total) as advance:
        loss = simulate(inputs, Resources(record.mesh, advance, record.processes, checkpoint))
    fits = fits_of(inputs)
    what_if = None
    if inputs.proposals is not None:
        with record.step("Pricing the proposals"):
            what_if = price_all(loss.model, inputs.proposals)
    warnings = tuple(warning for part in (*fits.values(), loss, what_if) if part for warning in part.warnings)
    return JobResult(status=loss.status, warnings=warnings, loss=loss, fits=fits, what_if=what_if)


def _with_provision(result: JobResult, provision: ProvisionResult | None) -> JobResult:
    if provision is None:
        return result
    status = status_of(result.status == provision.status == "converged")
    return replace(
        result, status=status, warnings=(*result.warnings, *provision.warnings), provision=provision
    )


def _idle_correlations(jobs: list[Job]) -> Iterator[CodedWarning]:
    """A job may give a correlation for its variants alone to use."""
    used = {job.lgd.correlation for job in jobs if job.lgd.link == "cycle"}
    for value in sorted({job.lgd.correlation for job in jobs} - used - {None}, key=str):
        text = f"The LGD correlation {value} is not used: it needs the link 'cycle'."
        yield CodedWarning("idle_lgd_correlation", text)


def _variant_warnings(base: JobResult, variants: dict[str, JobResult]) -> Iterator[CodedWarning]:
    for name, variant in variants.items():
        own = (warning for warning in variant.warnings if warning not in base.warnings)
        yield from (warning.about(f"Variant {name}") for warning in own)
