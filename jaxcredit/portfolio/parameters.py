"""The numbers by which the loss model can be differentiated."""

from dataclasses import dataclass

import jax
import numpy as np

from jaxcredit.errors import InputError
from jaxcredit.kernels.arrays import Array
from jaxcredit.models.frailty.state import Parameters


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, kw_only=True)
class LossParameters:
    """A pytree of a loss model's parameters. One that the model does not have is None.

    Attributes:
        pd: [segment, node] The through-the-cycle one-year PDs, for a book with its own PDs or with an asset
            correlation. Loans that follow their cell of a fitted cycle take theirs from `cycle` instead.
        asset_correlation: One number, or [segment] if it was given by rating or by the book.
            Basel's follows from `pd`.
        cycle: The fitted credit cycle: `intercept` [category], `loading` [category, factor] and
            `persistence` [factor]; and the macro series' `series_loading` and `noise`. The categories are
            the history's ratings, then its industries and ages. With drivers it has `slope` [category, term],
            for a standardised unit of each; and with noise, the variances `cell_noise` [cell].
        posterior: With uncertain parameters, the same with a leading axis of draws. Scenarios then use these.
        scenario: [period, series] The macro scenario, transformed and standardised. It is NaN where silent.
            Its series are those behind the macro factors, and then the other drivers.
        exposure: [loan] Each performing loan's exposure at default.
        lgd: The long-run mean LGD: one number, or one for each performing loan if they differ.
        lgd_correlation: That of the link "cycle".
        migration_correlation: That of a migration matrix which moves with the cycle.
    """

    pd: Array | None = None
    asset_correlation: Array | None = None
    cycle: Parameters | None = None
    posterior: Parameters | None = None
    scenario: Array | None = None
    exposure: Array | None = None
    lgd: Array | None = None
    lgd_correlation: Array | None = None
    migration_correlation: Array | None = None


def simulated_cycle(parameters: LossParameters) -> Parameters:
    """The parameters of the credit cycle that the scenarios use."""
    cycle = parameters.posterior or parameters.cycle
    assert cycle is not None, "Only a model with a default history asks."
    return cycle


def read_only(values: Array) -> Array:
    """A view that cannot be changed in place, since a parameter may be the very array that a fit holds."""
    view = np.asarray(values).view()
    view.flags.writeable = False
    return view


def check_parameters(given: LossParameters, own: LossParameters) -> None:
    """Refuse parameters that are not shaped as a model's `own`, or are out of range where that is known."""
    if _shapes(given) != _shapes(own):
        raise InputError(
            "These parameters differ in shape from the model's own. Change the values of model.parameters, "
            "with dataclasses.replace."
        )
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(given))
    if is_traced and not jax.config.values["jax_enable_x64"]:
        raise InputError("Derivatives of the loss need float64. Take them `with jax.enable_x64(True):`.")
    limits = {"pd": 0, "asset_correlation": 0, "lgd": 0, "lgd_correlation": -1, "migration_correlation": 0}
    for name, lowest in limits.items():
        values = getattr(given, name)
        is_known = values is not None and not isinstance(values, jax.core.Tracer)
        if is_known and not np.all((np.asarray(values) >= lowest) & (np.asarray(values) <= 1)):
            raise InputError(f"The parameter {name} must be from {lowest} to 1. Give fractions, not percent.")


def _shapes(parameters: LossParameters) -> list[tuple]:
    return [(path, np.shape(leaf)) for path, leaf in jax.tree.leaves_with_path(parameters)]
