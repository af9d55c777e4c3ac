"""A fitted LGD distribution as sentences and tables of text."""

from jaxcredit.models.downturn.fit import DownturnFit, period_regimes
from jaxcredit.report.numbers import Grid, figure, formatted, with_error
from jaxcredit.report.recovery.tables import cycle_lead
from jaxcredit.report.views import Page, Tables, page_of, terminal_tables

_COMPARATORS = {
    "fed": "Federal Reserve's formula",
    "sabato_schmid": "Sabato and Schmid",
    "barco": "Barco",
    "adverse": "Mean of the adverse periods",
}


@terminal_tables.register
def _terminal(fit: DownturnFit) -> Tables:
    return [(lead(fit), lgd_grid(fit))]


@page_of.register
def _page(fit: DownturnFit) -> Page:
    basis = f"Its distribution was fitted to {fit.n:,} realised LGDs, as a mix of expansion and recession."
    return Page("Downturn loss given default", "downturn/page.html", {"LGD": basis})


def lead(fit: DownturnFit) -> str:
    """The sample, and the mean LGD in each regime."""
    if periods := period_regimes(fit):
        bad, good = (regime.mean for regime in periods.laws)
        return (
            f"The {fit.n:,} realised LGDs have a mean of {bad:.3f} in a downturn, and {good:.3f} otherwise. "
            f"{cycle_lead(periods.cycle)}"
        )
    expansion, recession = (
        f"{name} ({regime.weight:.0%} of them) has a mean of {regime.mean:.3f}"
        for name, regime in (
            ("expansion", fit.distribution.expansion),
            ("recession", fit.distribution.recession),
        )
    )
    return (
        f"Of {fit.n:,} realised LGDs, {fit.p0:.1%} are 0 and {fit.p1:.1%} are 1. Among the rest, {expansion} "
        f"and {recession}. Their log-likelihood is {fit.interior_loglik:.3f}."
    )


def lgd_grid(fit: DownturnFit) -> Grid:
    """The downturn LGD, beside those of other methods and the means."""
    rows = [
        ["Downturn LGD", with_error(fit.downturn_lgd, fit.downturn_lgd.se, 4)],
        *(
            [f"Comparator: {_COMPARATORS[name]}", formatted("{:.4f}", value)]
            for name, value in fit.comparators.items()
        ),
        ["Mean of the sample", formatted("{:.4f}", fit.mean_lgd)],
        ["Mean of the fitted distribution", formatted("{:.4f}", fit.fitted_mean_lgd)],
    ]
    return Grid(["Measure", "LGD"], rows)


def regimes_grid(fit: DownturnFit) -> Grid:
    """Each regime's distribution."""
    if periods := period_regimes(fit):
        regimes = zip(("Recession", "Expansion"), periods.laws, periods.cycle.stay[0], strict=True)
        rows = [
            [
                name,
                formatted("{:.3f}", regime.mean),
                formatted("{:.1%}", regime.p0),
                formatted("{:.1%}", regime.p1),
                formatted("{:.0%}", stay),
            ]
            for name, regime, stay in regimes
        ]
        return Grid(["Regime", "Mean", "At 0", "At 1", "Stays"], rows)
    rows = [
        [
            name,
            formatted("{:.1%}", regime.weight),
            formatted("{:.3f}", regime.mean),
            figure(regime.a),
            figure(regime.b),
        ]
        for name, regime in (
            ("Expansion", fit.distribution.expansion),
            ("Recession", fit.distribution.recession),
        )
    ]
    return Grid(["Regime", "Weight", "Mean", "a", "b"], rows)
