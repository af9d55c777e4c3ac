"""A hazard model as the loss model takes it: each loan's through-the-cycle PD, its age and its prepayment.

After this a loan is like one with its own PD, except that its logit also follows the baseline in age.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy  # Its interpolation loads on first use.
from numpy.typing import NDArray
from scipy.special import expit

from jaxcredit.errors import InputError
from jaxcredit.inference.precision import double_precision
from jaxcredit.kernels.calibration import TABULATED_LOGITS, tabulated_intercepts
from jaxcredit.models.frailty.columns import logit_cycle
from jaxcredit.models.frailty.state import CycleInputs
from jaxcredit.models.hazard.fit import HazardFit, data_of, hazards_of, terms_of
from jaxcredit.models.hazard.forecast import LoanHazards, steady_rates
from jaxcredit.models.hazard.problem import HazardProblem
from jaxcredit.portfolio.ageing import first_year_level
from jaxcredit.tables.book import Book
from jaxcredit.tables.book_hazards import HazardColumns
from jaxcredit.warning import CodedWarning

_LONGEST_LIFE = 10  # years, over which prepayment is averaged


def hazard_columns(defaults: Any) -> HazardColumns | None:
    """What the default model needs of a book, if it is a hazard model's fit or problem."""
    if isinstance(defaults, HazardFit):
        terms, data, prepays = terms_of(defaults), data_of(defaults), defaults.prepayment is not None
    elif isinstance(defaults, HazardProblem):
        terms, data, prepays = defaults.design.terms, defaults.data, defaults.prepayments is not None
    else:
        return None
    step = terms.baseline.step if terms.baseline else None
    return HazardColumns(terms.encoding, step, data.history.timeline, prepays)


def check_hazard_options(defaults: Any, migration: Any = None, parameters: str = "fitted") -> None:
    """Refuse what needs ratings or a posterior."""
    if hazard_columns(defaults) is None:
        return
    if migration is not None:
        raise InputError(
            "A migration cannot go with the hazard model, whose loans have covariates and no ratings to move "
            "between. Leave it out."
        )
    if parameters == "uncertain":
        raise InputError(
            "parameters is 'uncertain', but the hazard model has no posterior. Leave it at 'fitted'."
        )


@double_precision
def with_hazard_pds(book: Book, defaults: Any) -> Book:
    """The book with what a fitted hazard makes of its covariates. Until there is one, it is unchanged."""
    if book.hazards is None or not isinstance(defaults, HazardFit):
        return book
    (rows, design, age, prepays), size = book.hazards, len(book.exposure)
    loans, cycle = hazards_of(defaults, design, age), defaults.loss_inputs()
    per_year = cycle.data.history.timeline.per_year
    pd = np.full(size, np.nan) if book.pd is None else book.pd.copy()
    pd[rows] = _yearly_pds(cycle, loans.intercept + first_year_level(loans.baseline, per_year)[loans.age])
    loan_age, terms = np.full(size, -1, np.int16), book.terms
    loan_age[rows] = loans.age
    if defaults.prepayment and prepays.any():
        years = np.full(len(rows), np.nan) if book.maturity is None else book.maturity[rows]
        rates = _prepayments(defaults.prepayment, hazards_of(defaults.prepayment, design, age), years)
        terms = terms._replace(prepayment=np.broadcast_to(terms.prepayment, size).copy())
        terms.prepayment[rows[prepays]] = rates[prepays]
    return replace(book, hazards=None, pd=pd, loan_age=loan_age, age_baseline=loans.baseline, terms=terms)


def cycle_warnings(defaults: Any, asset_correlation: Any) -> list[CodedWarning]:
    """A warning if nothing hidden makes the loans default together."""
    if not isinstance(defaults, HazardFit) or defaults.loading is not None or asset_correlation is not None:
        return []
    text = (
        "The hazard model is static, so beyond any macro series the loans default independently, and the "
        "tail is understated. Fit it with its frailty, or give an asset correlation."
    )
    return [CodedWarning("hazard_without_frailty", text, headline=True)]


def _yearly_pds(cycle: CycleInputs, intercept: NDArray) -> NDArray:
    """The inverse of `tabulated_intercepts`, so that the loss model finds these very intercepts again."""
    varying = logit_cycle(cycle.data, cycle.fitted.parameters, cycle.data.layout())
    solved = np.asarray(tabulated_intercepts(expit(TABULATED_LOGITS), varying))
    inside = intercept.clip(solved[0], solved[-1])
    below = np.minimum(intercept - inside, 0)
    return expit(scipy.interpolate.CubicSpline(solved, TABULATED_LOGITS)(inside) + below)


def _prepayments(fit: HazardFit, loans: LoanHazards, years: NDArray) -> NDArray:
    """[loan] The one yearly rate that leaves it open for as long, on average, over its remaining life."""
    cycle = fit.loss_inputs()
    per_year = cycle.data.history.timeline.per_year
    periods = np.ceil(np.fmin(years, _LONGEST_LIFE) * per_year - 1e-6).clip(1).astype(np.intp)
    return -np.expm1(per_year * np.log1p(-steady_rates(cycle, loans, periods)))
