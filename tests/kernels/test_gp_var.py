from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import jaxcredit as jc
from jaxcredit.kernels import _noise, gp_basis, gp_var
from jaxcredit.kernels._gp_var_sweep import State, move_path, sweep
from jaxcredit.kernels._student_errors import Tails, draw_live
from jaxcredit.kernels.gaussian_process import gp_fit, gp_predict, squared_exponential
from jaxcredit.kernels.gp_var_steps import VarDraw
from jaxcredit.kernels.smp import Knots, smp_step
from jaxcredit.kernels.stretches import HiddenSeries, SeriesLaw
from jaxcredit.models.nowcast import sampler
from jaxcredit.models.nowcast.problem import prepare_nowcast
from tests.oracles import assert_joint_law_is_kept

pytestmark = pytest.mark.usefixtures("x64")

WEIGHTS = {"point": [1], "average": [1 / 3] * 3, "sum": [1, 1, 1], "growth": np.array([1, 2, 3, 2, 1]) / 3}


def waves(basis, points, terms):
    angle = np.pi / 2 * (1 + np.clip((points - basis.centre) / basis.half_width, -1, 1))
    return np.sin(angle[..., None] * np.arange(1, terms + 1))


def test_the_basis_gives_the_exact_process_and_its_posterior():
    basis, points, random = (
        gp_basis.Basis(np.array(1.0), np.array(8.0)),
        np.linspace(-2, 4, 40),
        np.random.default_rng(0),
    )
    design = np.array(gp_basis.basis_functions(basis, points, 16)).T
    assert_allclose(design, waves(basis, points, 16), atol=1e-13)
    weights, far = random.normal(size=16), np.linspace(-9, 11, 50)
    assert_allclose(gp_basis.basis_series(basis, weights, far), waves(basis, far, 16) @ weights, atol=1e-12)
    design *= np.array(gp_basis.basis_deviations(basis, 2.0, 1.5, 16))
    assert_allclose(design @ design.T, 2.25 * np.exp(-((points - points[:, None]) ** 2) / 8), atol=1e-5)
    covariance, values = (
        partial(squared_exponential, length=2.0, amplitude=1.5),
        np.sin(points) + random.normal(size=40),
    )
    exact = gp_predict(covariance, gp_fit(covariance, points, values, 1.0), points)
    smoother = design @ np.linalg.solve(np.eye(16) + design.T @ design, design.T)
    assert_allclose(smoother @ values, exact.mean, atol=1e-5)
    assert_allclose(smoother, exact.cov, atol=1e-5)


def test_the_quick_random_numbers_have_their_laws():
    first, second = _noise.fork(jax.random.key(0), 2)
    (normal,), (gamma,) = (
        _noise.uniforms(first, jnp.float32, (50_000,)),
        _noise.uniforms(second, jnp.float64, (2, 10, 50_000)),
    )
    assert stats.kstest(_noise.as_normal(normal), "norm").pvalue > 0.001
    for shape in (1.0, 400.0):
        assert stats.kstest(_noise.as_gamma(shape, gamma), "gamma", (shape,)).pvalue > 0.001


@pytest.mark.parametrize("degrees", [2.1, 100.0])
def test_the_errors_scales_are_gamma_numbers(degrees):
    squares, has_equation = np.linspace(0, 50, 20_000), np.arange(20_000) > 0
    live = np.array(
        jax.jit(draw_live, static_argnums=3)(jax.random.key(0), degrees, squares, 1, has_equation)
    )
    assert live[0] == 0
    assert stats.kstest((live**2 * (degrees + squares))[1:], "chi2", (degrees + 1,)).pvalue > 0.001


def linear_var(series, random):
    slopes = 0.12 * random.normal(size=(series, 2, series))
    slopes[:, 0] += np.diag(np.linspace(0.8, 0.2, series))
    basis = gp_basis.Basis(np.zeros(series), np.ones(series))
    return gp_var.GpVar(
        random.normal(size=series) / 5,
        slopes,
        np.zeros((series, 0, 2, series)),
        0.3 + 0.7 * np.eye(series),
        basis,
    )


def test_linear_forecasts_and_responses_follow_the_companion_matrix():
    random = np.random.default_rng(1)
    model, recent, noise = linear_var(3, random), random.normal(size=(3, 2, 4)), random.normal(size=(5, 3, 4))
    companion = np.vstack([np.hstack(model.slopes.transpose(1, 2, 0)), np.eye(3, 6)])
    state, root = np.vstack([recent[:, 1], recent[:, 0]]), np.linalg.cholesky(model.cov)
    found, responses = (
        gp_var.var_forecast(model, recent, noise),
        gp_var.impulse_responses(model, recent, noise, np.eye(3)),
    )
    for step in range(5):
        state = companion @ state + np.eye(6, 3) @ (model.intercept[:, None] + root @ noise[step])
        assert_allclose(found[step], state[:3], atol=1e-12)
        assert_allclose(
            responses[:, step].T, np.linalg.matrix_power(companion, step)[:3, :3] @ root, atol=1e-12
        )


