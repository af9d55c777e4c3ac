"""A discrete-time hazard of default for each loan, which moves with hidden factors.

    logit P(loan i defaults in t | open at t) = design[i, t] · coefficients + loading · state[t]

The model is Duffie, Eckner, Horel and Saita's (2009), in discrete time. A period's log-likelihood depends on
the factors through one number, the shift of its logits. So one pass over the rows tabulates it at a few
shifts, and the search for the mode and the importance sampler never meet a row.

The sums of `logit_sums` and `tabulate` add over blocks of rows, which may be on different devices.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from jaxcredit.kernels._bisection import nan_unless
from jaxcredit.kernels._contract import kernel
from jaxcredit.kernels._laplace import (
    Gaussian,
    Laplace,
    NewtonStep,
    WeightedPaths,
    mode_tolerance,
    search_mode,
    weighted_paths,
)
from jaxcredit.kernels._small_matrix import matvec
from jaxcredit.kernels._state_prior import StatePrior
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.kalman import Dynamics, Evidence, project

__all__ = [
    "Expansion",
    "LoanRows",
    "LogitSums",
    "PeriodSums",
    "PeriodTable",
    "cumulative_pds",
    "expansion",
    "importance_loglik",
    "laplace_loglik",
    "logit_sums",
    "period_loglik",
    "period_moments",
    "tables_at",
    "tabulate",
]

NODES = np.sin(np.linspace(-np.pi / 2, np.pi / 2, 15))
"""Chebyshev's points, at which a period is tabulated. The middle one is 0."""

_MIDDLE = len(NODES) // 2
_CHEBYSHEV = np.polynomial.chebyshev.chebvander(NODES, len(NODES) - 1)
_TO_CHEBYSHEV = np.linalg.inv(_CHEBYSHEV).T
_TO_POWERS = np.linalg.solve(np.vander(NODES, increasing=True), _CHEBYSHEV).round().T
_DERIVATIVE = np.diag(np.arange(1, len(NODES)), -1)
_EMPTY = 1e-30  # the expected defaults of a period with no rows
_CERTAIN = 1e15  # odds


class LoanRows(NamedTuple):
    """Rows of a loan and a period, in tiles that are small enough for the processor's cache.

    Attributes:
        design: [tile, term, row] The terms, with a row of ones for any intercept.
        event: [tile, row] 1 if the loan defaulted in the period, and otherwise 0.
        weight: [tile, row] How many rows it stands for. Padding has 0.
    """

    design: Float[Array, "tile term row"]
    event: Float[Array, "tile row"]
    weight: Float[Array, "tile row"]


class LogitSums(NamedTuple):
    """The log-likelihood of a logit with no hidden factor, and its derivatives.

    Attributes:
        loglik: The log-likelihood.
        score: [term] Its gradient by the coefficients.
        information: [term, term] Minus its Hessian; zeros if that was not asked for.
        pd: [tile, row] Each row's chance of the event.
    """

    loglik: Float[Array, ""]
    score: Float[Array, " term"]
    information: Float[Array, "term term"]
    pd: Float[Array, "tile row"]


class PeriodSums(NamedTuple):
    """Sums over the rows of each period, where x is a row's terms, y its event and p its PD.

    Attributes:
        events: [period] Σ y.
        event_design: [term] Σ y x, over all periods.
        partition: [period, node] −Σ log(1 − p), at each shift.
        expected: [period, node] Σ p, at each shift.
        expected_design: [period, node, term] Σ p x, at each shift.
        variance: [period] Σ p (1 − p), at the middle shift.
        variance_design: [period, term] Σ p (1 − p) x, there.
        information: [term, term] Σ p (1 − p) x xᵀ there, over all periods.
    """

    events: Float[Array, " period"]
    event_design: Float[Array, " term"]
    partition: Float[Array, "period node"]
    expected: Float[Array, "period node"]
    expected_design: Float[Array, "period node term"]
    variance: Float[Array, " period"]
    variance_design: Float[Array, "period term"]
    information: Float[Array, "term term"]


