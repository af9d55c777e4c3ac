"""A posterior as sentences and tables of text."""

from jaxcredit.models.chains import Chains
from jaxcredit.report.numbers import Grid, figure, formatted


def lead(chains: Chains) -> str:
    """How well the chains mixed."""
    figures = chains.diagnostics
    return (
        f"The posterior's {figures['draws']:,} draws are worth at least {figure(figures['min_ess'], 1)} "
        f"independent ones, and R-hat is at most {figures['max_rhat']:.3f}."
    )


def summary_grid(chains: Chains) -> Grid:
    """Each quantity's mean, interval and diagnostics."""
    rows = [
        [
            name,
            formatted("{:.3f} ± {:.3f}", mean, sd),
            formatted("{:.3f} to {:.3f}", lower, upper),
            formatted("{:.3f}", rhat),
            figure(ess, 1),
        ]
        for name, mean, sd, lower, upper, rhat, ess in chains.summary().itertuples()
    ]
    return Grid(["Quantity", "Mean ± sd", "95% interval", "R-hat", "Eff. draws"], rows)
