"""Rating labels: what the agencies' spellings mean, their order, and how a book's match a history's."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple, Self

from jaxcredit.errors import InputError, listing
from jaxcredit.tables.reading.labels import natural_order

GRADES = ("AAA", "AA", "A", "BBB", "BB", "B", "CCC", "CC", "C")
WITHDRAWN = ("NR", "WR", "WD")
IN_DEFAULT = -1

_D_GRADES = ("DDD", "DD", "D")  # a lender's own scale may have these as performing grades
_DEFAULTS = ("SD", "RD", "LD", *_D_GRADES, "DEFAULT")
_ONLY_AGENCIES = ("BBB", "BB", "CCC", "SD", "RD")
_SYNONYMS = {"BAA": "BBB", "BA": "BB", "CAA": "CCC", "CA": "CC", "DEFAULTED": "DEFAULT", "DEF": "DEFAULT"}
_NOTCHES = {"1": "+", "2": "", "3": "-", "H": "+", "HIGH": "+", "L": "-", "LOW": "-"}
_NAMES = "|".join(sorted((*GRADES, *_DEFAULTS, *WITHDRAWN, *_SYNONYMS), key=len, reverse=True))
_OUTLOOKS = (
    "(?:CREDIT ?)?WATCH|CW|RW[NPE]|RUR|REVIEW|OUTLOOK|NEG(?:ATIVE)?|POS(?:ITIVE)?|STA(?:BLE)?|DEV(?:ELOPING)?"
)
_AGENCY = re.compile(
    rf"""
    (?:\(P\)\ ?|(?-i:[a-z]{{2}}(?=[A-D]|SD))                   # provisional; a national scale, as in twAA
        |(?:IN|SELECTIVE|RESTRICTED|LIMITED)\ (?=DEF))?
    (?P<grade>{_NAMES})
    (?:\ ?(?P<notch>\+|-(?!PD)|[1-3]|HIGH|LOW|H|L)|\ ?\((?P<bracketed>HIGH|LOW|H|L)\))?
    (?P<marks>(?:[\ /,]*(?:
        -?PD|LD|SF|U|PI|PRELIM|\*[-+]?|\.[A-Z]{{2}}|{_OUTLOOKS.replace(" ", "[ ]")}
        |\((?:[A-Z]{{1,4}}|PRELIM|(?:(?:{_OUTLOOKS.replace(" ", "[ ]")})\ ?){{1,3}})\)
        |(?<=/)(?:A-[1-3]\+?|F[1-3]\+?|P-[1-3])             # a short-term rating
    )){{0,5}})
    """,
    re.IGNORECASE | re.VERBOSE,
)
_RANGE = re.compile(r"(CCC|CAA|CC|CA) ?(?:(?:[-/]|TO) ?(C+|CA)|(?:AND|&|OR) (?:BELOW|LOWER))")
_LETTERED = re.compile(r"([A-Z]+) ?([-+]|[1-9])?")
_PAST_D = re.compile(r"([E-J])\1{0,2} ?(?:[-+]|\d)?")
_NO_AGENCYS = re.compile(r"[AB] ?[4-9]|[CD] ?[1-9]")


class Rating(NamedTuple):
    """What a label means."""

    grade: str  # its letters, in S&P's spelling where it is an agency's
    notch: str = ""  # "+", "-", a lender's digit, or nothing
    is_notched: bool = False  # Baa2 is, though it has the place of BBB
    is_agencys: bool = False
    covers: tuple[str, ...] = ()  # the grades of a range, such as CCC/C


@lru_cache(maxsize=2**13)
def parse_rating(label: str) -> Rating:
    """A label's grade and notch, without the marks of a watch, an outlook, a national scale and the like."""
    text = re.sub("[−–—]", "-", label.strip())
    if found := _RANGE.fullmatch(text.upper()):
        first, last = (GRADES.index(_SYNONYMS.get(end, end)) for end in found.groups("C"))
        return Rating(GRADES[first], is_agencys=True, covers=GRADES[first : last + 1])
    if len(text) <= 40 and not _NO_AGENCYS.fullmatch(text.upper()) and (found := _AGENCY.fullmatch(text)):
        grade, notch = found["grade"].upper(), (found["notch"] or found["bracketed"] or "").upper()
        if re.search(r"/ ?LD", found["marks"].upper()):
            return Rating("LD", is_agencys=True)
        if not (notch and grade in _DEFAULTS):
            return Rating(_SYNONYMS.get(grade, grade), _NOTCHES.get(notch, notch), bool(notch), True)
    if found := _LETTERED.fullmatch(text.upper()):
        return Rating(found[1], _NOTCHES.get(found[2], found[2] or ""), bool(found[2]))
    return Rating(text.upper())


def letter_grade(label: str) -> str:
    """`BBB-`, `Baa3 (sf)` and `BBBL` give `BBB`, and `CCC/C` gives `CCC`. A lender's `G5` gives `G`."""
    return parse_rating(label).grade


def is_same_rating(first: str, second: str) -> bool:
    """Whether two labels differ in spelling alone, as `Baa3` and `BBB-` do, and `CCC` and `CCC/C`."""
    return parse_rating(first)[:2] == parse_rating(second)[:2]


def is_agency_grade(label: str) -> bool:
    """Whether a label's letters are those of an agency's performing grade."""
    return letter_grade(label) in GRADES


def is_agency_scale(labels: Iterable[str]) -> bool:
    """Whether some of the labels are grades that only the agencies have, such as BBB and Ba1."""
    return any(rating.is_agencys and rating.grade in _ONLY_AGENCIES for rating in map(parse_rating, labels))


