"""A fitted hazard model as sentences and tables of text."""

import math

from jaxcredit.models.hazard.fit import HazardFit, data_of, large_changes, terms_of, validation_of
from jaxcredit.report.numbers import NOTHING, Grid, count, figure, formatted, percentage, plural, with_error
from jaxcredit.report.views import Page, Tables, page_of, terminal_tables


@terminal_tables.register
def _terminal(fit: HazardFit) -> Tables:
    tables = [(lead(fit), coefficients_grid(fit))]
    if fit.prepayment:
        tables.append((lead(fit.prepayment, "prepayment"), coefficients_grid(fit.prepayment)))
    if fit.validation is not None:
        tables.append((validation_lead(fit), scores_grid(fit)))
    return tables


@page_of.register
def _page(fit: HazardFit) -> Page:
    data, moves = data_of(fit), []
    if fit.loading is not None:
        moves.append("a hidden frailty")
    if data.macro:
        moves.append(plural(data.factors.macros, "macro factor"))
    if data.drivers:
        moves.append(f"the drivers {', '.join(data.drivers.macro.names)}")
    cycle = f"All PDs move together with {' and '.join(moves)}." if moves else "There is no cycle."
    assumptions = {
        "Defaults": (
            f"Each loan's PD follows from its covariates, by a logit fitted to {fit.loans:,} loans over "
            f"{data.history.timeline.span}. {cycle} In a forecast the covariates stay as they are"
            f"{', and the loan grows older' if fit.baseline is not None else ''}."
        )
    }
    if fit.prepayment:
        assumptions["Prepayment"] = (
            "It is a second hazard with the same terms, among the loans that do not default. Its own hidden "
            "factors are independent of those of default."
        )
    return Page("PDs from loan records", "hazard/page.html", assumptions)


def lead(fit: HazardFit, event: str = "default") -> str:
    """The sample, and what the hidden factors add."""
    sample = (
        f"{fit.loans:,} loans had {plural(fit.events, event)} in {fit.rows:,} {fit.period_length}s at risk, "
        f"{data_of(fit).history.timeline.span}. The log-likelihood is {fit.loglik:,.2f}"
    )
    if fit.loading is None and not fit.macro_factors:
        return f"{sample}."
    return f"{sample}, against {fit.static_loglik:,.2f} for the static model."


def coefficients_note(fit: HazardFit) -> str:
    """What the coefficients are measured from."""
    terms = terms_of(fit)
    sentences = [
        f"Each is the change in the logit of one {fit.period_length}'s hazard, for a unit of its term."
    ]
    if usual := [each.factors[0] for each in terms.encoding.covariates if each.levels and each.alone]:
        sentences.append(f"Categories are set against the commonest: {', '.join(usual)}.")
    if terms.baseline:
        sentences.append(f"Ages are in {fit.period_length}s, and are set against {terms.baseline.reference}.")
    return " ".join(sentences)


def coefficients_grid(fit: HazardFit) -> Grid:
    """Each term's estimate, and those of the factors."""
    rows = [
        [str(name), figure(value), figure(se, 2), _span(lower, upper)]
        for name, value, se, lower, upper in fit.summary().itertuples()
    ]
    rows += [
        [f"{name} {part}", figure(factor[part]), figure(factor[part].se, 2), NOTHING]
        for name, factor in fit.macro_factors.items()
        for part in ("loading", "persistence")
    ]
    return Grid(["Term", "Estimate", "Standard error", "95% interval"], rows)


def path_grid(fit: HazardFit) -> Grid:
    """Each period's counts and rates."""
    has_frailty = fit.loading is not None
    rows = [
        [
            row["period"],
            *map(count, (row["at_risk"], row["events"])),
            *map(percentage, (row["observed_rate"], row["fitted_rate"])),
            *([percentage(row["static_rate"]), with_error(row["mean"], row["sd"], 2)] if has_frailty else []),
        ]
        for row in fit.path.to_dict("records")
    ]
    return Grid(
        ["Period", "At risk", "Events", "Observed", "Fitted", *["Static", "Frailty"] * has_frailty], rows
    )


def has_effects(fit: HazardFit) -> bool:
    """Whether it has any covariate or driver."""
    return bool(large_changes(fit))


def has_rival(fit: HazardFit) -> bool:
    """Whether the model differs from the static one."""
    return fit.loading is not None or bool(fit.macro_factors)


def validation_lead(fit: HazardFit) -> str:
    """What was held out."""
    found = validation_of(fit)
    assert found is not None
    given = ", given its drivers' actual values" if data_of(fit).drivers else ""
    return (
        f"Out of time: a fit to the data before {found.periods[0]} forecast each of the next "
        f"{plural(len(found.periods), fit.period_length)} from the one before{given}. They had "
        f"{plural(int(found.defaults.sum()), 'default')}."
    )


def scores_grid(fit: HazardFit) -> Grid:
    """The model's scores out of time, beside the static one's."""
    found = validation_of(fit)
    assert found is not None
    models = {"This model": found.model} | ({"Static": found.static} if has_rival(fit) else {})
    rows = [
        [
            name,
            with_error(own["auc"], own["auc"].se),
            figure(own["brier"], 5),
            formatted("{:,.0f}", own["expected"]),
            f"{own['covered']} of {len(found.periods)}",
        ]
        for name, own in zip(models, map(found.measures, models.values()), strict=True)
    ]
    return Grid(["Model", "AUC", "Brier score", "Defaults expected", "Totals in their 95% bands"], rows)


def calibration_grid(fit: HazardFit) -> Grid:
    """By tenth of PD."""
    titles = {"pd": "Mean PD", "observed": "Observed"}
    if has_rival(fit):
        titles |= {"static_pd": "Static: mean PD", "static_observed": "Static: observed"}
    assert fit.calibration is not None
    table = fit.calibration[list(titles)]
    rows = [[str(tenth), *map(percentage, rates)] for tenth, *rates in table.itertuples()]
    return Grid(["Tenth of PD", *titles.values()], rows)


def validation_grid(fit: HazardFit) -> Grid:
    """Each period's total beside its forecasts."""
    assert fit.validation is not None
    prefixes = ("", "static_") if has_rival(fit) else ("",)

    def forecast(row: dict, prefix: str) -> str:
        return formatted(
            "{:,.1f} ({:,.0f} to {:,.0f})", *(row[prefix + name] for name in ("expected", "lower", "upper"))
        )

    rows = [
        [
            period,
            count(row["at_risk"]),
            count(row["defaults"]),
            *(forecast(row, prefix) for prefix in prefixes),
        ]
        for period, row in fit.validation.to_dict("index").items()
    ]
    return Grid(["Period", "At risk", "Defaults", *["Forecast", "Static"][: len(prefixes)]], rows)


def _span(lower: float, upper: float) -> str:
    return NOTHING if math.isnan(lower + upper) else formatted("{} to {}", figure(lower, 3), figure(upper, 3))
