"""Two other samplers of the paper's two-series model."""

from collections.abc import Callable
from functools import partial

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


def _covariance(points: NDArray) -> NDArray:
    """Of length scale 2 and amplitude 2, given that the function is 0 at 0."""
    at_zero, kernel = np.exp(-(points**2) / 8), np.subtract.outer(points, points) ** 2
    return 4 * (np.exp(kernel * -0.125, out=kernel) - np.outer(at_zero, at_zero))


def dense_sweeps(x: NDArray, z: NDArray, sweeps: int) -> NDArray:
    """Intercepts and slopes by the exact GP, with z hidden in two periods of three.

    As in the paper, the path is drawn with its function integrated out. It is lean: the other function's
    covariance is diagonalised once, and a sweep builds one covariance and factorises two.
    """
    random, size = np.random.default_rng(0), len(x) - 1
    (spectrum, axes), kernel = np.linalg.eigh(_covariance(x[:-1])), _covariance(z[:-1])
    lines, cov, first, kept = np.zeros((2, 2)), np.eye(2), np.zeros(size), []
    for _ in range(sweeps):
        rest = x[1:] - lines[0] @ [np.ones(size), x[:-1]]
        noise = np.linalg.det(cov) / cov[0, 0]
        target = z[1:] - lines[1] @ [np.ones(size), z[:-1]] - cov[0, 1] / cov[0, 0] * (rest - first)
        kept_share = np.maximum(spectrum, 0) / (np.maximum(spectrum, 0) + noise)
        second = axes @ (
            kept_share * (target @ axes) + np.sqrt(kept_share * noise) * random.normal(size=size)
        )

        (level, slope), noise, proposed = lines[1], np.linalg.det(cov) / cov[1, 1], z.copy()
        starts = 3 * random.choice(size // 3 - 1, 2, replace=False) + 3
        drift = level + second[starts - 1 + np.arange(3)[:, None]]
        shift = [drift[0] + slope * (z[starts - 1] - drift[1]), drift[1] + slope * (z[starts + 2] - drift[2])]
        bridge = np.linalg.inv([[1 + slope**2, -slope], [-slope, 1 + slope**2]])
        proposed[[starts, starts + 1]] = bridge @ shift + np.linalg.cholesky(
            cov[1, 1] * bridge
        ) @ random.normal(size=(2, 2))
        both = []
        for path, own in ((z, kernel), (proposed, _covariance(proposed[:-1]))):
            target = rest - cov[0, 1] / cov[1, 1] * (path[1:] - level - slope * path[:-1] - second)
            system = own.copy()
            system.flat[:: size + 1] += noise
            root = linalg.cho_factor(system.T, lower=True, overwrite_a=True, check_finite=False)
            loglik = (
                -target @ linalg.cho_solve(root, target, check_finite=False) / 2
                - np.log(root[0].diagonal()).sum()
            )
            both.append((loglik, path, own, root, target))
        _, z, kernel, root, target = both[int(np.log(random.random()) < both[1][0] - both[0][0])]
        factor, order, rank, _ = linalg.lapack.dpstrf(kernel.T, tol=1e-8, lower=1)
        first[order - 1] = np.tril(factor[:, :rank]) @ random.normal(size=rank)
        miss = target - first - np.sqrt(noise) * random.normal(size=size)
        first += kernel @ linalg.cho_solve(root, miss, check_finite=False)

        design, left = (
            np.array([[np.ones(size), each[:-1]] for each in (x, z)]),
            np.array([x[1:] - first, z[1:] - second]),
        )
        precision = np.linalg.inv(cov)
        spread = np.linalg.inv(
            np.einsum("ef,eit,fjt->eifj", precision, design, design).reshape(4, 4) + np.eye(4) / 100
        )
        mean = spread @ np.einsum("eit,et->ei", design, precision @ left).ravel()
        lines = random.multivariate_normal(mean, spread).reshape(2, 2)
        errors = left - np.einsum("ei,eit->et", lines, design)
        cov = stats.invwishart.rvs(4 + size, 2 * np.eye(2) + errors @ errors.T, random_state=random)
        kept.append(lines.T.ravel())
    return np.array(kept)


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
    basis = Basis(*(part[inputs] for part in prior.basis))
    length = numpyro.sample("length", dist.LogUniform(*prior.lengths[inputs].T))
    deviations = basis_deviations(
        basis, length, numpyro.sample("amplitude", dist.HalfNormal(prior.amplitude)), terms
    )
    white, tie = (
        numpyro.sample("white", dist.Normal(np.zeros((terms, 2)))),
        deviations * prior.at_anchor[inputs].T,
    )
    weights = deviations * (white - tie * jnp.sum(tie * white, axis=0) / jnp.sum(tie**2, axis=0))
    errors -= basis_series(Basis(*(part[:, None] for part in basis)), weights[..., None], path[inputs, :-1])
    root = numpyro.sample("root", dist.WishartCholesky(4.0, np.diag(1 / prior.noise)))
    numpyro.deterministic("cov", jnp.linalg.inv(root @ root.T))
    numpyro.factor(
        "errors", errors.shape[1] * jnp.log(root.diagonal()).sum() - jnp.sum((root.T @ errors) ** 2) / 2
    )


def nuts(problem: NowcastProblem, chains: int, draws: int, dense: bool) -> Callable[[], dict]:
    """A function that draws from warmed chains."""
    blocks = [("intercept", "slope", "length", "amplitude", "white", "root")] if dense else False
    start = init_to_value(values={"hidden": problem.start[1, problem.hidden[1]], "root": jnp.eye(2)})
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
