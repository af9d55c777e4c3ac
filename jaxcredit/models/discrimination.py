"""How well PDs rank: the area under the ROC curve, with DeLong's standard error."""

import math

import numpy as np
from numpy.typing import NDArray

from jaxcredit.models.results import Estimate


def auc_of(score: NDArray, defaults: NDArray, survivors: NDArray) -> Estimate:
    """The chance that a defaulter has a higher score than a survivor, where a tie counts a half.

    Args:
        score: [row] Higher is riskier.
        defaults: [row] The number of defaulters with that score.
        survivors: [row] That of survivors.

    Returns:
        The AUC and its error, which takes obligors to be independent. NaN without both kinds.
    """
    edges = np.unique(score[defaults > 0])
    if not len(edges) or not np.any(survivors):
        return Estimate(math.nan)
    # The scores between two defaulters' all count alike, so millions of rows make few groups.
    below = np.searchsorted(edges, score)
    group = 2 * below + (edges.take(below, mode="clip") == score)
    bad, good = (np.bincount(group, counts, 2 * len(edges) + 1) for counts in (defaults, survivors))
    outranked = (np.cumsum(good) - good / 2) / good.sum()
    outranking = 1 - (np.cumsum(bad) - bad / 2) / bad.sum()
    auc = bad @ outranked / bad.sum()
    if min(bad.sum(), good.sum()) < 2:
        return Estimate(auc)
    variance = sum(
        counts @ (shares - auc) ** 2 / (counts.sum() * (counts.sum() - 1))
        for counts, shares in ((bad, outranked), (good, outranking))
    )
    return Estimate(auc, math.sqrt(variance))
