"""A call of the optimiser."""

import jax.numpy as jnp
from jax.tree_util import Partial

from jaxcredit.kernels import optimise
from tests.kernels.case import Case, normal, uniform


def poisson_loglik(design, counts, slopes):
    return jnp.sum(counts * (design @ slopes) - jnp.exp(design @ slopes))


def cases():
    function = Partial(poisson_loglik, normal(12, 2), 3 * uniform(12))
    return [Case(optimise.maximise, function, uniform(2), held="start", step=1e-3, rtol=1e-2)]
