"""Losses through time, the plain way: a table of every loan and month, and a draw for every obligor."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri


def random_tape(size, obligors=None, seed=0):
    """Loans of every kind, of which a few are large. An obligor's loans share a PD."""
    random = np.random.default_rng(seed)
    obligor = np.arange(size) if obligors is None else np.arange(size) % obligors
    exposure = random.lognormal(3, 0.8, size) * np.where(np.arange(size) < 3, 12, 1)
    return pd.DataFrame(
        {
            "obligor": obligor.astype(str),
            "exposure": exposure,
            "pd": random.uniform(0.01, 0.08, size)[obligor],
            "maturity": random.uniform(0.1, 4, size),
            "repayment": random.choice(["bullet", "linear", "annuity"], size),
            "interest_rate": random.choice([0, 0.04, 0.18], size),
            "prepayment": random.choice([0, 0.25], size),
            "undrawn": random.choice([0, 10], size),
            "ccf": 0.6,
            "collateral_value": np.where(
                random.random(size) < 0.4, exposure * random.uniform(0.2, 1.3, size), np.nan
            ),
            "desk": random.choice(["east", "west"], size),
        }
    )


class Ledger(NamedTuple):
    """As [loan, month]: the exposure, and the LGD that collateral gives, or NaN."""

    exposure: np.ndarray
    lgd: np.ndarray


def ledger(tape, months, index=None, haircut=0.0, floor=0.0):
    """Pay each loan down month by month. `index` is the price of collateral, if that counts."""
    exposure, lgd = np.zeros((len(tape), months)), np.full((len(tape), months), np.nan)
    for row, loan in enumerate(tape.itertuples()):
        term, rate = int(np.ceil(12 * loan.maturity - 1e-6)), loan.interest_rate / 12
        balance, kept, drawn_later = loan.exposure, 1.0, loan.ccf * loan.undrawn
        for month in range(min(term, months)):
            exposure[row, month] = balance * kept + drawn_later
            if index is not None:
                cover = (1 - haircut) * loan.collateral_value * index[month]
                lgd[row, month] = np.maximum(floor, 1 - cover / (balance + drawn_later))
            if loan.repayment == "annuity" and rate:
                balance += balance * rate - loan.exposure * rate / (1 - (1 + rate) ** -term)
            elif loan.repayment != "bullet":
                balance -= loan.exposure / term
            kept *= (1 - loan.prepayment) ** (1 / 12)
    return Ledger(exposure, lgd)


def vasicek(pd, correlation, factor):
    return ndtr((ndtri(pd) + np.sqrt(correlation) * factor) / np.sqrt(1 - correlation))


def dense_losses(tape, book, cumulative, period_months, draw_lgd, random):
    """[scenario, month] The loss in each month.

    `cumulative` is [scenario, obligor, period], and `draw_lgd` takes the defaults' scenarios and months.
    """
    owner, months = tape["obligor"].astype(int).to_numpy(), book.exposure.shape[1]
    level = random.random(cumulative.shape[:2])
    scenario, obligor = np.nonzero(level < cumulative[..., -1])
    curve, level = np.pad(cumulative[scenario, obligor], [(0, 0), (1, 0)]), level[scenario, obligor]
    period = np.sum(curve[:, 1:] <= level[:, None], axis=1)
    start, end = (curve[np.arange(len(curve)), period + by] for by in (0, 1))
    month = ((period + (level - start) / (end - start)) * period_months).astype(int)
    scenario, obligor, month = (each[month < months] for each in (scenario, obligor, month))

    certain, at_stake = np.zeros((2, cumulative.shape[1], months))
    np.add.at(certain, owner, np.nan_to_num(book.exposure * book.lgd))
    np.add.at(at_stake, owner, book.exposure * np.isnan(book.lgd))
    losses = np.zeros((len(cumulative), months))
    own = certain[obligor, month] + at_stake[obligor, month] * draw_lgd(scenario, month)
    np.add.at(losses, (scenario, month), own)
    return losses


def measures(batches, step_months, level):
    """The [3, step] mean, VaR and ES of the cumulative loss, in batches of `dense_losses`; with errors."""

    def of(losses):
        var = np.quantile(losses, level, axis=0, method="inverted_cdf")
        return losses.mean(axis=0), var, var + np.maximum(losses - var, 0).mean(axis=0) / (1 - level)

    by_step = [each.cumsum(axis=1)[:, step_months - 1 :: step_months] for each in batches]
    spread = np.std([of(each) for each in by_step], axis=0, ddof=1)
    return np.array(of(np.vstack(by_step))), spread / np.sqrt(len(by_step))