@pytest.mark.study
def test_with_linear_terms_the_path_is_the_kalman_smoothers_for_each_aggregation():
    """One series with a long gap and a ragged edge, and one of each aggregate, with a gap of its own."""
    random, size, chains = np.random.default_rng(2), 60, 1500
    table = pd.DataFrame(
        random.normal(size=(size, 5)), pd.RangeIndex(1, size + 1, name="period"), ["x", *WEIGHTS]
    )
    table.loc[(table.index % 3 > 0) | table.index.isin([3, 30]), list(WEIGHTS)] = np.nan
    table.loc[[*range(10, 24), 59, 60], "x"] = np.nan
    options = jc.NowcastModel(lags=2, nonlinear="none", aggregate={kind: kind for kind in WEIGHTS})
    problem, model = prepare_nowcast(options, [table.reset_index()], None, ()), linear_var(5, random)
    target = sampler.target_of(problem)
    assert problem.data.timeline.size == size

    # The state is the last five values of every series, and starts with the two that have no equation.
    design = np.zeros((5, 25))
    for at, weights in enumerate([[1], *WEIGHTS.values()]):
        design[at, at : 5 * len(weights) : 5] = weights
    observed = (table.to_numpy() - problem.centre * design.sum(axis=1)) / problem.scale
    smoother = KalmanSmoother(5, 25, 5, design=design, selection=np.eye(25, 5), state_cov=model.cov)
    transition = np.eye(25, k=-5)
    transition[:5, :10] = np.hstack(model.slopes.transpose(1, 2, 0))
    smoother["transition"], smoother["state_intercept"] = transition, np.pad(model.intercept, (0, 20))
    mean, variances = np.zeros(25), np.repeat([9.0, 9, 0, 0, 0], 5)
    mean[5], variances[5] = observed[0, 0], 0
    smoother.bind(np.ascontiguousarray(observed[1:]))
    smoother.initialize_known(mean, np.diag(variances))
    exact = smoother.smooth()

    start = np.pad(problem.start, ((0, 0), (0, len(target.live) - size)))
    errors = (
        start
        - model.intercept[:, None]
        - sum(model.slopes[:, lag].T @ np.roll(start, lag + 1, 1) for lag in (0, 1))
    )

    def chain(key):
        def step(path, key):
            return move_path(key, model, target, *path)[:2], None

        return jax.lax.scan(step, (start, errors), jax.random.split(key, 40))[0][0]

    paths = np.array(jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), chains)))[..., :size]
    sd = np.sqrt(np.maximum(exact.smoothed_state_cov.diagonal().T[:5], 0))
    assert np.all(
        np.abs(paths.mean(axis=0)[:, 1:] - exact.smoothed_state[:5]) < 4.2 * sd / np.sqrt(chains) + 1e-7
    )
    assert_allclose(paths.std(axis=0)[:, 1:], sd, rtol=4.2 / np.sqrt(2 * chains), atol=1e-6)
    for at, weights in enumerate(WEIGHTS.values(), 1):
        for end in np.flatnonzero(~np.isnan(observed[:, at])):
            assert_allclose(
                paths[:, at, end + 1 - len(weights) : end + 1] @ weights, observed[end, at], atol=1e-10
            )


def from_the_prior(target, size, random):
    """Weights are conditioned on the anchor by kriging, which the kernel does not use."""
    prior, live, shape = target.prior, target.live, target.shape
    terms, (lag, source, equation) = prior.at_anchor.shape[1], prior.functions.T
    amplitude = prior.amplitude * np.abs(random.standard_t(shape.amplitude_degrees, (size, len(lag))))
    length = np.exp(random.uniform(*np.log(prior.lengths[source]).T, amplitude.shape))
    half = prior.basis.half_width[source, None]
    frequencies = np.pi * np.arange(1, terms + 1) / 2 / half
    variances = (
        (amplitude**2 * length)[..., None]
        * np.sqrt(2 * np.pi)
        / half
        * np.exp(-((frequencies * length[..., None]) ** 2) / 2)
    )
    weights, anchor = np.sqrt(variances) * random.normal(size=variances.shape), prior.at_anchor[source]
    weights -= (
        variances * anchor * (np.sum(anchor * weights, -1) / np.sum(variances * anchor**2, -1))[..., None]
    )
    coefficients = shape.mean + prior.deviation * random.normal(size=(size, *prior.deviation.shape))
    slopes = coefficients[:, 1::terms].reshape(size, 2, 2, 2)
    cov = stats.invwishart.rvs(3 + float(shape.noise_weight), np.diag(prior.noise), size, random)
    tails, roots = None, np.ones((size, len(live)))
    if target.degrees is not None:
        degrees = np.exp(random.uniform(*np.log(target.degrees), (size, 1)))
        roots = np.sqrt(random.chisquare(degrees, roots.shape) / degrees)
        tails = Tails(degrees[:, 0], roots * live)
    path = np.zeros((size, 2, len(live)))
    path[..., :2] = 3 * random.normal(size=(size, 2, 2))
    for now in np.flatnonzero(live):
        path[..., now] = coefficients[:, 0] + np.matvec(
            np.linalg.cholesky(cov), random.normal(size=(size, 2)) / roots[:, now, None]
        )
        path[..., now] += np.einsum("slie,sil->se", slopes, path[..., [now - 1, now - 2]])
        for at, (back, one, other) in enumerate(prior.functions):
            basis = gp_basis.Basis(*(part[one] for part in prior.basis))
            path[:, other, now] += np.sum(
                waves(basis, path[:, one, now - 1 - back], terms) * weights[:, at], -1
            )
    rows = 1 + (2 * lag + source)[:, None] * terms + np.arange(1, terms)
    coefficients[:, rows, equation[:, None]] = weights[..., 1:]
    return State(VarDraw(coefficients, np.log(amplitude), length, cov), path, tails)


