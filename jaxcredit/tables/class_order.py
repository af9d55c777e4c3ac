"""The order of a migration's classes from best to worst, as far as their labels show it."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from jaxcredit.tables.ratings import (
    goes_past_d,
    is_own_scale,
    letter_grade,
    means_default,
    parse_rating,
    rating_rank,
)
from jaxcredit.tables.reading.labels import natural_order
from jaxcredit.tables.reading.text import plain_name

_STAGES = {
    0: "current|performing|pass|standard|normal|uptodate|notpastdue",
    2: "watch(list)?|specialmention|underperforming|late|delinquent|pastdue",
    3: "substandard",
    4: "doubtful",
    5: "nonperforming|npl|(severely)?derogatory|foreclosure",
    6: "defaults?|defaulted|loss|(written|write|charged?)offs?",
}
_ARREARS = re.compile(r"current|(?<![a-z])(?:late|days?)(?![a-z])|dpd|past.?due|delinq|arrear", re.IGNORECASE)
ORDER_REMEDY = 'List the classes from best to worst: --classes A,B,C, or classes = ["A", "B", "C"].'

_NUMBERED = 1  # the stage of a label such as late_30
_NUMBER = re.compile(r"([<≤>≥]?)=?\s*(\d+(?:\.\d+)?)")


def default_classes(classes: Sequence[str]) -> NDArray[np.bool_]:
    """Which classes mean default. On a scale that runs on to E, D is a grade like any other."""
    d_is_a_grade = goes_past_d(classes)
    return np.array([means_default(name, d_is_a_grade=d_is_a_grade) for name in classes], bool)


def best_first(classes: Sequence[str]) -> list[str]:
    """The agencies' grades, then any others in the order given, then partial defaults, and then D."""
    in_default = dict(zip(classes, default_classes(classes), strict=True))

    def rank(name: str) -> tuple[bool, bool, tuple[int, int]]:
        return in_default[name], in_default[name] and letter_grade(name) == "D", rating_rank(name)

    return sorted(classes, key=rank)


def order_by_labels(classes: Sequence[str]) -> list[str] | None:
    """The classes in order, if they are ratings, numbered grades, or stages of arrears; otherwise None."""
    performing = [name for name, ended in zip(classes, default_classes(classes), strict=True) if not ended]
    if all(parse_rating(name).is_agencys for name in performing) or is_own_scale(classes):
        return best_first(natural_order(classes))
    stages = {name: _stage(name) for name in classes}
    if None in stages.values() or len(set(stages.values())) < len(classes):
        return None
    # Numbers count on one scale only beside the same word: stage_2 and late_30 do not compare.
    numbered = [name for name, stage in stages.items() if stage and stage[0] == _NUMBERED]
    if len({plain_name(re.split(r"\d", name)[0]) for name in numbered}) > 1:
        return None
    return sorted(classes, key=lambda name: stages[name] or ())


def known_order(classes: Sequence[str], is_stated: bool) -> list[str] | None:
    """From best to worst: as they stand if the user stated that, and else by their labels; or None.

    A stated order may run from worst to best, if the labels show it. Default is always worst.
    """
    by_labels = order_by_labels(classes)
    if not is_stated:
        return by_labels
    in_default = dict(zip(classes, default_classes(classes), strict=True))
    performing = [name for name in classes if not in_default[name]]
    if by_labels and not any(map(str.isdigit, performing)):
        is_reversed = performing[::-1] == [name for name in by_labels if not in_default[name]]
    else:
        is_reversed = in_default[classes[0]] and not in_default[classes[-1]]
    defaults = best_first([name for name in classes if in_default[name]])
    return (performing[::-1] if is_reversed else performing) + defaults


def order_of_columns(classes: Sequence[str]) -> list[str] | None:
    """By their labels, or else as they stand, unless that is merely by the alphabet."""
    if by_labels := order_by_labels(classes):
        return by_labels
    as_given = list(classes)
    return None if as_given in (sorted(classes), sorted(classes, key=str.casefold)) else as_given


def are_arrears(classes: Sequence[str]) -> bool:
    """Whether the classes count the time for which a loan is past due."""
    return any(_ARREARS.search(name) for name in classes)


def _stage(label: str) -> tuple[int, float, int] | None:
    for stage, words in _STAGES.items():
        if re.fullmatch(words, plain_name(label)):
            return stage, 0, 0
    if means_default(label):
        return max(_STAGES), 0, 1
    if not (found := _NUMBER.search(label)):
        return None
    is_below, is_above = found[1] in ("<", "≤"), found[1] in (">", "≥") or label.endswith("+")
    return _NUMBERED, float(found[2]), is_above - is_below
