"""Two other samplers for the paper's two series: a dense one of its own form, and NUTS for the default."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpy.typing import NDArray
from numpyro.infer import MCMC, NUTS, init_to_value
from scipy import linalg, stats

from jaxcredit.kernels.gp_basis import Basis, basis_deviations, basis_series
from jaxcredit.models.nowcast.problem import NowcastProblem
from jaxcredit.models.nowcast.sampler import FIRST_DEVIATION
from jaxcredit.models.nowcast.settings import degree_limits

DENSE_LENGTH = 2.0

_AMPLITUDE_SCALE, _AMPLITUDE_STEP = 0.75, 0.2


def _correlation(points: NDArray, anchor: float) -> NDArray:
    """The covariance of a function of amplitude 1, given that it is 0 at the anchor."""
    rate = -0.5 / DENSE_LENGTH**2
    at_anchor, kernel = np.exp(rate * (points - anchor) ** 2), np.subtract.outer(points, points) ** 2
    return np.exp(kernel * rate, out=kernel) - np.outer(at_anchor, at_anchor)


def _bridged(
    z: NDArray, places: NDArray, drift: NDArray, slope: float, variance: float, random: np.random.Generator
) -> NDArray:
    """The path with its values at `places` drawn anew, given the others and its own equation alone."""
    errors = z[1:] - drift - slope * z[:-1]
    gradient = (slope * np.append(errors, 0) - np.append(0, errors)) / variance
    gradient[0] -= z[0] / FIRST_DEVIATION**2
    diagonal = np.where(places == 0, FIRST_DEVIATION**-2, 1 / variance)
    diagonal += (places < len(z) - 1) * slope**2 / variance
    neighbours = np.abs(np.subtract.outer(places, places)) == 1
    spread = np.linalg.inv(np.diag(diagonal) - neighbours * slope / variance)
    proposed = z.copy()
    proposed[places] += spread @ gradient[places] + np.linalg.cholesky(spread) @ random.normal(
        size=len(places)
    )
    return proposed


class _Candidate(NamedTuple):
    """A path of z and the amplitude of its function, with x's density given those two alone."""

    density: float
    path: NDArray
    amplitude: float
    kernel: NDArray
    root: tuple
    target: NDArray


def _candidate(
    rest: NDArray,
    drift: NDArray,
    slope: float,
    cov: NDArray,
    path: NDArray,
    amplitude: float,
    kernel: NDArray,
) -> _Candidate:
    target = rest - cov[0, 1] / cov[1, 1] * (path[1:] - drift - slope * path[:-1])
    system = amplitude**2 * kernel
    system.flat[:: len(target) + 1] += cov[0, 0] - cov[0, 1] ** 2 / cov[1, 1]
    root = linalg.cho_factor(system.T, lower=True, overwrite_a=True, check_finite=False)
    squares = target @ linalg.cho_solve(root, target, check_finite=False)
    density = _log_prior(amplitude) - squares / 2 - np.log(root[0].diagonal()).sum()
    return _Candidate(density, path, amplitude, kernel, root, target)


def _log_prior(amplitude: NDArray | float) -> NDArray:
    """Of the amplitude's logarithm."""
    return np.log(amplitude) - (amplitude / _AMPLITUDE_SCALE) ** 2 / 2


def dense_sweeps(problem: NowcastProblem, sweeps: int, moves: int = 1) -> dict[str, NDArray]:
    """One chain by the exact GP, on a problem whose length scale is `DENSE_LENGTH` and with the same priors.

    As in the paper, the path is drawn with its function integrated out. It is lean: the other function's
    covariance is diagonalised once. Each of a sweep's `moves` tries one stretch of hidden values, for which
    it builds and factorises one covariance.
    """
    random, prior, (x, z) = np.random.default_rng(0), problem.prior, problem.start
    size, anchors, hidden = len(x) - 1, -problem.centre / problem.scale, np.flatnonzero(problem.hidden[1])
    stretches = np.split(hidden, np.flatnonzero(np.diff(hidden) > 1) + 1)
    spectrum, axes = np.linalg.eigh(_correlation(x[:-1], anchors[0]))
    spectrum, kernel = np.maximum(spectrum, 0), _correlation(z[:-1], anchors[1])
    lines, cov, first, amplitude = np.zeros((2, 2)), np.eye(2), np.zeros(size), prior.amplitude.copy()
    line_precision, kept = np.diag([1 / 25, 1, 1 / 25, 1]), []
    for _ in range(sweeps):
        # The function of x, after its amplitude: the present one, or a proposal.
        amplitudes = amplitude[1] * np.exp([0, _AMPLITUDE_STEP * random.normal()])
        rest = x[1:] - lines[0] @ [np.ones(size), x[:-1]]
        noise = np.linalg.det(cov) / cov[0, 0]
        turned = (z[1:] - lines[1] @ [np.ones(size), z[:-1]] - cov[0, 1] / cov[0, 0] * (rest - first)) @ axes
        variances = amplitudes[:, None] ** 2 * spectrum + noise
        densities = _log_prior(amplitudes) - np.sum(np.log(variances) + turned**2 / variances, axis=1) / 2
        taken = int(np.log(random.random()) < densities[1] - densities[0])
        amplitude[1], share = amplitudes[taken], 1 - noise / variances[taken]
        second = axes @ (share * turned + np.sqrt(share * noise) * random.normal(size=size))

        # Stretches of z with the amplitude of its function; then that function.
        drift, slope, noise = lines[1, 0] + second, lines[1, 1], np.linalg.det(cov) / cov[1, 1]
        candidate = partial(_candidate, rest, drift, slope, cov)
        now = candidate(z, amplitude[0], kernel)
        for at in random.integers(len(stretches), size=moves):
            path = _bridged(now.path, stretches[at], drift, slope, cov[1, 1], random)
            height = now.amplitude * np.exp(_AMPLITUDE_STEP * random.normal())
            proposed = candidate(path, height, _correlation(path[:-1], anchors[1]))
            if np.log(random.random()) < proposed.density - now.density:
                now = proposed
        _, z, amplitude[0], kernel, root, target = now
        factor, order, rank, _ = linalg.lapack.dpstrf(kernel.T, tol=1e-8, lower=1)
        first[order - 1] = amplitude[0] * (np.tril(factor[:, :rank]) @ random.normal(size=rank))
        miss = target - first - np.sqrt(noise) * random.normal(size=size)
        first += amplitude[0] ** 2 * (kernel @ linalg.cho_solve(root, miss, check_finite=False))

        # Intercepts and slopes; then the errors' covariance.
        design = np.array([[np.ones(size), each[:-1]] for each in (x, z)])
        left, precision = np.array([x[1:] - first, z[1:] - second]), np.linalg.inv(cov)
        gram = np.einsum("ef,eit,fjt->eifj", precision, design, design).reshape(4, 4)
        spread = np.linalg.inv(gram + line_precision)
        mean = spread @ np.einsum("eit,et->ei", design, precision @ left).ravel()
        lines = random.multivariate_normal(mean, spread).reshape(2, 2)
        errors = left - np.einsum("ei,eit->et", lines, design)
        cov = stats.invwishart.rvs(4 + size, np.diag(prior.noise) + errors @ errors.T, random_state=random)
        kept.append((*lines.T, cov, z[hidden]))
    names, columns = ("intercept", "slope", "cov", "hidden"), zip(*kept, strict=True)
    return {name: np.array(column)[None] for name, column in zip(names, columns, strict=True)}


