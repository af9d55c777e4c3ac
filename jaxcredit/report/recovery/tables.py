"""A recovery fit, and a cycle of LGD, as sentences and tables of text."""

from jaxcredit.errors import listing
from jaxcredit.models.recovery.fit import RecoveryFit, encoding_of, holdout_of, recovery_cycle
from jaxcredit.models.recovery.priors import DEFAULT_PRIORS
from jaxcredit.models.recovery.rivals import RIVALS
from jaxcredit.models.regime_cycle import RegimeCycle
from jaxcredit.report.chains import tables as chains
from jaxcredit.report.numbers import Grid, figure, formatted, interval, plural
from jaxcredit.report.views import Page, Tables, page_of, terminal_tables

_COMPONENTS = "The components of the mixture, with the mean and deviation of their normal scores:"
_MODELS = {
    "mixture": "This model",
    "ols": "OLS",
    "fractional_logit": "Fractional logit",
    "average": "The average",
}


@terminal_tables.register
def _terminal(fit: RecoveryFit) -> Tables:
    tables = [
        (lead(fit), regimes_grid(fit)),
        (_COMPONENTS, components_grid(fit)),
        (coefficients_lead(fit), coefficients_grid(fit)),
    ]
    return [*tables, (rivals_lead(fit), rivals_grid(fit))] if holdout_of(fit) else tables


@page_of.register
def _page(fit: RecoveryFit) -> Page:
    basis = f"Its distribution was fitted to the recoveries of {plural(fit.n, 'loan')}"
    if fit.covariates:
        basis += f", and depends on each loan's {listing(fit.covariates, 5)}"
    return Page("Recovery rates", "recovery/page.html", {"LGD": f"{basis}."})


def lead(fit: RecoveryFit) -> str:
    """The mean recovery, its cycle, and how far the fit can be trusted."""
    parts = [f"The mean recovery of {plural(fit.n, 'loan')} is {fit.mean_recovery:.1%}."]
    if cycle := recovery_cycle(fit):
        parts.append(cycle_lead(cycle))
    if own := [
        f"{name} = {value:g}" for name, value in fit.priors.items() if value != DEFAULT_PRIORS.get(name)
    ]:
        parts.append(f"The priors are the defaults, but for {listing(own)}.")
    parts.append(chains.lead(fit.posterior))
    if fit.bayes_factor is not None:
        value, se = fit.bayes_factor.iloc[-1]
        favoured = "the dynamic one" if value > 0 else "the static one"
        if abs(value) < max(1, 2 * se):
            favoured = "neither clearly"
        parts.append(
            f"The log Bayes factor of the dynamic model against the static is {value:.1f} ± {se:.1f}, which "
            f"favours {favoured}."
        )
    return " ".join(parts)


def cycle_lead(cycle: RegimeCycle) -> str:
    """How many periods were downturns, and the chance of one ahead."""
    timeline = cycle.timeline
    return (
        f"Of the {plural(timeline.size, timeline.unit)} from {timeline.span}, "
        f"{int(sum(cycle.downturn > 0.5))} were probably downturns. The chance of one is "
        f"{cycle.ahead(1).mean():.0%} in {timeline.label(timeline.size)}, and "
        f"{cycle.ahead(float('inf')).mean():.0%} in the long run."
    )


def regimes_grid(fit: RecoveryFit) -> Grid:
    """Each regime's mean recovery, persistence and penalty."""
    table = fit.by_regime
    names = {"mean_recovery": "Mean recovery", "stay": "Chance to stay", "penalty": "LASSO penalty"}

    def cell(name: str, regime: str) -> str:
        mean, _, lower, upper = table.loc[name, regime]
        if name == "penalty":
            return formatted("{:.2f} ({:.2f} to {:.2f})", mean, lower, upper)
        return interval(mean, lower, upper)

    rows = [
        [words, *(cell(name, regime) for regime in fit.regimes)]
        for name, words in names.items()
        if name in table.index
    ]
    return Grid(["With 95% intervals", *map(str.capitalize, fit.regimes)], rows)


