"""A frailty fit as sentences and tables of text."""

import math
from typing import Any

from jaxcredit.errors import listing
from jaxcredit.models.frailty.estimation import KINDS
from jaxcredit.models.frailty.fit import FrailtyFit, data_of, validation_of
from jaxcredit.models.frailty.forecast import STARTS
from jaxcredit.models.frailty.json_keys import ROLLING_LEVEL
from jaxcredit.report.chains import tables as chains
from jaxcredit.report.frailty import replay
from jaxcredit.report.frailty.drivers import drivers_grid, drivers_lead, ranking_grid, ranking_lead
from jaxcredit.report.numbers import NOTHING, Grid, figure, formatted, percentage, plural, with_error
from jaxcredit.report.views import Page, Tables, page_of, terminal_tables

COMPARISONS = {
    "nested": "The nested models, each adding drivers or a kind of factor. A lower AIC or BIC is better.",
    "macro_factors": "The number of macro factors. Lower is better; IC1 to IC3 are Bai and Ng's.",
    "panels": "Other timings of the macro series. If frailty were only a lag, its path would change.",
}

_LOADING_COLUMNS = ["frailty_loading", "frailty_loading_lower", "frailty_loading_upper"]
_MOST_LOADINGS = 12


@terminal_tables.register
def _terminal(fit: FrailtyFit) -> Tables:
    tables = [(lead(fit), cells_grid(fit))]
    if len(fit.drivers):
        tables.append((drivers_lead(fit), drivers_grid(fit)))
    if has_intervals(fit):
        tables.append((intervals_lead(fit), intervals_grid(fit)))
    if len(fit.factors) > 1:
        tables.append(("The factors:", factors_grid(fit)))
    tables += [(COMPARISONS[kind], comparison_grid(fit, kind)) for kind in fit.comparisons]
    if fit.validation is not None:
        tables.append((validation_lead(fit), validation_grid(fit)))
    if fit.driver_ranking is not None:
        tables.append((ranking_lead(fit), ranking_grid(fit)))
    if fit.replay is not None:
        tables.append((replay.replay_lead(fit), replay.replay_grid(fit)))
    if fit.posterior:
        tables.append((chains.lead(fit.posterior), chains.summary_grid(fit.posterior)))
    return tables


@page_of.register
def _page(fit: FrailtyFit) -> Page:
    drivers = data_of(fit).drivers
    driven = f" and {plural(len(drivers.macro.names), 'macro driver')}" if drivers else ""
    basis = (
        f"PDs move with a credit cycle of {plural(len(fit.factors), 'factor')}{driven}, fitted to the "
        f"default history of {data_of(fit).history.timeline.span}."
    )
    return Page("The credit cycle", "frailty/page.html", {"Defaults": basis})


def title(name: str) -> str:
    """A key as words. An industry's label stays as the user wrote it."""
    return name.partition("_")[2] if name.startswith("industry_") else name.replace("_", " ").capitalize()


def nested_title(name: str) -> str:
    """The name of a model in a comparison: a nested one is named by what it adds."""
    return f"+ {name}" if name in KINDS else title(name)


def lead(fit: FrailtyFit) -> str:
    """What was fitted, and where the cycle stands."""
    last, data = fit.path.iloc[-1], data_of(fit)
    timeline = data.history.timeline
    counted = int(data.history.at_risk.any(axis=1).sum())
    series = f", and to {len(data.macro.names)} macro series" if data.macro else ""
    without = (
        f", leaving out {listing(run.replace('..', ' to ') for run in fit.excluded)}" if fit.excluded else ""
    )
    measure = data.history.measure
    return (
        f"Fitted to {plural(counted, timeline.unit)} of {measure} in {timeline.span}{without}{series}. "
        f"Frailty last stood at {last['mean']:+.2f} ± {last['sd']:.2f} standard deviations (higher means "
        f"more defaults), and its persistence is {with_error(fit.persistence, fit.persistence.se, 2)}. The "
        f"log-likelihood is {fit.loglik:.3f}, against {fit.static_loglik:.3f} without a cycle in defaults."
    )


