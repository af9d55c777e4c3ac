"""What each method finds."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcredit.inference.chains import Step
from jaxcredit.kernels.markov import Pattern
from jaxcredit.kernels.truncated_mvn import Whitened
from jaxcredit.models.chains import Chains
from jaxcredit.warning import CodedWarning

ENDS = (0.025, 0.975)
NEAR_PRIOR_SD = 0.5  # a row is near its prior if it keeps this much of the prior's deviation


@dataclass(frozen=True, eq=False)
class Waves:
    """How moves go together."""

    correlation: NDArray  # (4,): the estimate, its standard error, and the ends of its interval
    factor: NDArray  # (2, period): the estimate and its standard error; NaN in a period with nobody rated
    persistence: float  # the factor's autocorrelation, or 0 if none shows


@dataclass(frozen=True, eq=False, kw_only=True)
class Found:
    """A method's matrix. Its `draws`, each with a deviation of the shares' noise, give the bands."""

    matrix: NDArray
    interval: NDArray | None = None  # (2, class, class)
    draws: NDArray | None = None
    noise_sd: NDArray | None = None
    converged: bool = True
    posterior: Chains | None = None
    generator: NDArray | None = None
    flags: dict[int, str] = field(default_factory=dict)
    warnings: tuple[CodedWarning, ...] = ()
    waves: Waves | None = None
    correlations: NDArray | None = None  # with waves, that of each draw


class Review(NamedTuple):
    """What the draws show of their prior: the rows that are near it, and any warnings."""

    near_prior: list[int]
    warnings: tuple[CodedWarning, ...]


class Sampler(NamedTuple):
    """A posterior, ready for the chain runner. Its `step` records a position in `law`, and a variance."""

    step: Step
    starts: Any
    pattern: Pattern
    law: Whitened
    review: Callable[[NDArray], Review]


def staying(allowed: NDArray) -> NDArray:
    """The matrix that stays put; or where that is not allowed, makes the first move that is."""
    size = len(allowed)
    return np.eye(size)[np.where(allowed.diagonal(), np.arange(size), allowed.argmax(axis=1))]


def valid(matrices: NDArray) -> NDArray:
    """The matrices without their rounding errors, so that no entry is negative and every row sums to 1."""
    matrices = np.maximum(matrices, 0)
    return matrices / matrices.sum(axis=-1, keepdims=True)
