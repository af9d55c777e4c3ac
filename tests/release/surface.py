"""What a program can rely on, as plain data. To pin a release: `python -m tests.release.surface FILE`."""

import dataclasses
import importlib
import inspect
import json
import pkgutil
import sys
import typing
from pathlib import Path

import typer

import jaxcredit as jc
from jaxcredit import kernels
from jaxcredit.cli.app import app

FITS = ("FrailtyFit", "DownturnFit", "RecoveryFit", "CureFit", "MigrationFit", "NowcastFit")


def arguments(function):
    """Each argument's name and kind, and its default: "required", a literal, or "given" for any other."""

    def default(parameter):
        if parameter.default is inspect.Parameter.empty:
            return "required"
        literal = isinstance(parameter.default, int | float | str | tuple | None)
        return repr(parameter.default) if literal else "given"

    parameters = inspect.signature(function).parameters.values()
    return [[parameter.name, parameter.kind.name, default(parameter)] for parameter in parameters]


def members(kind):
    """Methods with their arguments, and None for each attribute."""
    names = {*dir(kind), *getattr(kind, "__dataclass_fields__", ())}
    inherited = {name for base in (tuple, float, Exception) if issubclass(kind, base) for name in dir(base)}
    found = {name: getattr(kind, name, None) for name in sorted(names - inherited) if name[0] != "_"}
    return {
        name: arguments(each) if inspect.isroutine(each) and callable(each) else None
        for name, each in found.items()
    }


def describe(thing):
    if not callable(thing):
        return {}
    if not inspect.isclass(thing):
        return {"arguments": arguments(thing)}
    found = {"members": members(thing)}
    if hasattr(thing, "_fields"):
        found["fields"] = list(thing._fields)
    # Users get results, and never build one.
    if not (issubclass(thing, Exception) or hasattr(thing, "to_dict")):
        found["arguments"] = arguments(thing)
    return found


def public_names():
    inner = [f"{kernels.__name__}.{found.name}" for found in pkgutil.iter_modules(kernels.__path__)]
    modules = [jc, *map(importlib.import_module, inner)]
    return {
        f"{module.__name__}.{name}": describe(getattr(module, name))
        for module in modules
        for name in getattr(module, "__all__", ())
    }


def commands():
    """For each command: its flags, and whether each takes a value; and its arguments, in order."""
    main = typer.main.get_command(app)
    found = {}
    for name, command in {"": main, **main.commands}.items():
        options = [each for each in command.params if each.param_type_name == "option"]
        flags = {flag: not each.is_flag for each in options for flag in (*each.opts, *each.secondary_opts)}
        places = [[each.nargs, each.required] for each in command.params if each not in options]
        found[name] = {"flags": flags, "arguments": places}
    return found


def saved_fields(kind, path):
    """The path of every field that a saved fit of this type stores."""
    if dataclasses.is_dataclass(kind):
        hints = typing.get_type_hints(kind)
        for field in dataclasses.fields(kind):
            inner = f"{path}.{field.name.lstrip('_')}"
            yield inner
            if not any(part == field.name.lstrip("_") for part in path.split(".")):  # a fit may hold fits
                yield from saved_fields(hints[field.name], inner)
    for part in typing.get_args(kind):
        yield from saved_fields(part, path)


def surface():
    saved = [path for name in FITS for path in saved_fields(getattr(jc, name), name)]
    return {"names": public_names(), "commands": commands(), "saved": sorted(set(saved))}


if __name__ == "__main__":
    parts = [
        f'"{part}": ' + json.dumps(content).replace('}, "jaxcredit', '},\n"jaxcredit')
        for part, content in surface().items()
    ]
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(parts) + "\n}\n", encoding="utf-8")
