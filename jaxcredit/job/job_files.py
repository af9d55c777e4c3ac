"""The tables and fits that a job writes, for itself and for each of its variants."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

import pandas as pd

from jaxcredit.job.folder import VARIANTS, Writer
from jaxcredit.job.outputs import TableWriter
from jaxcredit.job.registry import MODELS
from jaxcredit.job.saved import fit_writer
from jaxcredit.portfolio.job_result import JobResult
from jaxcredit.portfolio.provisions.result import ProvisionResult

_SAVED_FITS = [f"{kind.name}.zip" for kind in MODELS.values() if kind.section]
_FILES = ("contributions.parquet", "losses.parquet", "what_if.parquet", "provisions.parquet", *_SAVED_FITS)

_LONGEST_NAME = 60
_DEVICE = re.compile(r"(?i)(con|prn|aux|nul|com[\d¹²³]|lpt[\d¹²³]) *(\.|$)")  # Windows has no such folder


def file_names(variants: Iterable[str]) -> list[str]:
    """All that a job with these variants may write, besides what every run does."""
    folders = variant_folders(variants).values()
    return [*_FILES, *(f"{folder}/{name}" for folder in folders for name in _FILES)]


def variant_folders(variants: Iterable[str]) -> dict[str, str]:
    """Each variant's folder. It has the variant's name, as far as every file system allows that."""
    safe = {name: _safe(name) for name in variants}
    folders, taken = {}, set[str]()
    for name in sorted(safe, key=lambda name: safe[name] != name):
        folder, number = safe[name], 1
        while folder.casefold() in taken:
            number += 1
            folder = f"{safe[name]}_{number}"
        taken.add(folder.casefold())
        folders[name] = f"{VARIANTS}/{folder}"
    return folders


def job_writers(result: JobResult, releases: Mapping[str, Callable[[], None]]) -> dict[str, Writer]:
    """A writer for each file, by its name.

    Args:
        result: The job's result. A variant's folder gets only the fits that the job does not share with it.
        releases: By variant, what frees the memory that writing one of its files took.
    """
    writers = _own_writers(result, {})
    for variant, folder in variant_folders(result.variants).items():
        for name, write in _own_writers(result.variants[variant], result.fits).items():
            writers[f"{folder}/{name}"] = _followed_by(write, releases[variant])
    return writers


def provision_writers(result: ProvisionResult) -> dict[str, Writer]:
    """The same for a provision alone."""
    writers = _provisions(result) | {f"{name}.zip": fit_writer(fit) for name, fit in result.fits.items()}
    for variant, folder in variant_folders(result.variants).items():
        for name, write in _provisions(result.variants[variant]).items():
            writers[f"{folder}/{name}"] = _followed_by(write, lambda: None)
    return writers


def _provisions(result: ProvisionResult) -> dict[str, Writer]:
    return {"provisions.parquet": TableWriter(result._by_loan, "Provisions", largest="ecl")}


def _own_writers(result: JobResult, shared: Mapping[str, object]) -> dict[str, Writer]:
    loss = result.loss
    losses = {"loss": loss.losses, "conditional_mean": loss.conditional_means}
    if loss.weights is not None:
        losses["weight"] = loss.weights
    proposals = (
        {"what_if.parquet": TableWriter(result.what_if.loans, "Proposals", "es")} if result.what_if else {}
    )
    return {
        "contributions.parquet": TableWriter(loss._by_loan, "Loans", largest="es"),
        "losses.parquet": lambda path: pd.DataFrame(losses).to_parquet(
            path, index=False, use_dictionary=False
        ),
        **proposals,
        **(_provisions(result.provision) if result.provision else {}),
        **{
            f"{name}.zip": fit_writer(fit) for name, fit in result.fits.items() if fit is not shared.get(name)
        },
    }


def _followed_by(write: Writer, release: Callable[[], None]) -> Writer:
    def both(path: Path) -> None:
        write(path)
        release()

    return both


def _safe(name: str) -> str:
    kept = re.sub(r"[^\w .,+=%()-]", "_", unicodedata.normalize("NFC", name))[:_LONGEST_NAME]
    kept = re.sub(r"^[. ]+|[. ]+$", "_", kept)
    return f"_{kept}" if not kept or _DEVICE.match(kept) else kept