def cells_grid(fit: FrailtyFit) -> Grid:
    """Each cell's PDs, parameters and asset correlation."""
    history, noises = data_of(fit).history, ["noise_sd"] * data_of(fit).has_noise
    dimensions = list(history.categories)
    rows = [
        [
            *(cell[name] for name in dimensions),
            percentage(cell["next_pd"]),
            percentage(cell["long_run_pd"]),
            percentage(cell["observed_pd"]),
            with_error(cell["intercept"], cell["intercept_se"], 2),
            with_error(cell["frailty_loading"], cell["frailty_loading_se"], 2),
            *(formatted("{:.2f}", cell[name]) for name in noises),
            formatted("{:.1%}", cell["asset_correlation"]),
        ]
        for cell in fit.cells.to_dict("records")
    ]
    head = [f"PD {fit.next_period}", "Long-run PD"]
    if history.is_stock:
        head = [f"Rate {fit.next_period}", "Long-run rate"]
    head += ["Observed mean", "Intercept", "Frailty loading", *["Noise"] * len(noises), "Asset corr."]
    return Grid([*map(str.capitalize, dimensions), *head], rows, len(dimensions))


def has_intervals(fit: FrailtyFit) -> bool:
    """Whether the frailty has intervals, which a fit saved by an earlier version lacks."""
    return math.isfinite(fit.adjusted_persistence)


def intervals_lead(fit: FrailtyFit) -> str:
    """How to read the frailty's intervals."""
    return (
        "How well the history determines the frailty. On a short history, trust these intervals over the "
        "standard errors. The estimated persistence tends to be too low, and is "
        f"{fit.adjusted_persistence:.2f} when adjusted for that. The PDs use the estimates."
    )


def intervals_grid(fit: FrailtyFit) -> Grid:
    """The frailty's persistence and loading, with 95% intervals. Of many loadings, only the extremes."""

    def row(name: str, *numbers: float) -> list[str]:
        estimate, lower, upper = (
            formatted("{:.2f}", each) if math.isfinite(each) else NOTHING for each in numbers
        )
        return [name, estimate, f"{lower} to {upper}"]

    persistence, loadings = fit.persistence, fit.summary()[_LOADING_COLUMNS]
    rows = [row("Persistence", persistence, persistence.lower, persistence.upper)]
    if fit.loadings == "common":
        rows.append(row("Loading", *loadings.iloc[0]))
    else:
        prefixes = ["Loading"] * len(loadings)
        if len(loadings) > _MOST_LOADINGS:
            loadings = loadings.sort_values("frailty_loading").iloc[[0, -1]]
            prefixes = ["Least loading", "Greatest loading"]
        labels = loadings.index.to_frame().agg(" / ".join, axis=1)
        for prefix, label, numbers in zip(prefixes, labels, loadings.to_numpy(), strict=True):
            rows.append(row(f"{prefix}, {label}", *numbers))
    return Grid(["Frailty", "Estimate", "95% interval"], rows)


def factors_grid(fit: FrailtyFit) -> Grid:
    """The factors. A loading has its error if it is common to the cells, and otherwise its range."""
    cells, rows = fit.cells, []
    for name, factor in fit.factors.items():
        kind, _, label = name.partition("_")
        own = cells[cells["industry"] == label] if kind == "industry" else cells
        column = f"macro_loading_{label}" if kind == "macro" else f"{kind}_loading"
        loading, last = own[column], factor["path"].iloc[-1]
        common = with_error(loading.iloc[0], own[f"{column}_se"].iloc[0], 2)
        shown = (
            common
            if fit.loadings == "common"
            else formatted("{:.2f} to {:.2f}", loading.min(), loading.max())
        )
        persistence = with_error(factor["persistence"], factor["persistence"].se, 2)
        rows.append([title(name), shown, persistence, with_error(last["mean"], last["sd"], 2)])
    return Grid(["Factor", "Loading", "Persistence", "Last value"], rows)


