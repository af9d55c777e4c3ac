"""What every kernel promises: it batches, keeps its dtype, and lowers for a GPU with no callback."""

import importlib
import inspect
import pkgutil
from functools import partial

import jax
import numpy as np
import pytest

from jaxcredit import kernels
from jaxcredit.kernels import (
    barco,
    beta_mixture,
    counts,
    kalman,
    kendall,
    lanes,
    logit_normal,
    loss,
    markov,
    qp,
    regression,
    risk,
    scenarios,
    severity,
    steps,
    survival,
    threefry,
    truncated_mvn,
    truncated_normal,
    weights,
)

pytestmark = pytest.mark.usefixtures("x64")


def calls():
    def full(*shape, value=0.3):
        return np.full(shape, value, np.float32)

    key, numbers, ramp = (
        np.array([1, 2], np.uint32),
        np.arange(4, dtype=np.uint32),
        np.arange(1, 51, dtype="f") / 99,
    )
    dynamics = kalman.Dynamics(full(2), *[np.eye(2, dtype="f") / 2] * 3)
    evidence = kalman.Evidence(full(5), full(5, 2), full(5, 2, 2))
    model, data = (
        counts.CountModel(dynamics, full(3), full(3, 2), evidence),
        counts.Counts(full(5, 3, value=1), full(5, 3, value=9)),
    )
    sample = beta_mixture.BetaSample(np.log(ramp), np.log1p(-ramp), full(50, value=1))
    mixture = beta_mixture.BetaMixture(full(2, value=0.5), np.float32([2, 5]), np.float32([9, 9]))
    cells, cycle = scenarios.Cells(full(3), full(3, 2)), scenarios.Cycle(full(2), full(4, 2), full(4))
    guide = steps.Steps(full(2, 2, 2), full(2, 2), full(2, 2, 2))
    link = severity.CycleLink(np.linspace(-6, 0, 29, dtype="f"), full(), full())
    book = loss.Obligors(lanes.cut_lanes(np.array([20, 30]), full(2)), ramp, ramp)
    table = loss.LgdTable(full(), full(), full(loss.LGD_SLICES), full(loss.LGD_SLICES))
    simulated = (key, loss.Scenarios(numbers, full(4, 2), full(4)), book, table)
    months = survival.MonthlyCounts(full(5, value=9), full(5), full(5))
    square = full(3, 3)
    walls, pattern = truncated_mvn.Walls(full(4, 3), full(4)), markov.Pattern(square, full(2, 3, 3))
    law = truncated_mvn.Whitened(full(3), square, square, full(3), full(3, 4), full(4), full(3, 2, 4))
    sums = regression.Regression(full(3), square, full(3), full(), full())
    posterior = regression.RegressionPosterior(law, full(), full(), full(), full(3))
    return [
        (markov.absorption_times, square, np.array([False, False, True])),
        (markov.pattern_walls, pattern),
        (markov.share_covariance, full(3), square),
        (partial(markov.share_path, multinomial=True), full(3), square, full(4, 3, 3)),
        (partial(markov.share_regression, multinomial=True), full(5, 3), full(5, 3), pattern, full(2)),
        (qp.solve_qp, qp.QuadraticProgram(square, full(3), full(4, 3), full(4), full(4), full(4))),
        (regression.constrained_least_squares, sums, walls),
        (regression.posterior_centre, sums, walls, full(3)),
        (regression.regression_posterior, sums, walls, full(3)),
        (regression.regression_step, key, posterior, full(3)),
        (partial(regression.sample_regression, draws=5), key, sums, walls),
        (regression.summarise_regression, full(5, 3), full(5)),
        (scenarios.migrating_pd, cells, full(3, 4, 2), square),
        (scenarios.migrating_term_structure, cells, full(3, 4, 2), square),
        (truncated_mvn.central_point, square, full(3), walls, full(3)),
        (truncated_mvn.gibbs_sweep, key, law, full(3)),
        (truncated_mvn.interior_point, walls, full(3), full(3)),
        (partial(truncated_mvn.sample_truncated_mvn, draws=5), key, full(3), square, walls),
        (truncated_mvn.whiten, square, full(3), walls, full(3)),
        (truncated_normal.truncated_normal, key, ramp, ramp),
        (truncated_normal.truncated_normal_quantile, ramp, ramp, ramp),
        (kendall.censored_kendall, key, *full(3, 4, 5)),
        (kendall.kendall_test, full(4, 5)),
        (survival.conditional_rates, months, full()),
        (survival.hold_competing, months),
        (survival.kaplan_meier, months),
        (survival.log_log_interval, ramp, ramp),
        (survival.peterson_bounds, months),
        (survival.plain_interval, ramp, ramp),
        (survival.rate_intervals, months, survival.Curve(full(6), full(6, 6))),
        (survival.slud_rubinstein, months, full(5)),
        (barco.barco_lgd, *full(5)),
        (beta_mixture.beta_sample, ramp),
        (beta_mixture.em_step, mixture, sample),
        (beta_mixture.fit_beta, full(value=-1), full(value=-1)),
        (beta_mixture.m_step, sample, ramp),
        (counts.binomial_loglik, data, full(5, 3)),
        (counts.find_mode, model, data),
        (counts.importance_loglik, model, data, full(4, 2, 5, 2)),
        (counts.laplace_loglik, model, data),
        (kalman.collapse, full(5, 3), full(3, 2), full(3)),
        (kalman.kalman_filter, dynamics, evidence),
        (kalman.kalman_smoother, dynamics, evidence),
        (kalman.simulation_smoother, dynamics, evidence, full(4, 2, 5, 2)),
        (kalman.unit_autoregressions, full(2)),
        (logit_normal.asset_correlation, full(3), full(3)),
        (logit_normal.mean_probability, full(3), full(3)),
        (partial(loss.group_losses, groups=2), *simulated, np.zeros(50, np.int32)),
        (loss.scenario_losses, *simulated),
        (partial(risk.tail_risk, level=0.9), ramp, ramp),
        (partial(risk.tail_weights, level=0.9), ramp, ramp[44]),
        (partial(scenarios.draw_shocks, horizon=2, factors=2), key, numbers, full(4)),
        (scenarios.factor_paths, cycle._replace(guide=guide), numbers, full(3, 4, 2)),
        (scenarios.of_draws, scenarios.Cells(full(4, 3), full(4, 3, 2)), numbers),
        (scenarios.term_structure, cells, full(3, 4, 2)),
        (steps.conditional_steps, dynamics, evidence),
        (steps.take_step, guide, full(2), full(2)),
        (severity.link_loglik, full(2), full(4), full(4, 3), full(4, 3)),
        (counts.expand, model, data, full(5, 3)),
        (counts.laplace_filter, model, data),
        (beta_mixture.log_densities, mixture, sample),
        (scenarios.horizon_pd, cells, full(3, 4, 2)),
        (scenarios.next_pd, cells, cycle),
        (scenarios.weighted_pd, cells, full(4, 3, 2), full(4)),
        (severity.calibrate_link, ramp, full(), full()),
        (severity.recession_probability, link, ramp),
        (severity.severity, link.knots, ramp),
        (threefry.threefry, key, numbers, numbers),
        (weights.effective_size, ramp),
        (weights.tail_index, ramp),
    ]


def name(call):
    return getattr(call[0], "func", call[0]).__name__


def test_every_public_kernel_is_listed():
    modules = [
        importlib.import_module(f"jaxcredit.kernels.{found.name}")
        for found in pkgutil.iter_modules(kernels.__path__)
    ]
    public = {key: getattr(module, key) for module in modules for key in getattr(module, "__all__", ())}
    functions = {key for key, value in public.items() if callable(value) and not inspect.isclass(value)}
    assert functions - set(map(name, calls())) == {"cut_lanes"}


@pytest.mark.parametrize("call", calls(), ids=name)
def test_kernel_batches_in_float32_and_lowers_for_cuda(call):
    function, *arguments = call
    batch = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), arguments)
    flat, structure = jax.tree.flatten(batch)

    @jax.jit
    def batched(*leaves):
        return jax.tree.leaves(jax.vmap(function)(*jax.tree.unflatten(structure, leaves)))

    exported = jax.export.export(batched, platforms=["cuda"])(*flat)
    assert "callback" not in exported.mlir_module()
    assert all(result.dtype != np.float64 and result.shape[0] == 2 for result in exported.out_avals)
