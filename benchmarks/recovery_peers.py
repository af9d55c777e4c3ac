"""The recovery model by other means: NUTS with all that is discrete summed out, and Wang's Algorithm 9."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import ndtr
from numpy.typing import NDArray
from numpyro.infer import NUTS, init_to_value
from scipy import special

from jaxcredit.kernels.recovery import Recovery


def summed_out(design: NDArray, score: NDArray, period: NDArray, regimes: int, components: int) -> None:
    """`design` is (loan, term), with the intercept first."""
    penalty = jnp.sqrt(numpyro.sample("squared_penalty", dist.Gamma(3, 1).expand([regimes])))
    intercept = numpyro.sample("intercept", dist.Normal(0, 5).expand([regimes]))
    slopes = numpyro.sample(
        "slopes", dist.Laplace(0, 1 / penalty[:, None]).expand([regimes, design.shape[1] - 1])
    )
    gaps = numpyro.sample("gaps", dist.Gamma(2, 1).expand([components - 2]))
    means = numpyro.sample("means", dist.ImproperUniform(dist.constraints.ordered_vector, (), (components,)))
    numpyro.factor("means_prior", dist.Normal(0, 10).log_prob(means).sum())
    variances = numpyro.sample("variances", dist.InverseGamma(3, 1).expand([components]))
    index = jnp.column_stack([intercept, slopes]) @ design.T
    below = ndtr(jnp.pad(jnp.cumsum(gaps), (1, 0))[:, None, None] - index)
    density = jnp.exp(dist.Normal(means[:, None], jnp.sqrt(variances)[:, None]).log_prob(score))
    each = jnp.log(density[-1] + jnp.sum(below * (density[:-1] - density[1:])[:, None], axis=0) + 1e-300)
    if regimes == 1:
        numpyro.factor("loans", each.sum())
        return
    stay = numpyro.sample("stay", dist.Beta(0.5, 0.5).expand([2]))
    logliks = jax.ops.segment_sum(each.T, period, int(period.max()) + 1)
    peak = logliks.max(axis=1, keepdims=True)

    def step(first: jax.Array, likelihood: jax.Array) -> tuple[jax.Array, jax.Array]:
        joint = jnp.stack([first, 1 - first]) * likelihood
        return (joint[0] * stay[0] + joint[1] * (1 - stay[1])) / joint.sum(), joint.sum()

    evidence = jax.lax.scan(step, (1 - stay[1]) / (2 - stay.sum()), jnp.exp(logliks - peak))[1]
    numpyro.factor("loans", jnp.log(evidence).sum() + peak.sum())


def nuts(
    data: tuple, start: Recovery, chains: int, warmup: int, draws: int, dense: bool
) -> tuple[Callable[[], object], Callable[[object], dict[str, NDArray]]]:
    """Two compiled functions: the warm-up, and the draws that follow it. Each chain has a device."""
    regimes = len(start.coefficients)
    values = {
        "intercept": start.coefficients[:, 0],
        "slopes": start.coefficients[:, 1:],
        "gaps": np.exp(start.log_gaps),
    }
    values |= {"means": start.means, "variances": np.exp(start.log_variances)}
    values |= {"squared_penalty": np.full(regimes, 4.0), "stay": np.full(2, 0.75)}
    arguments = (*data, regimes, len(start.means))
    kernel = NUTS(summed_out, dense_mass=dense, init_strategy=init_to_value(values=values))
    state = kernel.init(jax.random.PRNGKey(0), warmup, None, arguments, {})

    def step(state: object, _: None) -> tuple[object, dict]:
        state = kernel.sample(state, arguments, {})
        return state, kernel.postprocess_fn(arguments, {})(state.z)

    warm = jax.pmap(lambda key: jax.lax.scan(step, state._replace(rng_key=key), length=warmup)[0])
    draw = jax.pmap(lambda state: jax.lax.scan(step, state, length=draws)[1])
    keys = jax.random.split(jax.random.PRNGKey(1), chains)
    return lambda: jax.block_until_ready(warm(keys)), lambda state: jax.device_get(draw(state))


def algorithm_nine(
    design: NDArray, score: NDArray, period: NDArray, start: Recovery, path: NDArray, sweeps: int
) -> NDArray:
    """Gibbs sampling with the components and the latent scores drawn, as (sweep, parameter)."""
    random, size, kept = np.random.default_rng(0), len(start.means), []
    coefficients, means, variances = (
        start.coefficients.copy(),
        start.means.copy(),
        np.exp(start.log_variances),
    )
    cuts = np.concatenate([[-np.inf, 0], np.cumsum(np.exp(start.log_gaps)), [np.inf]])
    path, stay, squared = path[: period.max() + 1].copy(), np.full(2, 0.75), np.full(2, 4.0)
    grams = np.array([design[period == each].T @ design[period == each] for each in range(len(path))])
    rows = np.arange(len(score))
    for _ in range(sweeps):
        index = (design @ coefficients.T)[rows, path[period]]
        below = special.ndtr(cuts[:, None] - index)
        density = (
            np.exp(-((score - means[:, None]) ** 2) / (2 * variances[:, None])) / np.sqrt(variances)[:, None]
        )
        cumulative = np.cumsum(np.diff(below, axis=0) * density, axis=0)
        component = np.sum(cumulative[:-1] < random.random(len(score)) * cumulative[-1], axis=0)
        chance = random.uniform(below[component, rows], below[component + 1, rows])
        latent = index + special.ndtri(np.clip(chance, 1e-300, 1 - 1e-16))
        for regime in range(2):
            precision = random.wald(
                np.sqrt(squared[regime]) / np.abs(coefficients[regime, 1:]), squared[regime]
            )
            squared[regime] = random.gamma(3 + len(precision)) / (1 + np.sum(1 / precision) / 2)
            root = np.linalg.cholesky(grams[path == regime].sum(axis=0) + np.diag([0.04, *precision]))
            white = np.linalg.solve(root, (latent * (path[period] == regime)) @ design)
            coefficients[regime] = np.linalg.solve(root.T, white + random.standard_normal(len(root)))
        for cut in range(2, size):
            low = latent[component == cut - 1].max(initial=cuts[cut - 1])
            cuts[cut] = random.uniform(low, max(low, latent[component == cut].min(initial=cuts[cut + 1])))
        squares = (latent - coefficients @ design.T) ** 2
        path = _draw_path(np.bincount(period, (squares[1] - squares[0]) / 2), stay, random)
        moves = np.bincount(2 * path[:-1] + path[1:], minlength=4)
        stay = random.beta(0.5 + moves[[0, 3]], 0.5 + moves[[1, 2]])
        counts = np.bincount(component, minlength=size)
        precision = counts / variances + 0.01
        drawn = random.normal(np.bincount(component, score, size) / variances / precision, precision**-0.5)
        means = drawn if np.all(np.diff(drawn) > 0) else means
        variances = (1 + np.bincount(component, (score - means[component]) ** 2, size) / 2) / random.gamma(
            3 + counts / 2
        )
        kept.append(
            np.concatenate([coefficients.ravel(), np.diff(cuts[1:-1]), means, variances, squared, stay])
        )
    return np.array(kept)


def _draw_path(log_odds: NDArray, stay: NDArray, random: np.random.Generator) -> NDArray:
    (first, second), filtered, path = stay.tolist(), [], []
    ahead = (1 - second) / (2 - first - second)
    for evidence in special.expit(log_odds).tolist():
        filtered.append(ahead * evidence / (ahead * evidence + (1 - ahead) * (1 - evidence)))
        ahead = filtered[-1] * first + (1 - filtered[-1]) * (1 - second)
    onward = (1.0, 1.0)
    for chance, luck in zip(filtered[::-1], random.random(len(filtered)).tolist(), strict=True):
        path.append(int(luck * (chance * onward[0] + (1 - chance) * onward[1]) > chance * onward[0]))
        onward = (1 - first, second) if path[-1] else (first, 1 - second)
    return np.array(path[::-1])
