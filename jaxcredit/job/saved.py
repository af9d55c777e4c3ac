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
import re
import tokenize
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints
from urllib.parse import quote

import numpy as np

import jaxcredit
from jaxcredit.errors import InputError, listing
from jaxcredit.job.folder import Writer, write_files
from jaxcredit.job.outputs import to_json
from jaxcredit.job.registry import MODELS, kind_of
from jaxcredit.models.results import Estimate, Result
from jaxcredit.tables.reading.audit import note
from jaxcredit.tables.reading.limits import MAX_FIT_BYTES, MAX_ROWS, check_limit, check_unpacked
from jaxcredit.warning import UNCODED, CodedWarning

FORMAT = 1

_MOST_MEMBERS = 100_000
_MOST_JSON = 2**28
# What a fit computes on demand grows with these fields.
_LIMITS = {"horizon": 1200, "size": 1_000_000, "macros": 40, "industries": 40, "lags": 36, "classes": 100}
_FIRST_WEAK_CYCLE = re.compile(r"cycle in LGD is weak|cycle\. The regimes' coefficients")
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    LookupError,
    ArithmeticError,
    OSError,
    SyntaxError,
    tokenize.TokenError,
    TypeError,
    ValueError,
    AttributeError,
    RuntimeError,
)


def save(fit: Result, path: str | os.PathLike) -> None:
    """Save a fit, so that a later session or a job can use it without fitting again.

    The file is a zip of JSON and NumPy arrays, and holds no code. An earlier file of that name is replaced
    only once the new one is whole.

    Args:
        fit: The result of a model's `fit`.
        path: The file to write, by custom ending in `.zip`. Its folder is made if need be.

    Raises:
        InputError: If `fit` is no fit, or the file cannot be written.
    """
    write = fit_writer(fit)
    write_files(Path(path).parent, {Path(path).name: write})


def load(path: str | os.PathLike) -> Any:
    """Open a fit that `save` or a command wrote, in this version or an earlier one.

    Nothing in the file is executed, and its arrays are checked against each other.

    Args:
        path: The saved fit.

    Returns:
        The fit, of the class that was saved.

    Raises:
        InputError: If the file is missing, damaged, too large, or in a newer format.
    """
    try:
        with zipfile.ZipFile(path) as archive:
            fit = _open(archive, str(path), Path(path).stat().st_size)
    except InputError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"{path}: {error.strerror}. Name a saved fit.") from None
    except _DAMAGE as error:
        raise InputError(
            f"{path} is not a saved fit, or is damaged or cut short ({str(error)[:200]}). Copy it again, or "
            "fit the model again."
        ) from None
    note(str(path), f"It is a saved {type(fit).__name__} ({fit.status}).")
    return fit


def _open(archive: zipfile.ZipFile, name: str, size: int) -> Result:
    members = archive.infolist()
    remedy = "No fit is so large."
    check_limit(name, len(members), _MOST_MEMBERS, "members", remedy)
    check_unpacked(name, size, sum(member.file_size for member in members), MAX_FIT_BYTES)
    check_limit(name, archive.getinfo("fit.json").file_size, _MOST_JSON, "bytes in fit.json", remedy)
    head = json.loads(archive.read("fit.json"))
    if type(head["format"]) is not int or head["format"] < 1:
        raise ValueError(f"its format is {head['format']!r}")
    if head["format"] > FORMAT or head["kind"] not in MODELS:
        raise InputError(
            f"{name} holds a {head.get('kind')!r} fit in format {head['format']}, from a newer jaxcredit. "
            f"This one reads {listing(MODELS)} in formats up to {FORMAT}: upgrade it."
        )
    unread = {member.filename for member in members}

    def read(member: str) -> np.ndarray:
        unread.remove(member)  # Each is read once, so that the limit on their sum holds.
        return _read_array(archive.read(member))

    driver = MODELS[head["kind"]].driver
    try:
        fit = _decode(head["fit"], driver.fit, read)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    driver.check_saved(fit)
    with np.errstate(all="ignore"):
        fit.summary()  # Parts that do not fit together fail here, and not in the middle of a job.
    return fit


