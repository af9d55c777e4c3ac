"""Calls of the hazard's kernels."""

import jax
import numpy as np

from jaxcredit.kernels import hazard, kalman
from tests.kernels.case import Case, covariance, normal, uniform


def cases():
    rows = hazard.LoanRows(normal(4, 2, 6), (uniform(4, 6) < 0.4) * 1.0, uniform(4, 6, seed=1))
    period, coefficients, centre, reach = np.array([0, 2, 1, 2]), normal(2) / 2, normal(3) / 3, 1 + uniform(3)
    with jax.enable_x64(True):
        sums = jax.device_get(hazard.tabulate(rows, period, coefficients, centre, reach))
        expanded = jax.device_get(hazard.expansion(sums, coefficients, centre, reach))
    tables, loading = expanded.tables, np.array([0.6])
    dynamics = kalman.Dynamics(normal(1) / 4, covariance(1), uniform(1, 1), covariance(1, seed=1))
    return [
        Case(hazard.cumulative_pds, normal(3) - 2, normal(2, 4) / 2, normal(4, 5), any_shape="intercept"),
        Case(hazard.expansion, sums, coefficients, centre, reach),
        Case(hazard.importance_loglik, dynamics, tables, loading, normal(4, 2, 3, 1)),
        Case(hazard.laplace_loglik, dynamics, tables, loading),
        Case(hazard.logit_sums, rows, coefficients),
        Case(hazard.period_loglik, tables, normal(2, 3)),
        Case(hazard.period_moments, tables, normal(2, 3), held="table.events", any_shape="table.events"),
        Case(hazard.tables_at, expanded, coefficients + 0.1),
        Case(hazard.tabulate, rows, period, coefficients, centre, reach),
    ]
