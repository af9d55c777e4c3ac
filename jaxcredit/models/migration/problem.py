"""A table of shares, histories or counts, or a matrix: which it is, and every check before a fit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcredit.errors import InputError, listing
from jaxcredit.models.migration.prior_matrix import read_prior
from jaxcredit.models.migration.settings import METHODS, MigrationSettings
from jaxcredit.tables.class_order import ORDER_REMEDY, known_order
from jaxcredit.tables.classes import ClassRules, find_class
from jaxcredit.tables.matrix import MATRIX_FORM, find_layout, read_matrix, with_row_labels
from jaxcredit.tables.moves import COUNT_COLUMNS, Moves, read_counts
from jaxcredit.tables.rating_histories import count_histories
from jaxcredit.tables.rating_records import HISTORY_COLUMNS, read_records
from jaxcredit.tables.reading.periods import with_period_column
from jaxcredit.tables.reading.reader import Columns, TableLike, open_table
from jaxcredit.tables.reading.table import Table
from jaxcredit.tables.reading.text import plain_name
from jaxcredit.tables.shares import Shares, read_shares
from jaxcredit.warning import CodedWarning

NEVER_VISITED, NEVER_LEFT, NEAR_PRIOR = "never_visited", "never_left", "near_prior"

_FORMS = (
    "A table for migration holds shares (period, then a column for each class), rating histories (id, date, "
    f"rating), counts (from_rating, to_rating, count) or a matrix. {MATRIX_FORM}"
)
_WAVES_NEED = (
    "To estimate the correlation of moves (waves), use the method 'cohort' on rating histories (id, date, "
    "rating) or on dated counts (period, from_rating, to_rating, count)."
)
_PRIOR_STRENGTH = 100.0
_FEWEST_WAVES = 8


class MigrationOutline(NamedTuple):
    """The fields of `MigrationInputs` that are known before the fit."""

    classes: Sequence[str]
    absorbing: str | None
    order: Sequence[str] | None = None
    correlation: float | None = None  # NaN if it will be estimated


class MigrationProblem(NamedTuple):
    """A table that has passed every check. `model` has its method, noise and prior settled."""

    model: MigrationSettings
    kind: str
    data: Shares | Moves
    absorbing: int | None
    allowed: NDArray[np.bool_]  # (class left, class)
    warnings: list[CodedWarning]
    prior_matrix: NDArray | None = None  # (class left, class)
    order: tuple[int, ...] | None = None  # the classes' places from best to worst, if that is known

    @property
    def prior_strength(self) -> float:
        """The obligors that each row of `prior_matrix` is worth."""
        return float(self.model.prior_strength or _PRIOR_STRENGTH)

    @property
    def seen(self) -> Any:
        """The classes from which anything could have moved."""
        data = self.data
        if isinstance(data, Shares):
            return data.values[data.moves - 1].any(axis=0)
        return (data.exposure > 0) | (self.prior_matrix is not None)

    @property
    def has_choice(self) -> NDArray[np.bool_]:
        """The classes that may go to more than one class, so that their rows are not fixed."""
        return self.allowed.sum(axis=1) > 1

    @property
    def estimated(self) -> NDArray[np.bool_]:
        """The entries that are not fixed, either by the user or for want of data."""
        return self.allowed & (self.seen & self.has_choice)[:, None]

    def loss_inputs(self) -> MigrationOutline:
        """What a job can check before the fit."""
        classes = self.data.classes
        order = None if self.order is None else [classes[at] for at in self.order]
        absorbing = None if self.absorbing is None else classes[self.absorbing]
        return MigrationOutline(classes, absorbing, order, np.nan if self.model.waves else None)


def prepare_migration(
    model: MigrationSettings, source: TableLike, columns: Columns, drop: Sequence[str]
) -> MigrationProblem:
    """Tell which kind of table this is, read it, and make every check, without fitting.

    Args:
        model: The options.
        source: The table or file.
        columns: A map from jaxcredit's names of columns to yours.
        drop: Your columns to ignore.

    Returns:
        The problem, for `estimate_migration`.
    """
    table = open_table(with_row_labels(source, model.classes), "migration table", None, columns, drop)
    rules = ClassRules(model.classes, model.ratings, model.fold, model.withdrawn)
    if layout := find_layout(table):
        named = None if model.absorbing is None else str(model.absorbing)
        matrix = read_matrix(layout, rules, named, model.period_length)
        kind = "matrix" if matrix.are_chances else "counts"
        model = _settle(replace(model, absorbing=named or matrix.absorbing), kind, table.name)
        return _checked(model, kind, matrix.moves, matrix.warnings, table.name, bool(model.classes))
    kind, table = _recognise(table)
    model = _settle(model, kind, table.name)
    data: Shares | Moves
    if kind == "histories":
        warnings: list[CodedWarning] = []
        as_of = None if model.as_of is None else str(model.as_of)
        records = read_records(table, rules, model.period_length, as_of, warnings)
        end, duration = _absorbing(model, records.classes), model.method == "duration"
        data = count_histories(table.name, records, model.records, end, duration, warnings, model.waves)
    elif kind == "counts":
        data, warnings = read_counts(table, rules, model.period_length, model.waves)
    else:
        data, warnings = read_shares(table, rules, model.period_length)
        model, data = _with_prior(model, data)
    rated = {"histories": ("rating",), "counts": COUNT_COLUMNS[:2]}.get(kind, ())
    is_stated = bool(model.classes) or any(table.stated_order(column) for column in rated)
    return _checked(model, kind, data, warnings, table.name, is_stated)


def _checked(
    model: MigrationSettings,
    kind: str,
    data: Shares | Moves,
    warnings: list[CodedWarning],
    name: str,
    is_stated: bool,
) -> MigrationProblem:
    """`is_stated` says whether the user gave the order in which the classes stand."""
    absorbing = _absorbing(model, data.classes)
    allowed = _allowed(model, data.classes, absorbing)
    prior = None if model.prior_matrix is None else read_prior(model, data.classes, allowed)
    best_first = known_order(data.classes, is_stated)
    order = None if best_first is None else tuple(map(data.classes.index, best_first))
    problem = MigrationProblem(model, kind, data, absorbing, allowed, warnings, prior, order)
    if isinstance(data, Shares):
        _check_shares(problem, data, name)
        return problem
    moves = _check_moves(problem, data, name)
    if model.waves:
        _check_waves(problem, moves, name)
    return problem._replace(data=moves)


def _with_prior(model: MigrationSettings, shares: Shares) -> tuple[MigrationSettings, Shares]:
    """The default prior is that for ordered classes, if they have an order. Asking for it gives them one."""
    if model.prior == "ordered" and shares.ranks is None:
        return model, replace(shares, ranks=tuple(range(len(shares.classes))))
    if model.method != "bayes" or model.prior or model.prior_matrix is not None:
        return model, shares
    return replace(model, prior="uniform" if shares.ranks is None else "ordered"), shares


def _recognise(table: Table) -> tuple[str, Table]:
    ours = {plain_name(name): name for name in (*COUNT_COLUMNS, *HISTORY_COLUMNS, "period")}
    table = replace(
        table, renamed={ours.get(plain_name(name), name): at for name, at in table.renamed.items()}
    )
    if table.has("from_rating") or table.has("to_rating") or table.has("count"):
        return "counts", table
    if table.has("rating") or table.has("id"):
        table.require("id", "rating")
        if table.has("date"):
            return "histories", table
        try:
            place = with_period_column(table, HISTORY_COLUMNS).find("period")
        except InputError:
            raise table.missing_column("date") from None
        return "histories", replace(table, renamed={**table.renamed, "date": int(place or 0)})
    try:
        return "shares", with_period_column(table, ())
    except InputError as error:
        raise InputError(f"{error} {_FORMS}") from None


def _settle(model: MigrationSettings, kind: str, name: str) -> MigrationSettings:
    method = model.method or METHODS[kind][0]
    held = "a matrix" if kind == "matrix" else kind
    if method not in METHODS[kind]:
        raise InputError(
            f"{name} holds {held}, for which method must be one of {listing(map(repr, METHODS[kind]))}, not "
            f"{method!r}. {_FORMS}"
        )
    if model.waves and method != "cohort":
        raise InputError(f"{name} holds {held}, fitted by the method {method!r}. {_WAVES_NEED}")
    idle = {
        "noise": kind != "shares" and model.noise is not None,
        "prior": method != "bayes" and model.prior not in (None, "uniform"),
        "prior_matrix": method not in ("bayes", "cohort") and model.prior_matrix is not None,
        "compare": method != "bayes" and model.compare,
        "as_of": kind != "histories" and model.as_of is not None,
        "records": kind != "histories" and model.records != "auto",
    }
    if any(idle.values()):
        options = listing(option for option in idle if idle[option])
        raise InputError(f"{options} has no effect with the method {method!r} on {held}. Leave it out.")
    noise = model.noise or {"bayes": "multinomial", "icls": "equal", "ols": "equal"}.get(method)
    return replace(model, method=method, noise=noise)


def _absorbing(model: MigrationSettings, classes: Sequence[str]) -> int | None:
    return None if model.absorbing is None else _place(model, "absorbing", str(model.absorbing), classes)


def _place(model: MigrationSettings, option: str, label: str, classes: Sequence[str]) -> int:
    """A class may go by its own name, or by a label that is mapped or folded onto it."""
    known = label.casefold() in map(str.casefold, classes)
    return find_class(
        option, label if known else ClassRules((), model.ratings, model.fold, ()).name(label), classes
    )


def _allowed(model: MigrationSettings, classes: Sequence[str], absorbing: int | None) -> NDArray:
    allowed = np.ones((len(classes), len(classes)), bool)
    if absorbing is not None:
        allowed[absorbing] = np.arange(len(classes)) == absorbing
    for pair in model.zeros:
        allowed[tuple(_place(model, "zeros", label, classes) for label in pair)] = False
    open_rows = allowed.any(axis=1)
    if not open_rows.all():
        raise InputError(
            f"zeros leaves {classes[int(open_rows.argmin())]!r} nowhere to go, not even itself. Allow a move."
        )
    if model.method == "duration" and not allowed.diagonal().all():
        raise InputError("With the method 'duration', zeros cannot forbid a class to stay. Remove that pair.")
    return allowed


def _check_shares(problem: MigrationProblem, shares: Shares, name: str) -> None:
    classes, moves, label = shares.classes, shares.moves, shares.timeline.label
    before, after = shares.values[moves - 1], shares.values[moves]
    estimated = problem.estimated if len(moves) else problem.allowed
    unknowns = estimated.sum() - estimated.any(axis=1).sum()
    if len(moves) < (needed := unknowns // (len(classes) - 1) + 1):
        raise InputError(
            f"{name} has too few periods for {len(classes)} classes: {unknowns} free probabilities need at "
            f"least {needed + 1} periods in a row, and there are {len(moves)} moves between periods. Give "
            "more, merge classes, or fix some moves at 0 (--zero FROM=TO)."
        )
    if not unknowns:
        raise InputError(
            "absorbing and zeros fix every entry of the matrix, so there is nothing to estimate."
        )
    if len(stranded := np.argwhere((after > 0) & (before @ problem.allowed == 0))):
        move, place = stranded[0]
        raise InputError(
            f"{name}: {classes[place]!r} has a share in {label(moves[move])}, but no class that had one the "
            "period before may move to it. Check zeros and absorbing."
        )
    end = problem.absorbing
    if end is None:
        return
    falls = after[:, end] < before[:, end] * (1 - 1e-9)
    if falls.any():
        text = (
            f"The share of the absorbing class {classes[end]!r} falls in "
            f"{listing(map(label, moves[falls]), 5)}, which the model does not allow. Moves into it are "
            "then understated: give its cumulative amount, or do not call it absorbing."
        )
        problem.warnings.append(CodedWarning("absorbing_share_falls", text, headline=True))


def _check_moves(problem: MigrationProblem, moves: Moves, name: str) -> Moves:
    """Without any move out of the absorbing class."""
    counts, classes, end = moves.counts.copy(), moves.classes, problem.absorbing
    if end is not None and (leaving := counts[end] @ ~problem.allowed[end]):
        text = f"{_how_many(problem, leaving)} out of the absorbing class {classes[end]!r} are left out."
        problem.warnings.append(CodedWarning("moves_out_of_absorbing", text))
        counts[end] *= problem.allowed[end]
    if len(forbidden := np.argwhere((counts > 0) & ~problem.allowed)):
        left, reached = forbidden[0]
        raise InputError(
            f"{name} has {_how_many(problem, counts[left, reached]).lower()} from {classes[left]!r} to "
            f"{classes[reached]!r}, which zeros forbids. Remove that pair, or correct the table."
        )
    by_period = None if moves.by_period is None else moves.by_period * problem.allowed
    return replace(moves, counts=counts, by_period=by_period)


def _check_waves(problem: MigrationProblem, moves: Moves, name: str) -> None:
    if moves.by_period is None:
        raise InputError(f"{name} holds counts with no dates. {_WAVES_NEED}")
    if np.any(moves.by_period % 1):
        raise InputError(
            f"{name} has counts that are not whole. Waves are told from chance by the numbers of obligors "
            "that move: give those, not amounts or shares."
        )
    if problem.order is None:
        raise InputError(
            f"{name}: waves move obligors up or down, but the labels {listing(moves.classes, 30)} do not "
            f"show which is better. {ORDER_REMEDY}"
        )
    if not moves.varied_rows.any():
        raise InputError(
            f"{name}: all obligors of a class move alike, so no waves can show. Leave waves out."
        )
    if (periods := int(moves.observed_periods.sum())) < _FEWEST_WAVES:
        raise InputError(
            f"{name} has moves in {periods} {moves.timeline.unit}{'s' * (periods != 1)}, but their "
            f"correlation (waves) needs {_FEWEST_WAVES} periods or more. Give a longer history, or histories "
            "with a shorter period_length."
        )


def _how_many(problem: MigrationProblem, moves: float) -> str:
    return "Moves" if problem.kind == "matrix" else f"{moves:,.6g} moves"
