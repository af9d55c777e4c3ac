"""VaR and ES of a simulated loss with one more obligor, who is independent of it given the factors.

The obligor's defaults are not drawn. With its PD p and its loss X, the excess over a loss y gains the mean of
p · ((L + X − y)⁺ − (L − y)⁺), which sums over the sorted sample give at once for any X and y.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcredit.kernels._shortfall import TIE
from jaxcredit.kernels._strata import REPLICATES
from jaxcredit.portfolio.distribution import deviations
from jaxcredit.portfolio.simulation.shifted import edge_tails

_RESOLUTION = 0.002  # of VaR's window, to which the new VaR is found


class Outcomes(NamedTuple):
    """What some obligors may lose, as terms in order of obligor.

    An obligor adds Σ chance · PD · f(size) to the mean of any f of the loss. So the chances have either sign.

    Attributes:
        obligor: [term] Its obligor, from 0. Each has at least one.
        regime: [term] The regime of LGD in which it counts.
        size: [term] The loss.
        chance: [term] Its probability in that regime, given a default.
        node: [term, point] The columns of PDs that give its PD.
        weight: [term, point] Its weights on them.
    """

    obligor: NDArray
    regime: NDArray
    size: NDArray
    chance: NDArray
    node: NDArray
    weight: NDArray

    def of(self, terms: NDArray) -> "Outcomes":
        """Some of the terms."""
        return Outcomes._make(column[terms] for column in self)


class Tails(NamedTuple):
    """The tail of some distributions, or differences of those, at the three edges of `edge_tails`.

    Attributes:
        var: [case] VaR at the level itself.
        es: [edge, case] ES.
        var_deviations: [replicate, case] The parts of VaR's error.
        es_deviations: [replicate, edge, case] Those of ES's.
    """

    var: NDArray
    es: NDArray
    var_deviations: NDArray
    es_deviations: NDArray

    def plus(self, other: "Tails", sign: int = 1) -> "Tails":
        """The sum, or with a `sign` of −1 the difference."""
        return Tails._make(own + sign * theirs for own, theirs in zip(self, other, strict=True))

    def of(self, cases: NDArray) -> "Tails":
        """Some of the cases."""
        return Tails._make(column[..., cases] for column in self)


class SortedSample:
    """A weighted sample of losses, in order of their scenarios' numbers, to which obligors can be added."""

    def __init__(self, losses: NDArray, weights: NDArray, level: float) -> None:
        self._order = np.argsort(losses)
        self._losses, self._weights = losses[self._order], weights[self._order] / len(losses)
        self._tails = edge_tails(level)[:, None]
        self._beyond, self._beyond_loss = _from_each(self._weights), _from_each(self._weights * self._losses)
        self._var = self._losses[np.sum(self._beyond[1:] > self._tails * (1 + 1e-10), axis=1)][:, None]
        self._by_replicate = np.argsort((self._order % REPLICATES).astype(np.uint8), kind="stable")
        self._keys = (self._order[self._by_replicate] % REPLICATES) * len(losses) + self._by_replicate
        self._own = self._replicate_sums(self._weights)

    @property
    def window(self) -> float:
        """The width of the window around VaR."""
        return float(self._var[2, 0] - self._var[1, 0])

    @property
    def step(self) -> float:
        """From VaR to the next loss, which on a lattice is its step."""
        place = min(self._after(self._var[0] + TIE * abs(self._var[0]))[0], len(self._losses) - 1)
        return float(self._losses[place] - self._var[0, 0])

    def alone(self) -> Tails:
        """The sample's own tail, as one case."""
        beyond, excess = self._deviations(self._own, self._var)
        return self._as_tails(self._var, self._excess(self._var), beyond, excess)

    def with_each(self, outcomes: Outcomes, pd: NDArray, regimes: NDArray) -> Tails:
        """The tail with each obligor added alone.

        Args:
            outcomes: The obligors.
            pd: [scenario, column] The conditional PDs.
            regimes: [regime, scenario, column or 1] Each regime's chance, times the scenario's multiple.
        """
        starts = np.flatnonzero(np.diff(outcomes.obligor, prepend=-1))
        least, largest = (each.reduceat(outcomes.size, starts) for each in (np.minimum, np.maximum))
        least, largest = least.clip(None, 0), largest.clip(0)
        reach = largest.max() - least.min()
        first = self._after(self._var[1, 0] - reach) if reach else len(self._losses)
        in_reach = self._order[first:]
        weighted = (regimes[:, in_reach] * self._weights[first:, None]).swapaxes(0, 1) * pd[in_reach, None]
        mass, moment = _from_each(weighted), _from_each(weighted * self._losses[first:, None, None])

        def gains(table: NDArray, own: Outcomes, var: NDArray) -> NDArray:
            """[edge, term] The table's sum over the scenarios where the term passes its obligor's `var`."""
            place = np.maximum(self._after(var[:, own.obligor] - own.size) - first, 0)
            entries = ((place * table.shape[1] + own.regime) * table.shape[2])[..., None] + own.node
            return own.chance * np.einsum("etp,tp->et", table.take(entries), own.weight)

        def by_obligor(values: NDArray, own: Outcomes) -> NDArray:
            return np.array([np.bincount(own.obligor, each, len(starts)) for each in values])

        def added_excess(var: NDArray) -> NDArray:
            reach = var[:, outcomes.obligor] - outcomes.size
            return by_obligor(gains(moment, outcomes, var) - reach * gains(mass, outcomes, var), outcomes)

        low, high = self._var + least, self._var + largest
        resolution = np.maximum(
            _RESOLUTION * self.window, 1e-9 * (largest - least) + 1e-14 * abs(self._var[2, 0])
        )
        while (is_open := (high - low).max(axis=0) > resolution).any():
            own, middle = outcomes.of(is_open[outcomes.obligor]), (low + high) / 2
            is_past = (
                self._beyond[self._after(middle)] + by_obligor(gains(mass, own, middle), own) <= self._tails
            )
            low, high = np.where(is_open & ~is_past, middle, low), np.where(is_open & is_past, middle, high)

        # ES is the least of v + E(L − v)⁺ / tail, which on a lattice lies at one end.
        at_low, at_high = added_excess(low), added_excess(high)
        rise = high - low + (self._excess(high) + at_high - self._excess(low) - at_low) / self._tails
        var, added = np.where(rise < 0, high, low), np.where(rise < 0, at_high, at_low)
        # An obligor that adds less probability than the sample's own error moves VaR only by chance, and the
        # errors at that other VaR would be far too large.
        usual = np.tile(self._var, len(starts))
        noise = np.linalg.norm(self._deviations(self._own, self._var)[0], axis=0)
        edges = np.where(np.abs(by_obligor(gains(mass, outcomes, usual), outcomes)) < noise, usual, var)
        beyond, excess = self._deviations(self._own, edges)
        more_beyond, more_excess = self._added_deviations(outcomes, pd, regimes, edges, added)
        return self._as_tails(var, self._excess(var) + added, beyond + more_beyond, excess + more_excess)

    def _added_deviations(
        self, outcomes: Outcomes, pd: NDArray, regimes: NDArray, var: NDArray, added: NDArray
    ) -> tuple[NDArray, NDArray]:
        """For its errors an obligor has one size, and the columns' mean PD. They scale to what it `added`."""
        mean, square = (
            np.bincount(outcomes.obligor, outcomes.chance * outcomes.size**power) for power in (1, 2)
        )
        most = np.abs(outcomes.size).max()
        size = np.clip(square / (mean + 1e-300), -most, most)
        sums = self._replicate_sums(self._weights * (regimes.sum(axis=0) * pd).mean(axis=1)[self._order])
        raised, usual = self._sums(sums, var - size), self._sums(sums, var)
        beyond, excess = raised[0] - usual[0], raised[1] - usual[1]
        total = excess.sum(axis=0)
        scale = np.divide(added, total, out=np.zeros_like(total), where=total != 0)
        return self._centred(scale * beyond), self._centred(scale * excess)

    def _as_tails(
        self, var: NDArray, excess: NDArray, beyond_deviations: NDArray, excess_deviations: NDArray
    ) -> Tails:
        slope = (var[2] - var[1]) / (self._tails[1] - self._tails[2])
        return Tails(
            var[0],
            var + excess / self._tails,
            slope * beyond_deviations[:, 0],
            excess_deviations / self._tails,
        )

    def _after(self, loss: NDArray) -> NDArray:
        """The place of the first loss that is greater, and no tie."""
        return np.searchsorted(self._losses, loss + TIE * 1e-3 * abs(self._var[0, 0]), side="right")

    def _excess(self, var: NDArray) -> NDArray:
        place = self._after(var)
        return self._beyond_loss[place] - var * self._beyond[place]

    def _replicate_sums(self, weights: NDArray) -> tuple[NDArray, NDArray]:
        own = weights[self._by_replicate]
        return _from_each(own), _from_each(own * self._losses[self._by_replicate])

    def _sums(self, sums: tuple[NDArray, NDArray], var: NDArray) -> tuple[NDArray, NDArray]:
        """[replicate, edge, case] The weight beyond each `var`, and the weighted excess over it."""
        places, case = np.unique(self._after(var), return_inverse=True)
        offsets = np.arange(REPLICATES)[:, None] * len(self._losses)
        start, stop = (
            np.searchsorted(self._keys, offsets + places),
            np.searchsorted(self._keys, offsets + len(self._losses)),
        )
        beyond, loss = ((each[start] - each[stop])[:, case.reshape(var.shape)] for each in sums)
        return beyond, loss - var * beyond

    def _deviations(self, sums: tuple[NDArray, NDArray], var: NDArray) -> tuple[NDArray, NDArray]:
        beyond, excess = self._sums(sums, var)
        return self._centred(beyond), self._centred(excess)

    def _centred(self, sums: NDArray) -> NDArray:
        return deviations(sums, len(self._losses)) * len(self._losses)


