"""A job's variants for a reader: their names, what each changes, and their figures side by side."""

import re
from collections.abc import Iterator
from typing import Any

import pandas as pd

from jaxcredit.portfolio.job_result import JobResult
from jaxcredit.portfolio.result import LossResult, level_key, percent
from jaxcredit.report.numbers import NOTHING, Grid, Money, formatted, plural
from jaxcredit.report.provenance import Provenance, setting_text
from jaxcredit.warning import CodedWarning

AS_WRITTEN = "As written"

_ABBREVIATIONS = {"ccf", "ead", "eba", "ecb", "es", "gdp", "ifrs", "irb", "lgd", "pd"}
_SOURCES = {
    "defaults": "The default history",
    "macro": "The macro history",
    "scenario": "The macro scenario",
    "lgd": "The LGD history",
    "workouts": "The history of workouts",
    "migration": "The rating migration",
    "sectors": "The matrix of the sectors' correlations",
    "valuation": "The table of curves",
    "book": "The loan book",
}
# By key, or by key and value.
_CHANGES = {
    "lgd.link=independent": "LGD does not depend on the cycle",
    "lgd.link=downturn": "Every default has a downturn LGD",
    "lgd.link=cycle": "LGD moves with the number of defaults",
    "lgd.correlation": "The correlation of LGD with the cycle is {}",
    "lgd.model": "LGD follows the {} model",
    "defaults.correlation=basel": "The asset correlation is Basel's",
    "defaults.correlation=book": "Each loan has its own asset correlation",
    "defaults.degrees_of_freedom=inf": "The copula is Gaussian",
    "defaults.degrees_of_freedom": "The copula is a t with {} degrees of freedom",
    "sectors.correlation": "Any two sectors have a correlation of {}",
    "sectors.by": "The sectors are those of the column {}",
    "sectors.weights": "The weights on the sectors are {}",
    "valuation.curves": "The curves are {} curves",
    "book.short=none": "No position is short",
    "book.short": "The short positions are those with {}",
    "defaults.correlation": "The asset correlation is {}",
    "simulation.parameters=uncertain": "The error in the default model's parameters is allowed for",
    "simulation.parameters=fitted": "The parameters are held at their estimates",
    "simulation.start=stationary": "Scenarios start from any point of the cycle",
    "simulation.start=today": "Scenarios start from where the cycle last stood",
    "simulation.scenarios": "{} scenarios are simulated",
    "simulation.levels": "The confidence levels are {}",
    "simulation.seed": "The random numbers come from seed {}",
    "schedule": "Exposures run off as the loans are repaid",
    "book.ratings": "Ratings are mapped differently: {}",
    "book.ccf": "The credit conversion factor is {}",
    "book.pd_floor": "Basel's formula has a PD floor of {}",
    **{f"{section}.file": f"{words} is that in {{}}" for section, words in _SOURCES.items()},
    **{f"{section}.fit": f"{words} gives way to the saved fit {{}}" for section, words in _SOURCES.items()},
}


def readable_names(job: JobResult) -> dict[str, str]:
    """Each variant's name for a reader, by its key: three_years is "Three years". No two are the same."""
    names = {key: _readable(key) for key in job.variants}
    taken = [AS_WRITTEN, *names.values()]
    return {key: name if taken.count(name) == 1 else f"“{key}”" for key, name in names.items()}


def named_losses(job: JobResult) -> dict[str, LossResult]:
    """The job's own loss and then each variant's, by their readable names."""
    return {AS_WRITTEN: job.loss} | {
        name: job.variants[key].loss for key, name in readable_names(job).items()
    }


def variant_warnings(job: JobResult) -> dict[CodedWarning, CodedWarning]:
    """Those of the job's warnings that concern one variant, each with its wording under the readable name."""
    return {
        warning.about(f"Variant {key}"): warning.about(f"Variant {name}")
        for key, name in readable_names(job).items()
        for warning in job.variants[key].warnings
    }


