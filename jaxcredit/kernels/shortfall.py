"""Expected shortfall as a differentiable function of conditional PDs and amounts.

A simulated loss jumps from one set of defaults to the next, so autodiff through it sees nothing. But ES is
the least of v + E(L − v)⁺ / (1 − level), and given the factors that expectation is linear in each obligor's
PD. Its derivatives are therefore sums over the scenarios, with each default replaced by its probability.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Float, UInt32

from jaxcredit.kernels._bisection import nan_unless
from jaxcredit.kernels._contract import DISCRETE_DRAW, kernel, no_derivative
from jaxcredit.kernels._lgd_draws import LgdMixtures, LgdTable, is_distribution
from jaxcredit.kernels._names import (
    Names,
)
from jaxcredit.kernels._shortfall import Simulation, SmallObligors, Twist, shortfall
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.loss import Scenarios
from jaxcredit.kernels.thinning import probability

__all__ = ["Names", "SmallObligors", "Twist", "expected_shortfall"]


@kernel(shapes={"scenarios.pd": "scenario cell"})
@partial(jax.jit, static_argnames="level")
def expected_shortfall(
    key: UInt32[Array, " 2"],
    scenarios: Scenarios,
    names: Names,
    level: float,
    weights: Float[Array, " scenario"] | None = None,
    lgd: LgdTable | LgdMixtures | None = None,
    small: SmallObligors | None = None,
    twist: Twist | None = None,
    multiples: Float[Array, " scenario"] | None = None,
) -> Float[Array, ""]:
    """Simulate a book's defaults, and give the expected shortfall of its loss, with a `custom_vjp`.

    With X an obligor's loss on default, L⁻ the loss without it and v the VaR, the derivatives are

        ∂ES/∂pd[s] = weight[s] · E[(L⁻ + X − v)⁺ − (L⁻ − v)⁺] / (scenarios · (1 − level))
        ∂ES/∂amount = the obligor's contribution to ES / amount

    They estimate the derivatives of the true ES, and not of this one sample's, which is a step function of
    the PDs. `jax.grad` carries them on to whatever made the PDs. There is no forward mode.

    Args:
        key: A random key, typed or raw.
        scenarios: The scenarios' numbers, and their conditional PDs as (scenario, cell).
        names: The obligors that are simulated here. The work grows with their number times the scenarios'.
        level: The confidence level, such as 0.999, as a Python number.
        weights: The factors' likelihood ratios under importance sampling, as (scenario,), with a mean near 1.
        lgd: The names' LGD distribution. With None, every LGD is 1.
        small: The rest of the book, simulated elsewhere. Its derivatives hold to second order in its sizes.
        twist: Importance sampling of the names' defaults too, for a tail that a few of them make.
        multiples: What each scenario's whole loss is multiplied by, as (scenario,). They are positive.

    Returns:
        ES, in the unit of the amounts. It is differentiable by the PDs, the chances of recession, the names'
        amounts, the weights, the multiples and the small obligors' sums. It is NaN if a probability is
        outside [0, 1], if a row reads a column that the PDs lack, or if the weights cannot be ratios.
    """
    size, cells = scenarios.pd.shape
    rows, dtype = len(names.at_stake), scenarios.pd.dtype
    if names.node is None and cells != rows:
        raise ValueError(
            f"expected_shortfall: `scenarios.pd` has {cells} columns for the {rows} rows of "
            "`names.at_stake`. Give one for each, or `names.node`."
        )
    subject = "expected_shortfall by the LGD distribution, the twist or the weights on the nodes"
    lgd, twist, weight = no_derivative((lgd, twist, names.weight), subject, DISCRETE_DRAW)
    ones = jnp.ones(size, dtype)
    nobody = jnp.zeros((2, cells), dtype)
    simulation = Simulation(
        key,
        scenarios._replace(recession=scenarios.recession * ones),
        names._replace(weight=weight),
        ones if weights is None else weights,
        lgd,
        small or SmallObligors(0 * ones, nobody, nobody),
        twist or Twist(jnp.ones((1, rows), dtype), jnp.zeros(size, jnp.int32), ones[:, None]),
        ones if multiples is None else multiples,
    )
    is_sound = ~jnp.isnan(probability(scenarios.pd)).any() & jnp.all(simulation.multiples > 0)
    is_sound &= jnp.all(is_distribution(lgd, scenarios.recession, jnp.asarray(rows)))
    if names.node is not None:
        is_sound &= jnp.all((names.node >= 0) & (names.node < cells))
    return nan_unless(is_sound, shortfall(level, simulation))