def comparison_grid(fit: FrailtyFit, kind: str) -> Grid:
    """The models of one kind of comparison, side by side."""
    table = fit.compared(kind)
    names = [
        nested_title(name) + ("" if status == "converged" else " (not converged)")
        for name, status in table["status"].items()
    ]
    if kind == "panels":
        fits = fit.comparisons[kind].values()
        correlations = [formatted("{:.3f}", each.path["mean"].corr(fit.path["mean"])) for each in fits]
        persistences = [with_error(each.persistence, each.persistence.se, 2) for each in fits]
        columns = {"Frailty's correlation with the given": correlations, "Its persistence": persistences}
    else:
        forms = {"loglik": ("Log-likelihood", ".1f"), "parameters": ("Parameters", "d")}
        forms |= {name: (name.upper(), ".1f") for name in ("aic", "bic")}
        if kind == "macro_factors":
            forms |= {name: (name.upper(), ".3f") for name in ("ic1", "ic2", "ic3")}
        columns = {
            head: [formatted(f"{{:{form}}}", value) for value in table[key]]
            for key, (head, form) in forms.items()
        }
    first = {"nested": "Model", "macro_factors": "Factors", "panels": "Panel"}[kind]
    return Grid([first, *columns], [list(row) for row in zip(names, *columns.values(), strict=True)])


def rolling_grid(fit: FrailtyFit) -> Grid:
    """The loss of the equally weighted book, under each model and start."""
    rows = []
    for name, model in fit.comparisons.get("nested", {"this model": fit}).items():
        for start, words in zip(STARTS, ("given today", "whole cycle"), strict=True):
            loss = model.rolling_book(start)
            measures = (loss.expected, loss.var(ROLLING_LEVEL), loss.es(ROLLING_LEVEL))
            cells = [
                formatted("{} ± {}", percentage(each), percentage(round(each.se, 12), 1)) for each in measures
            ]
            rows.append([nested_title(name), words, *cells])
    level = formatted("{:.0%}", ROLLING_LEVEL)
    return Grid(["Model", "Factors", "Expected loss", f"VaR {level}", f"ES {level}"], rows, 2)


def validation_lead(fit: FrailtyFit) -> str:
    """How the out-of-time forecasts did, against a model without a cycle."""
    found = validation_of(fit)
    assert found is not None
    cycle, static = found.scores(found.cycle), found.scores(found.static)
    given = ", given its drivers" if data_of(fit).drivers else ""
    return (
        f"Each of {plural(len(found.periods), 'period')} was forecast by a fit up to the one before{given}. "
        f"The defaults fell within the 95% band in {cycle['covered']}, against {static['covered']} for the "
        f"static model. The mean log score is {cycle['log_score']:.2f} against {static['log_score']:.2f}; "
        "higher is better. The test that the probability integral transform is uniform has a p-value of "
        f"{cycle['pit_p_value']:.2f}."
    )


def validation_grid(fit: FrailtyFit) -> Grid:
    """Each period's out-of-time forecast, and its outcome."""
    table: Any = fit.validation
    is_counted = data_of(fit).history.is_counted

    def outcome(row: Any) -> list[str]:
        if is_counted:
            band = formatted("{:,.0f} to {:,.0f}", row.lower, row.upper)
            return [formatted("{:,.0f}", row.defaults), figure(row.expected, 3), band]
        totals = row.defaults, row.expected, row.lower, row.upper
        seen, expected, *ends = (percentage(total / max(row.at_risk, 1)) for total in totals)
        return [seen, expected, formatted("{} to {}", *ends)]

    rows = [
        [
            row.Index,
            *outcome(row),
            *(formatted("{:.2f}", value) for value in (row.pit, row.log_score, row.static_log_score)),
        ]
        for row in table.itertuples()
    ]
    head = ["Period", "Defaults" if is_counted else "Mean rate", "Expected", "95% band"]
    return Grid([*head, "PIT", "Log score", "Static"], rows)
