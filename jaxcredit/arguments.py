"""Numbers as users have them at hand, such as 1e4 or a JAX scalar, as the plain ones that the checks take."""

import functools
import inspect
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, TypeVar, cast

Target = TypeVar("Target", bound=Callable[..., Any])

_LARGEST_EXACT = 2**53


def plain_numbers(target: Target) -> Target:
    """Let a function or a dataclass take any kind of number for an argument that is annotated as one.

    A scalar of NumPy or JAX becomes Python's, also within a list or a dict, and a whole float becomes an int
    where no float is allowed. All else is passed on as it is, for the checks to refuse.
    """
    if isinstance(target, type):
        target.__init__ = plain_numbers(target.__init__)  # type: ignore[misc]
        return cast(Target, target)
    parameters = inspect.signature(target).parameters
    kinds = {name: _number_kinds(each.annotation) for name, each in parameters.items()}
    positional = [name for name, each in parameters.items() if each.kind is each.POSITIONAL_OR_KEYWORD]

    def settled(name: str, value: Any) -> Any:
        return _plain(value, whole="float" not in kinds[name]) if kinds.get(name) else value

    @functools.wraps(target)
    def wrapper(*values: Any, **named: Any) -> Any:
        leading = map(settled, positional, values)
        keywords = {name: settled(name, value) for name, value in named.items()}
        return target(*leading, *values[len(positional) :], **keywords)

    return cast(Target, wrapper)


def _number_kinds(annotation: object) -> set[str]:
    """Which of int, float and bool it names. An array of them stays an array."""
    text = str(annotation)
    return set() if "array" in text.lower() else set(re.findall(r"\b(?:int|float|bool)\b", text))


def _plain(value: Any, *, whole: bool) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(each, whole=whole) for key, each in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_plain(each, whole=whole) for each in value)
    if hasattr(value, "__array__") and hasattr(value, "dtype") and not hasattr(value, "index"):
        with suppress(TypeError):  # A traced value has no number yet.
            return _of_array(value.__array__(), whole=whole)
    if whole and isinstance(value, float) and value.is_integer() and abs(value) <= _LARGEST_EXACT:
        return int(value)
    return value


def _of_array(array: Any, *, whole: bool) -> Any:
    if array.dtype.kind == "f":
        # By way of its shortest text, so that 0.999 in single precision is 0.999 and not 0.99900001.
        array = array.astype(str).astype(float)
    return _plain(array.tolist(), whole=whole)
