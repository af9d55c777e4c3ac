"""A job's macro scenarios side by side, and its loss by period."""

import math
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from jaxcredit.portfolio.distribution import level_key
from jaxcredit.portfolio.job_result import JobResult
from jaxcredit.portfolio.result import LossResult, percent
from jaxcredit.report.loss.variants import AS_WRITTEN, named_losses, readable_names
from jaxcredit.report.numbers import NOTHING, Grid, Money, formatted, in_currency, percentage, ratio
from jaxcredit.warning import CodedWarning

Losses = Mapping[str, LossResult]

_MOST_GROUPS, _MOST_COLUMNS = 25, 4


def scenario_losses(job: JobResult) -> dict[str, LossResult]:
    """The job and each variant with another macro scenario, by their readable names; empty if none has one.

    A job without a scenario is left out if none of those variants has its horizon.
    """
    losses = named_losses(job)
    others = {name: loss for name, loss in losses.items() if not _same_scenario(loss, job.loss)}
    if levels_of(job.loss) or any(loss.dates == job.loss.dates for loss in others.values()):
        return {AS_WRITTEN: job.loss} | others
    return others


def through_time(job: JobResult) -> dict[str, LossResult]:
    """The losses to show by period: the scenarios, or else the job's own if it has several periods."""
    return scenario_losses(job) or ({AS_WRITTEN: job.loss} if len(job.loss.by_period) > 1 else {})


def levels_of(loss: LossResult) -> Mapping[str, np.ndarray]:
    """The series that its scenario sets, each by month."""
    return loss.model.inputs.scenario.levels


def scenario_warnings(job: JobResult) -> list[CodedWarning]:
    """Those of the job's warnings that concern the variants among the scenarios."""
    shown = scenario_losses(job)
    keys = [key for key, name in readable_names(job).items() if name in shown]
    return [warning.about(f"Variant {key}") for key in keys for warning in job.variants[key].warnings]


def lead(job: JobResult) -> str:
    """The worst scenario against the mildest one of the same horizon."""
    losses = scenario_losses(job)
    worst = max(losses, key=lambda name: losses[name].expected)
    loss, mildest = losses[worst], _mildest(losses, losses[worst])
    cost = in_currency(_money(losses)(loss.expected), job.currency)
    text = f"Over {loss.dates}, the expected loss {_under(worst, loss)} is {cost}"
    multiple = ratio(loss.expected, losses[mildest].expected)
    if mildest == worst or math.isnan(multiple):
        return f"{text}."
    return f"{text}: {multiple:.2f} times that {_under(mildest, losses[mildest])}."


def summary_grid(job: JobResult, most: int | None = None) -> Grid:
    """A row for each scenario; with `most`, for so many: the first, and those that lose most."""
    losses, level = scenario_losses(job), job.loss.levels[-1]
    first, *others = losses
    kept = {first, *sorted(others, key=lambda name: -losses[name].expected)[: most and most - 1]}
    money, has_one_horizon = _money(losses), len({loss.dates for loss in losses.values()}) == 1
    rows = []
    for name in filter(kept.__contains__, losses):
        loss, rates = losses[name], losses[name].by_period["default_rate"].dropna()
        multiple = ratio(loss.expected, losses[_mildest(losses, loss)].expected)
        rows.append(
            [
                name if levels_of(loss) else f"{name} (no scenario)",
                *([] if has_one_horizon else [loss.dates]),
                money(loss.expected),
                percentage(ratio(loss.expected, loss.exposure)),
                NOTHING if math.isnan(multiple) else formatted("{:.2f}", multiple),
                formatted("{} in {}", percentage(rates.max()), rates.idxmax()) if len(rates) else NOTHING,
                money(loss.var(level)),
            ]
        )
    labels = ["Scenario", *([] if has_one_horizon else ["Horizon"])]
    figures = [
        "Expected loss",
        "Of exposure",
        "Times the mildest",
        "Highest default rate",
        f"VaR {percent(level)}",
    ]
    return Grid([*labels, *figures], rows, len(labels))