def _basis_model(problem: NowcastProblem) -> None:
    prior, hidden = problem.prior, np.flatnonzero(problem.hidden[1])
    terms, inputs = prior.at_anchor.shape[1], prior.functions[:, 1]
    values = numpyro.sample("hidden", dist.ImproperUniform(dist.constraints.real, (), hidden.shape))
    numpyro.factor("first", -(values[0] ** 2) / 18)
    path = jnp.asarray(problem.start).at[1, hidden].set(values)
    intercept = numpyro.sample("intercept", dist.Normal(np.zeros(2), 5))
    errors = (
        path[:, 1:]
        - intercept[:, None]
        - numpyro.sample("slope", dist.Normal(np.zeros(2)))[:, None] * path[:, :-1]
    )
    lines = numpyro.sample("lines", dist.Normal(0, prior.deviation[1::terms][inputs, prior.functions[:, 2]]))
    errors -= lines[:, None] * path[inputs, :-1]
    basis = Basis(*(part[inputs] for part in prior.basis))
    length = numpyro.sample("length", dist.LogUniform(*prior.lengths[inputs].T))
    deviations = basis_deviations(
        basis, length, numpyro.sample("amplitude", dist.HalfCauchy(prior.amplitude)), terms
    )
    white, tie = (
        numpyro.sample("white", dist.Normal(np.zeros((terms, 2)))),
        deviations * prior.at_anchor[inputs].T,
    )
    weights = deviations * (white - tie * jnp.sum(tie * white, axis=0) / jnp.sum(tie**2, axis=0))
    errors -= basis_series(Basis(*(part[:, None] for part in basis)), weights[..., None], path[inputs, :-1])
    root = numpyro.sample("root", dist.WishartCholesky(4.0, np.diag(1 / prior.noise)))
    numpyro.deterministic("cov", jnp.linalg.inv(root @ root.T))
    degrees = numpyro.sample("degrees", dist.LogUniform(*degree_limits(problem.model)))
    # In two dimensions, Student's constant does not depend on the degrees of freedom.
    spreads = jnp.log1p(jnp.sum((root.T @ errors) ** 2, axis=0) / degrees)
    numpyro.factor(
        "errors", len(spreads) * jnp.log(root.diagonal()).sum() - (degrees + 2) / 2 * spreads.sum()
    )


def nuts(problem: NowcastProblem, chains: int, draws: int, dense: bool) -> Callable[[], dict]:
    """A function that draws from warmed chains."""
    blocks = (
        [("intercept", "slope", "lines", "length", "amplitude", "white", "root", "degrees")]
        if dense
        else False
    )
    values = {"hidden": problem.start[1, problem.hidden[1]], "root": jnp.eye(2), "amplitude": jnp.ones(2)}
    start = init_to_value(values=values)
    kernel = NUTS(
        partial(_basis_model, problem), dense_mass=blocks, init_strategy=start, target_accept_prob=0.7
    )
    run = MCMC(kernel, num_warmup=700, num_samples=draws, num_chains=chains, progress_bar=False)
    run.warmup(jax.random.key(0))
    jax.block_until_ready(run.post_warmup_state)

    def draw() -> dict:
        run.run(run.post_warmup_state.rng_key)
        return jax.device_get(run.get_samples(group_by_chain=True))

    return draw
