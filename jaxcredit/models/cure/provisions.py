"""Losses against provisions, and the loss distribution that they give to loans in default."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxcredit.kernels._workout_losses import OpenLoans, Ratio, simulate_losses
from jaxcredit.models.distribution import Distribution
from jaxcredit.models.results import Estimate
from jaxcredit.tables.workouts import LOSS, Workouts

_FEWEST_LOSSES = 10


@dataclass(frozen=True)
class LossRatio:
    """Loss over provision, among liquidations with a loss. It is taken to have a gamma distribution.

    Attributes:
        mean: Their total loss over their total provision, with its error.
        sd: The standard deviation of one loan's ratio.
        loans: How many such loans have both a loss and a provision.
    """

    mean: Estimate
    sd: float
    loans: float


@dataclass(frozen=True)
class DefaultedLoss:
    """The distribution of the total loss of some loans in default. The errors are Monte Carlo errors.

    Attributes:
        expected: Its mean.
        sd: Its standard deviation.
        var: Its value at risk at each level, such as "0.99".
        es: Its expected shortfall at each level.
    """

    expected: Estimate
    sd: float
    var: dict[str, Estimate]
    es: dict[str, Estimate]


def fit_loss_ratio(workouts: Workouts) -> LossRatio | None:
    """Match the mean and variance of the total loss, so that a tiny provision's wild ratio does no harm."""
    if workouts.loss is None or workouts.provision is None:
        return None
    rows = (workouts.outcome == LOSS) & (workouts.provision > 0) & ~np.isnan(workouts.loss)
    loss, provision = np.maximum(workouts.loss[rows], 0), workouts.provision[rows]
    weight = np.ones(len(loss)) if workouts.weight is None else workouts.weight[rows]
    if weight.sum() < _FEWEST_LOSSES or not loss.any():
        return None
    total = weight @ provision
    loss, share = loss / total, provision / total
    mean, concentration = weight @ loss, weight @ share**2
    # The mean follows the large loans, which shrinks their residuals.
    leverage = 2 * weight @ share**3 - concentration**2
    variance = weight @ (loss - mean * share) ** 2 / max(concentration - leverage, 1e-300)
    return LossRatio(Estimate(mean, np.sqrt(variance * concentration)), np.sqrt(variance), weight.sum())


def loss_distribution(
    loans: OpenLoans, ratio: LossRatio, release_sd: float, levels: Sequence[float], seed: int
) -> DefaultedLoss:
    """Simulate the loans' total loss. `release_sd` is the spread of the release that they have in common."""
    losses, means = simulate_losses(loans, Ratio(ratio.mean, ratio.sd, ratio.mean.se), release_sd, seed)
    drawn = Distribution(losses, means)
    named = {np.format_float_positional(level): level for level in levels}
    return DefaultedLoss(
        expected=drawn.expected,
        sd=float(losses.std()),
        var={name: drawn.var(level) for name, level in named.items()},
        es={name: drawn.es(level) for name, level in named.items()},
    )
