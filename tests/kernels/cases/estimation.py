"""Calls of the kernels for filters, LGDs, regression and allocation."""

import numpy as np
from scipy.special import expit, ndtri

from jaxcredit.kernels import (
    barco,
    basel,
    beta_cycle,
    beta_mixture,
    clustering,
    counts,
    hamilton,
    kalman,
    logit_normal,
    markov,
    online,
    portfolio,
    qp,
    regression,
    sharpe,
    steps,
    switching,
    systematic,
    truncated_mvn,
)
from tests.kernels.case import KEY, Case, covariance, normal, stochastic, uniform


def cases():
    return [*credit(), *lgds(), *states(), *regimes(), *shares(), *regressions(), *allocation()]


def credit():
    pd, kind, rates = uniform(3) / 10, np.array([0, 1, 3], np.int32), expit(normal(3000) / 2 - 4)
    knots = ndtri(np.linspace(0.01, 0.99, 29)) - 4
    link = systematic.CycleLink(knots, np.array(-0.4), np.array(0.5))
    return [
        Case(barco.barco_lgd, 0.4, 0.01, 0.15, 0.5, 0.2),
        Case(basel.basel_correlation, pd, kind),
        Case(basel.irb_capital, pd, kind),
        Case(basel.maturity_adjustment, pd, np.array([2.0, 3, 7])),
        Case(basel.threshold_pd, pd, uniform(3), normal(3)),
        Case(basel.vasicek_conditional_pd, pd, uniform(3), normal(3)),
        Case(logit_normal.asset_correlation, normal(3) - 3, uniform(3)),
        Case(logit_normal.intercept_for, pd, uniform(3)),
        Case(logit_normal.mean_probability, normal(3) - 3, uniform(3)),
        Case(systematic.calibrate_link, rates, 0.3, 0.5, step=1e-7),
        Case(systematic.link_loglik, normal(2), normal(4), uniform(4, 3), np.ceil(9 * uniform(4, 3))),
        Case(systematic.match_link, link, rates[:50], 0.6, held="link.threshold"),
        Case(systematic.recession_probability, link, pd, any_shape="rate"),
        Case(systematic.systematic_factor, knots, pd, any_shape="rate"),
    ]


def lgds():
    x, repeats = uniform(50), np.ceil(3 * uniform(50, seed=1))
    sample = beta_mixture.BetaSample(np.log(x), np.log1p(-x), repeats)
    mixture = beta_mixture.BetaMixture(np.array([0.4, 0.6]), np.array([2.0, 7]), np.array([6.0, 3]))
    dated = beta_cycle.DatedSample(sample, np.arange(50, dtype=np.int32) % 5, np.ceil(3 * uniform(5, 2)))
    both = beta_mixture.BetaMixture(stochastic(2, 2), *(np.stack([each, each + 1]) for each in mixture[1:]))
    cycle = beta_cycle.BetaCycle(stochastic(2, 2), uniform(2, 2) / 4, both)
    return [
        Case(beta_cycle.cycle_em_step, cycle, dated),
        Case(beta_cycle.cycle_log_densities, cycle, dated, held="cycle.transition"),
        Case(beta_mixture.beta_sample, x, repeats),
        Case(beta_mixture.em_step, mixture, sample),
        # Inside the bounds, and on one.
        Case(beta_mixture.fit_beta, np.array([-1.0, -3.0]), np.array([-0.6, -0.2])),
        Case(beta_mixture.log_densities, mixture, sample, held="sample.repeats"),
        Case(beta_mixture.m_step, sample, x),
    ]