class PeriodTable(NamedTuple):
    """A period's log-likelihood, events · shift − partition(shift), as a function of its logits' shift.

    With a leading period axis, it is the `data` of `latent.laplace` for the density `period_loglik`.

    Attributes:
        events: The number of defaults.
        centre: The middle of the shifts that were tabulated.
        reach: How far they go to either side. Beyond them the partition is extrapolated.
        log_partition: [node] The log of −Σ log(1 − PD), at each of those shifts.
    """

    events: Float[Array, "*period"]
    centre: Float[Array, "*period"]
    reach: Float[Array, "*period"]
    log_partition: Float[Array, "*period node"]


class Expansion(NamedTuple):
    """The log-likelihood of all rows near some coefficients, for any shifts.

    Its value and its gradient by the coefficients are exact at every shift, and its Hessian at the centres.

    Attributes:
        coefficients: [term] The point of expansion.
        tables: The periods' tables there.
        event_design: [term] The terms, summed over the rows with an event.
        mean_design: [period, term] Each period's mean terms, weighted by information. To that extent, a
            change of the coefficients is a shift.
        tilt: [period, node, term] The gradient of the log partition, beyond that shift's.
        within: [term, term] The information about the coefficients that lies within periods.
    """

    coefficients: Float[Array, " term"]
    tables: PeriodTable
    event_design: Float[Array, " term"]
    mean_design: Float[Array, "period term"]
    tilt: Float[Array, "period node term"]
    within: Float[Array, "term term"]


@kernel
@partial(jax.jit, static_argnames="information")
def logit_sums(rows: LoanRows, coefficients: Float[Array, " term"], information: bool = True) -> LogitSums:
    """The log-likelihood of a block of rows under the static logit, with what a Newton step needs.

    Args:
        rows: The block.
        coefficients: [term] Of the design's terms.
        information: Whether to sum the information too, which is most of the work. It is not traced.

    Returns:
        The block's sums, and each row's PD.
    """

    def of_tile(tile: LoanRows) -> LogitSums:
        design, event, weight = tile
        logit = coefficients @ design
        odds = jnp.exp(-jnp.abs(logit))  # of the less likely outcome
        likelier = 1 / (1 + odds)
        pd = jnp.where(logit >= 0, likelier, odds * likelier)
        loglik = weight @ (event * logit - jnp.where(logit >= 0, logit, 0) - jnp.log1p(odds))
        score = design @ (weight * (event - pd))
        if not information:
            return LogitSums(loglik, score, jnp.zeros((len(score),) * 2, score.dtype), pd)
        return LogitSums(loglik, score, (design * (weight * odds * likelier**2)) @ design.T, pd)

    loglik, score, summed, pd = _over_tiles(of_tile, rows)
    return LogitSums(loglik.sum(), score.sum(axis=0), summed.sum(axis=0), pd)


@kernel
@jax.jit
def tabulate(
    rows: LoanRows,
    period: Int[Array, " tile"],
    coefficients: Float[Array, " term"],
    centre: Float[Array, " period"],
    reach: Float[Array, " period"],
) -> PeriodSums:
    """Sum a block of rows by period, with their logits shifted to each of 15 nodes.

    Args:
        rows: The block. All the rows of a tile are of one period.
        period: [tile] That period's place.
        coefficients: [term] Of the design's terms.
        centre: [period] The middle of the shifts.
        reach: [period] How far they go to either side. Up to about 3, little is lost between the nodes.

    Returns:
        The block's sums, for `expansion`.
    """

    def of_tile(tile: tuple[LoanRows, Array, Array]) -> PeriodSums:
        (design, event, weight), centre, reach = tile
        # One exponential serves all the nodes.
        central = jnp.exp(jnp.minimum(coefficients @ design + centre, 60))
        odds = jnp.exp(reach * NODES.astype(design.dtype))[:, None] * central
        expected = weight * odds / (1 + odds)
        variance = weight * central / (1 + central) ** 2
        return PeriodSums(
            weight @ event,
            design @ (weight * event),
            jnp.log1p(odds) @ weight,
            expected.sum(axis=1),
            expected @ design.T,
            variance.sum(),
            design @ variance,
            (design * variance) @ design.T,
        )

    tiles = _over_tiles(of_tile, (rows, centre[period], reach[period]))
    by_period = jax.tree.map(lambda part: jax.ops.segment_sum(part, period, len(centre)), tiles)
    return by_period._replace(
        event_design=tiles.event_design.sum(axis=0), information=tiles.information.sum(axis=0)
    )


