"""Slow, plain calculations that share no code with the package."""

import jax
import numpy as np
from scipy import stats
from scipy.linalg import block_diag
from scipy.special import expit

GRID = np.linspace(-8, 8, 641)


def grid_filter(defaults, at_risk, intercept, loading, persistence):
    """The exact log-likelihood of the one-factor model, and the last period's law on GRID."""
    step = GRID[1] - GRID[0]
    move = stats.norm.pdf(GRID, persistence * GRID[:, None], np.sqrt(1 - persistence**2)) * step
    pd = expit(intercept + GRID[:, None] * loading)
    predicted, loglik = stats.norm.pdf(GRID) * step, 0.0
    for events, trials in zip(defaults, at_risk, strict=True):
        joint = predicted * np.exp(stats.binom.logpmf(events, trials, pd).sum(axis=1))
        loglik += np.log(joint.sum())
        filtered = joint / joint.sum()
        predicted = filtered @ move
    return loglik, filtered


def joint_prior(dynamics, periods):
    """The mean and covariance of all periods' states as one vector."""
    mean, cov, transition, noise = map(np.asarray, dynamics)
    powers = [np.linalg.matrix_power(transition, lag) for lag in range(periods)]
    spread = np.block(
        [[powers[t - s] if s <= t else 0 * cov for s in range(periods)] for t in range(periods)]
    )
    return spread[:, : len(mean)] @ mean, spread @ block_diag(cov, *[noise] * (periods - 1)) @ spread.T


def joint_posterior(dynamics, observed, design, variance):
    """The log-likelihood, and the mean and covariance of all states given the data."""
    mean, cov = joint_prior(dynamics, len(observed))
    seen = ~np.isnan(observed).ravel()
    loads = np.kron(np.eye(len(observed)), design)[seen]
    spread = loads @ cov @ loads.T + np.diag(np.tile(variance, len(observed))[seen])
    error = observed.ravel()[seen] - loads @ mean
    gain = np.linalg.solve(spread, loads @ cov).T
    quadratic = error @ np.linalg.solve(spread, error)
    loglik = -(np.linalg.slogdet(2 * np.pi * spread)[1] + quadratic) / 2
    return loglik, mean + gain @ error, cov - gain @ loads @ cov


def convolution(amounts, pds):
    """The probability of each whole loss, for independent obligors with whole amounts."""
    law = np.ones(1)
    for amount, pd in zip(amounts, pds, strict=True):
        law = np.pad(law, (0, amount)) * (1 - pd) + np.pad(law, (amount, 0)) * pd
    return law


def var_and_es(law, level):
    losses = np.arange(len(law))
    var = np.searchsorted(np.cumsum(law), level)
    return var, var + np.maximum(losses - var, 0) @ law / (1 - level)


def assert_follows(losses, law):
    """Whole losses follow the law: none is impossible, and their CDF is within Kolmogorov's 0.1% band."""
    whole = np.rint(losses).astype(int)
    np.testing.assert_allclose(losses, whole, atol=1e-4)
    shares = np.bincount(whole, minlength=len(law)) / len(losses)
    assert len(shares) == len(law) and not shares[law == 0].any()
    assert np.abs(np.cumsum(shares - law)).max() < 1.95 / np.sqrt(len(losses))


def assert_within_error(estimate, exact, se, errors=4):
    """A figure that needs no simulation has an error of 0, and may differ by rounding."""
    allowed = errors * np.asarray(se) + 1e-13 * np.abs(exact)
    assert np.all(np.abs(np.asarray(estimate) - exact) <= allowed), (estimate, exact, se)


def assert_joint_law_is_kept(step, truth, data, features, steps=5, batched=True):
    """Geweke's test, on many independent cases: `truth` is drawn from the prior, and `data` given it.

    After some `step(key, state, data)` the state must have moved, and its `features` kept their law.
    """
    size = len(jax.tree.leaves(truth)[0])

    def run(key, state, data):
        return jax.lax.scan(
            lambda state, key: (step(key, state, data), None), state, jax.random.split(key, steps)
        )[0]

    each = jax.vmap(run) if batched else lambda *cases: jax.lax.map(lambda case: run(*case), cases)
    moved = jax.device_get(jax.jit(each)(jax.random.split(jax.random.key(0), size), truth, data))
    before, after = (
        np.hstack([np.reshape(part, (size, -1)) for part in features(state, data)])
        for state in (truth, moved)
    )
    assert np.mean(before != after) > 0.5
    changes = np.hstack([after - before, after**2 - before**2])
    assert np.all(np.abs(changes.mean(axis=0)) <= 4.2 * changes.std(axis=0) / np.sqrt(size) + 1e-9)
