"""Rating histories, counted: the moves between period ends, or the changes and the time in each class."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from jaxcredit.errors import InputError
from jaxcredit.tables.class_order import default_classes
from jaxcredit.tables.moves import Moves, cross_count, dated_count
from jaxcredit.tables.rating_records import Records
from jaxcredit.warning import CodedWarning

RECORDS = ("auto", "actions", "snapshots")

_STEADY = 0.8


def count_histories(
    name: str,
    records: Records,
    kind: str,
    absorbing: int | None,
    duration: bool,
    warnings: list[CodedWarning],
    dated: bool = False,
) -> Moves:
    """Count the moves in rating histories. Each record is used once, however many periods its rating lasts.

    Args:
        name: How messages refer to the table.
        records: Its records.
        kind: One of RECORDS: whether they are rating actions or snapshots, or "auto" to tell from them.
        absorbing: The place of the class that nothing leaves, if one is named.
        duration: Whether to count every change and the time in each class, or moves between period ends.
        warnings: A list to add to.
        dated: Whether to keep each period's moves between period ends too.
    """
    spacing = _snapshot_spacing(records, kind == "snapshots", warnings) if kind != "actions" else 0
    clock, ends, snapshots = records.clock, np.append(default_classes(records.classes), False), spacing > 0
    if snapshots:
        # Each snapshot stands for the stretch up to the next. An id that misses a period's end starts anew.
        months = clock.timeline.months
        missed = np.diff(clock.month[records.tick], prepend=0) > max(spacing, months)
        clock = replace(clock, closes=clock.month % months >= months - spacing)
        records = records._replace(clock=clock, first=records.first | missed)
    if absorbing is not None:
        records, ends[absorbing] = _split_lives(records, absorbing, warnings), True
    if duration:
        moves = _durations(records, snapshots)
        if snapshots:
            text = (
                "The records are snapshots, so the dates of the changes are not exact, and duration "
                "understates how often ratings move. Use the method 'cohort'."
            )
            warnings.append(CodedWarning("duration_of_snapshots", text, headline=True))
    elif snapshots and clock.timeline.months % spacing:
        raise InputError(
            f"{name}: the snapshots are {spacing} months apart, so they do not show the end of each "
            f"{clock.timeline.unit}. Give a period_length that they divide, or records 'actions'."
        )
    else:
        moves = _cohorts(records, snapshots, ends, warnings, dated)
    if not moves.exposure.any():
        need = "for any time" if duration else f"at the ends of two {clock.timeline.unit}s in a row"
        raise InputError(
            f"{name}: no id is rated {need}. Give as_of if the ratings held past the last date, or a shorter "
            "period_length."
        )
    return moves


def _snapshot_spacing(records: Records, told: bool, warnings: list[CodedWarning]) -> int:
    """The months between snapshots, if ids are listed at a steady pace changed or not; otherwise 0."""
    month, follows = records.clock.month[records.tick], ~records.first[1:]
    if not follows.any():
        return int(told)
    gaps = np.bincount(np.maximum(np.diff(month)[follows], 1))
    spacing, same = int(gaps.argmax()), np.mean(np.diff(records.state)[follows] == 0)
    if told:
        return spacing
    steady, last = gaps.max() >= _STEADY * gaps.sum() and same > 0, _is_last(records.first)
    ended = np.append(default_classes(records.classes), True)[records.state[last]]
    early = np.sum((month[last] + spacing <= month.max()) & ~ended)
    if early and steady:
        text = (
            f"The records look like snapshots, so the {early:,} ids that stop before the last date are "
            "taken to have left. If their ratings held on, give records 'actions'."
        )
        warnings.append(CodedWarning("taken_as_snapshots", text, headline=True))
    elif early and same > _STEADY:
        text = (
            f"Most records repeat a rating, but at no steady pace, so the {early:,} ids that stop before "
            "the last date are taken to keep their ratings. If they have left, give records 'snapshots'."
        )
        warnings.append(CodedWarning("taken_as_actions", text, headline=True))
    return spacing if steady else 0


def _split_lives(records: Records, absorbing: int, warnings: list[CodedWarning]) -> Records:
    """An id that is rated again after the absorbing class starts anew, as if it were another."""
    state = records.state
    reborn = np.append(False, (state[:-1] == absorbing) & (state[1:] != absorbing)) & ~records.first
    if again := np.sum(reborn & (state < len(records.classes))):
        text = (
            f"{again:,} ratings follow the absorbing class {records.classes[absorbing]!r}. Each starts a "
            "new history."
        )
        warnings.append(CodedWarning("rated_after_absorbing", text))
    return records._replace(first=records.first | reborn)


def _cohorts(
    records: Records, snapshots: bool, ends: NDArray, warnings: list[CodedWarning], dated: bool
) -> Moves:
    """`ends` marks the classes in which an id that vanishes is known to have finished its period."""
    clock, size, last = records.clock, len(records.classes), _is_last(records.first)
    end = int(records.tick.max()) if snapshots else len(clock.period) - 1
    final = int(clock.period[end]) - (not clock.closes[end])
    period, state = clock.period[records.tick], records.state
    if snapshots:
        # A class that no id leaves is an end too, whatever it is called.
        changes = cross_count(state[~last], np.roll(state, -1)[~last], size + 1)[:, :size]
        np.fill_diagonal(changes[:size], 0)
        ends = ends | np.append(changes.any(axis=0) & ~changes[:size].any(axis=1), False)
        state = np.where(last & ~clock.closes[records.tick] & ~ends[state], np.int16(size), state)
    # The rating at a period's end is the last one given in it.
    closing = last | np.append(period[1:] != period[:-1], True)
    hidden = np.sum(ends[state[:-1]] & ~ends[state[1:]] & ~closing[:-1] & (period[:-1] <= final))
    if hidden:
        text = (
            f"{hidden:,} defaults were followed by another rating or a withdrawal before their period "
            "ended. The cohort method sees only period ends: to count them, make default one class "
            "(--fold) and name it as absorbing."
        )
        warnings.append(CodedWarning("defaults_within_period", text, headline=True))
    kept = closing & (period <= final)
    last = _is_last(np.diff(np.cumsum(records.first, dtype=np.int32)[kept], prepend=0) > 0)
    period, state = period[kept], state[kept]
    until = np.where(last, period if snapshots else final, np.roll(period, -1) - 1)
    counts = cross_count(state[~last], np.roll(state, -1)[~last], size + 1)
    counts = (counts + np.diag(np.bincount(state, until - period, size + 1)))[:size, :size]
    latest = np.bincount(state[last & (until == final)], minlength=size + 1)[:size].astype(float)
    timeline, by_period = replace(clock.timeline, size=final + 1), None
    if dated and final >= 0:
        by_period = _by_period(period, until, state, last, (final + 1, size + 1))[:, :size, :size]
    return Moves(records.classes, timeline, counts, counts.sum(axis=1), latest, by_period)


def _by_period(
    period: NDArray, until: NDArray, state: NDArray, last: NDArray, shape: tuple[int, int]
) -> NDArray:
    """A rating is reached in its own `period`, and is kept through each later one `until` its last."""
    periods, size = shape
    counts = dated_count(np.roll(period, -1)[~last], state[~last], np.roll(state, -1)[~last], shape)
    begun, ended = (
        np.bincount((each.astype(np.intp) + 1) * size + state, minlength=(periods + 1) * size)
        for each in (period, until)
    )
    stays = np.cumsum((begun - ended).reshape(-1, size), axis=0)[:periods]
    return counts + stays[:, :, None] * np.eye(size)


def _durations(records: Records, snapshots: bool) -> Moves:
    clock, size, last = records.clock, len(records.classes), _is_last(records.first)
    tick, state = records.tick, records.state
    end = int(tick.max()) if snapshots else len(clock.period) - 1
    until = np.where(last, tick if snapshots else end, np.roll(tick, -1))
    exposure = np.bincount(state, until - tick, size + 1)[:size] / clock.ticks_per_period
    counts = cross_count(state[~last], np.roll(state, -1)[~last], size + 1)[:size, :size]
    np.fill_diagonal(counts, 0)
    latest = np.bincount(state[last & (until == end)], minlength=size + 1)[:size].astype(float)
    return Moves(
        records.classes, replace(clock.timeline, size=int(clock.period[end]) + 1), counts, exposure, latest
    )


def _is_last(first: NDArray) -> NDArray:
    return np.roll(first, -1)
