"""What a run read, where it ran and how long it took: the manifest."""

import hashlib
import platform
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any, Self

from jax.sharding import Mesh

import jaxcredit
from jaxcredit.inference.devices import device_mesh
from jaxcredit.inference.progress import progress_bar
from jaxcredit.models.results import JSON_FORMAT, plain

_PACKAGES = ("jax", "jaxlib", "numpy", "scipy", "pandas", "pyarrow", "optax")


@dataclass
class Record:
    command: str
    mesh: Mesh
    progress: bool
    started: datetime = field(default_factory=lambda: datetime.now(UTC))
    inputs: dict[Path, str] = field(default_factory=dict)
    timings: dict[str, float] = field(default_factory=dict)

    @classmethod
    def start(cls, command: str, devices: int | None, progress: bool) -> Self:
        return cls(command, device_mesh(devices), progress)

    @contextmanager
    def step(self, label: str, total: int | None = None) -> Iterator[Callable[[int], None]]:
        """Time a step, and show its progress."""
        with self.timer(label), progress_bar(label, total, self.progress) as advance:
            yield advance

    @contextmanager
    def timer(self, label: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self.timings[label] = round(self.timings.get(label, 0) + time.perf_counter() - began, 3)

    def note_inputs(self, files: Iterable[Path]) -> None:
        for file in files:
            with file.open("rb") as content:
                self.inputs[file] = hashlib.file_digest(content, "sha256").hexdigest()

    def manifest(self, settings: dict[str, Any], outputs: Iterable[str]) -> dict[str, Any]:
        versions = {"jaxcredit": jaxcredit.__version__, "python": platform.python_version()}
        return {
            "format": JSON_FORMAT,
            "command": self.command,
            "started": self.started.isoformat(timespec="seconds"),
            "inputs": [{"path": str(file), "sha256": digest} for file, digest in self.inputs.items()],
            "outputs": sorted(outputs),
            "settings": plain(settings),
            "versions": versions | {name: version(name) for name in _PACKAGES},
            "devices": [
                f"{device.platform}:{device.id} ({device.device_kind})" for device in self.mesh.devices
            ],
            "timings": self.timings,
        }
