"""Calls of the kernels for samplers, Gaussian processes, recoveries and survival."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxcredit.kernels import (
    bridge,
    gaussian_mixture,
    gp_basis,
    gp_var,
    gp_var_steps,
    gray,
    kendall,
    lasso,
    metropolis,
    recovery,
    recovery_steps,
    smp,
    stretches,
    survival,
    truncated_mvn,
    truncated_normal,
)
from jaxcredit.kernels import gaussian_process as gp
from tests.kernels.case import KEY, Case, covariance, normal, stochastic, uniform


def toolkit():
    mixture = gaussian_mixture.GaussianMixture(stochastic(3), normal(3), uniform(3))
    sample = (mixture, normal(20), gaussian_mixture.MixturePrior(*uniform(5, 3)))
    shrinkage = lasso.LassoPrior(*uniform(4))
    state, data = lasso.Lasso(normal(2), *uniform(2)), (normal(5, 2), normal(5))
    walk = {"log_density": lambda x: -jnp.sum(x**2), "draws": 3}
    points, scales = normal(4, 2), (uniform(2), np.array(1.3))
    fit = gp.GpFit(np.array(-3.0), normal(3, 2), np.linalg.cholesky(covariance(3)), normal(3))
    return [
        Case(bridge.bridge_sampling, normal(3, 8), normal(20)),
        Case(gaussian_mixture.mixture_em_step, *sample),
        Case(gaussian_mixture.mixture_gibbs_step, KEY, *sample, refuses=("mixture", "values", "prior")),
        Case(
            lasso.draw_shrinkage,
            *(KEY, normal(2, 3), uniform(2), shrinkage),
            refuses=("standardised", "penalty", "prior"),
        ),
        Case(
            lasso.lasso_step, KEY, state, *data, shrinkage, refuses=("state", "design", "response", "prior")
        ),
        Case(
            metropolis.metropolis_hastings,
            *(KEY, normal(3)),
            propose=lambda _, x: -x,
            refuses="start",
            any_shape="start",
            **walk,
        ),
        Case(
            metropolis.random_walk_metropolis,
            *(KEY, normal(3), walk["log_density"], covariance(3) / 9),
            draws=3,
            refuses=("start", "scale"),
        ),
        Case(gp.matern, *points[:2], *scales, any_shape="amplitude"),
        Case(gp.squared_exponential, *points[:2], *scales, any_shape="amplitude"),
        Case(gp.gp_fit, gp.matern, points, normal(4), uniform(4)),
        Case(gp.gp_predict, gp.matern, fit, points, held="fit.loglik"),
        Case(gp.gp_derivative, gp.matern, fit, points, normal(2), held="fit.loglik"),
    ]


def autoregressions():
    basis = gp_basis.Basis(uniform(2), 4 + uniform(2))
    model = gp_var.GpVar(normal(2), normal(2, 1, 2) / 2, normal(2, 3, 1, 2), covariance(2), basis)
    draw = gp_var_steps.VarDraw(normal(7, 2), normal(1), 1 + uniform(1), covariance(2))
    blocks, functions, lengths = np.array([[0, 2, 8]]), np.array([[0, 1, 0]]), np.array([[1.0, 3], [1, 2]])
    prior = gp_var_steps.VarPrior(
        uniform(7, 2), blocks, functions, uniform(1), lengths, uniform(2), basis, uniform(2, 3)
    )
    live = np.array([0.0, 1, 1, 1, 1])
    hidden = (
        KEY,
        stretches.HiddenSeries(normal(5), normal(2, 5)),
        lambda values: gp_var.var_effects(in_dtype(model, values.dtype), 0, values),
        stretches.SeriesLaw(covariance(2), live, uniform(5)),
    )
    unused = ("prior.deviation", "prior.amplitude", "prior.lengths", "prior.noise")
    return [
        Case(gp_basis.basis_deviations, basis, 1 + uniform(2), uniform(2), terms=3, held="basis.centre"),
        Case(gp_basis.basis_functions, basis, normal(2), terms=3),
        Case(gp_basis.basis_series, basis, normal(3, 2), normal(2)),
        Case(gp_var.impulse_responses, model, normal(2, 1, 4), normal(3, 2, 4), normal(2, 2)),
        Case(
            gp_var.var_effects,
            *(model, np.int32(1), normal(4)),
            held=("model.intercept", "model.cov"),
            any_shape="values",
        ),
        Case(gp_var.var_forecast, model, normal(2, 1), normal(3, 2)),
        Case(gp_var_steps.as_var, draw, prior, held=("draw.log_amplitude", "draw.length", *unused)),
        Case(
            gp_var_steps.var_parameter_step,
            *(KEY, draw, prior, normal(2, 5), live),
            refuses=("draw", "prior", "path", "live"),
        ),
        Case(
            smp.smp_step,
            *(*hidden, smp.Knots(normal(3), np.array(0.7)), np.ones((5, 1))),
            refuses=("series", "law", "knots", "freedom"),
        ),
        Case(
            stretches.stretch_step,
            *(*hidden, stretches.Stretches(np.array([0, 3]), np.ones((1, 1, 2)))),
            tries=2,
            refuses=("series", "law", "stretches"),
        ),
    ]


def in_dtype(tree, dtype):
    return jax.tree.map(lambda leaf: leaf.astype(dtype), tree)


def recoveries():
    model = recovery.Recovery(normal(2, 3), normal(1), np.array([-1.1, 0.2, 1.3]), normal(3))
    loans = recovery.Loans(normal(2, 3, 16), normal(2, 16), np.arange(32).reshape(2, 16) % 5, uniform(2, 16))
    path, scales = np.array([0, 1, 1, 0, 1]), uniform(2, 2)
    logliks = (normal(5, 2) - 20, uniform(2, 3))
    return [
        Case(recovery.component_weights, normal(2), normal(5), any_shape="index"),
        Case(
            recovery.loan_gradients,
            *(model, normal(5), normal(5, seed=1)),
            held="model.coefficients",
            any_shape="model.coefficients",
        ),
        Case(recovery.marginal_log_density, model, normal(2), uniform(2), loans, periods=5),
        Case(recovery.path_loglik, model, loans, path),
        Case(recovery.period_logliks, model, loans, periods=5),
        Case(recovery.recovery_log_prior, model),
        Case(recovery_steps.conditional_log_density, model, loans, path, scales),
        Case(recovery_steps.mass_matrix, normal(5, 2, 10, 10), path, scales),
        Case(recovery_steps.period_information, model, loans, periods=5, held="loans.score"),
        Case(
            recovery_steps.recovery_hmc,
            *(KEY, model, logliks, loans, path, scales, np.eye(13), np.array(0.01), np.int32(3)),
            refuses=("model", "logliks", "loans", "scales", "root", "step_size"),
        ),
    ]


def truncation():
    walls = truncated_mvn.Walls(normal(4, 3), uniform(4))
    given = (covariance(3), normal(3), walls, uniform(3) / 100)
    approach = normal(3, 4)
    sides = np.stack([-approach, approach], axis=1)
    whitened = truncated_mvn.Whitened(
        normal(3),
        np.eye(3),
        covariance(3),
        normal(3),
        approach,
        uniform(4),
        np.where(sides > 0, 1 / sides, np.inf),
    )
    bounds = (
        np.array([-np.inf, -1.1, 0.3, 7.5, 35.1, -36.2]),
        np.array([0.4, 2.1, np.inf, 7.7, np.inf, -35.9]),
    )
    return [
        Case(truncated_mvn.central_point, *given),
        Case(truncated_mvn.whiten, *given),
        Case(truncated_mvn.interior_point, walls, 2 * walls.rows[0], uniform(3) / 4, step=1e-4),
        Case(truncated_mvn.gibbs_sweep, KEY, whitened, np.zeros(3), refuses=("law", "position")),
        Case(
            truncated_mvn.sample_truncated_mvn,
            *(KEY, normal(3), covariance(3), walls),
            draws=5,
            warmup=2,
            refuses=("mean", "covariance", "walls"),
        ),
        Case(truncated_normal.truncated_normal, KEY, *bounds),
        Case(truncated_normal.truncated_normal_quantile, uniform(6), *bounds),
    ]


def durations():
    counts = survival.MonthlyCounts(*np.array([[90.0, 70, 50, 31, 12], [9, 8, 5, 7, 2], [4, 6, 3, 2, 1]]))
    rates = survival.Curve(np.append(uniform(5), 0), np.pad(covariance(5) / 400, (0, 1)))
    tables = np.round(9 * uniform(3, 4, 5))
    return [
        Case(kendall.censored_kendall, KEY, *tables, refuses=("events", "competing", "still_open")),
        Case(kendall.kendall_test, tables[0]),
        Case(survival.conditional_rates, counts, np.array(0.4)),
        Case(survival.cumulative_incidence, counts),
        Case(gray.gray_test, survival.MonthlyCounts(*(np.stack([each, each + 2.5]) for each in counts))),
        Case(survival.hold_competing, counts),
        Case(survival.kaplan_meier, counts, held="counts.competing", any_shape="counts.competing"),
        Case(survival.log_log_interval, uniform(5), uniform(5, seed=1) / 9),
        Case(survival.peterson_bounds, counts),
        Case(survival.plain_interval, uniform(5), uniform(5, seed=1) / 9),
        Case(survival.rate_intervals, counts, rates._replace(value=rates.value * [1, 1, 0, 1, 1, 1])),
        Case(survival.slud_rubinstein, counts, uniform(5)),
    ]


def cases():
    return [*toolkit(), *autoregressions(), *recoveries(), *truncation(), *durations()]
