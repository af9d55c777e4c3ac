"""The losses of a run so far, kept in its output folder until it ends.

A scenario's loss depends on its number alone, so these are all that a later run needs. Each version of the
job's inputs has a folder, and each simulation a file in it: blocks, each with its length and a checksum.
"""

import hashlib
import json
import os
import shutil
import struct
import time
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxcredit.errors import InputError, listing
from jaxcredit.job.folder import write_files, writing_to
from jaxcredit.tables.reading.audit import LOG

FOLDER = ".jaxcredit-checkpoint"

_HEAD = struct.Struct("<II")  # a block's length in bytes, and its checksum
_SYNC_SECONDS = 10
_AFRESH = "Leave out --resume to start afresh."


@dataclass
class Checkpoints:
    """The checkpoints of one run: one for the job's simulation, and then one for each variant's.

    Attributes:
        folder: Given as the output folder, and from then on the hidden folder within it.
        about: What a resumed run must share with the first: the inputs' hashes, the seed and the versions.
        resume: Whether to use the losses that an earlier run left.
        subject: What is being simulated, for the message on resuming.
    """

    folder: Path
    about: dict[str, Any]
    resume: bool
    subject: str = "the job"
    _simulations: int = 0
    _file: Path = Path()
    _held: int = 0
    _synced: float = 0

    def __post_init__(self) -> None:
        self.folder /= FOLDER
        earlier = sorted(self.folder.glob("*/about.json"), key=lambda path: path.stat().st_mtime)
        if not self.resume:
            if earlier:
                LOG.warning("An unfinished run left a checkpoint here, which --resume would continue.")
        elif not earlier:
            LOG.warning(
                "There is no checkpoint in %s, so the run starts from the beginning.", self.folder.parent
            )
        elif not (self._own / "about.json").exists():
            raise InputError(f"The run cannot be resumed: {self._changes(earlier[-1])}. {_AFRESH}")

    def begin(self, fingerprint: str, steps: int) -> NDArray:
        """Start the next simulation's checkpoint.

        Args:
            fingerprint: A hash of all that decides the simulation's losses.
            steps: The number of steps of the horizon, by the end of each of which a scenario has a loss.

        Returns:
            The [scenario, step] losses of the first scenarios, as an earlier run left them. There are none
            unless resuming.
        """
        self._simulations += 1
        self._file = self._own / f"{self._simulations}-{fingerprint}"
        if self.resume and not self._file.exists() and any(self._own.glob(f"{self._simulations}-*")):
            raise InputError(
                "The run cannot be resumed: the models came out differently, as they can on another kind of "
                f"machine. {_AFRESH}"
            )
        write_files(self._own, {"about.json": lambda path: path.write_text(json.dumps(self.about))})
        with writing_to(self.folder):
            kept = self._restore().reshape(-1, steps)
        self._held = len(kept)
        self._synced = time.monotonic()
        if self.resume and len(kept):
            LOG.warning("Resuming after %s scenarios of %s.", f"{len(kept):,}", self.subject)
        return kept if self.resume else kept[:0]

    def add(self, first: int, losses: NDArray) -> None:
        """Keep a block of losses that starts at scenario `first`, apart from any that are already kept."""
        new = losses[max(self._held - first, 0) :]
        if not len(new):
            return
        content = new.astype("<f8").tobytes()
        with writing_to(self.folder), self._file.open("ab") as file:
            file.write(_HEAD.pack(len(content), zlib.crc32(content)) + content)
            if time.monotonic() > self._synced + _SYNC_SECONDS:
                file.flush()
                os.fsync(file.fileno())
                self._synced = time.monotonic()
        self._held += len(new)

    def clear(self) -> None:
        """Remove every checkpoint in the output folder, once the run has written its outputs."""
        shutil.rmtree(self.folder, ignore_errors=True)

    @property
    def _own(self) -> Path:
        return self.folder / hashlib.sha256(json.dumps(self.about, sort_keys=True).encode()).hexdigest()[:16]

    def _restore(self) -> NDArray:
        """The blocks up to the first that a kill has torn, which is cut off."""
        blocks = []
        end = 0
        with self._file.open("a+b") as file:
            total = file.seek(0, os.SEEK_END)
            file.seek(0)
            while len(head := file.read(_HEAD.size)) == _HEAD.size:
                size, checksum = _HEAD.unpack(head)
                if not 0 < size <= total - file.tell():
                    break
                content = file.read(size)
                if zlib.crc32(content) != checksum:
                    break
                blocks.append(content)
                end = file.tell()
            file.truncate(end)
        return np.frombuffer(b"".join(blocks), "<f8")

    def _changes(self, earlier: Path) -> str:
        try:
            then = dict(json.loads(earlier.read_bytes()))
        except (OSError, ValueError, TypeError):
            return "its checkpoint is damaged"
        changed = [name for name in self.about | then if self.about.get(name) != then.get(name)]
        return f"{listing(changed)} changed since its checkpoint"