def components_grid(fit: RecoveryFit) -> Grid:
    """The components of the mixture."""
    rows = [
        [
            str(row.Index),
            formatted("{:.1%}", row.weight),
            formatted("{:.1%}", row.mean_recovery),
            formatted("{:.3f}", row.mean),
            formatted("{:.3f}", row.sd),
        ]
        for row in fit.components.itertuples()
    ]
    return Grid(["Component", "Weight", "Mean recovery", "Mean", "Deviation"], rows)


def coefficients_lead(fit: RecoveryFit) -> str:
    """How to read the coefficients."""
    baselines = [f"{each.name}={each.levels[0]}" for each in encoding_of(fit).covariates if each.levels]
    against = f" Categories are against {', '.join(baselines)}." if baselines else ""
    if encoding_of(fit).products:
        against += " A covariate that is also in a product has its coefficient where the other factors are 0."
    return (
        "The coefficients, with 95% intervals. A positive one raises recovery, and * marks one that "
        f"excludes 0.{against}"
    )


def coefficients_grid(fit: RecoveryFit) -> Grid:
    """The coefficients by regime, in the covariates' own units."""
    table = fit.coefficients

    def cell(regime: str, term: str) -> str:
        mean, _, lower, upper, clear = table.loc[regime, term]
        return formatted(
            "{} ({} to {}){}", figure(mean, 3), figure(lower, 2), figure(upper, 2), " *" if clear else "  "
        )

    rows = [[term, *(cell(regime, term) for regime in fit.regimes)] for term in encoding_of(fit).terms]
    return Grid(["Term", *map(str.capitalize, fit.regimes)], rows)


def rivals_lead(fit: RecoveryFit) -> str:
    """Which loans were held out, and whether any rival did clearly better or worse on them."""
    holdout = holdout_of(fit)
    assert holdout is not None, "Only a fit with rivals asks."
    which = f"that defaulted from {holdout.first_period} on" if holdout.first_period else "chosen at random"
    parts = [
        f"Each model was fitted again without {plural(holdout.loans, 'loan')} {which}, and scored on those."
    ]
    for name, words in zip(RIVALS, ("OLS", "The fractional logit"), strict=True):
        excess, error = holdout.table.loc[name, ["excess_mse", "excess_mse_se"]]
        verdict = "worse than" if excess > 0 else "better than"
        if abs(excess) <= 2 * error:
            verdict = "about as well as"
        parts.append(f"{words} predicts the mean {verdict} this model.")
    return " ".join([*parts, "The errors are in points of recovery."])


def rivals_grid(fit: RecoveryFit) -> Grid:
    """Each model's errors on the held-out loans."""
    table = fit.holdout_scores
    assert table is not None, "Only a fit with rivals asks."
    rows = [
        [
            _MODELS[str(name)],
            formatted("{:.2f}", 100 * rmse),
            formatted("{:.2f}", 100 * mae),
            formatted("{:+.2f}", 100 * bias),
            formatted("{:.3f}", r2),
        ]
        for name, rmse, mae, bias, r2, *_ in table.itertuples()
    ]
    return Grid(["Out of sample", "RMSE", "MAE", "Bias", "R²"], rows)


def rival_coefficients_grid(fit: RecoveryFit) -> Grid:
    """The rivals' coefficients on all the loans, with their errors."""
    table = fit.rival_coefficients
    assert table is not None, "Only a fit with rivals asks."

    def cell(name: str, term: str) -> str:
        value, se = table.loc[name, term]
        return formatted(
            "{} ± {}{}", figure(value, 3), figure(se, 2), " *" if abs(value) > 1.96 * se else "  "
        )

    rows = [[term, *(cell(name, term) for name in RIVALS)] for term in encoding_of(fit).terms]
    return Grid(["Term", *(_MODELS[name] for name in RIVALS)], rows)
