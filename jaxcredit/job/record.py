"""What a run read, where it ran and how long it took: the manifest."""

import hashlib
import os
import platform
import time
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

from jax.sharding import Mesh

import jaxcredit
from jaxcredit.errors import InputError
from jaxcredit.inference.devices import device_mesh
from jaxcredit.inference.processes import ProcessGroup
from jaxcredit.inference.progress import progress_bar
from jaxcredit.job.folder import MANIFEST, check_folder, claimed
from jaxcredit.models.results import JSON_FORMAT, plain
from jaxcredit.tables.reading.audit import Audit, auditing
from jaxcredit.tables.reading.limits import MAX_BYTES
from jaxcredit.tables.reading.parts import files_in

_PACKAGES = ("jax", "jaxlib", "numpy", "scipy", "pandas", "pyarrow", "optax")


ALWAYS = ("results.json", "report.html", "results.xlsx", MANIFEST)


@contextmanager
def recording(
    command: str, devices: int | None, progress: bool, processes: ProcessGroup | None = None
) -> Iterator["Record"]:
    """Record one run. The output folder that it claims stays locked until the context ends."""
    with auditing(Audit()) as audit, ExitStack() as held:
        yield Record(command, device_mesh(devices), progress, audit, held, processes or ProcessGroup())


@dataclass
class Record:
    """What one run has to work with, and what it has done so far.

    Attributes:
        command: The command's name.
        mesh: The devices.
        progress: Whether to show progress bars.
        audit: The readers' notes and guesses.
        held: What is released when the run ends, such as the folder's lock.
        processes: The processes that share the run.
        folder: The output folder, once it is claimed.
        started: When the run began.
        inputs: Each input's SHA-256, or None where it could not be read twice.
        timings: The seconds that each step took.
    """

    command: str
    mesh: Mesh
    progress: bool
    audit: Audit
    held: ExitStack
    processes: ProcessGroup
    folder: Path | None = None
    started: datetime = field(default_factory=lambda: datetime.now(UTC))
    inputs: dict[Path, str | None] = field(default_factory=dict)
    timings: dict[str, float] = field(default_factory=dict)

    def claim(
        self, folder: Path | None, names: Iterable[str], inputs: Iterable[Path], reused: Collection[Path] = ()
    ) -> None:
        """Hash the inputs, and lock the output folder for the rest of the run.

        Args:
            folder: The output folder, or None if the run writes nothing.
            names: The files that it will write, besides those that every run does.
            inputs: The files that it reads. None may be an output too, unless it is `reused`.
            reused: Saved fits among the inputs, which stay as they are if an output has their name.
        """
        if folder or self.processes.size > 1:
            self.inputs = {file: _digest(file) for file in inputs}
        if folder is None:
            return
        for data_set in filter(os.path.isdir, self.inputs):
            if folder.resolve().is_relative_to(data_set.resolve()):
                raise InputError(
                    f"The output folder {folder} lies in {data_set}, so its files would be read as parts "
                    "of that table. Name another output folder."
                )
        check_folder(folder, (*ALWAYS, *names), [file for file in self.inputs if file not in reused])
        self.held.enter_context(claimed(folder))
        self.folder = folder

    @contextmanager
    def step(self, label: str, total: int | None = None) -> Iterator[Callable[[int], None]]:
        """Time a step, and show its progress."""
        with self.timer(label), progress_bar(label, total, self.progress) as advance:
            yield advance

    @contextmanager
    def timer(self, label: str) -> Iterator[None]:
        """Add the time that the context takes to the step of this label."""
        began = time.perf_counter()
        yield
        self.timings[label] = round(self.timings.get(label, 0) + time.perf_counter() - began, 3)

    def manifest(self, settings: dict[str, Any], outputs: Iterable[str]) -> dict[str, Any]:
        """The content of manifest.json, for a run with these settings that writes these files."""
        versions = {"jaxcredit": jaxcredit.__version__, "python": platform.python_version()}
        return {
            "format": JSON_FORMAT,
            "command": self.command,
            "started": self.started.isoformat(timespec="seconds"),
            "inputs": [{"path": str(file), "sha256": digest} for file, digest in self.inputs.items()],
            "reading": self.audit.notes,
            "outputs": sorted(outputs),
            "settings": plain(settings),
            "versions": versions | {name: version(name) for name in _PACKAGES},
            "devices": [
                f"{device.platform}:{device.id} ({device.device_kind})" for device in self.mesh.devices
            ],
            "processes": self.processes.size,
            "timings": self.timings,
        }


def _digest(file: Path) -> str | None:
    """None for a pipe, which can be read but once; and for a file whose fault its reader will name.

    A folder's is that of a line for each file in order, as sha256sum writes them, with its partitions.
    """
    if os.path.isdir(file):  # noqa: PTH112
        with suppress(OSError), ThreadPoolExecutor(4) as pool:
            parts = files_in(file)
            digests = zip(pool.map(_digest, parts), parts, strict=True)
            lines = "".join(f"{digest}  {part.relative_to(file).as_posix()}\n" for digest, part in digests)
            return hashlib.sha256(os.fsencode(lines)).hexdigest()
    if not (os.path.isfile(file) and os.access(file, os.R_OK) and file.stat().st_size <= MAX_BYTES):  # noqa: PTH113
        return None
    with file.open("rb") as content:
        return hashlib.file_digest(content, "sha256").hexdigest()
