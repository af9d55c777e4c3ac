"""A nowcast as sentences and tables of text."""

import math

import pandas as pd

from jaxcredit.errors import listing
from jaxcredit.models.nowcast.fit import NowcastFit, series_of
from jaxcredit.report.chains import tables as chains
from jaxcredit.report.numbers import NOTHING, Grid, figure, plural, ratio
from jaxcredit.report.views import Page, Tables, page_of, terminal_tables

_SHOWN = 4
_SHOWN_CAUSES = 12


@terminal_tables.register
def _terminal(fit: NowcastFit) -> Tables:
    tables = [(lead(fit), series_grid(fit)), (forecast_lead(fit), forecast_grid(fit, _SHOWN))]
    if len(fit.given):
        tables.append((given_lead(fit), given_grid(fit)))
    if len(fit.changes):
        target = main_target(fit)
        tables.append((news_lead(fit, target), news_grid(fit, target, _SHOWN_CAUSES)))
    return tables


@page_of.register
def _page(fit: NowcastFit) -> Page:
    basis = f"Each depends on the last {plural(fit.lags, 'period')} of all of them, as it has in the past."
    return Page("Nowcast", "nowcast/page.html", {"Series": basis})


def lead(fit: NowcastFit) -> str:
    """What was fitted."""
    timeline = series_of(fit).timeline
    periods = plural(timeline.size, timeline.unit if timeline.dated else "period")
    functions = plural(len(fit.functions.index.unique()), "unknown function")
    errors = "normal"
    if fit.errors == "student":
        errors = f"Student's, with {fit.degrees_of_freedom:.3g} degrees of freedom"
    return (
        f"{len(fit.series)} series over {periods}, {timeline.span}, with {plural(fit.lags, 'lag')} and "
        f"{functions}. The errors are {errors}. {chains.lead(fit.posterior)}"
    )


def series_grid(fit: NowcastFit) -> Grid:
    """How each series is observed and used."""
    rows = []
    for name, transform, aggregate, every, count, first, last in fit.series.itertuples():
        observed = "every period" if every == 1 else f"{aggregate}, every {every}"
        rows.append([name, transform, observed, f"{first} to {last}", f"{count:,}"])
    return Grid(["Series", "Used as", "Observed", "Span", "Values"], rows, 4)


def forecast_lead(fit: NowcastFit) -> str:
    """What the table of forecasts holds."""
    growth = " A growth is the change in the log." if "growth" in set(fit.series["transform"]) else ""
    given = ", given the future values that you set" if len(fit.given) else ""
    return f"Each series' next values{given}, with 95% bands.{growth}"


def given_lead(fit: NowcastFit) -> str:
    """What was given, and what the table of its effects holds."""
    spans = [
        f"{name} ({' to '.join(dict.fromkeys(rows.index.get_level_values('period')[[0, -1]]))})"
        for name, rows in fit.given.groupby("series", sort=False)
    ]
    return f"The forecasts take as given: {listing(spans, 8)}. This is what that does to each level."


def given_grid(fit: NowcastFit, *, whole: bool = False) -> Grid:
    """The levels beside their baseline: in every period, or in each series' last."""
    table = pd.DataFrame({"baseline": fit.baseline_levels["mean"], "given": fit.levels["mean"]})
    if not whole:
        table = table.groupby("series", sort=False).tail(1)
    transforms, rows = fit.series["transform"], []
    for (name, period), baseline, level in table.itertuples():
        difference = _signed(level - baseline)
        if transforms[name] == "growth":
            difference = _signed(ratio(level, baseline) - 1, as_growth=True)
        rows.append([name, period, figure(baseline), figure(level), difference])
    return Grid(["Series", "Period", "Baseline", "With given values", "Difference"], rows, 2)


def main_target(fit: NowcastFit) -> tuple[str, str]:
    """The first open value of the least frequent series, which is what a nowcast is for."""
    every = fit.series["every"]
    return max(fit.changes.index, key=lambda target: every[target[0]])


