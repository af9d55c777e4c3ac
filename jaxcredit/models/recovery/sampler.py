"""The sampler: regimes by FFBS, the parameters by HMC, and the rest from their conditionals."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jax.tree_util import Partial
from numpy.typing import NDArray

from jaxcredit.inference.chains import ChainSettings, run_chains
from jaxcredit.inference.compiling import one_kernel, quick_jit
from jaxcredit.kernels import recovery
from jaxcredit.kernels._small_matrix import inverse_root
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.hamilton import draw_transition, hamilton_ffbs, stationary_law
from jaxcredit.kernels.lasso import draw_shrinkage
from jaxcredit.kernels.recovery import Loans, Recovery
from jaxcredit.kernels.recovery_steps import mass_matrix, recovery_hmc
from jaxcredit.models.recovery import starts

_PATH_LENGTH, _MOST_LEAPFROGS, _ACCEPTANCE = 1.8, 32, 0.84
_CHEAP_SWEEPS = 4
_FEWEST_TO_LEARN, _WIDE = 100, 1.6


class Target(NamedTuple):
    """`observed` marks the periods of the chain, and `warmup` is how many steps may adapt.

    `stretch` widens the whitened coordinates along which the posterior is wider than its information says.
    Such a posterior is `rough`, and gets longer paths and some shorter steps.
    """

    loans: Loans
    information: Array
    observed: Array
    stretch: Array
    rough: Array = np.array(False)
    warmup: Array = np.array(0)


class State(NamedTuple):
    model: Recovery
    penalty: Array  # (regime,)
    transition: Array
    log_step: Array
    logliks: Any = None  # the model's `period_logliks`, carried so that a sweep works them out once


def first_states(peak: starts.Peak, known: NDArray, chains: int, random: np.random.Generator) -> State:
    """About the peak, and wider than the posterior, so that R-hat can tell if the chains remember them."""
    root, regimes = starts.covariance_root(known, peak.path, peak.model), len(peak.model.coefficients)
    models = starts.unflatten(
        peak.model, starts.flatten(peak.model) + 1.5 * random.standard_normal((chains, len(root))) @ root.T
    )
    transition = starts.TRANSITION if regimes == 2 else np.ones((1, 1))
    return State(
        models._replace(
            means=np.where(
                np.all(np.diff(models.means) > 0, axis=1, keepdims=True), models.means, peak.model.means
            )
        ),
        np.full((chains, regimes), 2.0),
        np.tile(transition, (chains, 1, 1)),
        np.full(chains, np.log(0.25)),
    )


def sample(
    target: Target,
    states: State,
    settings: ChainSettings,
    key: Array,
    mesh: Mesh,
    advance: Callable[[int], None],
) -> dict[str, NDArray]:
    """Records as (chain, draw, ...): the state's and its model's fields, `path`, `weights` and `diverged`."""
    states = states._replace(logliks=_logliks(states.model, target.loans, len(target.observed)))
    return run_chains(
        Partial(sweep, target._replace(warmup=np.array(settings.warmup))),
        states,
        key,
        settings,
        mesh,
        advance,
    )


def tune(
    target: Target,
    states: State,
    settings: ChainSettings,
    key: Array,
    mesh: Mesh,
    advance: Callable[[int], None],
) -> tuple[Target, State, ChainSettings]:
    """Spend most of the warm-up on finding the stretch. The settings returned have the rest of it."""
    if settings.warmup < _FEWEST_TO_LEARN:
        return target, states, settings
    pilot = ChainSettings(warmup=settings.warmup // 5, draws=settings.warmup * 3 // 5, chains=settings.chains)
    records = sample(target, states, pilot, jax.random.fold_in(key, 2**31), mesh, advance)
    white = []
    for chain in range(settings.chains):
        draws = np.concatenate(
            [records[name][chain].reshape(pilot.draws, -1) for name in Recovery._fields], axis=1
        )
        path = np.where(target.observed, np.round(records["path"][chain].mean(axis=0)), -1)
        mass = _mass(target.information, path, records["scales"][chain].mean(axis=0))
        # About each chain's own mean, since chains may have given the regimes different labels.
        white.append((draws - draws.mean(axis=0)) @ np.linalg.cholesky(mass))
    variances, axes = np.linalg.eigh(np.cov(np.vstack(white).T))
    noise = (1 + np.sqrt(2 * len(axes) / (pilot.draws * pilot.chains))) ** 2
    wide = variances > _WIDE * noise
    stretch = axes * np.where(wide, np.sqrt(np.abs(variances)), 1) @ axes.T
    rough = wide.any() or records["diverged"].any() or records["log_step"][:, -1].min() < np.log(0.25)
    rest = replace(settings, warmup=settings.warmup - pilot.steps)
    return target._replace(stretch=stretch, rough=np.array(rough)), last_states(records), rest


def last_states(records: dict[str, NDArray]) -> State:
    model = Recovery(*(records[name][:, -1] for name in Recovery._fields))
    return State(model, *(records[name][:, -1] for name in State._fields[1:-1]))


def sweep(target: Target, key: Array, state: State, number: Array) -> tuple[State, dict[str, Array]]:
    logliks, weights = state.logliks
    given = (state.model.coefficients[:, 1:], state.penalty, state.transition, logliks, target.observed)
    key, luck, path, transition, scales, penalty = one_kernel(_conditionals)(key, *given)
    record = state.model._asdict() | {"path": path.astype(jnp.int8), "weights": weights}
    record |= {"penalty": penalty, "transition": transition, "log_step": state.log_step, "scales": scales}

    # Just over a quarter of an oscillation takes 3 or 4 steps, unless the posterior is far from normal.
    step_size = jnp.exp(state.log_step)
    length = jnp.where(target.rough, 2, 1) * _PATH_LENGTH
    leapfrogs = jnp.clip(jnp.round(length / step_size), 3, _MOST_LEAPFROGS).astype(int)
    step_size *= jnp.where(target.rough, 1.4 * luck, 0.85 + 0.3 * luck)
    mass = mass_matrix(target.information, jnp.where(target.observed, path, -1), scales)
    root = inverse_root(mass).T @ target.stretch
    move = recovery_hmc(
        key, state.model, state.logliks, target.loans, path, scales, root, step_size, leapfrogs
    )
    rate = jnp.where(number < target.warmup, 1 / (3 + number / 5), 0)
    log_step = jnp.clip(state.log_step + rate * (move.acceptance - _ACCEPTANCE), -8, np.log(0.6))
    return State(move.model, penalty, transition, log_step, move.logliks), record | {
        "diverged": move.diverged
    }


_mass = quick_jit(mass_matrix)
_logliks = quick_jit(jax.vmap(recovery.period_logliks, (0, None, None)), static_argnums=2)


def _conditionals(
    key: Array, slopes: Array, penalty: Array, transition: Array, logliks: Array, observed: Array
) -> tuple[Array, ...]:
    """All that needs no pass over the loans. It is cheap, so it is repeated to mix better."""
    keys, regimes = jax.random.split(key, 3), len(transition)

    def again(number: Array, drawn: tuple[Array, ...]) -> tuple[Array, ...]:
        (path, transition, _, penalty), own = drawn, jax.random.split(jax.random.fold_in(keys[2], number), 3)
        if regimes > 1:
            path = hamilton_ffbs(own[0], stationary_law(transition), transition, logliks)
            transition = draw_transition(own[1], transition, path, recovery.STAY_PRIOR, observed)
        return path, transition, *draw_shrinkage(own[2], slopes, penalty, recovery.LASSO)

    drawn = lax.fori_loop(
        0, _CHEAP_SWEEPS, again, (jnp.zeros(len(logliks), int), transition, slopes, penalty)
    )
    return keys[0], jax.random.uniform(keys[1]), *drawn
