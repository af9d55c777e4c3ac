"""The frailty model in NumPyro, for its posterior and for users to extend."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpy.typing import NDArray
from numpyro import distributions

from jaxcredit.errors import InputError, check_choice
from jaxcredit.kernels._guided_paths import guided_path, prior_path
from jaxcredit.kernels._noisy_counts import noisy_binomial_loglik
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.counts import Counts, binomial_loglik
from jaxcredit.kernels.kalman import Dynamics
from jaxcredit.kernels.steps import Steps, conditional_steps
from jaxcredit.models.frailty.design import (
    NOISE_FLOOR,
    Design,
    build_design,
    cell_noise_at,
    fitted_coefficients,
    fitted_noise,
    fitted_slopes,
    loading_kinds,
)
from jaxcredit.models.frailty.fit import FrailtyFit, data_of, filtered_state, smoothed_factors
from jaxcredit.models.frailty.likelihood import Likelihood, likelihood_of
from jaxcredit.models.frailty.state import Data, Observations, Parameters, series_design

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
    if design.slope_basis is not None:
        priors["driver_slope"] = distributions.Normal(0.0, 1.0).expand([design.slope_basis.shape[2]])
    if design.noise_basis is not None:
        priors["cell_noise"] = distributions.HalfNormal(0.5).expand([design.noise_basis.shape[1]])
    if data.macro:
        series = len(data.macro.names)
        priors["series_loading"] = distributions.Normal(0.0, 1.0).expand([series, data.factors.macros])
        priors["series_noise"] = distributions.Exponential(1.0).expand([series])
    return priors


def parameters_of(sites: Mapping[str, Array], data: Data, design: Design) -> Parameters:
    """The parameters that the sites' values stand for. Those may have leading axes of draws."""
    lead, kinds = sites["intercept"].shape[:-1], dict.fromkeys(data.factors.kinds)
    loading = jnp.concatenate([sites[f"{kind}_loading"] for kind in kinds], axis=-1)

    def expanded(coefficients: Array, basis: NDArray) -> Array:
        return (coefficients @ basis.reshape(-1, basis.shape[2]).T).reshape(*lead, *basis.shape[:2])

    return Parameters(
        sites["intercept"] @ design.intercept_basis.T,
        expanded(loading, design.loading_basis),
        jnp.concatenate([sites[f"{kind}_persistence"] for kind in kinds], axis=-1),
        sites.get("series_loading", np.zeros((*lead, 0, 0))),
        NOISE_FLOOR + sites.get("series_noise", np.zeros((*lead, 0))),
        None if design.slope_basis is None else expanded(sites["driver_slope"], design.slope_basis),
        cell_noise_at(sites.get("cell_noise", np.zeros(0)), design),
    )


def build_model(fit: FrailtyFit, priors: Mapping[str, Any]) -> Callable[[], dict[str, Array]]:
    """The model that `numpyro_model` describes, with `priors` in place of the default ones."""
    data, design = data_of(fit), design_of(fit)
    usual = default_priors(data, design, fit.loadings)
    for name in priors:
        check_choice("A key of priors", name, usual)
    seen, estimates = data.observations(), filtered_state(fit).parameters
    series, fitted = seen.series, design.layout.cells(estimates)
    fitted_logit = fitted.intercept + smoothed_factors(fit) @ fitted.loading.T
    if (slopes := design.layout.slopes(estimates)) is not None:
        fitted_logit = fitted_logit + seen.terms @ slopes.T

    def model() -> dict[str, Array]:
        # Predictive masks every density. The model has no argument by which to withhold its data.
        predicting = numpyro.get_mask() is False
        sites = {
            name: _parameter(name, priors.get(name, prior), prior.shape()) for name, prior in usual.items()
        }
        parameters = parameters_of(sites, data, design)
        likelihood = likelihood_of(parameters, design.layout, seen)
        factors = _latent_factors(likelihood, fitted_logit, predicting)
        logit = likelihood.model.intercept + factors @ likelihood.model.loading.T
        _observe(seen, logit, parameters.cell_noise, predicting)
        if series is not None:
            noise = distributions.Normal(factors @ series_design(parameters).T, jnp.sqrt(parameters.noise))
            observed = None if predicting else np.nan_to_num(series)
            numpyro.sample("series", noise.mask(~np.isnan(series)).to_event(), obs=observed)
        numpyro.deterministic("today", factors[-1])
        return sites | {"factors": factors, "logit": logit}

    return model


def design_of(fit: FrailtyFit) -> Design:
    """The design with which the fit was made."""
    return build_design(data_of(fit), "", fit.loadings)[0]