def causes(fit: NowcastFit, target: tuple[str, str], most: int | None = None) -> pd.DataFrame:
    """One target's rows of `news`, by a label. Past `most` rows, the smallest are summed."""
    table = fit.news[fit.news.index.isin([target])]
    forms = {"release": "{}, {}", "revision": "Revisions of {}", "refit": "Refitting the model"}
    labels = [forms[row.cause].format(row.source, row.source_period) for row in table.itertuples()]
    table = table.set_axis(labels)
    if most is None or len(table) <= most:
        return table
    is_large = table["impact"].abs().rank(method="first", ascending=False) < most
    rest = pd.DataFrame({"impact": table["impact"][~is_large].sum()}, [f"{sum(~is_large)} smaller causes"])
    return pd.concat([table[is_large], rest])


def news_lead(fit: NowcastFit, target: tuple[str, str]) -> str:
    """How one nowcast has moved since the previous fit."""
    name, period = target
    change = fit.changes[fit.changes.index.isin([target])].iloc[0]
    before, after = (_value(fit, name, change[column]) for column in ("previous", "present"))
    baseline = ", without the given values," if len(fit.given) else ""
    return (
        f"Since the previous fit, the nowcast of {name} for {period}{baseline} went from {before} to {after}."
    )


def news_grid(fit: NowcastFit, target: tuple[str, str], most: int | None = None) -> Grid:
    """Each cause's impact on one nowcast, and their total."""
    table, is_growth = causes(fit, target, most), fit.series["transform"][target[0]] == "growth"
    rows = []
    for row in table.itertuples():
        seen = ["", ""]
        if row.cause == "release":
            seen = [_value(fit, row.source, value) for value in (row.observed, row.expected)]
        rows.append([row.Index, *seen, _signed(row.impact, is_growth)])
    rows.append(["In all", "", "", _signed(table["impact"].sum(), is_growth)])
    return Grid(["Cause", "Observed", "Expected", "Impact"], rows, strong=[len(rows) - 1])


def changes_grid(fit: NowcastFit) -> Grid:
    """Each open value's change, by the kind of its cause."""
    transforms, rows = fit.series["transform"], []
    for (name, period), previous, *impacts, present in fit.changes.itertuples():
        steps = [_signed(impact, transforms[name] == "growth") for impact in impacts]
        rows.append([name, period, _value(fit, name, previous), *steps, _value(fit, name, present)])
    return Grid(["Series", "Period", "Previous", "Releases", "Revisions", "Refit", "Present"], rows, 2)


def prior_grid(fit: NowcastFit) -> Grid:
    """The numbers of the prior."""
    return Grid(["Name", "Value"], [[name, f"{value:g}"] for name, value in fit.prior.items()])


def _value(fit: NowcastFit, name: str, value: float) -> str:
    return f"{value:.2%}" if fit.series["transform"][name] == "growth" else figure(value, 3)


def _signed(change: float, as_growth: bool = False) -> str:
    if not math.isfinite(change):
        return NOTHING
    return f"{change:+z.2%}" if as_growth else ("+" if change > 0 else "") + figure(change, 2)


def forecast_grid(fit: NowcastFit, most: int | None = None) -> Grid:
    """Each series' next values: all, or at `most` so many. Levels follow if any series is transformed."""
    table = pd.concat([fit.nowcast, fit.levels], axis=1).groupby("series", sort=False).head(most or 10**6)
    transforms, rows = fit.series["transform"], []
    for (name, period), *figures in table.itertuples():
        is_growth = transforms[name] == "growth"
        mean, *band = (f"{value:.2%}" if is_growth else figure(value, 3) for value in figures[:3])
        level, *level_band = map(figure, figures[3:])
        rows.append([name, period, mean, " to ".join(band), level, " to ".join(level_band)])
    width = 4 if set(transforms) == {"level"} else 6
    head = ["Series", "Period", "Mean", "Band", "Level", "Band"]
    return Grid(head[:width], [row[:width] for row in rows], 2)


def terms_grid(fit: NowcastFit) -> Grid:
    """Each equation's intercept and linear terms."""
    terms: list[tuple] = [
        ((name, "intercept", ""), *figures) for name, *figures in fit.intercepts.itertuples()
    ]
    rows = [
        [*map(str, term), figure(mean, 3), f"{figure(lower, 3)} to {figure(upper, 3)}"]
        for term, mean, _, lower, upper in (*terms, *fit.slopes.itertuples())
    ]
    return Grid(["Equation", "Input", "Lag", "Mean", "95% interval"], rows, 2)
