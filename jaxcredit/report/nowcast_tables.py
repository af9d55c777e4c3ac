"""A nowcast as sentences and tables of text."""

import pandas as pd

from jaxcredit.models.nowcast.fit import NowcastFit, series_of
from jaxcredit.report.numbers import Grid, figure, plural

_SHOWN = 4


def headline(fit: NowcastFit) -> list[tuple[str, Grid]]:
    return [(lead(fit), series_grid(fit)), (outlook_lead(fit), outlook_grid(fit, _SHOWN))]


def lead(fit: NowcastFit) -> str:
    timeline, figures = series_of(fit).timeline, fit.posterior.diagnostics
    functions = plural(len(fit.functions.index.unique()), "unknown function")
    return (
        f"{len(fit.series)} series over "
        f"{plural(timeline.size, timeline.unit if timeline.dated else 'period')}, {timeline.span}, with "
        f"{plural(fit.lags, 'lag')} and {functions}. {figures['draws']:,} draws are worth at least "
        f"{figures['min_ess']:,.0f}, and R-hat is at most {figures['max_rhat']:.3f}."
    )


def series_grid(fit: NowcastFit) -> Grid:
    rows = [
        [
            name,
            transform,
            "every period" if every == 1 else f"{aggregate}, every {every}",
            f"{first} to {last}",
            f"{count:,}",
        ]
        for name, transform, aggregate, every, count, first, last in fit.series.itertuples()
    ]
    return Grid(["Series", "Used as", "Observed", "Span", "Values"], rows, 4)


def outlook_lead(fit: NowcastFit) -> str:
    growth = " A growth is the change in the log." * ("growth" in set(fit.series["transform"]))
    return f"Each series' next values, with 95% bands.{growth}"


def outlook_grid(fit: NowcastFit, most: int | None = None) -> Grid:
    table = pd.concat([fit.nowcast, fit.levels], axis=1).groupby("series", sort=False).head(most or 10**6)
    transforms, rows = fit.series["transform"], []
    for (name, period), *figures in table.itertuples():
        growth = transforms[name] == "growth"
        texts = [f"{value:.2%}" if growth else figure(value, 3) for value in figures[:3]]
        levels = [figure(value) for value in figures[3:]]
        rows.append(
            [name, period, *(each for own in (texts, levels) for each in (own[0], " to ".join(own[1:])))]
        )
    width = 6 if set(transforms) != {"level"} else 4
    return Grid(
        ["Series", "Period", "Mean", "Band", "Level", "Band"][:width], [row[:width] for row in rows], 2
    )


def terms_grid(fit: NowcastFit) -> Grid:
    terms: list[tuple] = [
        ((name, "intercept", ""), *figures) for name, *figures in fit.intercepts.itertuples()
    ]
    rows = [
        [*map(str, term), figure(mean, 3), f"{figure(lower, 3)} to {figure(upper, 3)}"]
        for term, mean, _, lower, upper in (*terms, *fit.slopes.itertuples())
    ]
    return Grid(["Equation", "Input", "Lag", "Mean", "95% interval"], rows, 2)
