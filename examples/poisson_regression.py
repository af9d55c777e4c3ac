"""Counts with an exposure, a regressor and a hidden AR(1) factor, fitted by Laplace's method.

count[t] ~ Poisson(exposure[t] · exp(intercept + slope · regressor[t] + loading · factor[t]))
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxcredit.kernels import kalman, latent, optimise

jax.config.update("jax_enable_x64", True)
random = np.random.default_rng(0)
factor, regressor = random.normal(size=(2, 300))
for now in range(1, 300):
    factor[now] = 0.8 * factor[now - 1] + 0.6 * factor[now]
exposure = random.uniform(500, 1500, 300)
count = random.poisson(exposure * np.exp(-5 + 0.3 * regressor + 0.4 * factor))
data = {"count": count, "exposure": exposure, "regressor": regressor}


def loglik(position: dict) -> jax.Array:
    def log_density(state: jax.Array, row: dict) -> jax.Array:
        log_rate = position["intercept"] + position["slope"] * row["regressor"]
        return latent.poisson_loglik(row["count"], log_rate + position["loading"] * state[0], row["exposure"])

    dynamics = kalman.unit_autoregressions(jnp.tanh(position["memory"])[None])
    return latent.laplace(dynamics, log_density, data).loglik


best = optimise.maximise(loglik, {"intercept": -4.0, "slope": 0.0, "loading": 0.2, "memory": 0.5})
found = best.position
print(f"Converged: {best.converged}. Log-likelihood {best.value:.2f}.")
print(f"Intercept {found['intercept']:.2f} (truly -5), slope {found['slope']:.2f} (0.3).")
print(f"Loading {abs(found['loading']):.2f} (0.4), persistence {np.tanh(found['memory']):.2f} (0.8).")
