"""The linear Gaussian state-space model, and the moments of its states. `kalman` exports the public types."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Bool, Float

from jaxcredit.kernels._small_matrix import symmetric
from jaxcredit.kernels.arrays import Array

_NEARLY_ZERO = 1e-4  # It lets through differences taken at a variance of zero.


class Dynamics(NamedTuple):
    """The distribution of the first period's state, and of each step from there.

    Attributes:
        initial_mean: [state] The first state's mean, before its period is observed.
        initial_cov: [state, state] Its covariance.
        transition: [state, state] The matrix that takes a state to the next one's mean. It may be
            [period, state, state], in which entry t takes state t to state t + 1, so the last is unused.
        noise_cov: [state, state] The covariance of each step's noise, or [period, state, state] likewise.
    """

    initial_mean: Float[Array, " state"]
    initial_cov: Float[Array, "state state"]
    transition: Float[Array, "*period state state"]
    noise_cov: Float[Array, "*period state state"]


class Evidence(NamedTuple):
    """Each period's log density given its state x: constant + shift·x − x·precision·x / 2.

    Attributes:
        constant: [period] The log density at a state of zero, or one number for every period.
        shift: [period, state] Its gradient there.
        precision: [period, state, state] Minus its Hessian. It is zero where nothing is observed.
    """

    constant: Float[Array, "*period"]
    shift: Float[Array, "period state"]
    precision: Float[Array, "period state state"]


class Filtered(NamedTuple):
    """Each state's distribution given the data so far.

    Attributes:
        loglik: The log-likelihood of all the data.
        mean: [period, state] The mean given the data up to and including its period.
        cov: [period, state, state] The covariance given those.
        predicted_mean: [period, state] The mean given the data up to the period before.
        predicted_cov: [period, state, state] The covariance given those.
    """

    loglik: Float[Array, ""]
    mean: Float[Array, "period state"]
    cov: Float[Array, "period state state"]
    predicted_mean: Float[Array, "period state"]
    predicted_cov: Float[Array, "period state state"]


class Smoothed(NamedTuple):
    """Each state's distribution given all the data.

    Attributes:
        loglik: The log-likelihood of all the data.
        mean: [period, state] The mean.
        cov: [period, state, state] The covariance.
    """

    loglik: Float[Array, ""]
    mean: Float[Array, "period state"]
    cov: Float[Array, "period state state"]


class Model(NamedTuple):
    """All that a filter is given, in one form. A step that never changes has no period axis."""

    initial_mean: Float[Array, " state"]
    initial_cov: Float[Array, "state state"]
    transition: Float[Array, "*period state state"]
    noise_cov: Float[Array, "*period state state"]
    drift: Float[Array, "*period state"]
    constant: Float[Array, " period"]
    shift: Float[Array, "period state"]
    precision: Float[Array, "period state state"]
    diffuse: Bool[Array, " state"] | None


def assemble(
    caller: str, dynamics: Dynamics, evidence: Evidence, drift: Array | None, diffuse: Array | None
) -> Model:
    """Gather a kernel's arguments. The entries that mean nothing become 0, so that they may hold anything."""
    check_parts(caller, dynamics, evidence)
    periods, states = evidence.shift.shape
    if periods == 0:
        raise ValueError(f"{caller}: `evidence` has no periods.")
    check_rank(caller, "evidence.constant", evidence.constant, "")
    dtype = jnp.result_type(*dynamics, *evidence, 0.0 if drift is None else drift)

    def steps(name: str, array: Array, axes: str) -> Array:
        check_rank(caller, name, array, axes)
        array = jnp.asarray(array, dtype)
        if array.ndim == len(axes.split()):
            return array
        return array[0] if len(array) == 1 < periods else array.at[-1].set(0)

    mean, cov = dynamics.initial_mean, dynamics.initial_cov
    if diffuse is not None:
        mean, cov = jnp.where(diffuse, 0, mean), jnp.where(diffuse | diffuse[:, None], 0, cov)
    noise_cov = steps("dynamics.noise_cov", dynamics.noise_cov, "state state")
    impossible = is_impossible(cov) | is_impossible(noise_cov)
    return Model(
        jnp.asarray(mean, dtype),
        symmetric(jnp.asarray(cov, dtype)) + jnp.where(impossible, jnp.nan, 0),
        steps("dynamics.transition", dynamics.transition, "state state"),
        symmetric(noise_cov),
        jnp.zeros(states, dtype) if drift is None else steps("drift", drift, "state"),
        jnp.broadcast_to(jnp.asarray(evidence.constant, dtype), periods),
        jnp.asarray(evidence.shift, dtype),
        symmetric(jnp.asarray(evidence.precision, dtype)),
        diffuse,
    )


def check_parts(caller: str, dynamics: Dynamics, *evidence: Evidence) -> None:
    """Refuse what is not a `Dynamics`, or any `Evidence`, with an array in each field."""
    expected: list[tuple[str, Any, str]] = [
        ("dynamics", Dynamics, "a `kalman.Dynamics`"),
        ("evidence", Evidence, "a result of `collapse`"),
    ]
    for value, (name, kind, wanted) in zip((dynamics, *evidence), expected, strict=False):
        for field in kind._fields:
            if not hasattr(value, field):
                raise TypeError(f"{caller}: `{name}` must be {wanted}, but has no `{field}`.")
            if getattr(value, field) is None:
                raise TypeError(f"{caller}: `{name}.{field}` is None. If it is not used, give zeros.")


def check_rank(caller: str, name: str, array: Array, axes: str) -> None:
    """Refuse more than one period axis before `axes`, which an annotation of `*period` lets through."""
    names = axes.split()
    if jnp.ndim(array) > len(names) + 1:
        expected = f"({', '.join(names)}) or ({', '.join(['period', *names])})"
        raise ValueError(f"{caller}: `{name}` has shape {jnp.shape(array)}, not {expected}.")


def is_impossible(cov: Array) -> Array:
    """Whether a variance is clearly negative, or a correlation clearly outside [−1, 1]."""
    variances = jnp.diagonal(cov, axis1=-2, axis2=-1)
    largest = variances.max()
    rounding = jnp.finfo(jnp.result_type(cov, 0.0)).eps ** 0.5 * largest
    variances += jnp.maximum(_NEARLY_ZERO * jnp.minimum(largest, 1), rounding)
    if cov.shape[-1] == 1:
        return variances.min() < 0
    deviations = jnp.sqrt(jnp.abs(variances))
    is_excessive = jnp.abs(symmetric(cov)) > deviations[..., None] * deviations[..., None, :]
    return (variances.min() < 0) | is_excessive.any()