def fit_writer(fit: Result) -> Writer:
    """A function that writes this fit to a path. The same fit always gives the same bytes."""
    kind = kind_of(fit)
    if kind is None:
        raise InputError(f"A {type(fit).__name__} cannot be saved. Give the result of a model's fit.")
    members: dict[str, bytes] = {}
    head = {
        "format": FORMAT,
        "kind": kind.name,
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
        if "warnings" in value:
            value["warning_codes"] = tuple((each.code, each.headline) for each in value["warnings"])
    elif isinstance(value, Estimate):
        value = {"value": value.value, "se": value.se}
    if isinstance(value, dict):
        # A key may be a user's label, which must not become a path or meet another's name.
        return {key: _encode(item, f"{name}.{_safe(key)}", members) for key, item in value.items()}
    if isinstance(value, tuple):
        return [_encode(item, f"{name}.{place}", members) for place, item in enumerate(value)]
    if isinstance(value, np.ndarray):
        buffer = io.BytesIO()
        np.save(buffer, value, allow_pickle=False)
        members[f"{name}.npy"] = buffer.getvalue()
        return f"{name}.npy"
    # JSON has no NaN or infinity, so they go as the text that `float` reads.
    value = value.item() if isinstance(value, np.generic) else value
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _safe(key: str) -> str:
    return quote(key, safe="").replace(".", "%2E")


def _decode(content: Any, kind: Any, read: Callable[[str], np.ndarray]) -> Any:
    origin = get_origin(kind) or kind
    arguments = get_args(kind)
    if origin in (UnionType, Union) and NoneType in arguments:
        return None if content is None else _decode(content, arguments[0], read)
    if dataclasses.is_dataclass(kind):
        _check_sizes(content)
        hints = get_type_hints(kind)
        names = [part.name for part in dataclasses.fields(kind) if _is_stored(part, content)]
        fields = {name: _decode(content[name.lstrip("_")], hints[name], read) for name in names}
        if "warnings" in fields:
            fields["warnings"] = _coded(fields["warnings"], content.get("warning_codes"))
        return origin(**fields)
    if kind is Estimate:
        return Estimate(float(content["value"]), float(content["se"]))
    if origin is dict:
        return {key: _decode(item, arguments[1], read) for key, item in content.items()}
    if origin is tuple:
        return tuple(_decode(item, arguments[0], read) for item in content)
    if kind is float:
        return float(content)
    if kind is CodedWarning:
        return _decode(content, str, read)
    if kind in (int, str, bool) or origin is Literal:
        if not (content in arguments if origin is Literal else isinstance(content, kind)):
            raise ValueError(f"unexpected value {content!r}")
        return content
    return read(content)


def _coded(texts: tuple[str, ...], codes: list | None) -> tuple[CodedWarning, ...]:
    if codes is None:
        codes = [_first_release_code(text) for text in texts]
    pairs = zip(texts, codes, strict=True)
    return tuple(CodedWarning(str(code), text, bool(headline)) for text, (code, headline) in pairs)


def _first_release_code(text: str) -> tuple[str, bool]:
    """The first release stored no codes. Only the warnings that code selects are given theirs."""
    if text.startswith("The frailty fit did not converge"):
        return "frailty_not_converged", True
    if _FIRST_WEAK_CYCLE.search(text):
        return "weak_lgd_cycle", False
    return UNCODED, False


def _is_stored(part: dataclasses.Field, content: dict) -> bool:
    return part.name.lstrip("_") in content or part.default is part.default_factory is dataclasses.MISSING


def _read_array(content: bytes) -> np.ndarray:
    """NumPy would take the memory that the header claims before it found the data missing."""
    file = io.BytesIO(content)
    npy = np.lib.format
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if math.prod(shape) * dtype.itemsize != len(content) - file.tell() or max(shape, default=0) > MAX_ROWS:
        raise ValueError("an array is not of the size that its header gives")
    if dtype.kind not in "biuf":
        raise ValueError("an array does not hold numbers")
    return np.load(io.BytesIO(content), allow_pickle=False)


def _check_sizes(content: dict[str, Any]) -> None:
    for name, limit in _LIMITS.items():
        size = len(content[name]) if isinstance(content.get(name), list) else content.get(name)
        if type(size) is int and not 0 <= size <= limit:
            raise InputError(f"its {name} is {size:,}, outside the limit of {limit:,}. Fit the model again.")