def states():
    dynamics = kalman.Dynamics(normal(2), covariance(2), normal(2, 2) / 2, covariance(2, seed=1))
    evidence = kalman.Evidence(normal(5), normal(5, 2), np.stack([covariance(2, seed) for seed in range(5)]))
    model = counts.CountModel(dynamics, normal(3) - 2, uniform(3, 2), evidence)
    data = counts.Counts(np.floor(9 * uniform(5, 3)), np.ceil(30 + 40 * uniform(5, 3, seed=1)))
    observed = np.where(uniform(5, 3) < 0.3, np.nan, normal(5, 3))
    step, noise = steps.Steps(normal(2, 2), normal(2), np.tril(uniform(2, 2))), normal(4, 2, 5, 2)
    moving = dynamics._replace(transition=normal(5, 2, 2) / 2, noise_cov=evidence.precision[::-1])
    whole = {"drift": np.float32([0.5, -1]), "diffuse": np.array([True, False]), "parallel": True}
    means = ("dynamics.initial_mean", "evidence.constant", "evidence.shift")
    return [
        Case(counts.binomial_loglik, data, normal(5, 3) - 2),
        Case(counts.expand, model, data, normal(5, 3) - 2, held="model.dynamics"),
        Case(counts.find_mode, model, data, held="model.gaussian.constant"),
        Case(counts.importance_loglik, model, data, noise),
        Case(counts.laplace_filter, model, data),
        Case(counts.laplace_loglik, model, data),
        Case(kalman.collapse, observed, normal(3, 2), uniform(3)),
        Case(kalman.collapse_correlated, observed, normal(3, 2), covariance(3)),
        Case(kalman.forecast, dynamics, evidence, held="evidence.constant", horizon=2),
        Case(kalman.innovations, dynamics, normal(5, 3), normal(3, 2), uniform(3)),
        Case(kalman.kalman_filter, moving, evidence, label="whole", **whole),
        Case(kalman.lag_one_covariances, dynamics, evidence, held=means),
        Case(kalman.kalman_ffbs, KEY, dynamics, evidence, held="evidence.constant"),
        Case(kalman.kalman_filter, dynamics, evidence),
        Case(kalman.kalman_smoother, dynamics, evidence),
        Case(kalman.simulation_smoother, dynamics, evidence, noise, held="evidence.constant"),
        Case(kalman.unit_autoregressions, uniform(2)),
        Case(
            steps.conditional_steps, dynamics, evidence, held=("evidence.constant", "dynamics.initial_mean")
        ),
        Case(steps.take_step, step, normal(2), normal(2, seed=1)),
    ]