def changes(difference: Tails, base: SortedSample, level: float) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """[case] The changes in VaR and in ES, each followed by its [replicate, case] deviations.

    A change that is small beside VaR's window would be lost among the gaps between the sample's losses. It
    is therefore the mean change over the window, which the two outer edges' ES gives.
    """
    tails = edge_tails(level)
    over_window = np.array([0, tails[1], -tails[2]]) / (tails[1] - tails[2])
    smooth = over_window @ difference.es
    is_small = np.abs(smooth) < base.window / 2
    # On a lattice, either VaR may also fall on the next step, unless one step holds all of the window.
    step = min(base.step, base.window) * (difference.var != 0)
    rounding = np.resize([1, -1], (REPLICATES, 1)) * step / np.sqrt(6 * REPLICATES)
    var_deviations = np.where(
        is_small, over_window @ difference.es_deviations, difference.var_deviations + rounding
    )
    return (
        np.where(is_small, smooth, difference.var),
        var_deviations,
        difference.es[0],
        difference.es_deviations[:, 0],
    )


def _from_each(values: NDArray) -> NDArray:
    """The sum from each place of the first axis to the end, and then 0."""
    sums = np.zeros((len(values) + 1, *values.shape[1:]))
    np.cumsum(values[::-1], axis=0, out=sums[-2::-1] if len(values) else sums[:0])
    return sums
