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
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.clustering import canonical_clusters, draw_targets
from jaxcredit.kernels.portfolio import Mandate, Moments, Portfolio, sample_moments

PENALTIES = np.array([0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5])  # of the mean variance
FOLDS, SUBSET_POWER = 5, 0.7

_TUNING_SETS = 4


class Window(NamedTuple):
    """The assets with no gap come first, and the rest is padding."""

    returns: Array  # (period, asset)
    live: Array
    held: Array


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


def decide(name: str, span: int, window: Window, given: Given) -> dict[str, Array]:
    """The `weights`; how many problems `failed`; and whatever else the strategy chose."""
    returns, live, _ = window
    moments, found = sample_moments(returns, live), dict[str, Array]()
    if name == "ledoit_wolf":
        moments, found["shrinkage"] = portfolio.ledoit_wolf(returns, live)
    mandate = _mandate(name, moments, window, given, found)
    solved = Portfolio(moments.equal, jnp.array(True))
    if name in ("trp", "gross_exposure") and given.limit is None:
        solved = _penalised(name == "trp", moments, mandate, window, given, found)
    elif name in ("long_only", "gross_exposure"):
        solved = portfolio.limited_portfolio(moments, given.limit, mandate)
    elif name == "corn":
        solved = online.corn(returns, live, span, given.rho)
    elif name in ("min_variance", "ledoit_wolf") and (given.target_return, given.turnover_penalty) != (
        None,
        None,
    ):
        solved = portfolio.penalised_portfolios(moments, 0 * moments.mean[None], mandate)
    else:
        solved = solved._replace(weights=_closed_form(name, moments, window, given, found))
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
        most = round(len(window.live) ** SUBSET_POWER)
        return portfolio.subset_portfolio(
            moments, given.scores, jnp.round(window.live.sum() ** SUBSET_POWER), most
        )
    if name == "tu_zhou":
        weights, found["blend"] = portfolio.tu_zhou(moments, len(window.returns), given.risk_aversion)
        return weights
    return portfolio.min_variance(moments)


def _mandate(name: str, moments: Moments, window: Window, given: Given, found: dict[str, Array]) -> Mandate:
    """A target that no portfolio reaches is `lowered` to the most that one does."""
    inertia = (
        0.0 if given.turnover_penalty is None else given.turnover_penalty * moments.scale * window.held.any()
    )
    if given.target_return is None:
        return Mandate(None, inertia, window.held)
    high, low = (sign * jnp.where(moments.live, sign * moments.mean, -jnp.inf).max() for sign in (1, -1))
    limit = 1 if name == "long_only" else 1e6 if given.limit is None else given.limit
    most = high + ((limit - 1) / 2 - 1e-8) * (high - low)
    found["lowered"] = given.target_return > most + 2e-8 * (high - low)
    return Mandate(jnp.minimum(given.target_return, most), inertia, window.held)


def _penalised(
    targeted: bool, moments: Moments, mandate: Mandate, window: Window, given: Given, found: dict[str, Array]
) -> Portfolio:
    costs = jnp.ones_like(moments.mean)[None]
    if targeted:
        found["clusters"] = canonical_clusters(moments.cov).labels
        costs = jnp.where(draw_targets(found["clusters"], given.scores), 1, 1 / given.alpha)
    found["penalty"] = (
        _cross_validated(window, costs[:_TUNING_SETS]) if given.penalty is None else given.penalty
    )
    return portfolio.penalised_portfolios(moments, found["penalty"] * moments.scale * costs, mandate)


def _cross_validated(window: Window, costs: Array) -> Array:
    """The penalty whose mean portfolio has the least variance on held-out stretches of the window."""
    returns, live, _ = window
    folds = jnp.arange(len(returns)) * FOLDS // len(returns)

    def held_out(fold: Array) -> Array:
        moments = sample_moments(returns, live, folds != fold)
        penalties = moments.scale * jnp.kron(PENALTIES[:, None], costs)
        weights = portfolio.penalised_portfolios(moments, penalties, rough=True).weights
        weights = weights.reshape(len(PENALTIES), len(costs), -1).mean(axis=1)
        return (folds == fold) @ ((returns - moments.mean) @ weights.T) ** 2

    errors = jnp.nan_to_num(lax.map(held_out, jnp.arange(FOLDS)).sum(axis=0), nan=jnp.inf)
    # Of equals, the largest.
    return jnp.where(errors <= (1 + 1e-9) * errors.min(), PENALTIES, 0).max()


@partial(quick_jit, static_argnums=(0, 1, 2, 3))
def decide_all(mesh: Mesh, name: str, span: int, together: bool, windows: Window, given: Given) -> Any:
    """As `spread` returns it. Each device takes its windows `together`, or one after another."""

    def hand(windows: Window, given: Given) -> Any:
        each: Callable = partial(decide, name, span, given=given)
        return jax.vmap(each)(windows) if together else lax.map(each, windows)

    return spread(mesh, hand, windows, given)
