"""Each kernel of the Bayesian toolkit, on made-up data."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcredit.kernels import gaussian_process as gp
from jaxcredit.kernels import hamilton, kalman, switching
from jaxcredit.kernels.gaussian_mixture import GaussianMixture, MixturePrior, mixture_gibbs_step
from jaxcredit.kernels.lasso import Lasso, LassoPrior, lasso_step
from jaxcredit.kernels.metropolis import metropolis_hastings, random_walk_metropolis

jax.config.update("jax_enable_x64", True)
key, random = jax.random.key(0), np.random.default_rng(0)


def posterior_mean(step: Callable, start: Any) -> Any:
    """Run a Gibbs step 1,000 times, and average all but the first 200."""
    draws = jax.lax.scan(lambda state, key: (step(key, state),) * 2, start, jax.random.split(key, 1000))[1]
    return jax.tree.map(lambda part: np.round(part[200:].mean(axis=0), 2).tolist(), draws)


# Metropolis-Hastings on a gamma(3) law: a random walk, and independent exponential proposals.
def log_gamma(x: jax.Array) -> jax.Array:
    return jnp.sum(2 * jnp.log(x) - x)


print("Random walk:", random_walk_metropolis(key, jnp.ones(1), log_gamma, 3.0, 5000).positions.mean())
walk = metropolis_hastings(
    key, jnp.ones(()), log_gamma, lambda key, _: 3 * jax.random.exponential(key), 5000, lambda x, _: -x / 3
)
print("Independent proposals:", walk.positions.mean(), "accepted:", walk.accepted.mean())

# A mixture of two normals.
values = np.append(random.normal(-2, 1, 300), random.normal(2, 0.5, 100))
start, prior = (
    GaussianMixture(jnp.full(2, 0.5), jnp.array([-1.0, 1]), jnp.ones(2)),
    MixturePrior(0.0, 0.01, 2.0, 1.0),
)
print(posterior_mean(lambda key, mixture: mixture_gibbs_step(key, mixture, values, prior)[0], start))

# The Bayesian LASSO, where two of five coefficients are not 0.
design = random.normal(size=(80, 5))
response = design @ [2, 0, 0, -1, 0] + random.normal(size=80)
step = partial(lasso_step, design=design, response=response, prior=LassoPrior())
print(posterior_mean(step, Lasso(jnp.zeros(5), jnp.ones(()), jnp.ones(()))))

# Gaussian-process regression of a sine, and its slope at 0.
inputs, covariance = np.linspace(-3, 3, 40), partial(gp.squared_exponential, length=1.5)
fit = gp.gp_fit(covariance, inputs, np.sin(inputs) + 0.1 * random.normal(size=40), noise=0.01)
print(
    "GP:",
    fit.loglik,
    gp.gp_predict(covariance, fit, np.ones(1)).mean,
    gp.gp_derivative(covariance, fit, np.zeros(1)).mean,
)

# Kalman FFBS: one path of an AR(1) factor, from noisy readings with a gap.
evidence = kalman.collapse(np.array([[1.0], [np.nan], [-0.5]]), np.ones((1, 1)), np.full(1, 0.1))
print(
    "A factor's path:",
    kalman.kalman_ffbs(key, kalman.unit_autoregressions(jnp.array([0.8])), evidence).ravel(),
)

# Hamilton's filter, smoother and FFBS, for a level that switches between 0 and 3.
series, transition = (
    3.0 * (np.arange(120) % 40 > 27) + random.normal(size=120),
    np.array([[0.95, 0.05], [0.1, 0.9]]),
)
chain = (
    hamilton.stationary_law(transition),
    transition,
    jax.scipy.stats.norm.logpdf(series[:, None], np.array([0, 3])),
)
print(
    "Filtered:",
    hamilton.hamilton_filter(*chain).filtered[29],
    "smoothed:",
    hamilton.hamilton_smoother(*chain).smoothed[29],
)
print("A path of regimes:", hamilton.hamilton_ffbs(key, *chain)[24:34])

# Markov-switching regression on that series: the peak, a forecast, and the posterior.
constant = np.ones((120, 1))
model = switching.fit_switching(
    switching.switching_start(constant, series, regimes=2), constant, series
).model
today = switching.switching_smoother(model, constant, series).smoothed[-1]
print("Forecast:", switching.switching_forecast(model, today, constant[:3]).mean)
vague = switching.SwitchingPrior(precision=0.01, shape=2.0, scale=1.0, concentration=1.0)
print(
    posterior_mean(lambda key, model: switching.switching_step(key, model, constant, series, vague)[0], model)
)