@kernel
@jax.jit
def expansion(
    sums: PeriodSums,
    coefficients: Float[Array, " term"],
    centre: Float[Array, " period"],
    reach: Float[Array, " period"],
) -> Expansion:
    """Turn the sums over all blocks into a likelihood that needs no more rows.

    Args:
        sums: The total of what `tabulate` gave.
        coefficients: [term] As `tabulate` had them.
        centre: [period] Likewise.
        reach: [period] Likewise.

    Returns:
        The expansion, for `tables_at`.
    """
    partition = jnp.maximum(sums.partition, _EMPTY)
    mean = sums.variance_design / jnp.maximum(sums.variance, _EMPTY)[:, None]
    tilt = (sums.expected_design - sums.expected[..., None] * mean[:, None]) / partition[..., None]
    tables = PeriodTable(sums.events, centre, reach, jnp.log(partition))
    within = sums.information - sums.variance_design.T @ mean
    return Expansion(coefficients, tables, sums.event_design, mean, tilt, within)


@kernel
@jax.jit
def tables_at(expanded: Expansion, coefficients: Float[Array, " term"]) -> tuple[PeriodTable, Array]:
    """The periods' tables at other coefficients, and the part of the log-likelihood that no shift moves.

    Args:
        expanded: From `expansion`.
        coefficients: [term] Near those of the expansion.

    Returns:
        The tables, and the number to add to their log-likelihood. Both are differentiable.
    """
    change, tables = coefficients - expanded.coefficients, expanded.tables
    tilt = expanded.tilt @ change
    moved = tables._replace(
        centre=tables.centre - expanded.mean_design @ change,
        log_partition=tables.log_partition + tilt - tilt**2 / 2,
    )
    return moved, expanded.event_design @ coefficients - change @ expanded.within @ change / 2


@kernel
@jax.jit
def period_loglik(table: PeriodTable, shift: Float[Array, "..."]) -> Float[Array, "..."]:
    """A period's log-likelihood when all its logits are shifted, less the part that `tables_at` gives.

    Args:
        table: One period's, or each period's.
        shift: Its last axes are those of the periods.

    Returns:
        The log-likelihood at each shift.
    """
    return table.events * shift - _Partition.of(table).at(shift)[0]


@kernel
@jax.jit
def period_moments(table: PeriodTable, shift: Float[Array, "..."]) -> tuple[Array, Array]:
    """The mean and the variance of a period's number of defaults, when all its logits are shifted.

    Args:
        table: One period's, or each period's.
        shift: Its last axes are those of the periods.

    Returns:
        Σ PD and Σ PD (1 − PD), at each shift.
    """
    return _Partition.of(table).at(shift)[1:]


@kernel(shapes={"tables": "period ..."})
@jax.jit
def laplace_loglik(
    dynamics: Dynamics, tables: PeriodTable, loading: Float[Array, " state"], gaussian: Evidence | None = None
) -> Laplace:
    """The Laplace approximation to the log-likelihood, as `latent.laplace` gives it but with known slopes.

    Args:
        dynamics: The distribution of the factors.
        tables: Each period's table.
        loading: [state] The shift of the logits for a unit of each factor.
        gaussian: Any further evidence on the factors, as from macro series.

    Returns:
        The log-likelihood, less the part that `tables_at` gives, with the mode and the evidence there.
    """
    prior = StatePrior.of("laplace_loglik", dynamics, len(tables.events), None, None, None)
    return _laplace(prior, _Tabulated(tables.events, _Partition.of(tables), loading, gaussian))


