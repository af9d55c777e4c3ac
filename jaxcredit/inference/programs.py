"""Traced programs, kept beside the compiled ones. JAX's cache saves the compiling, but not the tracing."""

import hashlib
import os
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import jax

from jaxcredit.inference.compiling import quick_jit


def kept_program(function: Callable[..., Any], static: Any, *example: Any) -> Callable[..., Any]:
    """`function(static, ...)` for arguments like `example`. It must return plain tuples of arrays."""
    leaves, tree = jax.tree.flatten(example)
    shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
    program = _program(
        function,
        static,
        tree,
        shapes,
        jax.config.values["jax_compilation_cache_dir"],
        jax.config.values["jax_enable_x64"],
    )
    return lambda *arguments: program(*jax.tree.leaves(arguments))


@lru_cache(256)
def _program(
    function: Callable, static: Any, tree: Any, shapes: tuple, folder: str | None, x64: bool
) -> Callable:
    def flat(*leaves: Any) -> Any:
        return function(static, *jax.tree.unflatten(tree, leaves))

    if not (folder and "://" not in folder and jax.config.values["jax_enable_compilation_cache"]):
        return quick_jit(flat)
    about = (
        function.__module__,
        function.__name__,
        static,
        tree,
        shapes,
        x64,
        jax.default_backend(),
        _code(),
    )
    path = Path(folder, f"traced{function.__name__}-{hashlib.sha256(repr(about).encode()).hexdigest()}")
    try:
        content = zlib.decompress(path.read_bytes())  # which checks a sum too
    except (OSError, zlib.error):
        content = bytes(jax.export.export(jax.jit(flat))(*shapes).serialize())
        with suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            (aside := path.with_suffix(f".{os.getpid()}")).write_bytes(zlib.compress(content, 1))
            aside.replace(path)
    return quick_jit(jax.export.deserialize(bytearray(content)).call)


@cache
def _code() -> str:
    """Any change to it makes other programs."""
    digest = hashlib.sha256(
        repr((jax.__version__, jax.config.values["jax_default_matmul_precision"])).encode()
    )
    for path in sorted(Path(__file__).parent.parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()
