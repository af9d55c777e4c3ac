"""The frailty model in NumPyro, for its posterior and for users to extend."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
from jax import lax
from jax.scipy.stats import norm
from numpy.typing import NDArray
from numpyro import distributions

from jaxcredit.errors import check_choice
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.counts import CountModel, Counts, binomial_loglik, expand
from jaxcredit.kernels.steps import Steps, conditional_steps, take_step
from jaxcredit.models.frailty.design import NOISE_FLOOR, Design, build_design, loading_kinds
from jaxcredit.models.frailty.fit import FrailtyFit, data_of, outlook_of, smoothed_factors
from jaxcredit.models.frailty.state import Data, Parameters, count_model, series_design

SHOCKS = "shocks"


def default_priors(data: Data, design: Design, loadings: str) -> dict[str, Any]:
    """A prior for each site that the model has. With common loadings, a half-normal fixes a factor's sign."""
    ratings, coefficients = len(data.history.categories["rating"]), design.intercept_basis.shape[1]
    is_rating = np.arange(coefficients) < ratings
    priors = {"intercept": distributions.Normal(np.where(is_rating, -4.0, 0), np.where(is_rating, 3.0, 1.5))}
    kinds = loading_kinds(design, data.factors)
    for kind in dict.fromkeys(data.factors.kinds):
        signed = loadings == "common" and kind != "macro"
        loading = distributions.HalfNormal(1.0) if signed else distributions.Normal(0.0, 1.0)
        priors[f"{kind}_loading"] = loading.expand([int(np.sum(kinds == kind))])
        priors[f"{kind}_persistence"] = distributions.Uniform(-1.0, 1.0).expand(
            [int(np.sum(data.factors.kinds == kind))]
        )
    if data.macro:
        series = len(data.macro.names)
        priors["series_loading"] = distributions.Normal(0.0, 1.0).expand([series, data.factors.macros])
        priors["series_noise"] = distributions.Exponential(1.0).expand([series])
    return priors


def parameters_of(sites: Mapping[str, Array], data: Data, design: Design) -> Parameters:
    """From the sites' values, which may have leading axes."""
    lead, kinds = sites["intercept"].shape[:-1], dict.fromkeys(data.factors.kinds)
    loading = jnp.concatenate([sites[f"{kind}_loading"] for kind in kinds], axis=-1)
    basis = design.loading_basis
    return Parameters(
        sites["intercept"] @ design.intercept_basis.T,
        (loading @ basis.reshape(-1, basis.shape[2]).T).reshape(*lead, *basis.shape[:2]),
        jnp.concatenate([sites[f"{kind}_persistence"] for kind in kinds], axis=-1),
        sites.get("series_loading", np.zeros((*lead, 0, 0))),
        NOISE_FLOOR + sites.get("series_noise", np.zeros((*lead, 0))),
    )


def build_model(fit: FrailtyFit, priors: Mapping[str, Any]) -> Callable[[], dict[str, Array]]:
    data, design = data_of(fit), design_of(fit)
    usual = default_priors(data, design, fit.loadings)
    for name in priors:
        check_choice("A key of priors", name, usual)
    (counts, series), fitted = data.observations(), design.layout.cells(outlook_of(fit).parameters)
    fitted_logit = fitted.intercept + smoothed_factors(fit) @ fitted.loading.T

    def model() -> dict[str, Array]:
        sites = {
            name: numpyro.sample(name, priors.get(name, prior).expand(prior.shape()).to_event())
            for name, prior in usual.items()
        }
        parameters = parameters_of(sites, data, design)
        cycle = count_model(parameters, design.layout, series)
        factors = _latent_factors(cycle, counts, fitted_logit)
        logit = cycle.intercept + factors @ cycle.loading.T
        numpyro.factor("defaults", binomial_loglik(counts, logit).sum())
        if series is not None:
            noise = distributions.Normal(factors @ series_design(parameters).T, jnp.sqrt(parameters.noise))
            numpyro.sample("series", noise.mask(~np.isnan(series)).to_event(), obs=np.nan_to_num(series))
        numpyro.deterministic("today", factors[-1])
        return sites | {"factors": factors, "logit": logit}

    return model


def design_of(fit: FrailtyFit) -> Design:
    return build_design(data_of(fit), "", fit.loadings)[0]


def start_values(fit: FrailtyFit) -> dict[str, NDArray]:
    """The fit's estimates as values of the sites, moved off any bound."""
    data, design, parameters = data_of(fit), design_of(fit), outlook_of(fit).parameters
    members, exposed = design.layout
    on_cells = np.einsum("jc,cfp->jfp", members, design.loading_basis)[exposed > 0]
    cell_loading = design.layout.cells(parameters).loading
    loading, kinds = (
        np.linalg.lstsq(on_cells, cell_loading[exposed > 0])[0],
        loading_kinds(design, data.factors),
    )
    values = {
        "intercept": np.linalg.lstsq(design.intercept_basis, parameters.intercept)[0],
        "series_loading": parameters.series_loading,
        "series_noise": np.maximum(parameters.noise - NOISE_FLOOR, 0.02),
        SHOCKS: np.zeros((data.periods, data.factors.size)),
    }
    for kind in dict.fromkeys(data.factors.kinds):
        floor = 0.05 if fit.loadings == "common" and kind != "macro" else -np.inf
        values[f"{kind}_loading"] = np.maximum(loading[kinds == kind], floor)
        values[f"{kind}_persistence"] = np.clip(
            parameters.persistence[data.factors.kinds == kind], -0.8, 0.98
        )
    return values


def _latent_factors(model: CountModel, counts: Counts, fitted_logit: NDArray) -> Array:
    """Factors with their AR(1) prior, sampled through shocks that are near standard normal given the data.

    The shocks drive the factors' law under a Gaussian approximation to the data, and a factor
    statement takes that law out again. Any approximation leaves the posterior exact; a good one
    spares NUTS the narrow ridges between the parameters and the factors.
    """
    dynamics = model.dynamics
    steps, *_ = conditional_steps(dynamics, expand(model, counts, fitted_logit))
    shocks = numpyro.sample(SHOCKS, distributions.Normal().expand(steps.drift.shape).to_event())

    def step(prediction: Array, period: tuple[Steps, Array]) -> tuple[Array, tuple[Array, Array]]:
        factors = take_step(period[0], prediction, period[1])
        return jnp.diagonal(dynamics.transition) * factors, (factors, prediction)

    _, (factors, predictions) = lax.scan(step, dynamics.initial_mean, (steps, shocks))
    spread = jnp.where(jnp.arange(len(factors))[:, None] == 0, 1, jnp.sqrt(jnp.diagonal(dynamics.noise_cov)))
    jacobian = jnp.log(jnp.diagonal(steps.root, axis1=1, axis2=2))
    numpyro.factor(
        "factor_prior", jnp.sum(norm.logpdf(factors, predictions, spread) + jacobian - norm.logpdf(shocks))
    )
    return factors
