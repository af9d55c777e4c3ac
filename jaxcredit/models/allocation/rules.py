"""Each built-in strategy as a function of one window, and batches of windows over the devices."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from jaxcredit.inference.compiling import quick_jit
from jaxcredit.inference.devices import spread
from jaxcredit.kernels import online, portfolio
from jaxcredit.kernels._portfolio_tuning import (
    cross_validated_penalties,
    cross_validated_penalty,
    reachable_target,
)
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.clustering import canonical_clusters, draw_targets
from jaxcredit.kernels.portfolio import Mandate, Moments, Portfolio, sample_moments

PENALTIES = np.array([0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5])  # of the mean variance
FOLDS, SUBSET_POWER = 5, 0.7

_TUNING_SETS = 4
_NO_LIMIT = 1e6


class Window(NamedTuple):
    """The returns that a strategy sees. The assets with no gap come first, and the rest is padding."""

    returns: Array  # (period, asset)
    live: Array
    held: Array
    clusters: Array | None = None  # if they are settled already, named as in `Clusters`


class Given(NamedTuple):
    """A strategy's numbers. `scores` are its random ones, as (draw, asset), and the same in every window."""

    scores: Array
    alpha: Any
    penalty: Any
    limit: Any
    target_return: Any
    turnover_penalty: Any
    risk_aversion: Any
    epsilon: Any
    rho: Any


class Form(NamedTuple):
    """The options of a strategy that shape its program."""

    name: str
    corn_window: int
    penalty_per_set: bool


def _decide(form: Form, window: Window, given: Given) -> dict[str, Array]:
    """The `weights`; how many problems `failed`; and whatever else the strategy chose."""
    name, returns, live = form.name, window.returns, window.live
    moments, found = sample_moments(returns, live), dict[str, Array]()
    if name == "ledoit_wolf":
        moments, found["shrinkage"] = portfolio.ledoit_wolf(returns, live)
    mandate = _mandate(name, moments, window, given, found)
    has_mandate = given.target_return is not None or given.turnover_penalty is not None
    if name in ("trp", "gross_exposure") and given.limit is None:
        solved = _penalised(form, moments, mandate, window, given, found)
    elif name in ("long_only", "gross_exposure"):
        solved = portfolio.limited_portfolio(moments, given.limit, mandate)
    elif name == "corn":
        solved = online.corn(returns, live, form.corn_window, given.rho)
    elif has_mandate:
        solved = portfolio.penalised_portfolios(moments, 0 * moments.mean[None], mandate)
    else:
        solved = Portfolio(_closed_form(name, moments, window, given, found), jnp.array(True))
    weights = solved.weights.reshape(-1, len(live)).mean(axis=0)
    sound = jnp.isfinite(weights).all()
    return found | {
        "weights": jnp.where(sound, weights, moments.equal),
        "failed": jnp.sum(~(solved.optimal & sound)),
    }


def _closed_form(name: str, moments: Moments, window: Window, given: Given, found: dict[str, Array]) -> Array:
    if name == "pamr":
        return online.pamr(window.returns, window.live, given.epsilon)
    if name == "subset":
        size = jnp.round(window.live.sum() ** SUBSET_POWER)
        most = round(len(window.live) ** SUBSET_POWER)
        return portfolio.subset_portfolio(moments, given.scores, size, most)
    if name == "tu_zhou":
        weights, found["blend"] = portfolio.tu_zhou(moments, len(window.returns), given.risk_aversion)
        return weights
    return portfolio.min_variance(moments)


def _mandate(name: str, moments: Moments, window: Window, given: Given, found: dict[str, Array]) -> Mandate:
    """A target that no portfolio reaches is `lowered` to the most that one does."""
    inertia, target = 0.0, None
    if given.turnover_penalty is not None:
        inertia = given.turnover_penalty * moments.scale * window.held.any()
    if given.target_return is not None:
        limit = _NO_LIMIT if given.limit is None else given.limit
        if name == "long_only":
            limit = 1
        target, found["lowered"] = reachable_target(moments, given.target_return, limit)
    return Mandate(target, inertia, window.held)


def _penalised(
    form: Form, moments: Moments, mandate: Mandate, window: Window, given: Given, found: dict[str, Array]
) -> Portfolio:
    costs = jnp.ones_like(moments.mean)[None]
    if form.name == "trp":
        found["clusters"] = (
            canonical_clusters(moments.cov).labels if window.clusters is None else window.clusters
        )
        costs = jnp.where(draw_targets(found["clusters"], given.scores), 1, 1 / given.alpha)
    penalty = given.penalty
    if form.penalty_per_set:
        penalty = cross_validated_penalties(window.returns, window.live, costs, PENALTIES, FOLDS)
    elif penalty is None:
        penalty = cross_validated_penalty(window.returns, window.live, costs[:_TUNING_SETS], PENALTIES, FOLDS)
    found["penalty"] = penalty
    return portfolio.penalised_portfolios(
        moments, jnp.reshape(penalty, (-1, 1)) * moments.scale * costs, mandate
    )


@partial(quick_jit, static_argnums=(0, 1, 2))
def decide_all(mesh: Mesh, form: Form, together: bool, windows: Window, given: Given) -> Any:
    """Run a built-in strategy on a batch of windows.

    Args:
        mesh: The devices, which share the windows.
        form: The strategy.
        together: Whether a device takes its windows at once, or one after another.
        windows: With a leading axis of windows.
        given: The strategy's numbers.

    Returns:
        By window, as `spread` returns it: the `weights`, how many problems `failed`, and what else it chose.
    """

    def shard(windows: Window, given: Given) -> Any:
        each: Callable = partial(_decide, form, given=given)
        return jax.vmap(each)(windows) if together else lax.map(each, windows)

    return spread(mesh, shard, windows, given)
