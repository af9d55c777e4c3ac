"""Calls of the kernels for any observation density."""

import numpy as np

from jaxcredit.kernels import kalman, latent
from tests.kernels.case import KEY, Case, covariance, normal, uniform


def heavy_tailed(state, row):
    return latent.student_loglik(row["value"], row["design"] @ state, 1.0, 4.0)


def cases():
    dynamics = kalman.Dynamics(normal(2), covariance(2) / 4, normal(2, 2) / 2, covariance(2, seed=1) / 4)
    data = {"value": normal(5) + np.array([0, 0, 8, 0, 0]), "design": uniform(5, 2)}
    count = np.array([0.0, 3, 40])
    return [
        Case(latent.importance, KEY, dynamics, heavy_tailed, data, pairs=4),
        Case(latent.laplace, dynamics, heavy_tailed, data),
        Case(latent.negative_binomial_loglik, count, normal(3), np.array([0.5, 7.5, 90]), 9 * uniform(3)),
        Case(latent.poisson_loglik, count, normal(3), 9 * uniform(3)),
        Case(latent.stochastic_volatility_loglik, normal(3), normal(3, seed=1)),
        Case(latent.student_loglik, normal(3), normal(3, seed=1), uniform(3), np.array([2.5, 7, 90])),
    ]
