"""The priors that a user may set, by name."""

from collections.abc import Mapping

import numpy as np

from jaxcredit.errors import InputError, check_between, did_you_mean, listing
from jaxcredit.kernels.recovery import RecoveryPrior

DEFAULT_PRIORS: dict[str, float] = RecoveryPrior()._asdict()

# Scores lie within ±5.6, and the probit's noise has a deviation of 1.
_CENTRES = (-20, 20)
_SHAPES = (0.01, 1e6)
_SCALES = (1e-4, 1e6)


def checked_priors(priors: object) -> dict[str, float]:
    """The user's priors as plain numbers. Any that is unknown or out of range is refused."""
    if not isinstance(priors, Mapping | None):
        raise InputError(f"priors is {priors!r}, but must be a dict, such as {{'penalty_shape': 10}}.")
    for name, value in (priors or {}).items():
        if name not in DEFAULT_PRIORS:
            raise InputError(
                f"priors has no {name!r}.{did_you_mean(str(name), DEFAULT_PRIORS)} The recovery model's are: "
                f"{listing(DEFAULT_PRIORS, 20)}."
            )
        ends = {"centre": _CENTRES, "shape": _SHAPES}.get(name.rpartition("_")[2], _SCALES)
        check_between(f"The prior {name}", value, *ends, ends=True)
    return {name: float(value) for name, value in (priors or {}).items()}


def as_prior(priors: Mapping[str, float]) -> RecoveryPrior:
    """With the defaults for the rest, as arrays, so that other values compile nothing new."""
    return RecoveryPrior(**{name: np.array(value) for name, value in {**DEFAULT_PRIORS, **priors}.items()})
