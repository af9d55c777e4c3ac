"""The sampler: regimes by FFBS, the parameters by HMC, and the rest from their conditionals."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.tree_util import Partial
from numpy.typing import NDArray

from jaxcredit.inference.chains import ChainSettings, run_chains
from jaxcredit.inference.compiling import one_kernel, quick_jit
from jaxcredit.kernels import recovery
from jaxcredit.kernels._recovery_posterior import START_TRANSITION
from jaxcredit.kernels._recovery_sweep import State, Target, draw_conditionals, move_parameters
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.recovery import Recovery, RecoveryPrior
from jaxcredit.kernels.recovery_steps import mass_matrix
from jaxcredit.models.recovery import starts

_FEWEST_TO_LEARN, _WIDE = 100, 1.6


_mass = quick_jit(mass_matrix)
_logliks = quick_jit(jax.vmap(recovery.period_logliks, (0, None, None)), static_argnums=2)


def first_states(
    peak: starts.Peak, known: NDArray, prior: RecoveryPrior, chains: int, random: np.random.Generator
) -> State:
    """Start the chains about the peak, wider than the posterior, so that R-hat can tell if they remember it.

    Args:
        peak: The best peak found.
        known: Each period's Fisher information there.
        prior: That of the parameters.
        chains: The number of chains.
        random: The source of the scatter.

    Returns:
        The states, with a leading axis of chains.
    """
    root = starts.covariance_root(known, peak.path, peak.model, prior)
    scatter = 1.5 * random.standard_normal((chains, len(root))) @ root.T
    models = starts.unflatten(peak.model, starts.flatten(peak.model) + scatter)
    in_order = np.all(np.diff(models.means) > 0, axis=1, keepdims=True)
    regimes = len(peak.model.coefficients)
    transition = START_TRANSITION if regimes == 2 else np.ones((1, 1))
    return State(
        model=models._replace(means=np.where(in_order, models.means, peak.model.means)),
        penalty=np.full((chains, regimes), 2.0),
        transition=np.tile(transition, (chains, 1, 1)),
        log_step=np.full(chains, np.log(0.25)),
    )


def sample(
    target: Target,
    states: State,
    settings: ChainSettings,
    key: Array,
    mesh: Mesh,
    advance: Callable[[int], None],
) -> dict[str, NDArray]:
    """Run the chains from `states`, and return what each `sweep` records, as (chain, draw, ...)."""
    states = states._replace(logliks=_logliks(states.model, target.loans, len(target.observed)))
    step = Partial(sweep, target._replace(warmup=np.array(settings.warmup)))
    return run_chains(step, states, key, settings, mesh, advance)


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
        parts = [records[name][chain].reshape(pilot.draws, -1) for name in Recovery._fields]
        draws = np.concatenate(parts, axis=1)
        path = np.where(target.observed, np.round(records["path"][chain].mean(axis=0)), -1)
        mass = _mass(target.information, path, records["scales"][chain].mean(axis=0), target.prior)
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
    """The state at each chain's last record, from which it can go on."""
    model = Recovery(*(records[name][:, -1] for name in Recovery._fields))
    return State(model, *(records[name][:, -1] for name in State._fields[1:-1]))


def sweep(target: Target, key: Array, state: State, number: Array) -> tuple[State, dict[str, Array]]:
    """Take one chain through sweep `number`, and return its next state and the record of this one."""
    logliks, weights = state.logliks
    slopes = state.model.coefficients[:, 1:]
    given = one_kernel(draw_conditionals)(
        key, slopes, state.penalty, state.transition, logliks, target.observed, target.prior
    )
    following, diverged = move_parameters(target, state, given, number)
    record = state.model._asdict() | {
        "path": given.path.astype(jnp.int8),
        "weights": weights,
        "penalty": given.penalty,
        "transition": given.transition,
        "scales": given.scales,
        "log_step": state.log_step,
        "diverged": diverged,
    }
    return following, record