def start_values(fit: FrailtyFit) -> dict[str, NDArray]:
    """The fit's estimates as values of the sites, moved off any bound."""
    data, design, parameters = data_of(fit), design_of(fit), filtered_state(fit).parameters
    loading = fitted_coefficients(design, design.layout.cells(parameters).loading)
    kinds = loading_kinds(design, data.factors)
    values = {
        "intercept": np.linalg.lstsq(design.intercept_basis, parameters.intercept)[0],
        "series_loading": parameters.series_loading,
        "series_noise": np.maximum(parameters.noise - NOISE_FLOOR, 0.02),
        SHOCKS: np.zeros((data.periods, data.factors.size)),
    }
    if (slopes := design.layout.slopes(parameters)) is not None:
        values["driver_slope"] = fitted_slopes(design, slopes)
    if parameters.cell_noise is not None:
        values["cell_noise"] = np.maximum(fitted_noise(design, parameters.cell_noise), 0.01)
    for kind in dict.fromkeys(data.factors.kinds):
        floor = 0.05 if fit.loadings == "common" and kind != "macro" else -np.inf
        values[f"{kind}_loading"] = np.maximum(loading[kinds == kind], floor)
        values[f"{kind}_persistence"] = np.clip(
            parameters.persistence[data.factors.kinds == kind], -0.8, 0.98
        )
    return values


def _parameter(name: str, prior: Any, shape: tuple[int, ...]) -> Array:
    value = numpyro.sample(name, prior.expand(shape).to_event())
    if jnp.shape(value) != shape:
        raise InputError(
            f"The site {name!r} has the shape {shape}, but was given {jnp.shape(value)}. Give the samples of "
            "NumPyro's MCMC on this model: fit.posterior.draws holds summaries of them, without the factors."
        )
    return value


def _observe(seen: Observations, logit: Array, variance: Array | None, predicting: bool) -> None:
    """The site `defaults`; or for rates alone, `logit_rates`."""
    if seen.rates is None:
        trials = seen.counts.trials.astype(int)
        defaults = _Defaults(logit, trials) if variance is None else _NoisyDefaults(logit, trials, variance)
        numpyro.sample("defaults", defaults.to_event(), obs=None if predicting else seen.counts.events)
        return
    assert variance is not None
    is_seen = ~jnp.isnan(seen.rates)
    observed = None if predicting else jax.scipy.special.logit(jnp.where(is_seen, seen.rates, 0.5))
    noise = distributions.Normal(logit, jnp.sqrt(variance))
    numpyro.sample("logit_rates", noise.mask(is_seen).to_event(), obs=observed)


def _latent_factors(likelihood: Likelihood, fitted_logit: NDArray, predicting: bool) -> Array:
    """Factors with their AR(1) prior, sampled through shocks that are near standard normal given the data.

    That spares NUTS the narrow ridges between the parameters and the factors.
    """
    model = likelihood.model
    steps, *_ = conditional_steps(model.dynamics, likelihood.expand_at(fitted_logit))
    prior = _Shocks(model.dynamics, steps)
    shocks = numpyro.sample(SHOCKS, prior)
    factors, log_ratio = guided_path(model.dynamics, steps, shocks)
    if not predicting:
        numpyro.factor("factor_prior", log_ratio)
    # A path from the prior lies far from the data, and in float32 would not survive the way through shocks.
    return prior.last_path if shocks is prior.last_shocks else factors


class _Shocks(distributions.Distribution):
    """The prior of the shocks, whose draws give paths from the factors' prior.

    `log_prob` is only the standard normal part of its density. The rest needs the path, so the model adds it
    as the site `factor_prior`, and runs the recursion once.
    """

    support = distributions.constraints.real_matrix
    pytree_data_fields = ("dynamics", "steps")
    last_path: Any = None
    last_shocks: Any = None

    def __init__(self, dynamics: Dynamics, steps: Steps) -> None:
        self.dynamics, self.steps = dynamics, steps
        super().__init__(event_shape=steps.drift.shape)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        draw = jnp.vectorize(partial(prior_path, self.dynamics, self.steps), signature="(t,f)->(t,f),(t,f)")
        self.last_path, self.last_shocks = draw(jax.random.normal(key, self.shape(sample_shape)))
        return self.last_shocks

    def log_prob(self, value: Array) -> Array:
        return distributions.Normal().log_prob(value).sum(axis=(-2, -1))


class _Defaults(distributions.BinomialLogits):
    """The binomial, with the same density as the fit maximised."""

    def log_prob(self, value: Array) -> Array:
        events, trials = (jnp.asarray(each, float) for each in (value, self.total_count))
        return binomial_loglik(Counts(events, trials), self.logits)


class _NoisyDefaults(distributions.BinomialLogits):
    """The binomial whose logit has each cell's variance of `noise`, which the density integrates out."""

    pytree_data_fields = ("noise",)

    def __init__(self, logits: Array, total_count: Array, noise: Array) -> None:
        self.noise = noise
        super().__init__(logits, total_count)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        for_noise, for_counts = jax.random.split(key)
        noise = jnp.sqrt(self.noise) * jax.random.normal(for_noise, self.shape(sample_shape))
        return distributions.BinomialLogits(self.logits + noise, self.total_count).sample(for_counts)

    def log_prob(self, value: Array) -> Array:
        events, trials = (jnp.asarray(each, float) for each in (value, self.total_count))
        return noisy_binomial_loglik(Counts(events, trials), self.logits, self.noise)
