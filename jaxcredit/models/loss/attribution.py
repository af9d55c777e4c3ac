"""Who causes the loss: each loan's share of the expected loss and of the expected shortfall.

Both are linear in a few simulated quantities. Each loan belongs to a group, which in a scenario has
two parts, and the loan takes a set share of each.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from jaxcredit.kernels.loss import LgdMixtures
from jaxcredit.kernels.risk import TailRisk
from jaxcredit.models.distribution import Distribution
from jaxcredit.models.loss.engine import Engine
from jaxcredit.models.loss.portfolio import Portfolio

_LARGE = 0.1  # of ES − VaR: an obligor this size shifts the tail by its own default
_MOST_LARGE = 1000
SAMPLE = 2048
_FEWEST_REPLAYED, _REPLAYED_SHARE = 2048, 1 / 32


class Parts(NamedTuple):
    """The groups' mean parts, and rows whose sum of squares is the variance of those means."""

    mean: NDArray  # (2, group)
    errors: NDArray  # (row, 2, group)


@dataclass(frozen=True, eq=False)
class Attribution:
    group: NDArray  # (loan,)
    shares: NDArray  # (2, loan)
    parts: Parts

    def by_loan(self) -> tuple[NDArray, NDArray]:
        """Each loan's value, and its standard error."""
        drawn, fixed = self.shares
        covariance = np.einsum("rag,rbg->abg", self.parts.errors, self.parts.errors)
        variance = drawn**2 * covariance[0, 0][self.group] + fixed * (
            2 * drawn * covariance[0, 1][self.group] + fixed * covariance[1, 1][self.group]
        )
        value = drawn * self.parts.mean[0][self.group] + fixed * self.parts.mean[1][self.group]
        return value, np.sqrt(np.maximum(variance, 0))

    def by_label(self, label: NDArray, labels: int) -> tuple[NDArray, NDArray]:
        """The sum over each label's loans, and its standard error."""
        groups = self.parts.mean.shape[1]
        pairs = self.group.astype(np.intp) * labels + label
        shares = np.stack([np.bincount(pairs, share, groups * labels) for share in self.shares])
        shares = shares.reshape(2 * groups, labels)
        errors = self.parts.errors.reshape(-1, 2 * groups) @ shares
        return self.parts.mean.ravel() @ shares, np.linalg.norm(errors, axis=0)


@dataclass(frozen=True, eq=False)
class BandAttribution:
    """The expected loss of loans in bands. The parts are the curves' points, in each LGD regime."""

    weights: sparse.csr_array  # (loan, point)
    means: NDArray  # (2, loan)
    parts: Parts

    def by_loan(self) -> tuple[NDArray, NDArray]:
        """Neighbouring points err together, so their errors are interpolated as their values are."""
        mean, errors = self.parts
        first, second, both = (
            self.weights @ np.linalg.norm(each, axis=0)
            for each in (*errors.swapaxes(0, 1), errors.sum(axis=1))
        )
        usual, worse = self.means
        variance = (
            (usual * first) ** 2 + (worse * second) ** 2 + usual * worse * (both**2 - first**2 - second**2)
        )
        return usual * (self.weights @ mean[0]) + worse * (self.weights @ mean[1]), np.sqrt(
            np.maximum(variance, 0)
        )

    def by_label(self, label: NDArray, labels: int) -> tuple[NDArray, NDArray]:
        loans = np.arange(len(label))
        shares = sparse.hstack(
            [
                sparse.csr_array((each, (label, loans)), (labels, len(loans))) @ self.weights
                for each in self.means
            ]
        )
        errors = shares @ self.parts.errors.reshape(len(self.parts.errors), -1).T
        return shares @ self.parts.mean.ravel(), np.linalg.norm(errors, axis=1)


def amounts_at_risk(portfolio: Portfolio, *, squared: bool = False) -> NDArray:
    """In each LGD regime, what a scenario's PDs multiply to give its mean loss; or about its variance."""
    means, obligor = portfolio.means, portfolio.obligor
    if squared:
        means = np.stack([each * np.bincount(obligor, each)[obligor] for each in means])
    if portfolio.weights is not None:
        return means @ portfolio.weights
    cell = portfolio.obligor_cell[obligor]
    return np.stack([np.bincount(cell, amounts, len(portfolio.cells)) for amounts in means])


def by_regime(pd: NDArray, recession: NDArray, amounts: NDArray) -> NDArray:
    """Each scenario's PDs times the amounts. BLAS would wake threads that compete with the devices."""
    usual, worse = (np.einsum("sc,c->s", pd, each) for each in amounts)
    return (1 - recession) * usual + recession * worse


def expected_loss(
    portfolio: Portfolio, mean: NDArray, sample: NDArray, weights: NDArray, scenarios: int
) -> Attribution | BandAttribution:
    """A cell's parts are its PD × each LGD regime's chance. `sample` and `weights` are of some scenarios."""
    influence = (sample - np.average(sample, 0, weights)) * (weights / weights.mean())[:, None, None]
    parts = Parts(mean, influence / np.sqrt((len(sample) - 1) * scenarios))
    if portfolio.weights is not None:
        return BandAttribution(portfolio.weights, portfolio.means, parts)
    return Attribution(portfolio.obligor_cell[portfolio.obligor], portfolio.means, parts)


