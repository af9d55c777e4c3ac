"""What moves the tail, the scenario behind it, and what proposed loans add, as sentences and tables."""

import numpy as np

from jaxcredit.models.results import Estimate
from jaxcredit.portfolio.job_result import JobResult
from jaxcredit.portfolio.measures.contributions import ROUGH
from jaxcredit.portfolio.measures.sensitivities import SCENARIO
from jaxcredit.portfolio.result import LossResult, percent
from jaxcredit.report.numbers import Grid, Money, amount, figure, formatted, percentage, plural, ratio

TOO_ROUGH = "too rough to use"

_MOST_PROPOSALS, _MOST_SERIES = 15, 12
# What each sensitivity is shown for, and that step in its own unit.
_STEPS = {
    "pd": ("Every PD rises by a tenth of itself", 0.1),
    "asset_correlation": ("The asset correlation rises by 0.01", 0.01),
    "loading": ("Every loading on the cycle rises by a tenth of itself", 0.1),
    "lgd_correlation": ("The correlation of LGD with the cycle rises by 0.1", 0.1),
    "migration_correlation": ("The correlation of rating moves rises by 0.01", 0.01),
}
_TRANSFORMS = {"difference": " (change)", "growth": " (growth)"}


def method_text(loss: LossResult) -> str:
    """How the defaults were drawn, with the bound on any pool."""
    if (pooling := loss.pooling) is None:
        return "Every obligor's default is drawn."
    level = loss.levels[-1]
    bound = pooling.bounds[level]
    return (
        f"The {pooling.obligors:,} smallest obligors, with {pooling.share:.1%} of what the book can lose, "
        f"are drawn as one pool. That moves VaR {percent(level)} by at most {amount(bound.var)} and ES by at "
        f"most {amount(bound.es)}: at every level, under a tenth of the Monte Carlo error."
    )


def sensitivities_grid(loss: LossResult) -> Grid:
    """The change in ES for a small step in each parameter."""
    es, rows = loss.es(loss.levels[-1]), []
    steps = {name: _step(name) for name in loss.sensitivities}
    money = Money.fitting(max(abs(slope) * steps[name][1] for name, slope in loss.sensitivities.items()))
    for name, slope in loss.sensitivities.items():
        words, step = steps[name]
        share = formatted("{:+z.1%}", step * slope / abs(es)) if es else ""
        rows.append([words, money(step * slope, step * slope.se), TOO_ROUGH if _is_rough(slope) else share])
    return Grid(["If", f"ES {percent(loss.levels[-1])} changes by", "Of ES"], rows)


def scenario_lead(loss: LossResult) -> str:
    """The tail's mean scenario, in words."""
    tail = loss.tail_scenario
    sentences = [
        f"In the worst {percent(1 - loss.levels[-1])} of outcomes, the book's PD is "
        f"{percentage(tail.default_rate)} on average, against {percentage(tail.usual_default_rate)} over all."
    ]
    if (factor := tail.systematic_factor) is not None:
        side = "worse" if factor >= 0 else "better"
        sentences.append(f"The systematic factor is {abs(factor):.1f} standard deviations {side} than usual.")
    if tail.recession is not None and (loss.link == "cycle" or loss.downturn_probability is not None):
        sentences.append(f"A default has a downturn LGD with a chance of {tail.recession:.0%}.")
    return " ".join(sentences)


def scenario_grid(loss: LossResult) -> Grid | None:
    """The factors and the macro series in the tail, on average over the horizon."""
    tail, data = loss.tail_scenario, loss.model.inputs.models.data
    if data is None:
        return None
    rows = [
        [
            f"Factor {name.replace('_', ' ', 1)}, in standard deviations",
            formatted("{:+z.2f}", path.mean()),
            formatted("{:+z.2f}", tail.usual_factors[name].mean()),
        ]
        for name, path in tail.factors.items()
    ]
    if series := loss.model.inputs.models.series:
        moves = np.abs(tail.macro.mean() - tail.usual_macro.mean()).to_numpy() / series.scale
        for place in np.sort(np.argsort(-moves, kind="stable")[:_MOST_SERIES]):
            means = (figure(table.iloc[:, place].mean(), 3) for table in (tail.macro, tail.usual_macro))
            rows.append([series.names[place] + _TRANSFORMS.get(series.transforms[place], ""), *means])
    return Grid(["Mean over the horizon", "In the tail", "Over all outcomes"], rows)


def proposals_lead(job: JobResult) -> str:
    """What the proposals add together."""
    assert job.what_if is not None
    loans, together = job.what_if.loans, job.what_if.together
    money = Money.fitting(together["es"])
    expected, capital, es = (
        money(together[name], together[name].se) for name in ("expected_loss", "capital", "es")
    )
    return (
        f"Together, the {plural(len(loans), 'proposed loan')} with an exposure of "
        f"{amount(loans['exposure'].sum())} would add {expected} to the expected loss, {capital} to capital "
        f"and {es} to ES, at {percent(job.loss.levels[-1])}."
    )


def proposals_grid(job: JobResult) -> Grid:
    """The proposals that move ES most, each alone."""
    assert job.what_if is not None
    loans = job.what_if.loans.reset_index(drop=True)
    largest = loans.loc[loans["es"].abs().nlargest(_MOST_PROPOSALS).index]
    exposure, expected, tail = (
        Money.fitting(largest[name].abs().max()) for name in ("exposure", "expected_loss", "es")
    )
    rows = [
        [
            str(row.id),
            exposure(row.exposure),
            expected(row.expected_loss),
            tail(row.capital, row.capital_se),
            tail(row.es, row.es_se),
            percentage(ratio(row.capital, row.exposure)) if row.reliable else TOO_ROUGH,
        ]
        for row in largest.itertuples()
    ]
    return Grid(["Proposal", "Exposure", "Expected loss", "Capital", "ES", "Capital of exposure"], rows)


def _step(name: str) -> tuple[str, float]:
    series = f"The scenario's {name.removeprefix(SCENARIO)} is a tenth of a standard deviation higher"
    return _STEPS.get(name, (series, 0.1))


def _is_rough(estimate: Estimate) -> bool:
    return estimate.se > ROUGH * abs(estimate)
