"""A provision worked out the plain way: one loan and one month at a time, from the manual's formulas."""

import math

import numpy as np
import pandas as pd


def constant(pd_a_year):
    """The cumulative PD by the end of each year from 0."""
    return 1 - (1 - pd_a_year) ** np.arange(102)


def ledger(loan, cumulative, period_months=12, lgd=None, prices=None, floor=0.0):
    """The 12-month ECL, the lifetime ECL, and the part of each that is on the commitment."""

    def cell(name, usual):
        return usual if pd.isna(loan.get(name)) else loan[name]

    months = math.ceil(12 * cell("life", loan.get("maturity")) - 1e-6)
    rate, kind = cell("interest_rate", 0) / 12, cell("repayment", "bullet")
    discount = 1 + cell("effective_rate", 12 * rate) / 12
    commitment, balance, sums = cell("undrawn", 0) * cell("ccf", 0), loan["exposure"], np.zeros(4)
    payment = balance * rate / (1 - (1 + rate) ** -months) if rate and months else balance / max(months, 1)
    for month in range(1, months + 1):
        period = (month - 1) // period_months
        chance = (cumulative[period + 1] - cumulative[period]) / period_months
        share = cell("lgd", lgd)
        if prices is not None and cell("collateral_value", 0) > 0:
            cover = (1 - cell("haircut", 0)) * loan["collateral_value"] * prices[min(month, len(prices)) - 1]
            share = max(floor, 1 - cover / (balance + commitment))
        drawn = balance * (1 - cell("prepayment", 0)) ** ((month - 1) / 12)
        whole, undrawn = chance * share / discount**month * np.array([drawn + commitment, commitment])
        sums += [whole * (month <= 12), whole, undrawn * (month <= 12), undrawn]
        if kind == "linear":
            balance -= loan["exposure"] / months
        elif kind == "annuity":
            balance += balance * rate - payment
    return sums


def random_tape(loans, seed):
    """With every column that shapes a loss, and empty cells in most."""
    random = np.random.default_rng(seed)

    def sometimes(values, share=0.5):
        return np.where(random.random(loans) < share, values, np.nan)

    exposure, own_pd = random.lognormal(10, 1.5, loans), np.exp(random.uniform(-8, -1, loans))
    is_short = random.random(loans) < 0.3
    return pd.DataFrame(
        {
            "id": [f"L{number}" for number in range(loans)],
            "exposure": exposure,
            "pd": own_pd,
            "origination_pd": np.minimum(own_pd * np.exp(random.normal(-0.6, 0.8, loans)), 0.29),
            "maturity": np.where(is_short, random.integers(1, 25, loans) / 12, random.uniform(0, 30, loans)),
            "life": sometimes(random.uniform(0.5, 8, loans), 0.1),
            "repayment": random.choice(["bullet", "linear", "annuity"], loans),
            "interest_rate": random.choice([0, -0.005, 0.01, 0.06, 0.3], loans),
            "effective_rate": sometimes(random.uniform(0, 0.2, loans), 0.3),
            "prepayment": sometimes(random.uniform(0, 0.4, loans)),
            "lgd": sometimes(random.random(loans)),
            "undrawn": sometimes(exposure * random.random(loans), 0.3),
            "ccf": random.random(loans),
            "collateral_value": sometimes(exposure * random.uniform(0.2, 1.5, loans)),
            "haircut": sometimes(random.uniform(0, 0.4, loans)),
            "days_past_due": np.nan_to_num(sometimes(random.integers(0, 91, loans), 0.1)),
        }
    )