def goes_past_d(labels: Sequence[str]) -> bool:
    """Whether the labels are a lender's letters that run on to E or further, so that D is a grade."""
    is_lettered = any(_PAST_D.fullmatch(label.upper()) for label in labels)
    return is_lettered and ("EE" in map(letter_grade, labels) or not _has_agency_grades(labels))


def is_own_scale(labels: Sequence[str]) -> bool:
    """Whether the labels are a lender's own letters, such as A1 to G5, and so only look like an agency's."""
    has_own_notches = any(_NO_AGENCYS.fullmatch(label.upper()) for label in labels)
    return goes_past_d(labels) or (has_own_notches and not _has_agency_grades(labels))


def means_default(label: str, *, d_is_a_grade: bool = False) -> bool:
    """Whether a label is one of the usual spellings of default, such as D, SD, RD, D-PD or Default."""
    rating = parse_rating(label)
    return rating.is_agencys and rating.grade in _DEFAULTS and not (d_is_a_grade and is_d(label))


def is_d(label: str) -> bool:
    """Whether a label is a bare D, DD or DDD, which means default on some scales and not on others."""
    return _plain(label) in _D_GRADES


def rating_rank(label: str) -> tuple[int, int]:
    """A key that sorts the agencies' grades from best to worst, and leaves any other labels after them."""
    rating = parse_rating(label)
    if rating.grade not in GRADES:
        return len(GRADES), 0
    return GRADES.index(rating.grade), {"+": 0, "": 1, "-": 2}.get(rating.notch, 3)


def rating_order(labels: Iterable[str]) -> list[str]:
    """The agencies' grades from best to worst, then any others in natural order."""
    return sorted(natural_order(labels), key=rating_rank)


class Match(NamedTuple):
    """A label's place among a history's ratings, or IN_DEFAULT, or None if it has no match."""

    place: int | None
    is_folded: bool


@dataclass(frozen=True)
class RatingScale:
    """Matches labels to a history's ratings.

    Attributes:
        history: The history's ratings.
        mapped: The user's map onto them.
        default_ratings: The labels that mean default. None stands for the usual spellings.
        labels: All the labels that are to be matched, which show what scale they are on.
    """

    history: Sequence[str]
    mapped: Mapping[str, str]
    default_ratings: Sequence[str] | None = None
    labels: Sequence[str] = ()

    def __post_init__(self) -> None:
        for source, target in self.mapped.items():
            if self._match_target(target).place is None:
                raise InputError(
                    f"ratings maps {source!r} to {target!r}, which the default history lacks. Map "
                    f"it to one of: {listing(self.history, 30)}."
                )

    def among(self, labels: Sequence[str]) -> Self:
        """The same scale, for matching these labels."""
        return replace(self, labels=labels)

    def match(self, label: str) -> Match:
        """Where a label belongs: by the map, as it is, by its letter grade, or by the map of that."""
        if _plain(label) in self._targets:
            return self._match_target(self._targets[_plain(label)])
        if (place := self._direct(label, self._d_is_a_grade)) is not None:
            return Match(place, False)
        place = None if self.is_foreign else self._folded(label)
        if place is None and letter_grade(label) in self._targets:
            place = self._match_target(self._targets[letter_grade(label)]).place
        return Match(place, True)

    @cached_property
    def is_foreign(self) -> bool:
        """Whether the labels are a lender's own letters, and the history's are not the same ones."""
        if not is_own_scale(self.labels) or is_own_scale(self.history):
            return False
        letters = {letter_grade(label) for label in self.labels if parse_rating(label).is_notched}
        has_all_letters = letters <= set(self._places) and not self._d_is_a_grade
        return _has_agency_grades(self.history) or not has_all_letters

    @cached_property
    def _d_is_a_grade(self) -> bool:
        return goes_past_d(self.labels) or goes_past_d(self.history)

    @cached_property
    def _targets(self) -> dict[str, str]:
        return {_plain(source): target for source, target in self.mapped.items()}

    @cached_property
    def _places(self) -> dict[str, int]:
        return {_plain(rating): at for at, rating in reversed(list(enumerate(self.history)))}

    def _match_target(self, target: str) -> Match:
        place = self._direct(target, d_is_a_grade=False)
        return Match(self._folded(target), True) if place is None else Match(place, False)

    def _direct(self, label: str, d_is_a_grade: bool) -> int | None:
        listed = set(map(_plain, self.default_ratings or ()))
        if _plain(label) in listed:
            return IN_DEFAULT
        if _plain(label) in self._places:
            return self._places[_plain(label)]
        if self.default_ratings is not None:
            return IN_DEFAULT if means_default(label) and letter_grade(label) in listed else None
        is_usual = means_default(label, d_is_a_grade=d_is_a_grade) and _plain(label) not in self._targets
        return IN_DEFAULT if is_usual else None

    def _folded(self, label: str) -> int | None:
        """The same notch in another agency's spelling, or else the plain letter grade, or else a range."""
        own, ratings = parse_rating(label), list(map(parse_rating, self.history))
        if self._history_is_agencys and not own.is_agencys:
            return None
        kin = [at for at, rating in enumerate(ratings) if rating.grade == own.grade]
        twins = [at for at in kin if ratings[at].notch == own.notch and not self._history_is_own]
        plain = [at for at in kin if not ratings[at].is_notched]
        ranges = [at for at, rating in enumerate(ratings) if own.grade in rating.covers]
        return next(iter(twins + plain + ranges), None)

    @cached_property
    def _history_is_own(self) -> bool:
        return is_own_scale(self.history)

    @cached_property
    def _history_is_agencys(self) -> bool:
        return all(parse_rating(rating).is_agencys for rating in self.history) and is_agency_scale(
            self.history
        )


def _has_agency_grades(labels: Iterable[str]) -> bool:
    return is_agency_scale(filter(is_agency_grade, labels))


def _plain(label: str) -> str:
    return label.strip().upper()
