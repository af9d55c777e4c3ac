"""The sampler under the prior for ordered classes: against NUTS on the same posterior, and in a whole fit."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS

import jaxcredit as jc
from benchmarks.measure import duration, race, report, report_draws
from benchmarks.migration_ratings import PERIODS, RATING_LIKE
from jaxcredit.inference.chains import ChainSettings, run_chains
from jaxcredit.inference.devices import device_mesh
from jaxcredit.kernels._lognormal_centre import LognormalModel
from jaxcredit.kernels._lognormal_regression import LOG_FACTOR_SD
from jaxcredit.models.migration import lognormal
from jaxcredit.models.migration.problem import prepare_migration

SETTINGS = ChainSettings()


def coefficients(model: LognormalModel, free: jax.Array) -> jax.Array:
    """From NUTS's coordinates: standardised logs, the effects, the log spread, and the log factor."""
    prior, size = model.prior, len(model.prior.offset)
    deviations = jnp.exp(free[-2]) * prior.scale * free[:size]
    return jnp.exp(prior.offset + prior.design @ free[size:-2] + deviations)


def potential(model: LognormalModel, free: jax.Array) -> jax.Array:
    """On the same sufficient statistics as ours, with the noise variance integrated out."""
    regression, (cross, gram), walls, prior = model
    x = coefficients(model, free)
    move, fitted = x - regression.origin, jnp.exp(free[-1]) * jnp.append(1, x)
    squares = regression.squares - move @ (2 * regression.cross - regression.gram @ move)
    misfit = regression.count * jnp.log(squares) + fitted @ (gram @ fitted - 2 * cross)
    spread, factor = (free[-2] - prior.spread_mean) / prior.spread_sd, free[-1] / LOG_FACTOR_SD
    total = (misfit + free[:-2] @ free[:-2] + spread**2 + factor**2) / 2
    return jnp.where(jnp.all(walls.rows @ x < walls.bound), total, jnp.inf)


def against_nuts(classes: int, settings: ChainSettings) -> None:
    shares = jc.simulate_shares(PERIODS, matrix=RATING_LIKE[classes], loans=20_000)
    problem = prepare_migration(jc.MigrationModel(absorbing="D"), shares, None, ())
    sampler = lognormal.lognormal_sampler(problem, problem.data, np.random.default_rng(0))
    model, centre = lognormal.centred_model(
        problem.data, *lognormal.pattern_and_prior(problem, problem.data), True
    )
    deviations = (np.log(centre.coefficients) - model.prior.offset) / centre.spread
    start = np.concatenate([deviations, np.zeros(model.prior.design.shape[1]), [np.log(centre.spread), 0]])

    def ours() -> NDArray:
        mesh, key = device_mesh(1), jax.random.key(0)
        records = run_chains(sampler.step, sampler.starts, key, settings, mesh, lambda _: None, light=True)
        return sampler.law.origin + records["position"] @ sampler.law.basis

    def nuts(dense: bool) -> Callable[[], NDArray]:
        @jax.jit
        def chain(key: jax.Array) -> jax.Array:
            kernel = NUTS(potential_fn=lambda free: potential(model, free), dense_mass=dense)
            mcmc = MCMC(kernel, num_warmup=settings.warmup, num_samples=settings.draws, progress_bar=False)
            mcmc.run(key, init_params=jnp.asarray(start))
            return jax.vmap(lambda free: coefficients(model, free))(mcmc.get_samples())

        return lambda: np.stack([chain(key) for key in jax.random.split(jax.random.key(0), settings.chains)])

    timings = race({"ours": ours, "diagonal": nuts(False), "dense": nuts(True)}, rounds=1)
    logs = {name: np.log(timing.answer) for name, timing in timings.items()}
    sizes = {name: effective_sample_size(each) for name, each in logs.items()}
    speed = {name: sizes[name].min() / timing.seconds for name, timing in timings.items()}
    peer = max(("diagonal", "dense"), key=speed.__getitem__)
    error = logs["ours"].std(axis=(0, 1)) * np.sqrt(1 / sizes["ours"] + 1 / sizes[peer])
    assert np.all(np.abs(logs["ours"].mean(axis=(0, 1)) - logs[peer].mean(axis=(0, 1))) < 4.5 * error)
    workload = f"Migration, ordered prior, {classes} classes, effective draws, against NUTS"
    note = f"one device each; its {peer} mass matrix is the faster"
    report_draws(workload, speed["ours"], speed[peer], timings["ours"].compiling, 1, note)


def whole_fit() -> None:
    shares = jc.simulate_shares(PERIODS, matrix=RATING_LIKE[8], loans=20_000)
    models = {prior: jc.MigrationModel(prior=prior) for prior in ("ordered", "uniform")}
    timings = race(
        {prior: lambda model=model: model.fit(shares) for prior, model in models.items()}, rounds=5
    )
    ordered, uniform = timings.values()
    ratio = ordered.seconds / uniform.seconds
    detail = f"{duration(ordered.seconds)} against {duration(uniform.seconds)}"
    detail += f"; compiling {ordered.compiling:.1f} s against {uniform.compiling:.1f} s"
    report(
        "Migration, a default fit of 8 classes, against the uniform prior's time",
        f"{ratio:.2f}×",
        "at most 2×",
        ratio <= 2,
        detail,
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    whole_fit()
    for size in RATING_LIKE:
        against_nuts(size, SETTINGS)