def shortfall(
    portfolio: Portfolio,
    engine: Engine,
    distribution: Distribution,
    level: float,
    expected: NDArray,
    recession: NDArray,
) -> Attribution:
    """Replay the tail. A large obligor keeps its own loss; a cell's others share theirs by `expected`."""
    cells, risk = len(portfolio.cells), distribution._risk(level)
    drawn, weights = portfolio.at_stake, distribution._tail_weights(level)
    if isinstance(portfolio.table, LgdMixtures) or portfolio.weights is not None:
        # Loans differ in their laws, and most of all in the regime that the tail is mostly in.
        share = float(weights @ recession)
        expected = np.maximum([1 - share, share] @ portfolio.means, 0)
        drawn = np.maximum(expected - portfolio.fixed, 0)
    if portfolio.weights is not None:
        # In the tail a low PD rises by more than a high one.
        expected = expected * np.maximum(portfolio.weights @ engine.weighted_pd(weights), 1e-300)
    large = _large_obligors(portfolio.obligor_size, _LARGE * float(risk.es - risk.var))
    obligor_group = portfolio.obligor_cell.astype(np.intp)
    obligor_group[large] = cells + np.arange(len(large))
    group, groups = obligor_group[portfolio.obligor], cells + len(large)

    def shares(amounts: NDArray) -> NDArray:
        claims = np.where(group < cells, expected, amounts)
        totals = np.bincount(group, claims, groups)
        return claims / np.where(totals > 0, totals, 1)[group]

    parts = _tail_parts(engine, distribution, level, weights, obligor_group, groups)
    return Attribution(group, np.stack([shares(drawn), shares(portfolio.fixed)]), parts)


def _large_obligors(size: NDArray, threshold: float) -> NDArray:
    large = np.flatnonzero(size > threshold)
    return large[np.argsort(-size[large], kind="stable")[:_MOST_LARGE]]


def _tail_parts(
    engine: Engine, distribution: Distribution, level: float, weights: NDArray, group: NDArray, groups: int
) -> Parts:
    losses, risk = distribution.losses, distribution._risk(level)
    numbers, claims = _to_replay(distribution, weights)
    if not len(numbers):
        return Parts(np.zeros((2, groups)), np.zeros((1, 2, groups)))
    mean, sample, done = np.zeros((2, groups)), [], 0
    stride = -(-len(numbers) // SAMPLE)
    for parts in engine.replay(numbers, group, groups):
        chosen = numbers[done : done + len(parts)]
        if not np.allclose(parts.sum(axis=(1, 2)), losses[chosen], rtol=1e-3, atol=0):
            raise RuntimeError("The replayed tail differs from the simulated one. This is a bug.")
        # The first pass summed in float32. Rescaling removes its rounding, so that totals agree.
        parts *= (losses[chosen] / parts.sum(axis=(1, 2)))[:, None, None]
        mean += np.tensordot(claims[done : done + len(parts)], parts, 1)
        sample.append(parts[-done % stride :: stride].copy())
        done += len(parts)

    ratios = np.ones(len(losses)) if distribution.weights is None else distribution.weights
    whole = ratios / (len(losses) * (1 - level))  # what a scenario would weigh if it did not tie
    squares = claims * np.maximum(claims, whole[numbers])
    sampled = squares[::stride] * squares.sum() / squares[::stride].sum()
    lossless = float(np.sum(weights * whole, where=losses == 0))
    return Parts(mean, _tail_errors(np.concatenate(sample), np.append(sampled, lossless), mean, risk))


def _to_replay(distribution: Distribution, weights: NDArray) -> tuple[NDArray, NDArray]:
    """Scenarios of the tail, and what each stands for in it.

    Importance sampling puts a third of all scenarios there. Of those a systematic sample is taken, in order
    of loss, with chances in proportion to their weights.
    """
    losses = distribution.losses
    numbers = np.flatnonzero((weights > 0) & (losses > 0))
    most = max(_FEWEST_REPLAYED, _REPLAYED_SHARE * len(losses))
    if distribution.weights is None or len(numbers) <= most:
        return numbers, weights[numbers]
    numbers = numbers[np.argsort(losses[numbers], kind="stable")]
    chances = np.minimum(most * weights[numbers] / weights[numbers].sum(), 1)
    taken = np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0) > 0
    numbers, claims = numbers[taken], weights[numbers[taken]] / chances[taken]
    return numbers, claims * (weights @ losses) / (claims @ losses[numbers])


def _tail_errors(rows: NDArray, squares: NDArray, mean: NDArray, risk: TailRisk) -> NDArray:
    """A line through the tail gives each group's part of the error of ES. The rest is its spread about that.

    `squares` are the rows' squared weights. The last stands for the scenarios that have no loss.
    """
    within = np.sqrt(squares)[:, None, None] * (np.concatenate([rows, np.zeros_like(rows[:1])]) - mean)
    total = within.sum(axis=(1, 2))
    level = np.linalg.norm(total) <= 1e-9 * np.sqrt(squares.sum()) * mean.sum()
    slope = mean / mean.sum() if level else np.tensordot(total, within, 1) / (total @ total)
    return np.concatenate([within - total[:, None, None] * slope, [slope * float(risk.es_se)]])