def descriptions(job: JobResult, provenance: Provenance) -> dict[str, str]:
    """What each variant changes, in sentences, by its readable name."""
    texts = {}
    for key, name in readable_names(job).items():
        loss = job.variants[key].loss
        sentences = [f"{_change(setting, value, loss)}." for setting, value in provenance.changes(key)]
        texts[name] = " ".join(sentences) or "No change is recorded."
    return texts


def changes_grid(job: JobResult, provenance: Provenance) -> Grid:
    """Every key that each variant sets."""
    rows = [
        [name, setting, setting_text(setting, value) or "none"]
        for key, name in readable_names(job).items()
        for setting, value in provenance.changes(key)
    ]
    return Grid(["Variant", "Setting", "Value"], rows, labels=3)


def side_by_side(job: JobResult, money: Money, *, changes: bool = False) -> Grid:
    """A column for each variant; with `changes`, each figure is followed by its change from the job's."""
    losses = named_losses(job)
    base, *others = tables = [loss.summary() for loss in losses.values()]

    def cell(table: pd.DataFrame, measure: str, compared: bool) -> str:
        if measure not in table.index:
            return NOTHING
        value, se = table.loc[measure]
        usual = base["value"].get(measure, 0)
        return money(value, se) + (
            formatted(" ({:+z.0%})", value / usual - 1) if compared and usual > 0 else ""
        )

    measures = dict.fromkeys(measure for table in tables for measure in table.index)
    rows = [
        [each, cell(base, each, False), *(cell(table, each, changes) for table in others)]
        for each in measures
    ]
    if changes:
        context = {
            "Horizon": [loss.dates for loss in losses.values()],
            "Expected loss in default": [
                money(loss.defaulted_book.expected_loss) for loss in losses.values()
            ],
        }
        rows += [[name, *cells] for name, cells in context.items() if len(set(cells)) > 1]
    elif (
        len(set(lengths := [plural(len(each.by_period), each.period_length) for each in losses.values()])) > 1
    ):
        rows.append(["Horizon", *lengths])
    return Grid(["Measure", *losses], rows)


def differences(job: JobResult) -> Grid:
    """Each variant's difference from the job, at its highest level. One within two errors of 0 says so."""
    found = {}
    for key, name in readable_names(job).items():
        change, level = job.change(key), job.variants[key].loss.levels[-1]
        found[name, level] = [
            change["expected"],
            *(change[each][level_key(level)] for each in ("capital", "es")),
        ]
    money = Money.fitting(max(abs(each) for row in found.values() for each in row))
    rows = [
        [
            name,
            percent(level),
            *(money(each, each.se) + (" †" if abs(each) < 2 * each.se else "") for each in row),
        ]
        for (name, level), row in found.items()
    ]
    return Grid(["Change from the job", "Level", "Expected loss", "Capital", "ES"], rows, labels=2)


def in_pieces(grid: Grid, most: int = 3) -> Iterator[Grid]:
    """A table of `side_by_side` in pieces that fit a page, each with the job's own column."""
    for first in range(2, len(grid.head), most):
        head, *rows = (row[:2] + row[first : first + most] for row in (grid.head, *grid.rows))
        yield Grid(head, rows)


def _readable(key: str) -> str:
    """Any name but words joined by underscores stays as the user wrote it."""
    if not re.fullmatch(r"[^\W_]+([-_.][^\W_]+)*", key):
        return key
    first, *rest = (word.upper() if word in _ABBREVIATIONS else word for word in key.split("_"))
    return " ".join([first.capitalize() if first.islower() else first, *rest])


def _change(setting: str, value: Any, loss: LossResult) -> str:
    if setting == "simulation.horizon":
        return f"The horizon is {loss.dates}"
    if setting == "lgd.value":
        return f"LGD is fixed at {percent(value)}"
    text = setting_text(setting, value) or "none"
    form = _CHANGES.get(f"{setting}={text}", _CHANGES.get(setting))
    return form.format(text) if form else f"The setting {setting} is {text}"
