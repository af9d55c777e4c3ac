"""Saved fits: a zip of `fit.json` and the `.npy` files that it names. Nothing in it is executed.

`fit.json` mirrors the fit's dataclass, field by field. A new field with a default may be absent from older
files. Any other change of fields is a new format: raise FORMAT, and migrate older content in `load`.
The tests open a file of each format.
"""

import dataclasses
import io
import json
import math
import os
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints
from urllib.parse import quote

import numpy as np

import jaxcredit
from jaxcredit.errors import InputError
from jaxcredit.job.outputs import Writer, to_json, write_files
from jaxcredit.models.cure.fit import CureFit
from jaxcredit.models.downturn.fit import DownturnFit
from jaxcredit.models.frailty.fit import FrailtyFit
from jaxcredit.models.migration.fit import MigrationFit
from jaxcredit.models.nowcast.fit import NowcastFit
from jaxcredit.models.recovery.fit import RecoveryFit
from jaxcredit.models.results import Estimate

FORMAT = 1

Fit = FrailtyFit | DownturnFit | CureFit | MigrationFit | RecoveryFit | NowcastFit

_KINDS = {
    "frailty": FrailtyFit,
    "downturn": DownturnFit,
    "cure": CureFit,
    "migration": MigrationFit,
    "recovery": RecoveryFit,
    "nowcast": NowcastFit,
}
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    KeyError,
    TypeError,
    ValueError,
    AttributeError,
    RuntimeError,
)


def save(fit: Fit, path: str | os.PathLike) -> None:
    """Save a fit. An earlier file of that name is replaced only once the new one is whole."""
    write = fit_writer(fit)
    write_files(Path(path).parent, {Path(path).name: write})


def load(path: str | os.PathLike) -> Fit:
    """Open a saved fit."""
    try:
        with zipfile.ZipFile(path) as archive:
            head = json.loads(archive.read("fit.json"))
            if head["format"] <= FORMAT and head["kind"] in _KINDS:
                return _decode(head["fit"], _KINDS[head["kind"]], lambda name: _read_array(archive, name))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}. Name a saved fit.") from None
    except _DAMAGE as error:
        raise InputError(
            f"{path} is not a saved fit, or is damaged ({error}). Fit the model again."
        ) from None
    raise InputError(
        f"{path} holds a {head.get('kind')!r} fit in format {head['format']}, from a newer jaxcredit. This "
        f"one reads formats up to {FORMAT}: upgrade it."
    )


def fit_writer(fit: Fit) -> Writer:
    kind = next((name for name, known in _KINDS.items() if isinstance(fit, known)), None)
    if kind is None:
        raise InputError(f"A {type(fit).__name__} cannot be saved. Give the result of a model's fit.")
    members: dict[str, bytes] = {}
    head = {
        "format": FORMAT,
        "kind": kind,
        "version": jaxcredit.__version__,
        "fit": _encode(fit, "fit", members),
    }

    def write(path: Path) -> None:
        with zipfile.ZipFile(path, "w") as archive:
            for name, content in {"fit.json": to_json(head).encode(), **members}.items():
                # A ZipInfo has a fixed date, so the same fit gives the same bytes.
                archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)

    return write


def _encode(value: Any, name: str, members: dict[str, bytes]) -> Any:
    if dataclasses.is_dataclass(value):
        value = {part.name.lstrip("_"): getattr(value, part.name) for part in dataclasses.fields(value)}
    elif isinstance(value, Estimate):
        value = {"value": value.value, "se": value.se}
    if isinstance(value, dict):
        # A key may be a user's label, which must not become a path or meet another's name.
        return {key: _encode(item, f"{name}.{_safe(key)}", members) for key, item in value.items()}
    if isinstance(value, tuple):
        return [_encode(item, f"{name}.{place}", members) for place, item in enumerate(value)]
    if isinstance(value, np.ndarray):
        np.save(buffer := io.BytesIO(), value, allow_pickle=False)
        members[f"{name}.npy"] = buffer.getvalue()
        return f"{name}.npy"
    # JSON has no NaN or infinity, so they go as the text that `float` reads.
    value = value.item() if isinstance(value, np.generic) else value
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _safe(key: str) -> str:
    return quote(key, safe="").replace(".", "%2E")


def _decode(content: Any, kind: Any, read: Callable[[str], np.ndarray]) -> Any:
    origin, arguments = get_origin(kind) or kind, get_args(kind)
    if origin in (UnionType, Union) and NoneType in arguments:
        return None if content is None else _decode(content, arguments[0], read)
    if dataclasses.is_dataclass(kind):
        hints = get_type_hints(kind)
        names = [part.name for part in dataclasses.fields(kind) if _is_stored(part, content)]
        return origin(**{name: _decode(content[name.lstrip("_")], hints[name], read) for name in names})
    if kind is Estimate:
        return Estimate(float(content["value"]), float(content["se"]))
    if origin is dict:
        return {key: _decode(item, arguments[1], read) for key, item in content.items()}
    if origin is tuple:
        return tuple(_decode(item, arguments[0], read) for item in content)
    if kind is float:
        return float(content)
    if kind in (int, str, bool) or origin is Literal:
        if not (content in arguments if origin is Literal else isinstance(content, kind)):
            raise ValueError(f"unexpected value {content!r}")
        return content
    return read(content)


def _is_stored(part: dataclasses.Field, content: dict) -> bool:
    return part.name.lstrip("_") in content or part.default is dataclasses.MISSING


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    return np.load(io.BytesIO(archive.read(name)), allow_pickle=False)