def regimes():
    matrix, path = stochastic(3, 3), np.array([0, 0, 2, 1, 1], np.int32)
    chain, logs = (stochastic(3), matrix, normal(5, 3)), ("initial", "transition", "log_density")
    one_way = (np.array([0.5, 0.5, 0]), np.triu(matrix) / np.triu(matrix).sum(1)[:, None], normal(5, 3))
    smoother = hamilton.RegimeSmoother(np.array(-3.0), stochastic(5, 3), 3 * uniform(3, 3))
    design = np.column_stack([np.ones(60), normal(60)])
    data = (design, 4 * (np.arange(60) // 10 % 2) + normal(60, seed=1))
    model = switching.Switching(stochastic(2, 2), np.array([[0.5, 0.1], [3, -0.1]]), np.array([1.0, 2]))
    prior = switching.SwitchingPrior(*uniform(4))
    return [
        Case(hamilton.draw_transition, KEY, matrix, path, uniform(3, 3), refuses=("transition", "prior")),
        Case(hamilton.fit_transition, smoother, held="smoother.loglik"),
        Case(hamilton.hamilton_ffbs, KEY, *chain, held=logs),
        Case(hamilton.hamilton_filter, *chain),
        Case(hamilton.hamilton_filter, *one_way, label="zeros"),
        Case(hamilton.hamilton_smoother, *chain),
        Case(hamilton.stationary_distribution, matrix),
        Case(switching.fit_switching, model, *data, held="start"),
        Case(switching.switching_forecast, model, stochastic(2), design[:3]),
        Case(switching.switching_smoother, model, *data),
        Case(switching.switching_start, *data, regimes=2),
        Case(
            switching.switching_step,
            KEY,
            model,
            *data,
            prior,
            refuses=("model", "design", "response", "prior"),
        ),
    ]


def shares():
    matrix, before = stochastic(3, 3), stochastic(5, 3)
    moves = normal(2, 3, 3) - normal(2, 3, 3).mean(axis=2, keepdims=True)
    pattern, after = markov.Pattern(matrix, moves), 0.9 * before @ matrix + 0.1 * stochastic(5, 3, seed=1)
    return [
        Case(markov.absorption_times, matrix, np.array([False, False, True])),
        Case(markov.conditional_matrix, matrix, np.array(0.2), normal(4), any_shape="factor"),
        Case(markov.pattern_walls, pattern),
        Case(markov.share_covariance, before[0], matrix),
        Case(markov.share_path, before[0], matrix, normal(4, 3, 3) / 20, multinomial=True),
        Case(markov.share_regression, before, after, pattern, uniform(2) / 50, multinomial=True),
    ]


def regressions():
    # The first wall binds.
    walls, inside = truncated_mvn.Walls(np.vstack([np.eye(3), -np.ones(3)]), uniform(4)), np.full(3, 0.01)
    origin = np.array([1.5, -0.3, -0.4])
    sums = regression.Regression(origin, 20 * covariance(3), normal(3) / 9, np.array(9.0), np.array(20.0))
    approach, prior = normal(3, 4), regression.GPrior(normal(3), np.array(0.5))
    sides = np.stack([-approach, approach], axis=1)
    reach = np.where(sides > 0, 1 / sides, np.inf)
    white = truncated_mvn.Whitened(inside, np.eye(3), covariance(3), normal(3), approach, uniform(4), reach)
    posterior = regression.RegressionPosterior(white, np.array(0.5), sums.count, prior.weight, normal(3))
    used = [f"posterior.law.{name}" for name in ("precision", "slope", "slack")] + ["posterior.variance"]
    unused = ("regression.squares", "regression.count")
    return [
        Case(regression.constrained_least_squares, sums, walls, held=unused),
        # The search stops within a thousandth of the fixed point.
        Case(regression.posterior_centre, sums, walls, inside, held="start", rtol=1e-2),
        Case(regression.regression_posterior, sums, walls, inside, prior),
        Case(
            regression.regression_step, KEY, posterior, inside, refuses=("position", *used), held="posterior"
        ),
        Case(
            regression.sample_regression, KEY, sums, walls, draws=5, warmup=2, refuses=("regression", "walls")
        ),
        Case(regression.summarise_regression, normal(9, 3), normal(9)),
    ]


def allocation():
    returns, live = normal(20, 5) / 20 + 0.005, np.arange(5) != 2
    centred = (returns - returns.mean(axis=0)) * live
    moments = portfolio.Moments(np.array([0.03, 0.01, 0, -0.005, 0.02]), centred.T @ centred / 20, live)
    # The target and the limit both bind.
    mandate = portfolio.Mandate(np.array(0.035), np.array(1e-3), stochastic(5))
    bounds = (np.array([-0.1, -2, -np.inf, 0.3]), np.array([0.2, 2, 0.1, np.inf]))
    programme = qp.QuadraticProgram(
        covariance(3), np.array([-3.0, 1, 0.5]), uniform(1, 3), *bounds, uniform(4)
    )
    # Each asset gains as the others lose, so that all are held.
    hedged = 3 * (returns - returns.mean(axis=0)) + uniform(5) / 200
    return [
        Case(clustering.canonical_clusters, covariance(4), refuses="cov"),
        Case(clustering.draw_targets, np.array([0, 0, 2, 2, 0], np.int32), returns, held="scores"),
        Case(online.corn, hedged, live, span=2, threshold=-0.6),
        Case(online.log_optimal, hedged, live, np.arange(20) > 0),
        Case(online.pamr, returns[:4], live, 0.995),
        Case(portfolio.ledoit_wolf, returns * [1, 2, 3, 4, 5], live),
        Case(portfolio.limited_portfolio, moments, 1.6, mandate),
        Case(portfolio.min_variance, moments, held="moments.mean"),
        Case(portfolio.penalised_portfolios, moments, uniform(2, 5) / 2000, mandate),
        Case(portfolio.sample_moments, returns, live),
        Case(portfolio.subset_portfolio, moments, returns, size=2, most=3, held=("moments.mean", "scores")),
        Case(portfolio.tu_zhou, moments, periods=20),
        Case(qp.solve_qp, programme),
        Case(sharpe.sharpe_test, KEY, returns[:, 0], returns[:, 1], draws=10),
    ]
