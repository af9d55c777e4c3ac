"""The posterior of a frailty model's parameters and factors. NumPyro and blackjax load on first use."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import product
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from numpy.typing import NDArray

from jaxcredit.arguments import plain_numbers
from jaxcredit.errors import check_seed
from jaxcredit.inference.chains import ChainSettings
from jaxcredit.inference.devices import device_mesh
from jaxcredit.inference.precision import double_precision
from jaxcredit.inference.progress import progress_bar
from jaxcredit.kernels._autoregression import next_terms
from jaxcredit.models.chains import Chains
from jaxcredit.models.frailty.columns import driver_steps
from jaxcredit.models.frailty.fit import FrailtyFit, data_of
from jaxcredit.models.frailty.state import Data, FilteredState, Parameters
from jaxcredit.models.results import status_of


def numpyro_model(fit: FrailtyFit, priors: Mapping[str, Any] | None = None) -> Callable[[], dict[str, Any]]:
    """Write a fit's model and data in NumPyro, to change its priors, extend it, or simulate from it.

    Under `numpyro.infer.Predictive` it gives the prior, or with MCMC samples the posterior predictive. The
    sites `defaults` (period, cell) and `series` (period, series) then hold simulated data. For a history of
    rates alone, `logit_rates` takes the place of `defaults`.

    Args:
        fit: The fit whose data and structure to use.
        priors: NumPyro distributions that replace the default priors, by the names of their sites.

    Returns:
        A model without arguments. That returns its parameters' sites with `factors` (period, factor) and
        `logit` (period, cell) before any noise, so that a model of your own can call it and add to it. Give
        either to `sample_posterior`.
    """
    from jaxcredit.models.frailty.bayes import build_model

    return build_model(fit, priors or {})


@plain_numbers
def sample_posterior(
    fit: FrailtyFit,
    model: Callable[[], Any] | None = None,
    *,
    draws: int = ChainSettings.draws,
    warmup: int = ChainSettings.warmup,
    chains: int = ChainSettings.chains,
    thin: int = ChainSettings.thin,
    seed: int = 0,
    devices: int | None = None,
    progress: bool = False,
) -> FrailtyFit:
    """Sample a frailty fit's parameters and factors together, by NUTS.

    Args:
        fit: The fit, round which the chains start.
        model: A NumPyro model without arguments that calls `numpyro_model(fit)`. By default just that.
        draws: The draws that each chain keeps.
        warmup: Each chain's steps of warm-up.
        chains: The number of chains.
        thin: One step in this many is kept.
        seed: Of the random numbers. The same seed gives the same result.
        devices: How many of JAX's devices run the chains. By default all.
        progress: Whether to show a progress bar while sampling.

    Returns:
        The same fit with its `posterior`. It has converged only if both the fit and the chains have.
    """
    check_seed(seed)
    settings, mesh = ChainSettings(draws=draws, warmup=warmup, chains=chains, thin=thin), device_mesh(devices)
    with progress_bar("Sampling the posterior", settings.steps, progress) as advance:
        return estimate_posterior(fit, model, settings, seed, mesh, advance)


@double_precision
def estimate_posterior(
    fit: FrailtyFit,
    model: Callable[[], Any] | None,
    settings: ChainSettings,
    seed: int,
    mesh: Mesh,
    advance: Callable[[int], None],
) -> FrailtyFit:
    """As `sample_posterior`, on the devices of `mesh`. `advance` is told of the steps as they are taken."""
    from jaxcredit.inference.nuts import sample_nuts
    from jaxcredit.models.frailty import bayes

    data, design = data_of(fit), bayes.design_of(fit)
    sites = sample_nuts(
        model or numpyro_model(fit), bayes.start_values(fit), [bayes.SHOCKS], settings, seed, mesh, advance
    )
    diverging, today = sites.pop("diverging"), sites.pop("today")
    parameters = jax.device_get(bayes.parameters_of(sites, data, design))
    watched, labels = _identified(data, parameters, today, fit.loadings)
    ours = bayes.default_priors(data, design, fit.loadings)
    users_own = {name: draws for name, draws in sites.items() if name not in ours}
    posterior = Chains(watched | users_own, labels, diverging)

    size = diverging.size
    flat = jax.tree.map(lambda part: part.reshape(size, *part.shape[2:]), parameters)
    earlier = fit.posterior.warnings if fit.posterior else ()
    warnings = (*(warning for warning in fit.warnings if warning not in earlier), *posterior.warnings)
    fit_failed = any(warning.code == "frailty_not_converged" for warning in warnings)
    return replace(
        fit,
        status=status_of(not fit_failed and posterior.status == "converged"),
        warnings=warnings,
        posterior=posterior,
        _uncertain=FilteredState(flat, today.reshape(size, -1), np.full(size, 1 / size)),
    )


def _identified(
    data: Data, parameters: Parameters, today: NDArray, loadings: str
) -> tuple[dict[str, NDArray], dict[str, tuple[str, ...]]]:
    """Quantities that the data determine, which are the ones worth reporting and checking.

    A factor's sign is arbitrary, and macro factors of like persistence can turn into each other. So
    loadings are given as sizes, each the root mean square over some cells' obligors.
    """
    layout, factors, categories = data.layout(), data.factors, data.history.categories
    cells, ratings = layout.cells(parameters), categories["rating"]
    obligors = layout.members * data.history.at_risk.sum(axis=0)[:, None]  # (cell, category)
    mix = obligors / obligors.sum(axis=0)
    by_rating, squares = mix[:, : len(ratings)], cells.loading**2
    labels = {"intercept": ratings, "next_logit": ratings}
    if loadings == "common":
        rated = obligors[:, : len(ratings)]
        weights = rated.sum(axis=1) / rated.sum()
    else:
        weights = by_rating
        labels |= {f"{kind}_loading": ratings for kind in ("frailty", "macro") if kind in factors.kinds}
    next_cycle = np.einsum("...jf,...f->...j", cells.loading, parameters.persistence * today)
    slopes = layout.slopes(parameters)
    if slopes is not None:
        next_cycle = next_cycle + slopes @ next_terms(driver_steps(data))[0]
    draws = {
        "frailty_loading": np.sqrt(squares[..., 0] @ weights),
        "frailty_persistence": parameters.persistence[..., 0],
        "intercept": cells.intercept @ by_rating,
        "next_logit": (cells.intercept + next_cycle) @ by_rating,
    }
    if data.drivers and slopes is not None:
        names = [f"{series}, lag {lag}" for series, lag in data.drivers.terms]
        own_units = np.swapaxes(slopes / data.drivers.scale, -1, -2) @ weights
        draws["driver_slope"] = own_units.reshape(*today.shape[:2], -1)
        labels["driver_slope"] = tuple(
            names if loadings == "common" else map(", ".join, product(names, ratings))
        )
    if parameters.cell_noise is not None:
        draws["noise_sd"], labels["noise_sd"] = np.sqrt(parameters.cell_noise @ by_rating), ratings
    if data.macro:
        draws["macro_loading"] = np.sqrt(squares[..., factors.macro].sum(axis=-1) @ weights)
        draws["macro_persistence"] = -np.sort(-parameters.persistence[..., factors.macro])
        draws["noise_variance"] = parameters.noise
        labels["macro_persistence"] = tuple(str(rank + 1) for rank in range(factors.macros))
        labels["noise_variance"] = data.macro.names
    if factors.industries:
        by_industry = mix[:, len(ratings) :][:, : factors.industries]
        draws["industry_loading"] = np.sqrt(squares[..., factors.industry].sum(axis=-1) @ by_industry)
        draws["industry_persistence"] = parameters.persistence[..., factors.industry]
        labels["industry_loading"] = labels["industry_persistence"] = categories["industry"]
    return draws, labels