@kernel(shapes={"tables": "period ..."})
@jax.jit
def importance_loglik(
    dynamics: Dynamics,
    tables: PeriodTable,
    loading: Float[Array, " state"],
    noise: Float[Array, "pair 2 period state"],
    gaussian: Evidence | None = None,
) -> WeightedPaths:
    """The log-likelihood by importance sampling from the Laplace approximation, and draws of the factors.

    Args:
        dynamics: The distribution of the factors.
        tables: Each period's table.
        loading: [state] The shift of the logits for a unit of each factor.
        noise: [pair, 2, period, state] Standard normal numbers. Each row gives an antithetic pair of paths.
        gaussian: Any further evidence on the factors, as from macro series.

    Returns:
        The estimate, less the part that `tables_at` gives, with its error and the weighted paths.
    """
    prior = StatePrior.of("importance_loglik", dynamics, len(tables.events), None, None, None)
    tabulated = _Tabulated(tables.events, _Partition.of(tables), loading, gaussian)
    return weighted_paths(prior, tabulated, Gaussian(*_laplace(prior, tabulated)), noise)


@kernel
@jax.jit
def cumulative_pds(
    intercept: Float[Array, " node"],
    baseline: Float[Array, "age period"],
    shifts: Float[Array, "period scenario"],
) -> Float[Array, "age period node"]:
    """The chance of default by the end of each period, averaged over scenarios, for loans that grow older.

    The logit of a period's PD is the sum of the three arguments.

    Args:
        intercept: [node] What a loan's covariates add.
        baseline: [age, period] What its age adds in each period, by its age today.
        shifts: [period, scenario] What the factors and the drivers add, in equally likely scenarios.

    Returns:
        [age, period, node] The cumulative PDs.
    """
    own, shared = jnp.exp(intercept)[:, None], jnp.exp(shifts)

    def step(so_far: Array, period: tuple[Array, Array]) -> tuple[Array, Array]:
        aged, shared = period
        so_far = _compounded(so_far, own * aged * shared)
        return so_far, jnp.mean(so_far / (1 + so_far), axis=1)

    none = jnp.zeros((len(intercept), shifts.shape[1]), shifts.dtype)
    return lax.map(lambda aged: lax.scan(step, none, (aged, shared))[1], jnp.exp(baseline))


def aged_pds(intercept: Array, ageing: Array, shifts: Array) -> Array:
    """[period, scenario, band, node] The cumulative PDs in each scenario, for the loss model.

    The logit is the sum of a [band, node] intercept, its [band, period] ageing and [period, scenario] shifts.
    """
    own = jnp.exp(intercept)[..., None]

    def step(so_far: Array, period: tuple[Array, Array]) -> tuple[Array, Array]:
        aged, shared = period
        so_far = _compounded(so_far, own * aged[:, None, None] * shared)
        return so_far, so_far / (1 + so_far)

    # The scenarios are on the last axis, since XLA is slow along a short one.
    none = jnp.zeros((*intercept.shape, shifts.shape[1]), jnp.result_type(own, ageing, shifts))
    return jnp.moveaxis(lax.scan(step, none, (jnp.exp(ageing).T, jnp.exp(shifts)))[1], -1, 1)


def _compounded(so_far: Array, odds: Array) -> Array:
    """The odds of default after one more period. They keep all their digits, and need no exponential."""
    return jnp.minimum(so_far + (1 + so_far) * odds, _CERTAIN)


def _over_tiles(function: Callable, tiles: Any) -> Any:
    """On a CPU a tile stays in the cache while its turn lasts. Any other device takes all at once."""
    if jax.default_backend() == "cpu":
        return lax.map(function, tiles)
    return jax.vmap(function)(tiles)