def period_grid(loss: LossResult) -> Grid:
    """One loss's `by_period`, at its highest level."""
    table, level = loss.by_period, loss.levels[-1]
    exposure, money = Money.fitting(table["exposure"].max()), Money.fitting(loss.expected)
    amounts = ["expected_loss", "cumulative_expected_loss"]
    amounts += [f"cumulative_{measure}_{level_key(level)}" for measure in ("var", "es")]
    rows = [
        [
            period,
            exposure(row["exposure"]),
            percentage(row["default_rate"]),
            *(money(row[each]) for each in amounts),
        ]
        for period, row in table.to_dict("index").items()
    ]
    so_far = [f"{name} so far" for name in ("Expected loss", f"VaR {percent(level)}", f"ES {percent(level)}")]
    return Grid(["Period", "Exposure", "Default rate", "Expected loss", *so_far], rows)


def cumulative_grids(losses: Losses) -> Iterator[Grid]:
    """The expected loss up to each period's end, with a column for each scenario. Each unit has a table."""
    money = _money(losses)
    for unit in dict.fromkeys(loss.period_length for loss in losses.values()):
        columns = {
            name: loss.by_period["cumulative_expected_loss"]
            for name, loss in losses.items()
            if loss.period_length == unit
        }
        table = pd.concat(columns, axis=1, sort=False)
        cells = {
            name: [NOTHING if math.isnan(each) else money(each) for each in table[name]] for name in table
        }
        yield from _in_pieces("Period", table.index, cells)


def group_grids(losses: Losses) -> Iterator[tuple[str, list[Grid]]]:
    """For each grouping, after its heading: the groups' expected losses, with a column for each scenario."""
    groupings: dict[str, dict[str, pd.DataFrame]] = {}
    for name, loss in losses.items():
        for grouping, table in (
            {"rating": loss.by_rating, "industry": loss.by_industry} | loss.by_group
        ).items():
            if table is not None and len(table) > 1:
                groupings.setdefault(grouping, {})[name] = table
    for grouping, tables in groupings.items():
        expected = pd.concat(
            {name: table["expected_loss"] for name, table in tables.items()}, axis=1, sort=False
        )
        heading, worst = f"Expected loss by {grouping}", expected.max(axis=1)
        if len(expected) > _MOST_GROUPS:
            heading, worst = f"{heading}: the {_MOST_GROUPS} largest", worst.nlargest(_MOST_GROUPS)
        money = Money.fitting(worst.abs().max())
        cells = {name: _group_cells(table, worst.index, money) for name, table in tables.items()}
        yield heading, list(_in_pieces(grouping.capitalize(), worst.index, cells))


def _group_cells(table: pd.DataFrame, labels: pd.Index, money: Money) -> list[str]:
    return [
        NOTHING if math.isnan(loss) else formatted("{} ({})", money(loss), percentage(ratio(loss, exposure)))
        for loss, exposure in table.reindex(labels)[["expected_loss", "exposure"]].to_numpy()
    ]


def _in_pieces(corner: str, labels: pd.Index, columns: Mapping[str, list[str]]) -> Iterator[Grid]:
    for first in range(0, len(columns), _MOST_COLUMNS):
        names = list(columns)[first : first + _MOST_COLUMNS]
        rows = [
            [label or "(none)", *(columns[name][at] for name in names)] for at, label in enumerate(labels)
        ]
        yield Grid([corner, *names], rows)


def _same_scenario(first: LossResult, second: LossResult) -> bool:
    own, other = levels_of(first), levels_of(second)
    return own.keys() == other.keys() and all(np.array_equal(own[name], other[name], True) for name in own)


def _mildest(losses: Losses, like: LossResult) -> str:
    alike = [name for name, loss in losses.items() if loss.dates == like.dates]
    return min(alike, key=lambda name: losses[name].expected)


def _money(losses: Losses) -> Money:
    return Money.fitting(max(abs(loss.expected) for loss in losses.values()))


def _under(name: str, loss: LossResult) -> str:
    if not levels_of(loss):
        return "with no scenario"
    return "under the job's own scenario" if name == AS_WRITTEN else f"under the scenario {name}"
