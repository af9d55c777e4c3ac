"""The classes of a migration matrix: how a table's ratings become them, and in what order."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcredit.errors import InputError, did_you_mean, listing
from jaxcredit.tables.class_order import best_first
from jaxcredit.tables.ratings import goes_past_d, is_own_scale, means_default, parse_rating
from jaxcredit.tables.reading.labels import Labels, natural_order
from jaxcredit.tables.reading.lookalikes import lookalike_warnings
from jaxcredit.tables.reading.table import Table
from jaxcredit.tables.reading.text import is_missing_label, tidy
from jaxcredit.warning import CodedWarning

MAX_CLASSES = 100
_SAMPLE = 100_000  # the rows that show whether a class is rare


class Classes(NamedTuple):
    """The classes in order, and each label's `place` among them. A withdrawn rating is one past the last."""

    names: tuple[str, ...]
    place: NDArray[np.integer]


@dataclass(frozen=True)
class ClassRules:
    """The options of `MigrationModel` of the same names."""

    classes: Sequence[str]
    ratings: Mapping[str, str]
    fold: bool
    withdrawn: Sequence[str]

    def name(self, label: str) -> str:
        """The class of a label on its own, such as one that an option gives."""
        return self.names([label])[label]

    def names(self, labels: Sequence[str]) -> dict[str, str]:
        """Each label's class: by the map, or else by its letter grade, which the map may also name."""
        mapped = {source.strip().upper(): target for source, target in self.ratings.items()}
        is_own, d_is_a_grade = is_own_scale(labels), goes_past_d(labels)

        def name(label: str) -> str:
            if label.upper() in mapped or not self.fold:
                return mapped.get(label.upper(), label)
            rating = parse_rating(label)
            if means_default(label, d_is_a_grade=d_is_a_grade):
                grade = "Default" if is_own else "D"
            elif rating.is_agencys or (is_own and rating.is_notched):
                grade = rating.grade
            else:
                return label
            return mapped.get(grade.upper(), grade)

        return {label: name(label) for label in labels}

    def of_ratings(self, table: Table, columns: Mapping[str, Labels]) -> list[Classes]:
        """The classes that these columns share, for each in turn. Letter case does not tell ratings apart."""
        gone = {label.upper() for label in self.withdrawn}
        class_of = self.names([label for labels in columns.values() for label in labels.names])
        for column, labels in columns.items():
            names = map(class_of.__getitem__, labels.names)
            blank = labels.rows_with([is_missing_label(name) and name.upper() not in gone for name in names])
            table.refuse(blank, column, "is missing", "Give a rating, or NR if there is none.")
        found: dict[str, str] = {}
        for name in class_of.values():
            found.setdefault(name.upper(), name)
        rated = [name for key, name in found.items() if key not in gone]
        stated = next(
            filter(None, (self.in_stated_order(table, each, list(class_of)) for each in columns)), []
        )
        in_order = [found[name.upper()] for name in stated if name.upper() not in gone]
        classes = list(self.classes) or in_order or best_first(natural_order(rated))
        place = dict.fromkeys(gone, len(classes)) | {name.upper(): at for at, name in enumerate(classes)}
        if unlisted := [name for name in rated if name.upper() not in place]:
            raise InputError(
                f"{table.name} has ratings that classes leaves out: {listing(map(repr, unlisted), 30)}. List "
                "them, fold them (--fold), or map each to a class (--rating YOURS=CLASS)."
            )
        check_size(table.name, len(classes), MAX_CLASSES)
        places = [
            np.array([place[class_of[label].upper()] for label in labels.names], np.int16)
            for labels in columns.values()
        ]
        if not self.classes:
            first = next(iter(columns.values()))
            self.warn_of_strays(table, Labels(places[0][first.codes[:_SAMPLE]], tuple(classes)))
        return [Classes(tuple(classes), each) for each in places]

    def in_stated_order(self, table: Table, column: str | None, labels: Sequence[str]) -> list[str]:
        """The labels' classes in the order of an ordered categorical: the `column`, or a frame's headings.

        Labels that it lacks come last. Without one, the list is empty.
        """
        order, frame = table.stated_order(column) if column else None, table.grid.source.table
        headings = frame.columns if isinstance(frame, pd.DataFrame) else None
        if order is None and isinstance(headings, pd.CategoricalIndex) and headings.ordered:
            order = [tidy(str(name)).casefold() for name in headings.categories]
        rank, class_of = {label: at for at, label in enumerate(order or ())}, self.names(labels)
        if not rank:
            return []
        ordered = sorted(
            best_first(natural_order(labels)), key=lambda name: rank.get(name.casefold(), len(rank))
        )
        return list({class_of[label].upper(): class_of[label] for label in ordered}.values())

    def warn_of_strays(self, table: Table, classes: Labels) -> None:
        """Warn of classes that look like another, and of those that `fold` could not place."""
        table.warn(*lookalike_warnings("rating", classes))
        if not self.fold or is_own_scale(classes.names):
            return
        chosen = {name.upper() for name in self.ratings.values()}
        strays = [
            repr(name)
            for name in classes.names
            if not (parse_rating(name).is_agencys or name.upper() in chosen)
        ]
        if strays:
            text = (
                f"fold does not know the ratings {listing(strays, 30)}, so each is a class of its own. Map "
                "each to its grade (--rating YOURS=CLASS), or list it as withdrawn."
            )
            table.warn(CodedWarning("unfolded_ratings", text, headline=True))


def check_size(table: str, classes: int, most: int) -> None:
    """Raise unless a table has from 2 to `most` classes."""
    if 2 <= classes <= most:
        return
    noun = "class" if classes == 1 else "classes"
    remedy = " Merge some: --fold, or --rating YOURS=CLASS." if classes > most else ""
    raise InputError(f"{table} has {classes:,} {noun}, but a matrix needs from 2 to {most}.{remedy}")


def find_class(option: str, label: str, classes: Sequence[str]) -> int:
    """The place of the class that an option names, whatever its case."""
    folded = [name.casefold() for name in classes]
    if label.strip().casefold() not in folded:
        raise InputError(
            f"{option} names {label!r}, which is not a class.{did_you_mean(label, classes)} The classes are: "
            f"{listing(classes, 30)}."
        )
    return folded.index(label.strip().casefold())
