"""A thousand series fitted at once: each is an AR(1) seen through noise, with parameters of its own."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxcredit.kernels import kalman
from jaxcredit.kernels.optimise import Maximum, maximise

jax.config.update("jax_enable_x64", True)
random = np.random.default_rng(0)
persistence = random.uniform(0.6, 0.9, 1000)
states = random.normal(size=(120, 1000))
for now in range(1, 120):
    states[now] = persistence * states[now - 1] + np.sqrt(1 - persistence**2) * states[now]
observed = (states + 0.7 * random.normal(size=states.shape)).T
observed[:100, 90:] = np.nan  # A shorter series has the same shape, with its end missing.


def fit(series: jax.Array) -> Maximum:
    def loglik(free: dict) -> jax.Array:
        dynamics = kalman.unit_autoregressions(jnp.tanh(free["persistence"])[None])
        evidence = kalman.collapse(series[:, None], free["loading"][None, None], 1e-4 + free["noise"] ** 2)
        return kalman.kalman_filter(dynamics, evidence).loglik

    spread = jnp.nanstd(series)
    return maximise(loglik, {"persistence": 0.5, "loading": 0.7 * spread, "noise": 0.7 * spread})


fits = jax.jit(jax.vmap(fit))(observed)
errors = np.tanh(fits.position["persistence"]) - persistence
print(f"{fits.converged.sum()} of 1,000 fits converged. The median took {np.median(fits.steps):.0f} steps.")
print(f"The median error of their persistence is {np.median(np.abs(errors[fits.converged])):.3f}.")
