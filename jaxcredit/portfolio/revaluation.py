"""What each loan loses if its obligor defaults or changes class, from its values at the horizon."""

import numpy as np
from numpy.typing import NDArray

from jaxcredit.portfolio.exposures import Exposures, Selection
from jaxcredit.portfolio.horizon import Outcomes, whole_months
from jaxcredit.portfolio.inputs import LossInputs
from jaxcredit.portfolio.profiles import Revaluations
from jaxcredit.portfolio.valuation import face_values, horizon_values


def outcomes_of(inputs: LossInputs, exposures: Exposures, classes: int) -> Outcomes:
    """A default is several outcomes if loans mature within the horizon: one before each such month's end."""
    months = inputs.span.months
    own = np.unique(_months_at_risk(inputs, exposures.rows))
    return Outcomes(tuple(float(each) / months for each in np.union1d(own[own > 0], [months])), classes)


def loan_revaluations(
    inputs: LossInputs, rows: Selection, state: NDArray, outcomes: Outcomes
) -> Revaluations:
    """Those of some rows, whose obligors are in these classes."""
    values, exposure = horizon_values(inputs, rows), inputs.book.exposure[rows]
    unchanged = np.take_along_axis(values, state[None].astype(np.intp), axis=0)[0]
    changes = unchanged - np.vstack([face_values(inputs, rows), values[::-1]])
    changes /= np.where(exposure > 0, exposure, 1)
    at_risk = np.searchsorted(
        outcomes.edges, _months_at_risk(inputs, rows) / inputs.span.months, side="right"
    )
    is_short = inputs.book.is_short
    total = unchanged.sum() if is_short is None else unchanged @ np.where(is_short[rows], -1, 1)
    return Revaluations(
        changes, np.broadcast_to(at_risk.astype(np.int8), len(exposure)), outcomes, float(total)
    )


def _months_at_risk(inputs: LossInputs, rows: Selection) -> NDArray:
    maturity, months = inputs.book.maturity, inputs.span.months
    return np.array([months]) if maturity is None else np.minimum(whole_months(maturity[rows]), months)