class _Partition(NamedTuple):
    """exp(level + move + a polynomial), where the move is the shift less the centre.

    For small PDs the partition is all but exponential, so the polynomial is next to nothing.
    """

    centre: Array
    reach: Array
    level: Array
    powers: Array  # (*period, power): its coefficients, in the move over the reach

    @classmethod
    def of(cls, table: PeriodTable) -> "_Partition":
        dtype = table.log_partition.dtype
        nodes, to_chebyshev, to_powers = (each.astype(dtype) for each in (NODES, _TO_CHEBYSHEV, _TO_POWERS))
        level = table.log_partition[..., _MIDDLE]
        rest = table.log_partition - level[..., None] - table.reach[..., None] * nodes
        # In two steps, since the large entries of the second then meet only tiny coefficients.
        return cls(table.centre, table.reach, level, rest @ to_chebyshev @ to_powers)

    def at(self, shift: Array) -> tuple[Array, Array, Array]:
        """Its value and two derivatives. Beyond the reach, the polynomial's curvature fades away."""
        move = shift - self.centre
        inside = jnp.clip(move, -self.reach, self.reach)
        place, beyond = inside / self.reach, move - inside
        raised, derivative = _raised(place), _DERIVATIVE.astype(place.dtype)
        value = jnp.sum(raised * self.powers, axis=-1)
        slope = jnp.sum(raised * (self.powers @ derivative), axis=-1) / self.reach
        bend = jnp.sum(raised * (self.powers @ (derivative @ derivative)), axis=-1) / self.reach**2
        faded = jnp.expm1(-jnp.abs(beyond))
        partition = jnp.exp(self.level + move + value + slope * beyond + bend * (faded + jnp.abs(beyond)))
        growth = 1 + slope - bend * jnp.sign(beyond) * faded
        return partition, partition * growth, partition * (growth**2 + bend * (1 + faded))


class _Tabulated(NamedTuple):
    """The periods' tables and any Gaussian series as an observation model."""

    events: Array
    partition: _Partition
    loading: Array
    gaussian: Evidence | None

    @property
    def max_steps(self) -> int:
        return 200

    def expand(self, path: Array) -> Evidence:
        shift = path @ self.loading
        partition, expected, variance = self.partition.at(shift)
        constant = shift * (expected - variance * shift / 2) - partition
        pull = self.events - expected + variance * shift
        evidence = project(self.loading[None], constant[:, None], pull[:, None], variance[:, None])
        return evidence if self.gaussian is None else jax.tree.map(jnp.add, evidence, self.gaussian)

    def gain(self, path: Array, move: Array) -> Array:
        shift, step = path @ self.loading, move @ self.loading
        before, after = self.partition.at(jnp.stack([shift, shift + step]))[0]
        gain = jnp.sum(self.events * step - (after - before))
        if self.gaussian is None:
            return gain
        return gain + jnp.vdot(self.gaussian.shift - matvec(self.gaussian.precision, path + move / 2), move)

    def newton_step(self, prior: StatePrior, path: Array, memory: None) -> NewtonStep:
        evidence = self.expand(path)
        target = prior.smooth(evidence).mean
        length = jnp.max(jnp.abs((target - path) @ self.loading))
        # Curvature changes by at most a factor e per unit of logit, so a step under 1 always gains.
        return NewtonStep(evidence, target, 1 / length, length <= mode_tolerance(path.dtype))

    def missed(self, proposal: Gaussian, deviations: Array, over_periods: Callable) -> Array:
        """For a proposal that is the expansion about its mean. The events then cancel."""

        def in_period(period: tuple) -> Array:
            partition, shift, (value, expected, variance), deviation = period
            steps = jnp.stack([deviation @ self.loading, -deviation @ self.loading])
            return value + steps * (expected + variance * steps / 2) - partition.at(shift + steps)[0]

        shift = proposal.mean @ self.loading
        periods = (self.partition, shift, self.partition.at(shift), deviations)
        return over_periods(in_period, periods).sum(axis=0)


def _raised(place: Array) -> Array:
    """[..., power] By squaring. The derivative of Horner's rule, written out, compiles far more slowly."""
    exponents, squared, raised = np.arange(len(NODES)), place[..., None], jnp.ones((), place.dtype)
    for bit in (1, 2, 4, 8):
        raised, squared = raised * jnp.where(exponents & bit > 0, squared, 1), squared * squared
    return raised


def _laplace(prior: StatePrior, tabulated: _Tabulated) -> Laplace:
    mode, found = search_mode(prior, tabulated)
    evidence = tabulated.expand(mode)
    return Laplace(nan_unless(found, prior.smooth(evidence).loglik), mode, evidence)
