"""A recovery fit, and a cycle of LGD, as sentences and tables of text."""

from jaxcredit.models.recovery.fit import RecoveryFit, encoding_of, recovery_cycle
from jaxcredit.models.regime_cycle import RegimeCycle
from jaxcredit.report.numbers import Grid, figure, plural


def headline(fit: RecoveryFit) -> list[tuple[str, Grid]]:
    return [
        (lead(fit), regimes_grid(fit)),
        (COMPONENTS, components_grid(fit)),
        (coefficients_lead(fit), coefficients_grid(fit)),
    ]


COMPONENTS = "The components of the mixture, with the mean and deviation of their normal scores:"


def lead(fit: RecoveryFit) -> str:
    cycle, figures = recovery_cycle(fit), fit.posterior.diagnostics
    parts = [
        f"The mean recovery of {plural(fit.n, 'loan')} is {fit.mean_recovery:.1%}.",
        *([cycle_lead(cycle)] if cycle else []),
        f"{figures['draws']:,} draws are worth at least {figures['min_ess']:,.0f}, and R-hat is at most "
        f"{figures['max_rhat']:.3f}.",
    ]
    if (factor := fit.bayes_factor) is not None:
        value, se = factor.iloc[-1]
        verdict = (
            "neither clearly"
            if abs(value) < max(1, 2 * se)
            else "the dynamic one"
            if value > 0
            else "the static one"
        )
        parts.append(
            f"The log Bayes factor of the dynamic model against the static is {value:.1f} ± {se:.1f}, which "
            f"favours {verdict}."
        )
    return " ".join(parts)


def cycle_lead(cycle: RegimeCycle) -> str:
    timeline = cycle.timeline
    return (
        f"Of the {plural(timeline.size, timeline.unit)} from {timeline.span}, "
        f"{int(sum(cycle.downturn > 0.5))} were probably downturns. The chance of one is "
        f"{cycle.ahead(1).mean():.0%} in {timeline.label(timeline.size)}, and "
        f"{cycle.ahead(float('inf')).mean():.0%} in the long run."
    )


def regimes_grid(fit: RecoveryFit) -> Grid:
    table = fit.by_regime
    names = {"mean_recovery": "Mean recovery", "stay": "Chance to stay", "penalty": "LASSO penalty"}

    def cell(name: str, regime: str) -> str:
        mean, _, lower, upper = table.loc[name, regime]
        if name == "penalty":
            return f"{mean:.2f} ({lower:.2f} to {upper:.2f})"
        return f"{mean:.1%} ({100 * lower:.1f} to {100 * upper:.1f})"

    rows = [
        [words, *(cell(name, regime) for regime in fit.regimes)]
        for name, words in names.items()
        if name in table.index
    ]
    return Grid(["With 95% intervals", *map(str.capitalize, fit.regimes)], rows)


def components_grid(fit: RecoveryFit) -> Grid:
    rows = [
        [str(row.Index), f"{row.weight:.1%}", f"{row.mean_recovery:.1%}", f"{row.mean:.3f}", f"{row.sd:.3f}"]
        for row in fit.components.itertuples()
    ]
    return Grid(["Component", "Weight", "Mean recovery", "Mean", "Deviation"], rows)


def coefficients_lead(fit: RecoveryFit) -> str:
    baselines = [f"{each.name}={each.levels[0]}" for each in encoding_of(fit).covariates if each.levels]
    against = f" Categories are against {', '.join(baselines)}." if baselines else ""
    return (
        "The coefficients, with 95% intervals. A positive one raises recovery, and * marks one that "
        f"excludes 0.{against}"
    )


def coefficients_grid(fit: RecoveryFit) -> Grid:
    table = fit.coefficients

    def cell(regime: str, term: str) -> str:
        mean, _, lower, upper, clear = table.loc[regime, term]
        return f"{figure(mean, 3)} ({figure(lower, 2)} to {figure(upper, 2)}){' *' if clear else '  '}"

    rows = [[term, *(cell(regime, term) for regime in fit.regimes)] for term in encoding_of(fit).terms]
    return Grid(["Term", *map(str.capitalize, fit.regimes)], rows)
