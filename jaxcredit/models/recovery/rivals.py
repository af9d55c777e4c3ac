"""The usual regressions for a mean recovery, and their errors beside the model's on loans that none saw."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import expit

from jaxcredit.kernels._mean_regressions import fractional_logit, least_squares
from jaxcredit.tables.covariate_encoding import Encoding
from jaxcredit.warning import CodedWarning

RIVALS = ("ols", "fractional_logit")
MODELS = ("mixture", *RIVALS, "average")
MEASURES = ("rmse", "mae", "bias", "r2", "excess_mse", "excess_mse_se")


@dataclass(frozen=True, eq=False)
class Rivals:
    """OLS and the fractional logit, on the standardised terms.

    Attributes:
        coefficients: [rival, term]
        covariance: [rival, term, term] It is robust to unequal variances.
        separated: Whether the logit has no finite optimum.
    """

    coefficients: NDArray
    covariance: NDArray
    separated: bool

    def predict(self, design: NDArray) -> dict[str, NDArray]:
        """Each one's mean recovery, for a design of (term, loan). That of OLS may leave [0, 1]."""
        linear, index = self.coefficients @ design
        return dict(zip(RIVALS, (linear, expit(index)), strict=True))

    def table(self, encoding: Encoding) -> pd.DataFrame:
        """The `value` and `se` of each coefficient by model and term, in the covariates' own units."""
        rescaling = encoding.in_users_units(np.eye(len(encoding.terms)))
        variances = np.einsum("it,rij,jt->rt", rescaling, self.covariance, rescaling)
        columns = {"value": (self.coefficients @ rescaling).ravel(), "se": np.sqrt(np.abs(variances)).ravel()}
        return pd.DataFrame(
            columns, pd.MultiIndex.from_product([RIVALS, encoding.terms], names=["model", "term"])
        )

    def warnings(self) -> Iterator[CodedWarning]:
        """What to know before reading their coefficients."""
        if self.separated:
            text = (
                "The fractional logit has no finite fit: some covariate or category picks out loans that all "
                "recover nothing, or all recover in full. Its scores hold, but its largest coefficients mean "
                "nothing. Merge the rare categories, or leave that covariate out."
            )
            yield CodedWarning("fractional_logit_separated", text)


@dataclass(frozen=True, eq=False)
class Holdout:
    """The scores on the loans that were held out of a second fit.

    Attributes:
        loans: How many they are.
        first_period: From which they were taken, or None if at random.
        scores: [model, measure], in the order of `MODELS` and `MEASURES`.
    """

    loans: int
    first_period: str | None
    scores: NDArray

    @property
    def table(self) -> pd.DataFrame:
        """The scores, with their labels."""
        return pd.DataFrame(self.scores, pd.Index(MODELS, name="model"), list(MEASURES))


def fit_rivals(design: NDArray, recovery: NDArray) -> Rivals:
    """Fit both to a design of (term, loan)."""
    ols, logit = least_squares(design, recovery), fractional_logit(design, recovery)
    coefficients = np.array([ols.coefficients, logit.coefficients])
    return Rivals(coefficients, np.array([ols.covariance, logit.covariance]), not logit.converged)


def score_table(
    recovery: NDArray, design: NDArray, mixture: NDArray, rivals: Rivals | None, average: float
) -> pd.DataFrame:
    """Score each model's mean recoveries.

    Args:
        recovery: [loan] What was recovered.
        design: [term, loan] The loans' standardised terms.
        mixture: [loan] The recovery model's predictions.
        rivals: The fitted rivals, if there are any.
        average: The mean recovery of the loans to which they were all fitted.

    Returns:
        The `MEASURES` by model.
    """
    predictions = {"mixture": mixture, **(rivals.predict(design) if rivals else {}), "average": average}
    errors = pd.DataFrame({name: predicted - recovery for name, predicted in predictions.items()})
    squares = errors**2
    excess = squares.sub(squares["mixture"], axis=0)
    explained = 1 - squares.mean() / (squares["average"].mean() or np.nan)
    measures = (
        np.sqrt(squares.mean()),
        errors.abs().mean(),
        errors.mean(),
        explained,
        excess.mean(),
        excess.sem(),
    )
    return pd.concat(measures, axis=1, keys=MEASURES).rename_axis("model")
