"""The recursions over time that the filters are made of, each in sequence or as an associative scan.

A matrix among the inputs has a leading period axis, or none if it is the same in every period.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jaxcredit.kernels._one_kernel import with_shortcuts
from jaxcredit.kernels._small_matrix import (
    everywhere,
    invert,
    invert_elementwise,
    matmul,
    matvec,
    sandwich,
    symmetric,
)
from jaxcredit.kernels.arrays import Array

_SHORTEST_PARALLEL = 32  # An associative scan has about 2 log₂ T rounds, each of several steps' work.
_SETTLED_ROUNDINGS = 8
_MOST_STATES_IN_ONE_KERNEL = 16  # With more, LAPACK's inverse repays its calls.

Step = Callable[..., tuple[Array, Any]]


class Gains(NamedTuple):
    """The course of a Riccati recursion, in the words of the forward filter.

    Attributes:
        prior: The covariance before each period's update.
        posterior: That after it, kept · prior.
        kept: The share of the prediction that the update keeps, (I + prior · precision)⁻¹.
        carried: The share that reaches the next period, transition · kept.
        precision: That of the period's evidence about the prediction, precision · kept.
        log_determinant: That of the inverse of `kept`.
    """

    prior: Float[Array, "period state state"]
    posterior: Float[Array, "period state state"]
    kept: Float[Array, "period state state"]
    carried: Float[Array, "period state state"]
    precision: Float[Array, "period state state"]
    log_determinant: Float[Array, " period"]


def in_parallel(parallel: bool | None, periods: int) -> bool:
    """Whether to use an associative scan: as the caller says, or else for a long series off the CPU."""
    if parallel is not None:
        return bool(parallel)
    device = jax.config.values.get("jax_default_device") or jax.default_backend()
    return getattr(device, "platform", device) != "cpu" and periods >= _SHORTEST_PARALLEL


def each_period(function: Callable, *arrays: Array) -> Any:
    """Map a function that calls LAPACK over the periods: at once on a GPU, and in turn on a CPU.

    In turn is as fast there, needs less memory, and cannot hang as `one_by_one` describes.
    """

    def in_turn(*arrays: Array) -> Any:
        return lax.map(lambda period: function(*period), arrays)

    return lax.platform_dependent(*arrays, cpu=in_turn, default=jax.vmap(function))


def linear_recursion(
    carried: Float[Array, "period state state"],
    added: Float[Array, "period state"],
    parallel: bool,
    reverse: bool = False,
) -> Float[Array, "period state"]:
    """x[t] = carried[t] · x[t−1] + added[t], from zero; or in `reverse`, with x[t+1].

    Under `vmap` or `grad` its products are true ones and not elementwise. Over many draws they then become
    one product of matrices, and a gradient stores no array of draws × states × states.
    """

    def combine(earlier: tuple[Array, Array], later: tuple[Array, Array]) -> tuple[Array, Array]:
        return matmul(later[0], earlier[0]), jnp.matvec(later[0], earlier[1]) + later[1]

    def scan(product: Callable, carried: Array, added: Array) -> Array:
        def step(before: Array, period: tuple[Array, Array]) -> tuple[Array, Array]:
            state = product(period[0], before) + period[1]
            return state, state

        return lax.scan(step, jnp.zeros_like(added[0]), (carried, added), reverse=reverse)[1]

    if parallel:
        return lax.associative_scan(combine, (carried, added), reverse=reverse)[1]
    general = partial(scan, jnp.matvec)
    if added.shape[1] == 1:  # XLA makes one piece of code of so small a loop by itself.
        return general(carried, added)
    return with_shortcuts(general, general, partial(scan, matvec), carried, added)


def covariance_recursion(
    outputs: Callable[..., Any], carried: Array, added: Array, others: tuple[Array, ...], parallel: bool
) -> Any:
    """X[t] = carried[t] · X[t−1] · carried[t]' + added[t], from zero.

    Returns:
        `outputs(X[t−1], X[t], carried[t], *others[t])` for every period. It must close over no array.
    """

    def step(before: Array, carried: Array, added: Array, *others: Array) -> tuple[Array, Any]:
        now = sandwich(carried, before) + added
        return now, outputs(before, now, carried, *others)

    def combine(earlier: tuple[Array, Array], later: tuple[Array, Array]) -> tuple[Array, Array]:
        return matmul(later[0], earlier[0]), sandwich(later[0], earlier[1]) + later[1]

    start, inputs = jnp.zeros_like(added[0]), (carried, added, *others)
    if parallel:
        return _all_steps(step, delayed(lax.associative_scan(combine, (carried, added))[1], start), inputs)
    return _settling_scan(step, step, start, inputs)


def riccati(
    start: Array,
    precision: Array,
    transition: Array,
    noise: Array,
    parallel: bool,
    without: tuple[str, ...] = (),
) -> Gains:
    """X[t+1] = transition · (I + X[t] · precision)⁻¹ X[t] · transition' + noise, from X[0] = `start`.

    It is the covariance of the forward filter. With time reversed, the transition transposed, and the noise
    and the precision exchanged, it is the precision of the backward one. The fields that it may go `without`
    are None, since the compiler cannot drop them from `one_kernel`.
    """

    def step(invert: Callable, *period: Array) -> tuple[Array, Gains]:
        following, gains = _riccati_step(*period, invert)  # type: ignore[call-arg]
        return following, gains._replace(**dict.fromkeys(without))

    inputs = (precision, transition, noise)
    if not parallel:
        return _settling_scan(partial(step, invert), partial(step, invert_elementwise), start, inputs)
    # The first element forgets all before it, and gives the start.
    shape, nothing = precision.shape, jnp.zeros_like(start)
    elements = map(delayed, (jnp.broadcast_to(each, shape) for each in inputs), (nothing, nothing, start))
    priors = lax.associative_scan(jax.vmap(_riccati_combine), tuple(elements))[2]
    return _all_steps(partial(step, invert), priors, inputs)


def delayed(series: Array, first: Array | float) -> Array:
    """Each period's entry is that of the period before, and the first period's is `first`."""
    return jnp.concatenate([jnp.full_like(series[:1], first), series[:-1]])


def advanced(series: Array) -> Array:
    """Each period's entry is that of the period after, and the last period's is zero."""
    return jnp.concatenate([series[1:], jnp.zeros_like(series[:1])])


def sum_periods(terms: Float[Array, " period"]) -> Float[Array, ""]:
    """Their sum, as a product. Under `vmap` on a CPU, a plain sum takes longer than the whole filter."""
    return jnp.dot(terms, jnp.ones_like(terms), precision="highest")


def _riccati_step(
    prior: Array, precision: Array, transition: Array, noise: Array, invert: Callable = invert
) -> tuple[Array, Gains]:
    kept, log_determinant = invert(jnp.eye(len(prior), dtype=prior.dtype) + matmul(prior, precision))
    posterior = matmul(kept, prior)
    gains = Gains(
        prior,
        symmetric(posterior),
        kept,
        matmul(transition, kept),
        symmetric(matmul(precision, kept)),
        log_determinant,
    )
    return sandwich(transition, posterior) + noise, gains


def _riccati_combine(earlier: tuple[Array, ...], later: tuple[Array, ...]) -> tuple[Array, Array, Array]:
    """Two steps in a row are one step of the same form (Särkkä and García-Fernández, 2021)."""
    precision, transition, noise = earlier
    total_noise, gains = _riccati_step(noise, *later)
    return sandwich(transition.T, gains.precision) + precision, matmul(gains.carried, transition), total_noise


def _all_steps(step: Step, carries: Array, inputs: tuple[Array, ...]) -> Any:
    """The outputs of every period at once, when what each is handed is known."""
    axes = [0 if each.ndim == 3 else None for each in inputs]
    return jax.vmap(step, (0, *axes))(carries, *inputs)[1]


def _settling_scan(step: Step, elementwise_step: Step, start: Array, inputs: tuple[Array, ...]) -> Any:
    """Scan `step(covariance, *inputs)`. Once the covariance has settled, skip steps until an input changes.

    A derivative may go on changing where the value has settled, so it takes every step.
    """
    if len(start) == 1:  # A step on one number costs less than the test of whether to take it.
        return _plain_scan(step, start, inputs)
    changing = [each for each in inputs if each.ndim == 3]
    repeats = reduce(jnp.logical_and, [(each[1:] == each[:-1]).all(axis=(1, 2)) for each in changing])
    return with_shortcuts(
        lambda start, inputs, _: _plain_scan(step, start, inputs),
        partial(_skipping_scan, step),
        partial(_skipping_scan, elementwise_step) if len(start) <= _MOST_STATES_IN_ONE_KERNEL else None,
        start,
        inputs,
        jnp.pad(repeats, (0, 1)),
    )


def _plain_scan(step: Step, start: Array, inputs: tuple[Array, ...]) -> Any:
    def call(carry: Array, period: list[Array | None]) -> tuple[Array, Any]:
        return step(
            carry, *(every if now is None else now for now, every in zip(period, inputs, strict=True))
        )

    return lax.scan(call, start, [each if each.ndim == 3 else None for each in inputs])[1]


class _Course(NamedTuple):
    period: Array
    covariance: Array
    written: Any


def _skipping_scan(step: Step, start: Array, inputs: tuple[Array, ...], repeats: Array) -> Any:
    """`repeats` says of each period whether the next has the same inputs."""
    periods, repeats = len(repeats), everywhere(repeats)
    tolerance = _SETTLED_ROUNDINGS * jnp.finfo(start.dtype).eps
    step = jax.jit(step)  # So that it is traced once, for its shapes and for the loop.

    def at(period: Array) -> list[Array]:
        return [each[period] if each.ndim == 3 else each for each in inputs]

    def advance(course: _Course) -> _Course:
        covariance, outputs = step(course.covariance, *at(course.period))
        scale = jnp.sqrt(jnp.abs(jnp.diagonal(covariance)))
        still = jnp.abs(covariance - course.covariance) <= tolerance * scale * scale[:, None]
        settled = everywhere(still.all())

        def write(loop: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
            _, period, written = loop
            put = partial(lax.dynamic_update_index_in_dim, index=period, axis=0)
            return settled & repeats[period], period + 1, jax.tree.map(put, written, outputs)

        _, period, written = lax.while_loop(
            lambda loop: loop[0], write, (jnp.ones_like(settled), course.period, course.written)
        )
        return _Course(period, covariance, written)

    first = jnp.zeros_like(start, jnp.uint32, ())
    rows = step.eval_shape(start, *at(first))[1]
    blank = jax.tree.map(lambda row: jnp.zeros_like(start, row.dtype, (periods, *row.shape)), rows)
    return lax.while_loop(
        lambda course: course.period < periods, advance, _Course(first, start, blank)
    ).written
