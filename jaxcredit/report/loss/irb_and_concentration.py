"""IRB capital and name concentration, as sentences and tables of text."""

import math

from jaxcredit.portfolio.measures.basel import BASEL_PD_FLOOR
from jaxcredit.portfolio.measures.concentration import LARGEST
from jaxcredit.portfolio.result import LossResult, percent
from jaxcredit.report.loss import sectors_and_causes
from jaxcredit.report.numbers import Grid, Money, amount, percentage, plural, ratio


def irb_lead(loss: LossResult) -> str:
    """Basel's capital, and what its PD floor does to it."""
    irb = loss.irb
    floor = f" PDs are at least {percent(irb.pd_floor)}." if irb.pd_floor else ""
    if irb.loans_below_basel_floor:
        floor = floor or " The PD floor is off."
        floor += (
            f" Basel III's floor of {percent(BASEL_PD_FLOOR)} (pd_floor = {BASEL_PD_FLOOR}) would raise the "
            f"PD of {plural(irb.loans_below_basel_floor, 'loan')}, and the capital by "
            f"{amount(irb.capital_at_basel_floor - irb.capital)}, to {amount(irb.capital_at_basel_floor)}."
        )
    exposure = irb.by_rating["exposure"].sum()
    shorts = " It leaves out the short positions." if sectors_and_causes.shorts(loss) else ""
    return (
        f"Basel's IRB formula gives a capital of {amount(irb.capital)}, or "
        f"{percentage(ratio(irb.capital, exposure))} of the exposure; without its adjustment for "
        f"maturity, {amount(irb.capital_without_maturity)}.{shorts}{floor}"
    )


def comparison(loss: LossResult) -> str:
    """The simulated capital that compares with Basel's, or why there is none."""
    if loss.horizon != {"year": 1, "half-year": 2, "quarter": 4, "month": 12}[loss.period_length]:
        return "It is for one year, and so is not comparable with the simulated capital."
    if 0.999 not in loss.levels:
        return "Add the level 0.999 to compare the simulated capital with it."
    return f"The simulated capital at the same 99.9% is {amount(loss.capital(0.999))}."


def irb_grid(loss: LossResult, most: int = 30) -> Grid:
    """Basel's figures for the ratings with the `most` exposure."""
    table = loss.irb.by_rating
    table = table.nlargest(most, "exposure") if len(table) > most else table
    exposure, capital = (
        Money.fitting(table[name].max() if len(table) else 0) for name in ("exposure", "capital")
    )
    rows = [
        [
            row.Index,
            exposure(row.exposure),
            *map(percentage, (row.pd, row.asset_correlation, row.basel_correlation, row.risk_weight)),
            capital(row.capital),
        ]
        for row in table.itertuples()
    ]
    return Grid(
        ["Rating", "Exposure", "Long-run PD", "Asset correlation", "Basel's", "Risk weight", "IRB capital"],
        rows,
    )


def concentration_lead(loss: LossResult) -> str:
    """How much of the ES is due to large obligors."""
    found = loss.concentration
    total = loss.es(loss.levels[-1])
    if not (math.isfinite(found.share) and total > 0):
        return ""
    largest = f"The {LARGEST} largest obligors contribute {found.largest_share:.1%}"
    if total - found.granular_es < total.se:
        return f"The part of the ES that large names cause is smaller than its error. {largest} of the ES."
    return (
        f"Large names cause {found.share:.0%} of the ES at {percent(loss.levels[-1])}: with every loan split "
        f"among countless obligors it would be {amount(found.granular_es)}. {largest} of it."
    )
