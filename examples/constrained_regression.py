"""A regression whose three slopes are in order, not negative, and sum to at most 1: four walls."""

import jax
import numpy as np

from jaxcredit.kernels.regression import constrained_least_squares, sample_regression, summarise_regression
from jaxcredit.kernels.truncated_mvn import Walls

jax.config.update("jax_enable_x64", True)

random = np.random.default_rng(0)
design = random.normal(size=(40, 3))
response = design @ [0.0, 0.4, 0.5] + 0.5 * random.normal(size=40)
walls = Walls(np.array([[-1.0, 0, 0], [1, -1, 0], [0, 1, -1], [1, 1, 1]]), np.array([0.0, 0, 0, 1]))

regression = summarise_regression(design, response)
slopes, variances = sample_regression(jax.random.key(0), regression, walls, draws=4000)
print("Least squares:", constrained_least_squares(regression, walls).x.round(3))
print("Posterior mean:", slopes.mean(axis=0).round(3), "and noise variance:", variances.mean().round(3))
