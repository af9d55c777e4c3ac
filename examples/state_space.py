"""The hidden states of a nonlinear state-space model, by the proposal of Stroud, Müller and Polson.

state[t] = 2 sin(state[t−1]) + N(0, 1),   seen[t] = state[t] + N(0, 1)
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxcredit.kernels.smp import Knots, smp_step
from jaxcredit.kernels.stretches import HiddenSeries, SeriesLaw

jax.config.update("jax_enable_x64", True)
random = np.random.default_rng(0)
truth = random.normal(size=40)
for now in range(1, 40):
    truth[now] += 2 * np.sin(truth[now - 1])
seen = truth + random.normal(size=40)


def effects(state: jax.Array) -> jax.Array:
    """What a state adds to the two equations' errors: in its own period, and in the next."""
    return jnp.array([[state, state], [-2 * jnp.sin(state), 0 * state]])


def step(series: HiddenSeries, key: jax.Array) -> tuple[HiddenSeries, tuple]:
    law, knots = SeriesLaw(np.eye(2), np.ones(40), np.zeros(40)), Knots(np.linspace(-5, 5, 26), 0.3)
    series, accepted = smp_step(key, series, effects, law, knots, np.ones((40, 1)))
    return series, (series.values, accepted)


start = HiddenSeries(np.zeros(40), np.stack([np.zeros(40), -seen]))
states, accepted = jax.lax.scan(step, start, jax.random.split(jax.random.key(0), 3000))[1]
print(
    f"Accepted {accepted.mean():.0%}. Error {np.std(states[500:].mean(axis=0) - truth):.2f}, against 1 as "
    "seen."
)
