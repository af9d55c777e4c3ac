"""What every kernel promises: it batches, keeps its dtype, and lowers for a GPU with no callback."""

import importlib
import inspect
import pkgutil
from functools import partial, wraps

import jax
import numpy as np
import pytest

from jaxcredit import kernels
from jaxcredit.kernels import (
    barco,
    basel,
    beta_cycle,
    beta_mixture,
    bridge,
    clustering,
    counts,
    gaussian_mixture,
    gaussian_process,
    gp_basis,
    gp_var,
    gp_var_steps,
    hamilton,
    kalman,
    kendall,
    lanes,
    lasso,
    logit_normal,
    loss,
    markov,
    metropolis,
    online,
    portfolio,
    qp,
    recovery,
    recovery_steps,
    regression,
    risk,
    scenarios,
    severity,
    sharpe,
    smp,
    steps,
    stretches,
    survival,
    switching,
    thinning,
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
    chain, path, gp = (full(3), square, full(5, 3)), np.zeros(5, np.int32), gaussian_process
    regimes, cases = switching.Switching(square, full(3, 2), full(3)), (full(5, 2), full(5))
    normals = (gaussian_mixture.GaussianMixture(*square), ramp, gaussian_mixture.MixturePrior(*full(5)))
    shrinkage, process = lasso.LassoPrior(*full(4)), gp.GpFit(full(), full(3), square, full(3))
    recoveries = recovery.Recovery(full(2, 3), full(1), full(3), full(3))
    loans = recovery.Loans(full(2, 3, 16), full(2, 16), np.zeros((2, 16), np.int32), full(2, 16))
    given = (recoveries, loans, path, full(2, 2))
    dated = beta_cycle.DatedSample(sample, np.zeros(50, np.int32), full(5, 2))
    lgd_cycle = beta_cycle.BetaCycle(full(2, 2), full(2, 2), beta_mixture.BetaMixture(*full(3, 2, 2)))
    mixtures = loss.LgdMixtures(np.ones((2, 50, 2), np.uint16), full(3, loss.LGD_SLICES))
    walk = {"log_density": jax.numpy.sum, "draws": 3}

    def random_walk_metropolis(key, start, scale):
        return metropolis.random_walk_metropolis(key, start, scale=scale, **walk)

    basis, places = gp_basis.Basis(full(2), full(2)), np.zeros((1, 3), np.int32)
    var = gp_var.GpVar(full(2), full(2, 1, 2), full(2, 3, 1, 2), full(2, 2), basis)
    var_draw = gp_var_steps.VarDraw(full(7, 2), full(1), full(1), full(2, 2))
    var_prior = gp_var_steps.VarPrior(
        full(7, 2), places, places, full(1), full(2, 2), full(2), basis, full(2, 3)
    )
    hidden = (
        key,
        stretches.HiddenSeries(full(5), full(2, 5)),
        var,
        stretches.SeriesLaw(full(2, 2), full(5), full(5)),
    )

    def on_first_series(step):
        return wraps(step)(
            lambda key, series, var, *rest: step(key, series, partial(gp_var.var_effects, var, 0), *rest)
        )

    live, history = np.ones(3, bool), full(9, 3)
    moments, mandate = portfolio.Moments(full(3), square, live), portfolio.Mandate(full(), full(), full(3))

    graded = thinning.GradedLanes(*book.lanes, *book.lanes, full(*book.lanes.cell.shape, 2))
    priced = book._replace(lanes=graded, grades=thinning.Grades(ramp, ramp))

    return [
        (basel.basel_correlation, full(3), places[0]),
        (basel.irb_capital, full(3), places[0]),
        (basel.maturity_adjustment, full(3), full(3)),
        (basel.threshold_pd, full(3), full(3), full()),
        (logit_normal.intercept_for, full(3), full(3)),
        (loss.scenario_losses, key, loss.Scenarios(numbers, full(4, 2, 7), full(4)), priced, mixtures),
        (scenarios.shifted_pd, cells, full(2, 4, 2), full(1, 5), full(1, 3), square),
        (clustering.canonical_clusters, square),
        (clustering.draw_targets, places[0], history),
        (online.corn, history, live),
        (online.log_optimal, history, live, np.ones(9, bool)),
        (online.pamr, history, live),
        (portfolio.ledoit_wolf, history, live),
        (portfolio.limited_portfolio, moments, full(), mandate),
        (portfolio.min_variance, moments),
        (portfolio.penalised_portfolios, moments, history, mandate),
        (portfolio.sample_moments, history, live),
        (partial(portfolio.subset_portfolio, size=2, most=2), moments, history),
        (partial(portfolio.tu_zhou, periods=9), moments),
        (partial(sharpe.sharpe_test, draws=10), key, ramp, ramp),
        (partial(gp_basis.basis_deviations, terms=3), basis, full(), full()),
        (partial(gp_basis.basis_functions, terms=3), basis, full(2)),
        (gp_basis.basis_series, basis, full(3), full(2)),
        (gp_var.impulse_responses, var, full(2, 1, 4), full(3, 2, 4), full(2, 2)),
        (gp_var.var_effects, var, np.int32(0), full(4)),
        (gp_var.var_forecast, var, full(2, 1), full(3, 2)),
        (gp_var_steps.as_var, var_draw, var_prior),
        (gp_var_steps.var_parameter_step, key, var_draw, var_prior, full(2, 5), full(5)),
        (on_first_series(smp.smp_step), *hidden, smp.Knots(full(3), full()), full(5, 1)),
        (on_first_series(stretches.stretch_step), *hidden, stretches.Stretches(places[0], full(2, 2, 3))),
        (beta_cycle.cycle_em_step, lgd_cycle, dated),
        (beta_cycle.cycle_log_densities, lgd_cycle, dated),
        (bridge.bridge_sampling, square, ramp),
        (gaussian_mixture.mixture_em_step, *normals),
        (gaussian_mixture.mixture_gibbs_step, key, *normals),
        (partial(gp.gp_derivative, gp.matern), process, ramp),
        (partial(gp.gp_fit, gp.matern), ramp, ramp, full()),
        (partial(gp.gp_predict, gp.matern), process, ramp),
        (gp.matern, ramp, ramp),
        (gp.squared_exponential, ramp, ramp),
        (hamilton.draw_transition, key, square, path, square),
        (hamilton.fit_transition, hamilton.RegimeSmoother(full(), full(5, 3), square)),
        (hamilton.hamilton_ffbs, key, *chain),
        (hamilton.hamilton_filter, *chain),
        (hamilton.hamilton_smoother, *chain),
        (hamilton.stationary_law, square),
        (kalman.kalman_ffbs, key, dynamics, evidence),
        (lasso.draw_shrinkage, key, full(3), full(), shrinkage),
        (lasso.lasso_step, key, lasso.Lasso(full(2), full(), full()), *cases, shrinkage),
        (loss.scenario_losses, *simulated[:3], mixtures),
        (partial(metropolis.metropolis_hastings, propose=lambda _, x: -x, **walk), key, ramp),
        (random_walk_metropolis, key, full(3), square),
        (recovery.component_weights, full(2), ramp),
        (recovery.loan_gradients, recoveries, ramp, ramp),
        (partial(recovery.marginal_log_density, periods=5), recoveries, full(2), full(2), loans),
        (recovery.path_loglik, *given[:3]),
        (partial(recovery.period_logliks, periods=5), recoveries, loans),
        (recovery.recovery_log_prior, recoveries),
        (recovery_steps.conditional_log_density, *given),
        (recovery_steps.mass_matrix, full(5, 2, 10, 10), path, full(2, 2)),
        (partial(recovery_steps.period_information, periods=5), recoveries, loans),
        (
            recovery_steps.recovery_hmc,
            key,
            recoveries,
            (full(5, 2), full(2, 3)),
            *given[1:],
            full(13, 13),
            full(),
            np.int32(3),
        ),
        (scenarios.draw_regimes, key, numbers, full(4)),
        (severity.match_link, link, ramp, full()),
        (switching.fit_switching, regimes, *cases),
        (switching.switching_forecast, regimes, full(3), full(5, 2)),
        (switching.switching_smoother, regimes, *cases),
        (partial(switching.switching_start, regimes=2), *cases),
        (switching.switching_step, key, regimes, *cases, switching.SwitchingPrior(*full(4))),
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
        (loss.scenario_losses, *simulated[:2], book._replace(cell=np.repeat(np.int32([0, 1]), [20, 30]))),
        (partial(risk.tail_risk, level=0.9), ramp, ramp),
        (partial(risk.tail_weights, level=0.9), ramp, ramp[44]),
        (partial(scenarios.draw_shocks, horizon=2, factors=2), key, numbers, full(4)),
        (scenarios.draw_tilted, key, numbers, full(4), scenarios.Tilt(full(2), full(2, 3, 2), full(2, 4))),
        (lambda *given: risk.tail_risk(*given[:2], 0.9, given[2]), ramp, ramp, ramp),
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
    assert functions - set(map(name, calls())) == {"cut_lanes", "plan_lanes"}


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
