"""blackjax's NUTS on a NumPyro model, as a step for the chain runner."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.mass_matrix import mass_matrix_adaptation
from blackjax.adaptation.step_size import dual_averaging_adaptation
from blackjax.adaptation.window_adaptation import build_schedule
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh
from numpy.typing import NDArray
from numpyro.infer.initialization import init_to_value
from numpyro.infer.util import constrain_fn, initialize_model

from jaxcredit.inference.chains import ChainSettings, Step, run_chains
from jaxcredit.inference.compiling import quick_jit
from jaxcredit.inference.curvature import curvature
from jaxcredit.kernels.arrays import Array

_ACCEPTANCE = 0.9
_MAX_DOUBLINGS = 8

_start_size, _adapt_size, _final_size = dual_averaging_adaptation(_ACCEPTANCE)
_start_mass, _adapt_mass, _final_mass = mass_matrix_adaptation(is_diagonal_matrix=True)


class _State(NamedTuple):
    chain: Any
    size: Any
    mass: Any


def sample_nuts(
    model: Callable[[], Any],
    start: Mapping[str, Array],
    local: Collection[str],
    settings: ChainSettings,
    seed: int,
    mesh: Mesh,
    advance: Callable[[int], None],
) -> dict[str, NDArray]:
    """Sample a NumPyro model's posterior by NUTS.

    The sites that are not `local` are first whitened by the curvature at the start, which a short warm-up
    could not learn.

    Args:
        model: The model, which takes no arguments.
        start: The latent sites' values near the mode.
        local: The sites that are many and near to standard normal. Their draws are not kept.
        settings: How many chains and steps.
        seed: The seed of the starts and the chains.
        mesh: The devices.
        advance: Called with the number of steps that every chain has just taken.

    Returns:
        The draws of the latent and deterministic sites, and `diverging`, each as (chain, draw, ...).
    """
    setup, spread, chains = jax.random.split(jax.random.key(seed), 3)
    found = initialize_model(setup, model, init_strategy=init_to_value(values=start), validate_grad=False)
    centre, unflatten = ravel_pytree(found.param_info.z)
    marks = {name: jnp.full(value.shape, name not in local) for name, value in found.param_info.z.items()}
    shared = np.flatnonzero(ravel_pytree(marks)[0])
    density = quick_jit(jax.value_and_grad(lambda flat: -found.potential_fn(unflatten(flat))))
    scale = curvature(lambda flat: density(flat)[1], np.asarray(centre), shared).scale

    def flat(white: Array) -> Array:
        return centre + white.at[shared].set(scale @ white[shared])

    def sites(white: Array) -> dict[str, Array]:
        values = constrain_fn(model, (), {}, unflatten(flat(white)), return_deterministic=True)
        return {name: value for name, value in values.items() if name not in local}

    def initial(white: NDArray) -> _State:
        value, gradient = density(flat(jnp.asarray(white)))
        slope = gradient.at[shared].set(gradient[shared] @ scale)
        chain = blackjax.mcmc.hmc.HMCState(white, value, slope)
        return _State(chain, _start_size(0.1), _start_mass(len(white)))

    # Wider than the posterior, so that R-hat can tell if the chains have not forgotten their starts.
    starts = np.array(jax.random.normal(spread, (settings.chains, len(centre))))
    starts[:, shared] *= 1.5
    states = jax.tree.map(lambda *parts: np.stack(parts), *map(initial, starts))
    step = _step(lambda white: -found.potential_fn(unflatten(flat(white))), sites, settings.warmup)
    return run_chains(jax.jit(step), states, chains, settings, mesh, advance)


def _step(log_density: Callable, sites: Callable, warmup: int) -> Step:
    """Stan's windowed warm-up, a step at a time so that the runner can show its progress."""
    kernel = blackjax.nuts.build_kernel()
    schedule = jnp.pad(jnp.reshape(build_schedule(warmup), (-1, 2)), [(0, 1), (0, 0)]).astype(bool)

    def step(key: Array, state: _State, number: Array) -> tuple[_State, dict[str, Array]]:
        warming = number < warmup
        size = jnp.where(
            warming, jnp.exp(state.size.log_step_size), _final_size(state.size) if warmup else 0.1
        )
        chain, info = kernel(
            key, state.chain, log_density, size, state.mass.inverse_mass_matrix, _MAX_DOUBLINGS
        )
        in_window, ends_window = schedule[jnp.minimum(number, warmup)]
        adapted = lax.cond(warming, lambda: _adapt_size(state.size, info.acceptance_rate), lambda: state.size)
        mass = lax.cond(in_window, lambda: _adapt_mass(state.mass, chain.position), lambda: state.mass)
        adapted, mass = lax.cond(
            ends_window,
            lambda: (_start_size(_final_size(adapted)), _final_mass(mass)),
            lambda: (adapted, mass),
        )
        return _State(chain, adapted, mass), sites(chain.position) | {"diverging": info.is_divergent}

    return step
