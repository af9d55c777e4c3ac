"""Single flags that commands share, and the lists and maps that flags give."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from jaxcredit.errors import InputError

Thin = Annotated[int, Option(metavar="N", help="Keep one step in N.")]
PeriodLength = Annotated[
    str | None,
    Option(metavar="LENGTH", help="year, half-year, quarter or month, where the periods do not tell."),
]


def name_pairs(
    flag: str, form: str, pairs: list[str] | None, *, blank: bool = False
) -> list[tuple[str, str]]:
    """Split the values of a repeatable flag, each of the form NAME=VALUE.

    Args:
        flag: The flag, for the message.
        form: Its form with an example, for the message.
        pairs: The values given, if any.
        blank: Whether a name may be empty, which then stands for an empty cell.

    Returns:
        Each name with its value, in the order given.
    """
    found = []
    for pair in pairs or ():
        name, _, value = (part.strip() for part in pair.partition("="))
        if not ((name or blank) and value):
            raise InputError(f"{flag} {pair!r} is not of the form {form}.")
        found.append((name, value))
    return found


def name_map(flag: str, form: str, pairs: list[str] | None, *, blank: bool = False) -> dict[str, str]:
    """As `name_pairs`, but a dict. A name with two different values is refused."""
    found: dict[str, str] = {}
    for name, value in name_pairs(flag, form, pairs, blank=blank):
        if found.setdefault(name, value) != value:
            raise InputError(f"{flag} names {name!r} twice. Keep one.")
    return found


def unit_map(pairs: list[str] | None) -> dict[str, str]:
    """The flags --unit, as the option `units`."""
    return name_map("--unit", "COLUMN=UNIT, such as lgd=percent", pairs)


def joins(files: list[str] | None, keys: list[str] | None) -> list[dict[str, Any]]:
    """The flags --join and --on, as the option `join`."""
    if len(files or ()) != len(keys or ()):
        raise InputError("Give one --on for each --join, such as --join issuers.csv --on issuer=Name.")
    entries = []
    for file, key in zip(files or (), keys or (), strict=True):
        pairs = [part if "=" in part else f"{part}={part}" for part in comma_list(key)]
        entries.append({"file": file, "on": name_map("--on", "KEY or KEY=THEIRS", pairs)})
    return entries


def master_scale(text: str) -> str | dict[str, float]:
    """The flag --pds, as the option `pds`."""
    if "=" not in text or Path(text).exists():
        return str(Path(text).absolute())
    pds = name_map("--pds", "RATING=PD, such as A=0.001", comma_list(text))
    return dict(zip(pds, number_list("--pds", ",".join(pds.values())), strict=True))


def number_map(flag: str, form: str, pairs: list[str] | None) -> dict[str, float]:
    """As `name_map`, for values that are numbers."""
    numbers = {}
    for name, value in name_map(flag, form, pairs).items():
        try:
            numbers[name] = float(value)
        except ValueError:
            raise InputError(
                f"{flag} gives {name} as {value!r}, which is not a number. Write {form}."
            ) from None
    return numbers


def lag_map(pairs: list[str] | None) -> dict[str, Any]:
    """The flags --drivers, as the option `drivers`."""
    named = name_map("--drivers", "NAME=LAGS, such as unemployment=0,1", pairs)
    return {name: number_list(f"In --drivers, the lag of {name!r}", lags) for name, lags in named.items()}


def comma_list(text: str | None) -> list[str]:
    """The items of a flag that has commas between them."""
    return [part.strip() for part in text.split(",")] if text else []


def number_list(flag: str, text: str | None) -> list[float]:
    """The numbers of a flag that has commas between them."""
    try:
        return [float(part) for part in comma_list(text)]
    except ValueError:
        raise InputError(
            f"{flag} is {text!r}. Give numbers with commas between, such as 0.01,0.03."
        ) from None
