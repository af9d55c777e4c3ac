"""Derivatives of a solution that a loop has found, from the equations that it solves.

The loop runs on parameters whose gradient is stopped. The equations are traced only under differentiation,
so a forward call costs nothing more. They may close over no traced array: pass it among the parameters.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxcredit.kernels._bisection import nan_unless
from jaxcredit.kernels._small_matrix import one_by_one
from jaxcredit.kernels.arrays import Array

Solution = TypeVar("Solution")


def as_root(
    residual: Callable[[Solution, Any], Any],
    solution: Solution,
    parameters: Any,
    found: Array | bool = True,
    invert: Callable[[Array], Array] = jnp.linalg.inv,
) -> Solution:
    """Give a solution the derivative of the implicit function theorem.

    Args:
        residual: Of the solution and the parameters. It is zero, and has as many entries as the solution.
        solution: A pytree of floats.
        parameters: The pytree that the solution moves with.
        found: Whether the search succeeded. If not, the derivative is NaN.
        invert: How to invert the residual's Jacobian by the solution, which is formed in full.

    Returns:
        The solution, unchanged.
    """

    def tangent(solution: Solution, parameters: Any, change: Any) -> Solution:
        flat, unravel = ravel_pytree(solution)
        jacobian = jax.jacfwd(lambda flat: ravel_pytree(residual(unravel(flat), parameters))[0])(flat)
        _, imbalance = jax.jvp(partial(residual, solution), (parameters,), (change,))
        return unravel(-one_by_one(invert)(jacobian) @ ravel_pytree(imbalance)[0])

    return _moving(tangent, solution, parameters, found)


def as_newton_limit(
    step: Callable[[Solution, Any], Solution], solution: Solution, parameters: Any, found: Array | bool = True
) -> Solution:
    """Give the limit of Newton's method its derivative, which is that of one more step from there.

    Args:
        step: A full, exact Newton step, as a function of the point and the parameters.
        solution: Its fixed point.
        parameters: The pytree that the solution moves with.
        found: Whether the search succeeded. If not, the derivative is NaN.

    Returns:
        The solution, unchanged.
    """

    def tangent(solution: Solution, parameters: Any, change: Any) -> Solution:
        return jax.jvp(partial(step, solution), (parameters,), (change,))[1]

    return _moving(tangent, solution, parameters, found)


def with_explicit_data(function: Callable[[Any], Array], example: Any) -> tuple[Callable, list[Array]]:
    """The function with the traced arrays that it closes over as a second argument, and those arrays.

    `jax.closure_convert` does the like, but its cache then keeps each call's data alive.
    """
    traced = jax.make_jaxpr(function)(example)
    moving = {at: each for at, each in enumerate(traced.consts) if isinstance(each, jax.core.Tracer)}
    constants = [None if at in moving else each for at, each in enumerate(traced.consts)]
    places, program = list(moving), traced.jaxpr

    def explicit(argument: Any, data: list[Array]) -> Array:
        given = dict(zip(places, data, strict=True))
        closure = [given.get(at, each) for at, each in enumerate(constants)]
        return jax.core.eval_jaxpr(program, closure, *jax.tree.leaves(argument))[0]

    return explicit, list(moving.values())


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _moving(tangent: Callable, solution: Any, parameters: Any, found: Array) -> Any:
    return solution


@_moving.defjvp
def _moving_jvp(tangent: Callable, primals: tuple, tangents: tuple) -> tuple:
    _, parameters, found = primals
    # Through this rule again, so that derivatives of higher order are right too.
    solution = _moving(tangent, *primals)
    return solution, jax.tree.map(partial(nan_unless, found), tangent(solution, parameters, tangents[1]))
