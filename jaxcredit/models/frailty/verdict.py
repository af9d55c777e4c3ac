"""Whether a frailty fit converged, and what a reader must know before trusting it."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np

from jaxcredit.errors import listing
from jaxcredit.inference.series import principal_components
from jaxcredit.models.frailty.design import NOISE_FLOOR
from jaxcredit.models.frailty.diagnostics import series_shares
from jaxcredit.models.frailty.estimation import PERSISTENCE_BOUND, Optimum
from jaxcredit.models.frailty.state import Data, Parameters

FAILED = "The frailty fit did not converge"


@dataclass(frozen=True)
class Sampling:
    """The quality of the importance sample."""

    draws: int
    effective_draws: float
    tail_index: float


def failure(optimum: Optimum, data: Data, parameters: Parameters, loadings: str) -> list[str]:
    """The reason why the fit did not converge, if it did not."""
    remedies = ["common loadings"] * (loadings == "additive") + ["fewer factors"] * (data.factors.size > 1)
    remedy = f"Try {' or '.join(remedies or ['merging sparse categories'])}."
    bound = np.abs(parameters.persistence) > PERSISTENCE_BOUND
    if not np.isfinite(optimum.draws.loglik):
        reason = "the likelihood could not be evaluated. Check the counts."
    elif bound[data.factors.macro].any():
        reason = (
            "a macro factor's persistence ran to its bound. Give trending series as differences or growth."
        )
    elif data.factors.size == 1 and bound[0]:
        reason = f"the persistence ran to its bound of {parameters.persistence[0]:.0f}. Try a longer history."
    elif data.factors.size == 1 and optimum.held[0]:
        reason = (
            "the history shows no common cycle. The loading is next to zero, so the persistence has no "
            "estimate. Defaults are then independent, which understates the tail."
        )
    elif not optimum.curvature.is_peak:
        reason = f"the likelihood is flat in some direction, so there are no standard errors. {remedy}"
    elif not optimum.is_stationary:
        reason = f"the optimiser stopped short of the maximum. {remedy}"
    else:
        return []
    return [f"{FAILED}: {reason}"]


def doubts(
    optimum: Optimum, data: Data, parameters: Parameters, sampling: Sampling, driving: Collection[str]
) -> Iterator[str]:
    industries = data.history.categories["industry"] if data.factors.industries else ()
    names = np.array(["frailty", *["macro"] * data.factors.macros, *industries])
    if optimum.held.any():
        yield (
            f"The persistence of these factors is not determined: {listing(names[optimum.held])}. They "
            "barely move defaults, or it is at its bound. The other standard errors take it as given."
        )
    if data.macro and len(floored := np.array(data.macro.names)[parameters.noise < 1.01 * NOISE_FLOOR]):
        yield (
            f"The noise variance of {listing(floored)} is at its floor of {NOISE_FLOOR}, so a macro factor "
            "just copies that series. Add other series, or use fewer factors."
        )
    if data.macro:
        explained = np.mean(np.sum(series_shares(parameters), axis=1))
        possible = principal_components(data.macro.values, data.factors.macros)[1].sum()
        if explained < possible / 2 and possible > 0.6:
            yield (
                f"The macro factors explain {explained:.0%} of their series, where principal components "
                f"explain {possible:.0%}. They may be following the defaults instead: try industry factors."
            )
    if driving and (gain := optimum.draws.loglik - optimum.static_loglik) < 2:
        yield (
            f"The evidence for a cycle is weak: it raises the log-likelihood by only {gain:.2f}. The "
            "loadings and the persistence, and so the tail, are poorly determined."
        )
    share = sampling.effective_draws / sampling.draws
    # Weights that are all but equal do no harm, whatever the shape of their tail.
    if share < 0.1 or (sampling.tail_index > 0.7 and share < 0.9):
        yield (
            f"The importance weights are poor: {sampling.effective_draws:,.0f} effective draws of "
            f"{sampling.draws:,}, and a tail index of {sampling.tail_index:.2f}. Compare the fits from two "
            "seeds. If they differ, raise importance_draws, use longer periods, or sample the posterior."
        )
