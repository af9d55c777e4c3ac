"""A model of your own from the kernels: counts and one Gaussian series that share a factor."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

import jaxcredit as jc
from jaxcredit.kernels.counts import CountModel, Counts, laplace_loglik
from jaxcredit.kernels.kalman import collapse, unit_autoregressions

jax.config.update("jax_enable_x64", True)

history = jc.simulate_defaults(periods=80, pds={"B": 0.04}, loading=0.5, persistence=0.7)
counts = Counts(history[["defaults"]].to_numpy(float), history[["at_risk"]].to_numpy(float))
spread = history[["true_frailty"]].to_numpy() + np.random.default_rng(1).normal(0, 0.5, (80, 1))
spread[:20] = np.nan  # The series starts late.


@jax.jit
@jax.value_and_grad
def misfit(free: jax.Array) -> jax.Array:
    intercept, loading, persistence, spread_loading, log_variance = free[:, None]
    evidence = collapse(spread, spread_loading[None], jnp.exp(log_variance))
    model = CountModel(unit_autoregressions(jnp.tanh(persistence)), intercept, loading[None], evidence)
    return -laplace_loglik(model, counts, derivatives=1).loglik


best = minimize(misfit, np.array([-3, 0.3, 0.5, 0.5, 0]), jac=True)
print(f"{best.message} Loading {best.x[1]:.2f}, persistence {np.tanh(best.x[2]):.2f}.")
