"""Rating labels: their order, their letter grades, and how a book's match a history's."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from jaxcredit.errors import InputError, listing

GRADES = ("AAA", "AA", "A", "BBB", "BB", "B", "CCC", "CC", "C")
DEFAULT_RATINGS = ("D", "SD")
IN_DEFAULT = -1

_MOODYS = {"BAA": "BBB", "BA": "BB", "CAA": "CCC", "CA": "CC"}
_NOTCHED = re.compile(r"([A-Z]+) ?([-+−–1-5]|\((?:HIGH|LOW)\))?")
_RANGE = re.compile(r"(CCC|CAA|CA) ?[-/] ?C+")
_MOODYS_NOTCHES = {"1": "+", "2": "", "3": "-", "−": "-", "–": "-", "(HIGH)": "+", "(LOW)": "-"}


def letter_grade(label: str) -> str:
    """`BBB-` and `Baa3` give `BBB`, and `CCC/C` gives `CCC`. Other labels are only put in capitals."""
    match = _NOTCHED.fullmatch(label.upper()) or _RANGE.fullmatch(label.upper())
    return _MOODYS.get(match[1], match[1]) if match else label.upper()


def natural_order(labels: Iterable[str]) -> list[str]:
    """Sorted as a person would, with 2 before 10."""

    def parts(label: str) -> tuple[list[int | str], str]:
        pieces = re.split(r"([0-9]{1,18})", label.casefold())
        return [int(piece) if place % 2 else piece for place, piece in enumerate(pieces)], label

    return sorted(labels, key=parts)


def is_agency_grade(label: str) -> bool:
    return letter_grade(label) in GRADES


def rating_order(labels: Sequence[str]) -> list[str]:
    """The agencies' grades from best to worst, then any others in natural order."""

    def rank(label: str) -> tuple[int, int]:
        if not is_agency_grade(label):
            return len(GRADES), 0
        return GRADES.index(letter_grade(label)), {"+": 0, "": 1, "-": 2}.get(_notch(label), 3)

    return sorted(natural_order(labels), key=rank)


@dataclass(frozen=True)
class RatingScale:
    """A history's ratings, the user's map onto them, and the ratings that mean default."""

    history: Sequence[str]
    mapped: Mapping[str, str]
    default_ratings: Sequence[str] | None = None

    def __post_init__(self) -> None:
        for source, target in self.mapped.items():
            if self._direct(target) is None and self._folded(target) is None:
                raise InputError(
                    f"ratings maps {source!r} to {target!r}, which the default history lacks. Map "
                    f"it to one of: {listing(self.history, 30)}."
                )

    def match(self, label: str) -> tuple[int | None, bool]:
        """The label's place in the history, or IN_DEFAULT, or None; and whether it was folded."""
        if (target := self._target(label)) is None and (place := self._direct(label)) is not None:
            return place, False
        if target is not None:
            place = self._direct(target)
            return (self._folded(target), True) if place is None else (place, False)
        if (place := self._folded(label)) is None and self._target(letter_grade(label)) is not None:
            place = self.match(letter_grade(label))[0]
        return place, True

    def _target(self, label: str) -> str | None:
        targets = {_plain(source): target for source, target in self.mapped.items()}
        return targets.get(_plain(label))

    def _direct(self, label: str) -> int | None:
        if _plain(label) in map(_plain, self.default_ratings or ()):
            return IN_DEFAULT
        history = [_plain(rating) for rating in self.history]
        if _plain(label) in history:
            return history.index(_plain(label))
        in_use = {*history, *map(_plain, self.mapped)}
        usual = self.default_ratings is None and _plain(label) in set(DEFAULT_RATINGS) - in_use
        return IN_DEFAULT if usual else None

    def _folded(self, label: str) -> int | None:
        """The same notch in another agency's spelling, or else the history's plain letter grade."""
        kin = [at for at, rating in enumerate(self.history) if letter_grade(rating) == letter_grade(label)]
        plain = [at for at in kin if not _is_notched(self.history[at])]
        twins = [at for at in kin if _notch(self.history[at]) == _notch(label)]
        return next(iter(twins + plain), None)


def _plain(label: str) -> str:
    return label.strip().upper()


def _is_notched(label: str) -> bool:
    match = _NOTCHED.fullmatch(label.upper())
    return bool(match and match[2])


def _notch(label: str) -> str:
    match = _NOTCHED.fullmatch(label.upper())
    notch = (match[2] or "") if match else ""
    return _MOODYS_NOTCHES.get(notch, notch)
