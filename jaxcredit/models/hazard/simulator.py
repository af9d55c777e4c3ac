"""Loan records drawn from the hazard model."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import expit

from jaxcredit.arguments import plain_numbers
from jaxcredit.errors import InputError, check_between, check_choice, check_seed, check_whole
from jaxcredit.tables.loan_spells import DEFAULT, MATURED, OPEN, OUTCOMES, PREPAID

_DEFAULT = {"intercept": -6.8, "score": -0.7, "ltv": 2.0, "purpose=car": -0.4, "purpose=business": 0.5}
_PREPAYMENT = {"intercept": -4.2, "score": 0.3, "ltv": -0.5}
_PURPOSES = {"home": 0.5, "car": 0.3, "business": 0.2}
_PEAK_AGE = 18  # months
_LAST_MONTH = "2025-12"


@plain_numbers
def simulate_loan_records(
    loans: int = 10_000,
    months: int = 120,
    *,
    rows: str = "period",
    term: int = 48,
    loading: float = 0.3,
    persistence: float = 0.8,
    seasoning: float = 0.3,
    shifts: Sequence[float] | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Draw loans' histories, to try `HazardModel` on data whose truth is known.

    Loans are issued evenly over time. Those from before the first month enter late, if they are still open.

    Args:
        loans: The number of loans issued.
        months: The length of the records, which end with December 2025.
        rows: "period" for a row for each loan and month, in which `ltv` changes; or "loan" for one for each
            loan.
        term: The months after which a loan matures.
        loading: What one deviation of the frailty adds to the logit of default.
        persistence: The frailty's autocorrelation from one month to the next.
        seasoning: The baseline in age is −seasoning × log(age / 18)², so defaults peak at 18 months.
        shifts: [month] A further addition to the logit of default, as from a macro driver.
        seed: The seed of the random numbers.

    Returns:
        A table with `id`, the covariates `score`, `ltv` and `purpose`, and either `period`, `age`, `default`
        and `prepaid`, or `start`, `entry_age`, `duration` and `outcome`. The truth is in `attrs`:
        "coefficients", "prepayment" and "frailty".
    """
    check_whole("loans", loans, 1, 10**8)
    check_whole("months", months, 1, 1200)
    check_whole("term", term, 1, 1200)
    check_choice("rows", rows, ("period", "loan"))
    check_between("loading", loading, 0, 5, ends=True)
    check_between("persistence", persistence, -1, 1, ends=False)
    check_between("seasoning", seasoning, 0, 5, ends=True)
    check_seed(seed)
    if shifts is not None and np.shape(shifts) != (months,):
        raise InputError(f"shifts must have a number for each of the {months} months.")
    random = np.random.default_rng(seed)
    frailty = random.standard_normal(months)
    for at in range(1, months):
        frailty[at] = persistence * frailty[at - 1] + np.sqrt(1 - persistence**2) * frailty[at]
    shared = np.append(loading * frailty + (0 if shifts is None else np.asarray(shifts, float)), 0)

    start = np.sort(random.integers(-term, months - 1, loans))
    score, ltv = random.standard_normal(loans).round(3), random.uniform(0.3, 1, loans).round(3)
    purpose = pd.Categorical.from_codes(random.choice(3, loans, p=list(_PURPOSES.values())), list(_PURPOSES))
    own = _DEFAULT["intercept"] + _DEFAULT["score"] * score
    own += np.array([_DEFAULT.get(f"purpose={name}", 0) for name in _PURPOSES])[purpose.codes]
    open_loans, parts = np.arange(loans), []
    for age in range(1, term + 1):
        open_loans = open_loans[start[open_loans] + age < months]
        month = start[open_loans] + age
        logit = own[open_loans] + _DEFAULT["ltv"] * ltv[open_loans] - seasoning * np.log(age / _PEAK_AGE) ** 2
        outcome = _outcomes(
            logit + shared[month.clip(-1)], score[open_loans], ltv[open_loans], age == term, random
        )
        is_kept = (month >= 0) & ((rows == "period") | (outcome != OPEN) | (month == months - 1))
        parts.append([each[is_kept] for each in (open_loans, month, ltv[open_loans], outcome)])
        open_loans = open_loans[outcome == OPEN]
        if rows == "period":
            ltv[open_loans] = (ltv[open_loans] * np.exp(random.normal(-0.005, 0.02, len(open_loans)))).round(
                3
            )

    columns = list(map(np.concatenate, zip(*parts, strict=True)))
    order = np.argsort(columns[0], kind="stable")
    loan, month, ratio, outcome = (column[order] for column in columns)
    labels = pd.period_range(end=_LAST_MONTH, periods=term + months, freq="M").strftime("%Y-%m")
    ages = month - start[loan]
    if rows == "period":
        when = {"period": pd.Categorical.from_codes(term + month, labels), "age": ages}
        ending = {
            "default": (outcome == DEFAULT).astype(np.int8),
            "prepaid": (outcome == PREPAID).astype(np.int8),
        }
    else:
        issued = pd.Categorical.from_codes(term + start[loan], labels)
        when = {"start": issued, "entry_age": np.maximum(-1 - start[loan], 0), "duration": ages}
        ending = {"outcome": np.array(OUTCOMES)[outcome]}
    table = pd.DataFrame(
        {"id": loan + 1, **when, "score": score[loan], "ltv": ratio, "purpose": purpose[loan], **ending}
    )
    table = table.astype({next(iter(when)): str, "purpose": str})
    table.attrs = {
        "coefficients": dict(_DEFAULT),
        "prepayment": dict(_PREPAYMENT),
        "frailty": frailty.tolist(),
    }
    return table


def _outcomes(
    logit: NDArray, score: NDArray, ltv: NDArray, is_due: bool, random: np.random.Generator
) -> NDArray:
    """How a month ends for each loan. Only one that does not default can prepay."""
    prepayment = _PREPAYMENT["intercept"] + _PREPAYMENT["score"] * score + _PREPAYMENT["ltv"] * ltv
    happens = random.random((2, len(logit))) < expit([logit, prepayment])
    return np.select(list(happens), [DEFAULT, PREPAID], MATURED if is_due else OPEN)
