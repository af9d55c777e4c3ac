"""A regression whose coefficients move, each as a random walk from a diffuse start.

default_rate[t] = level[t] + slope[t] · unemployment[t] + noise
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxcredit.kernels import kalman
from jaxcredit.kernels.optimise import maximise

jax.config.update("jax_enable_x64", True)
random, periods, diffuse = np.random.default_rng(0), 300, np.array([True, True])
truth = np.array([2, 0.5]) + np.cumsum(random.normal(0, [0.05, 0.03], (periods, 2)), axis=0)
design = np.column_stack([np.ones(periods), random.normal(size=periods)])[:, None]
observed = (design @ truth[..., None])[..., 0] + random.normal(0, 0.2, (periods, 1))


def model(log_sd: jax.Array) -> tuple[kalman.Dynamics, kalman.Evidence]:
    """The parameters are the logs of the standard deviations of the two steps, and of the noise."""
    variance = jnp.exp(2 * log_sd)
    dynamics = kalman.Dynamics(jnp.zeros(2), jnp.zeros((2, 2)), jnp.eye(2), jnp.diag(variance[:2]))
    return dynamics, kalman.collapse(observed, design, variance[2])


fit = maximise(lambda log_sd: kalman.kalman_filter(*model(log_sd), diffuse=diffuse).loglik, -jnp.ones(3))
smoothed = kalman.kalman_smoother(*model(fit.position), diffuse=diffuse)
print(f"Converged: {fit.converged}. Deviations {np.exp(fit.position).round(3)}, against 0.05, 0.03 and 0.2.")
for period in (0, 150, 299):
    slope, error = smoothed.mean[period, 1], smoothed.cov[period, 1, 1] ** 0.5
    print(f"The slope in period {period} is {slope:.2f} ± {error:.2f}, against {truth[period, 1]:.2f}.")
