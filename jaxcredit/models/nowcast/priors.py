"""The nowcast's prior: the numbers that a user can set, and the arrays that the sampler takes."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcredit.errors import InputError, check_between, check_whole, did_you_mean, listing
from jaxcredit.kernels.gp_basis import Basis
from jaxcredit.kernels.gp_var_steps import NORMAL_DEGREES, PriorShape, VarPrior
from jaxcredit.tables.mixed import find_series

TERM = re.compile(r"\s*([^~]+?)\s*~\s*([^~@]+?)\s*(?:@\s*(\d{1,3})\s*)?")
"""An equation, an input and perhaps a lag."""

# In deviations of the input. A wiggly function of a hidden series would let that series mimic any noise.
_SHORTEST, _SHORTEST_HIDDEN, _LONGEST = 1.0, 2.0, 3.0
_LEAST_REACH, ROBUST_REACH = 3.5, 6.0
_FEWEST_TERMS, _MOST_TERMS = 16, 64
_SUMMED_WEIGHT = 100  # periods, or half of a shorter sample
_CLOSE_LINK = (0.1, 0.25)  # the unexplained shares between which that weight fades in
_JOINT, _MOST_COEFFICIENTS = 400, 25_000


class PriorNumbers(NamedTuple):
    """The numbers that `prior` sets by name, for standardised series and at the first lag."""

    intercept_sd: float = 5.0
    own_mean: float = 0.0
    own_sd: float = 1.0
    cross_sd: float = 0.5
    hidden_sd: float = 0.15
    lag_decay: float = 1.0
    amplitude: float = 0.02
    hidden_amplitude: float = 0.03
    noise_scale: float = 1.0
    noise_weight: float = 1.0


class SlopePrior(NamedTuple):
    """The normal prior of one slope, in the units of the transformed series."""

    equation: str
    source: str
    lag: int
    mean: float
    sd: float


class Standardised(NamedTuple):
    """What the prior needs to know of the series. Each array has a row for each."""

    names: Sequence[str]
    scale: NDArray
    start: NDArray  # a standardised path
    anchor: NDArray  # where its functions are 0, likewise
    noise: NDArray  # the error variance of its own autoregression, likewise
    is_frequent: NDArray
    is_summed: NDArray  # whether it is seen only through sums of its values
    unexplained: float  # the least share of any series' variance that the others leave


_FORMS = {"robust": PriorNumbers(), "paper": PriorNumbers(amplitude=0.75, hidden_amplitude=0.75)}
_LIMITS = {"own_mean": (-1.0, 1.0), "lag_decay": (0.0, 4.0)}
_POSITIVE = (1e-4, 1e4)


def read_prior(given: Mapping[str, Any], form: str, lags: int) -> tuple[PriorNumbers, list[SlopePrior]]:
    """Check the option `prior`.

    Args:
        given: The option.
        form: The model's form, which sets the numbers that are not given.
        lags: The model's number of lags.

    Returns:
        The numbers, and the priors of single slopes.
    """
    if not isinstance(given, Mapping):
        raise InputError(f"prior is {given!r}, but must map names to numbers, as {{'cross_sd': 0.2}} does.")
    numbers, slopes = {}, []
    for name, value in given.items():
        if name in PriorNumbers._fields:
            check_between(f"The prior {name}", value, *_LIMITS.get(name, _POSITIVE), ends=True)
            numbers[name] = float(value)
        elif term := TERM.fullmatch(str(name)):
            lag = int(term[3] or 1)
            check_whole(f"The lag of the prior {name!r}", lag, 1, lags)
            slopes.append(SlopePrior(term[1], term[2], lag, *_mean_and_sd(name, value)))
        else:
            raise InputError(
                f"prior has the unknown name {name!r}.{did_you_mean(str(name), PriorNumbers._fields)} Choose "
                f"from {listing(PriorNumbers._fields, 30)}, or name a slope as 'EQUATION~INPUT@LAG'."
            )
    return _FORMS[form]._replace(**numbers), slopes


def _figures(numbers: PriorNumbers, slopes: Sequence[SlopePrior]) -> dict[str, float]:
    figures = numbers._asdict()
    for slope in slopes:
        term = f"{slope.equation}~{slope.source}@{slope.lag}"
        figures |= {f"mean[{term}]": slope.mean, f"sd[{term}]": slope.sd}
    return figures


def _mean_and_sd(name: str, value: Any) -> tuple[float, float]:
    try:
        mean, sd = np.array(value, float).reshape(2).tolist()
    except (TypeError, ValueError):
        mean = sd = math.nan
    if not (math.isfinite(mean) and 0 < sd < math.inf):
        raise InputError(
            f"The prior of {name!r} is {value!r}. Give a mean and then a standard deviation above 0, such as "
            "0.3, 0.1."
        )
    return mean, sd


def build_prior(
    given: Mapping[str, Any],
    form: str,
    lags: int,
    length_scale: float | None,
    functions: NDArray,
    series: Standardised,
) -> tuple[VarPrior, PriorShape, dict[str, float]]:
    """Lay the prior out for the sampler.

    Args:
        given: The option `prior`.
        form: In the "robust" one each function has a slope too, and its amplitude a heavy tail.
        lags: The number of lags.
        length_scale: Of every function, or None if each is learned.
        functions: Each one's lag from 0, input and equation, as (function, 3).
        series: The standardised series.

    Returns:
        The prior in the sampler's two parts, and its numbers by name.
    """
    numbers, slopes = read_prior(given, form, lags)
    is_robust, count = form == "robust", len(series.names)
    if is_robust and series.is_summed.any() and "noise_weight" not in given:
        numbers = numbers._replace(noise_weight=_summed_weight(series.start.shape[1], series.unexplained))
    lag, source, equation = functions.T
    reach = ROBUST_REACH if is_robust else np.inf
    shortest = np.where(series.is_frequent, _SHORTEST, _SHORTEST_HIDDEN)
    basis, lengths, terms = _basis(length_scale, shortest, series.start.clip(-reach, reach), source)
    if (size := (1 + lags * count * terms) * count) > _MOST_COEFFICIENTS:
        raise InputError(
            f"The model would have {size:,} coefficients, over the limit of {_MOST_COEFFICIENTS:,}. "
            "Use fewer series or lags, or nonlinear 'none'."
        )

    decay = np.arange(1, lags + 1.0) ** -numbers.lag_decay
    mean, deviation = np.zeros((2, lags, count, terms, count))
    mean[0, :, 0] = numbers.own_mean * np.eye(count)
    deviation[:, :, 0] = np.where(np.eye(count), numbers.own_sd, numbers.cross_sd) * decay[:, None, None]
    if is_robust:
        linked = functions[(series.is_summed[source] | series.is_summed[equation]) & (source != equation)]
        deviation[linked[:, 0], linked[:, 1], 0, linked[:, 2]] = numbers.hidden_sd * decay[linked[:, 0]]
    else:
        mean[lag, source, 0, equation] = deviation[lag, source, 0, equation] = 0
    for slope in slopes:
        of, to = (find_series(name, series.names, "prior") for name in (slope.source, slope.equation))
        cell, unit = (slope.lag - 1, of, 0, to), series.scale[of] / series.scale[to]
        if not deviation[cell]:
            raise InputError(
                f"prior names {slope.equation}~{slope.source}@{slope.lag}, which in the paper's form is a "
                "function with no slope. Leave it out of nonlinear, or use the form 'robust'."
            )
        mean[cell], deviation[cell] = slope.mean * unit, slope.sd * unit
    present = deviation > 0
    present[lag, source, 1:, equation] = True

    def table(intercept: float, rest: NDArray) -> NDArray:
        return np.vstack([np.full(count, intercept, rest.dtype), rest.reshape(-1, count)])

    # No value of a summed series is seen, so its values and a large function of them could mimic any outlier.
    is_summed = series.is_summed[source]
    amplitude = np.where(is_summed, numbers.hidden_amplitude, numbers.amplitude)
    amplitude_degrees = np.where(is_robust & ~is_summed, 1.0, NORMAL_DEGREES)
    angles = np.pi / 2 * (1 + (series.anchor - basis.centre) / basis.half_width)
    prior = VarPrior(
        deviation=table(numbers.intercept_sd, deviation),
        blocks=blocks_of(table(True, present)),
        functions=functions,
        amplitude=amplitude * np.where(source == equation, 2, 1) * decay[lag],
        lengths=lengths,
        noise=numbers.noise_weight * numbers.noise_scale * series.noise,
        basis=basis,
        at_anchor=np.sin(np.arange(1, terms + 1) * angles[:, None]),
    )
    shape = PriorShape(table(0, mean), amplitude_degrees, np.array(numbers.noise_weight))
    return prior, shape, _figures(numbers, slopes)


def _summed_weight(periods: int, unexplained: float) -> float:
    """Sums say little of the errors' correlations, which would then be bent to fit the other series.

    They do show a close link. There a weight would only add variance, and widen the nowcast's band.
    """
    most = min(_SUMMED_WEIGHT, periods / 2)
    looseness = np.interp(unexplained, _CLOSE_LINK, (0, 1))
    return float(max(round(most * unexplained * looseness), 1))


def _basis(
    length: float | None, shortest: NDArray, start: NDArray, inputs: NDArray
) -> tuple[Basis, NDArray, int]:
    """The intervals, the range of each input's length scale, and the number of terms.

    A fixed length scale gets the covariance to 1e-5. A learned one gets it to 0.5% at the ends of its range.
    """
    longest, padding, frequency = _LONGEST, 5.0, 3.0
    if length is not None:
        shortest, longest, padding, frequency = np.full_like(shortest, length), length, 2.5 * length, 4.6
    low, high = np.minimum(start.min(axis=1), -_LEAST_REACH), np.maximum(start.max(axis=1), _LEAST_REACH)
    basis = Basis((low + high) / 2, (high - low) / 2 + padding)
    needed = 2 / np.pi * frequency * basis.half_width / shortest
    terms = 4 * math.ceil(needed[inputs].max(initial=_FEWEST_TERMS) / 4) if len(inputs) else 1
    if length is not None and terms > _MOST_TERMS:
        raise InputError(
            f"length_scale is {length:g}, too short for a series that spans "
            f"{np.max((high - low)[inputs]):.0f} deviations. Raise it, or leave it out to have it learned."
        )
    stretch = np.maximum(needed / _MOST_TERMS, 1)
    shortest = shortest * stretch
    return basis, np.column_stack([shortest, np.maximum(longest, shortest)]), min(terms, _MOST_TERMS)


def blocks_of(present: NDArray) -> NDArray:
    """All the coefficients together if they are few, and else each equation's, padded with an absent one."""
    places = np.flatnonzero(present)
    if len(places) <= _JOINT:
        return places[None].astype(np.int32)
    blocks = np.full((present.shape[1], present.sum(axis=0).max()), present.argmin(), np.int32)
    for equation, block in enumerate(blocks):
        own = places[places % present.shape[1] == equation]
        block[: len(own)] = own
    return blocks