@pytest.mark.parametrize(("proposal", "form"), [("bridge", "paper"), ("bridge", "robust"), ("smp", "robust")])
@pytest.mark.study
def test_a_whole_sweep_keeps_the_joint_law(proposal, form):
    """With smp, the coefficients are also drawn an equation at a time, as a large model's are."""
    random, table = np.random.default_rng(3), jc.simulate_mixed(20, every=2)[1:]
    options = jc.NowcastModel(
        lags=2,
        nonlinear=["x~z", "z~x@1", "z~z@2"],
        aggregate={"z": "growth"},
        proposal=proposal,
        form=form,
        prior={"own_mean": 0.3, "noise_weight": 3, "z~x": (-0.2, 0.1)} if form == "robust" else {},
    )
    problem = prepare_nowcast(options, [table], None, ())
    target, cells, periods = sampler.target_of(problem), problem.prior.blocks[0], 12
    assert (target.lines is not None) == ((proposal, form) == ("bridge", "robust"))
    absent = np.setdiff1d(np.arange(problem.prior.deviation.size), cells)[0]
    blocks = np.array(
        [
            np.pad(own, (0, 64 - len(own)), constant_values=absent)
            for own in (cells[cells % 2 == 0], cells[cells % 2 == 1])
        ]
    )
    prior = target.prior._replace(deviation=target.prior.deviation.clip(max=0.3), amplitude=np.full(4, 2.0))
    live = target.live[:24] * (np.arange(24) < (periods if proposal == "smp" else 21))
    moves = target.moves
    if proposal == "smp":
        band = moves[0].freedom[:, :24] * (np.arange(24) < periods)[:, None]
        band[:, periods - 1, 2:] = 0
        prior, moves = prior._replace(blocks=blocks), (moves[0]._replace(freedom=band),)
    target = target._replace(prior=prior, live=live, precision=target.precision[:24], moves=moves)
    if target.lines is not None:
        target = target._replace(lines=target.lines._replace(deviation=target.lines.deviation.clip(max=0.3)))
    if form == "robust":
        target = target._replace(degrees=np.array([3.0, 30]))
    truth = from_the_prior(target, 3000, random)

    def features(state, _):
        (coefficients, log_amplitude, length, cov), path, tails = state
        slow = coefficients[:, cells[cells < 2 * 25] // 2, cells[cells < 2 * 25] % 2]
        surprise = (
            np.tanh(path[:, 0, 5] - path[:, 0, 4]) * np.tanh(path[:, 1, 4]) * np.tanh(coefficients[:, 0, 0])
        )
        first = np.tanh(path[:, 1, :periods]) * np.tanh(np.roll(path[:, 1, :periods], 1, 1))
        return [
            np.tanh(10 * slow),
            np.tanh(log_amplitude),
            length,
            np.tanh(cov),
            np.tanh(path[:, 1, :periods]),
            first,
            surprise,
            *(
                [
                    np.log(tails.degrees),
                    tails.live[:, 2:periods],
                    np.log(tails.degrees) * np.log(cov[:, 0, 0]),
                ]
                if tails
                else []
            ),
        ]

    assert_joint_law_is_kept(
        lambda key, state, _: sweep(target, key, state, 0)[0],
        truth,
        None,
        features,
        4,
        False,
    )


def test_the_smp_proposal_on_a_nonlinear_state_space_model():
    """state[t] = 2 sin(state[t−1]) + noise, seen with noise. The first state is standard normal."""
    random, size, periods = np.random.default_rng(4), 4000, 6
    states = random.normal(size=(size, periods))
    for now in range(1, periods):
        states[:, now] += 2 * np.sin(states[:, now - 1])
    law, knots = SeriesLaw(np.eye(2), np.ones(periods), np.zeros(periods)), Knots(np.linspace(-4, 4, 7), 0.8)

    def effects(values):
        return jnp.array([[values, values], [-2 * jnp.sin(values), 0 * values]])

    def step(key, state, seen):
        errors = jnp.stack([state - jnp.pad(2 * jnp.sin(state[:-1]), (1, 0)), state - seen])
        return smp_step(key, HiddenSeries(state, errors), effects, law, knots, np.ones((periods, 1)))[
            0
        ].values

    def features(state, seen):
        return [state, state - seen, state[:, 1:] - 2 * np.sin(state[:, :-1])]

    assert_joint_law_is_kept(step, states, states + random.normal(size=states.shape), features, steps=8)
