"""Returns whose log variance is a hidden AR(1): a Laplace fit, and then importance sampling.

returns[t] ~ N(0, exp(level + loading · factor[t]))
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxcredit.kernels import kalman, latent, optimise

jax.config.update("jax_enable_x64", True)
random = np.random.default_rng(0)
factor = random.normal(size=750)
for now in range(1, 750):
    factor[now] = 0.97 * factor[now - 1] + np.sqrt(1 - 0.97**2) * factor[now]
volatility = np.exp((-9 + 0.8 * factor) / 2)
returns = volatility * random.normal(size=750)


def model(position: jax.Array) -> tuple:
    level, loading, memory = position

    def log_density(state: jax.Array, value: jax.Array) -> jax.Array:
        return latent.stochastic_volatility_loglik(value, level + loading * state[0])

    return kalman.unit_autoregressions(jnp.tanh(memory)[None]), log_density, returns


start = np.array([np.log(returns.var()), 0.5, 1.5])
best = optimise.maximise(lambda position: latent.laplace(*model(position)).loglik, start)
level, loading, memory = best.position
drawn = latent.importance(jax.random.key(0), *model(best.position), pairs=1000)
today = jnp.sum(drawn.weights * jnp.exp((level + loading * drawn.paths[:, :, -1, 0]) / 2))
print(f"Converged: {best.converged}. Level {level:.2f} (truly -9), loading {abs(loading):.2f} (0.8).")
print(f"Persistence {np.tanh(memory):.3f} (0.97). Today's volatility {today:.2%} ({volatility[-1]:.2%}).")
print(f"Log-likelihood {drawn.loglik:.2f} ± {drawn.loglik_se:.3f}; by Laplace's method, {best.value:.2f}.")
