"""The reference of the Python interface and the kernels: the list of names that mkdocstrings fills in."""

import inspect
import pkgutil
from collections.abc import Iterator
from importlib import import_module
from types import ModuleType

import jaxcredit
import jaxcredit.kernels
from manual.markdown_text import prose, table

# A name goes under the first topic that has a prefix of its module's name.
_TOPICS = {
    "Provisions": (
        "jaxcredit.job.provision_call",
        "jaxcredit.portfolio.provisions",
        "jaxcredit.tables.provision_rules",
    ),
    "Portfolio loss": ("jaxcredit.portfolio", "jaxcredit.tables.book_"),
    "Jobs and saved fits": ("jaxcredit.job",),
    "The credit cycle": ("jaxcredit.models.frailty",),
    "PDs from loan records": ("jaxcredit.models.hazard",),
    "Tests of approved PDs": ("jaxcredit.models.grades",),
    "Downturn LGD": ("jaxcredit.models.downturn",),
    "Recovery rates": ("jaxcredit.models.recovery",),
    "Cure and release": ("jaxcredit.models.cure",),
    "Migration": ("jaxcredit.models.migration",),
    "Nowcasting": ("jaxcredit.models.nowcast",),
    "Portfolio allocation": ("jaxcredit.models.allocation",),
    "Tables, plots, estimates and errors": ("jaxcredit",),
}


def python_page() -> str:
    """Every name in `jaxcredit.__all__`, by topic."""
    aliases = _aliases([jaxcredit])
    by_topic: dict[str, list[str]] = {topic: [] for topic in _TOPICS}
    for name in sorted(jaxcredit.__all__, key=_reading_order):
        home = getattr(jaxcredit, name).__module__
        topic = next(topic for topic, prefixes in _TOPICS.items() if home.startswith(prefixes))
        if f"jaxcredit.{name}" not in aliases:
            by_topic[topic].append(f"::: jaxcredit.{name}")
    parts = [part for topic, entries in by_topic.items() for part in (f"## {topic}", *entries)]
    return "\n\n".join([*parts, *_other_names(aliases)])


def kernels_page() -> str:
    """Every name in the `__all__` of a module of kernels, by module."""
    modules = list(_kernel_modules())
    aliases = _aliases(modules)
    contents, parts = [], []
    for module in modules:
        paths = [f"{module.__name__}.{name}" for name in module.__all__]
        entries = [f"::: {path}" for path in paths if path not in aliases]
        if entries:
            name = module.__name__.rpartition(".")[2]
            description = inspect.cleandoc(module.__doc__ or "")
            contents.append((f"[`{name}`](#{name})", prose(description.partition("\n\n")[0])))
            introduction = f"::: {module.__name__}\n    options: {{members: false, show_root_heading: false}}"
            parts += [f"## {name}", introduction, *entries]
    return "\n\n".join([table(("Module", "What it holds"), contents), *parts, *_other_names(aliases)])


def _reading_order(name: str) -> tuple[bool, bool, str]:
    """What one calls comes first, then what it gives, and last the makers of simulated data."""
    thing = getattr(jaxcredit, name)
    is_result = inspect.isclass(thing) and not name.endswith("Model")
    return thing.__module__.endswith("simulator"), is_result, name


def _kernel_modules() -> Iterator[ModuleType]:
    for each in pkgutil.iter_modules(jaxcredit.kernels.__path__):
        module = import_module(f"jaxcredit.kernels.{each.name}")
        if not each.name.startswith("_") and hasattr(module, "__all__"):
            yield module


def _aliases(modules: list[ModuleType]) -> dict[str, str]:
    """For each further name of a function or class, the name under which it is shown."""
    names: dict[int, list[str]] = {}
    for module in modules:
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            if not callable(thing):
                continue
            known = names.setdefault(id(thing), [])
            has_own_name = getattr(thing, "__name__", name) == name
            is_at_home = module is jaxcredit or thing.__module__ == module.__name__
            known.insert(0 if has_own_name and is_at_home else len(known), path)
    return {other: shown for shown, *others in names.values() for other in others}


def _other_names(aliases: dict[str, str]) -> list[str]:
    rows = [(f"`{other}`", f"[`{shown}`](#{shown})") for other, shown in sorted(aliases.items())]
    introduction = "Each of these is the same object as the one beside it, and keeps working."
    return ["## Other names", introduction, table(("Name", "Described as"), rows)]
