"""Random numbers on the written-out Threefry, for sweeps in which JAX's own would cost the most."""

import math

import jax
import jax.numpy as jnp
from jax import lax

from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.threefry import threefry

GAMMA_TRIES = 10


def fork(key: Array, count: int) -> Array:
    """As `jax.random.split`."""
    words = threefry(jax.random.key_data(key), jnp.uint32(0), jnp.arange(count, dtype=jnp.uint32))
    return jax.random.wrap_key_data(jnp.stack(words, axis=1))


def uniforms(key: Array, dtype: jnp.dtype, *shapes: tuple[int, ...]) -> list[Array]:
    """An array of each shape, strictly between 0 and 1."""
    ends = [sum(map(math.prod, shapes[: at + 1])) for at in range(len(shapes))]
    high, low = threefry(jax.random.key_data(key), jnp.uint32(1), jnp.arange(ends[-1], dtype=jnp.uint32))
    fine = ((low >> 8).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-24 if dtype == jnp.float64 else 0.5
    units = (high >> 9).astype(jnp.int32).astype(dtype) + fine
    # This is exactly units / 2²³. On a CPU, XLA drops the barrier and repeats the cipher for each use of the
    # numbers, but it never repeats a root.
    numbers = jnp.sqrt(units * (units * 2.0**-46))
    parts = jnp.split(lax.optimization_barrier(numbers), ends[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def as_normal(uniform: Array) -> Array:
    """Standard normal numbers from uniform ones, by the inverse CDF."""
    return math.sqrt(2) * lax.erf_inv(2 * uniform - 1)


def as_gamma(shape: Array, uniform: Array) -> Array:
    """By Marsaglia and Tsang, for a shape of 1 or more, from uniforms as (2, GAMMA_TRIES, ...).

    A try fails less than once in 20, so all of them fail less than once in 10¹³.
    """
    cube, accepted = gamma_tries(shape, uniform)
    return (shape - 1 / 3) * jnp.take_along_axis(cube, accepted.argmax(axis=0)[None], axis=0)[0]


def gamma_tries(shape: Array, uniform: Array) -> tuple[Array, Array]:
    """The tries of `as_gamma`, over a third less than the shape, and whether each is accepted."""
    normal, centre = as_normal(uniform[0]), shape - 1 / 3
    cube = jnp.maximum(1 + normal * lax.rsqrt(9 * centre), 0) ** 3
    return cube, jnp.log(uniform[1]) < normal**2 / 2 + centre * (1 - cube + jnp.log(cube))
