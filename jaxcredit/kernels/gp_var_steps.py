"""Draws of a `GpVar`'s parameters given a whole path, at a cost linear in its periods.

Each function is 0 at its input's anchor. That fixes its first weight given the others, so the regression
has, for each lag and input, the input itself and then the other terms, each made 0 at the anchor by a
multiple of the first. Their prior is the Gaussian process conditioned on that zero.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float, Int

from jaxcredit.kernels._contract import DISCRETE_DRAW, kernel, no_derivative
from jaxcredit.kernels._noise import GAMMA_TRIES, as_gamma, as_normal, uniforms
from jaxcredit.kernels._small_matrix import inverse_root, matmul, one_by_one
from jaxcredit.kernels.arrays import Array
from jaxcredit.kernels.gp_basis import Basis, basis_deviations, basis_functions
from jaxcredit.kernels.gp_var import GpVar

__all__ = ["PriorShape", "VarDraw", "VarPrior", "as_var", "var_parameter_step"]

NORMAL_DEGREES = 1e12  # Student's distribution is then the normal

_CANDIDATES, _AMPLITUDE_STEP = 6, 1.6


class VarPrior(NamedTuple):
    """The prior of the autoregression, and the layout of its coefficients.

    The features are 1 and then, by lag and by input, those of the module's docstring. The errors' covariance
    is inverse-Wishart, with two more degrees of freedom than there are series. A `PriorShape` changes that,
    the coefficients' means of 0, and the amplitudes' tails.

    Attributes:
        deviation: The standard deviation of each intercept and slope, as (feature, equation). It is 0 for any
            that is absent.
        blocks: The coefficients to draw together, as flat places in that table, as (block, size).
        functions: Each nonlinear function's lag from 0, its input and its equation, as (function, 3).
        amplitude: The scale of each function's half-normal amplitude, as (function,).
        lengths: The ends of each input's log-uniform length scale, as (input, 2).
        noise: The diagonal of the inverse-Wishart's scale, as (equation,).
        basis: Each input's interval, with fields as (input,).
        at_anchor: The basis functions at each input's anchor, as (input, term).
    """

    deviation: Float[Array, "feature equation"]
    blocks: Int[Array, "block size"]
    functions: Int[Array, "function 3"]
    amplitude: Float[Array, " function"]
    lengths: Float[Array, "input 2"]
    noise: Float[Array, " equation"]
    basis: Basis
    at_anchor: Float[Array, "input term"]


class PriorShape(NamedTuple):
    """The parts of the prior that a `VarPrior` leaves at the paper's values.

    Attributes:
        mean: The mean of each intercept and slope, as (feature, equation). It is 0 for all else.
        amplitude_degrees: Each amplitude is half-Student with these degrees of freedom, as (function,). With
            1 it is half-Cauchy.
        noise_weight: The inverse-Wishart's degrees of freedom, less one more than the number of series. Its
            mean is then `VarPrior.noise` over this.
    """

    mean: Float[Array, "feature equation"]
    amplitude_degrees: Float[Array, " function"]
    noise_weight: Float[Array, ""]


class VarDraw(NamedTuple):
    """The sampler's state: one draw of the parameters.

    Attributes:
        coefficients: The regression's coefficients, as (feature, equation).
        log_amplitude: The log of each function's amplitude, as (function,).
        length: Each function's length scale, as (function,).
        cov: The errors' covariance, as (equation, equation).
    """

    coefficients: Float[Array, "feature equation"]
    log_amplitude: Float[Array, " function"]
    length: Float[Array, " function"]
    cov: Float[Array, "equation equation"]


@kernel(shapes={"prior.basis": "input"})
def as_var(draw: VarDraw, prior: VarPrior) -> GpVar:
    """The model that a draw stands for.

    Args:
        draw: The sampler's state.
        prior: The prior, which says how its coefficients are laid out.

    Returns:
        The model, for the kernels of `gp_var`.
    """
    series, terms = prior.at_anchor.shape
    table = draw.coefficients[1:].reshape(-1, series, terms, series).transpose(1, 2, 0, 3)
    first = -jnp.sum(table[:, 1:] * _ties(prior)[..., None, None], axis=1, keepdims=True)
    weights = jnp.concatenate([first, table[:, 1:]], axis=1)
    return GpVar(draw.coefficients[0], table[:, 0], weights[:, : terms * (terms > 1)], draw.cov, prior.basis)


@kernel(shapes={"prior.basis": "input"})
def var_parameter_step(
    key: Array,
    draw: VarDraw,
    prior: VarPrior,
    path: Float[Array, "equation period"],
    live: Float[Array, " period"],
    shape: PriorShape | None = None,
) -> tuple[VarDraw, Float[Array, "series period"]]:
    """One Gibbs sweep over the parameters, given a whole path. It has no derivative.

    Args:
        key: A random key, typed or raw.
        draw: The current parameters.
        prior: Their prior.
        path: Every series in every period, as (series, period).
        live: 1 where a period has an equation and 0 elsewhere, as (period,). The first lags have none. A
            number above 0 divides the errors' standard deviations in that period, as in a scale mixture.
        shape: More of the prior. By default the means are 0, the amplitudes half-normal, and the weight 1.

    Returns:
        The next draw, and the errors that it leaves, as (series, period).
    """
    given = no_derivative((draw, prior, path, live, shape), "var_parameter_step", DISCRETE_DRAW)
    draw, prior, path, live, shape = jax.tree.map(jnp.asarray, given)
    if shape is None:
        degrees = jnp.full_like(prior.amplitude, NORMAL_DEGREES)
        shape = PriorShape(jnp.zeros_like(prior.deviation), degrees, jnp.ones((), path.dtype))
    return _regression_step(key, draw, prior, shape, _features(prior, path), path, live)


def line_step(
    key: Array, draw: VarDraw, lines: VarPrior, shape: PriorShape, path: Array, errors: Array, live: Array
) -> tuple[VarDraw, Array]:
    """Draw the intercepts, the slopes and the covariance, with the sine series held. It costs far less.

    Args:
        key: A random key.
        draw: The current parameters of the whole model.
        lines: The prior of that model without its sine series, so with one term and no functions.
        shape: More of the whole model's prior.
        path: Every series in every period, as (series, period).
        errors: Those that the draw leaves on that path, likewise.
        live: As for `var_parameter_step`.

    Returns:
        The next draw, and its errors.
    """
    lines, shape = jax.tree.map(jnp.asarray, (lines, shape))
    terms = (len(draw.coefficients) - 1) // (len(lines.deviation) - 1)
    rows = np.append(0, np.arange(1, len(draw.coefficients), terms))
    own, features = draw._replace(coefficients=draw.coefficients[rows]), _features(lines, path)
    explained = errors + own.coefficients.T @ features
    shape = shape._replace(mean=shape.mean[rows])
    own, errors = _regression_step(key, own, lines, shape, features, explained, live)
    return own._replace(coefficients=draw.coefficients.at[rows].set(own.coefficients)), errors


def _regression_step(
    key: Array, draw: VarDraw, prior: VarPrior, shape: PriorShape, features: Array, path: Array, live: Array
) -> tuple[VarDraw, Array]:
    series, width = len(path), prior.at_anchor.shape[1] + 2 * _CANDIDATES + 3
    shapes = ((len(prior.functions), width), prior.blocks.shape, (2 * GAMMA_TRIES + series, series))
    variates = uniforms(key, path.dtype, *shapes)
    data = jnp.concatenate([features, path]) * live
    moments = data @ data.T
    root = inverse_root(draw.cov)
    # The coefficients are drawn as distances from their prior means.
    gram = moments[:-series, :-series]
    regression = _Regression(gram, moments[:-series, -series:] - gram @ shape.mean, matmul(root.T, root))
    draw = draw._replace(coefficients=draw.coefficients - shape.mean)
    if len(prior.functions):
        draw = _draw_functions(variates[0], draw, prior, shape.amplitude_degrees, regression)
    if len(prior.blocks):
        draw = draw._replace(coefficients=_draw_blocks(as_normal(variates[1]), draw, prior, regression))
    coefficients = shape.mean + draw.coefficients
    weights = jnp.hstack([-coefficients.T, jnp.eye(series, dtype=path.dtype)])
    scaled = weights @ data
    freedom = series + 1 + shape.noise_weight + jnp.sum(live > 0, dtype=path.dtype)
    cov = _inverse_wishart(variates[2], freedom, jnp.diag(prior.noise) + scaled @ scaled.T)
    errors = scaled / jnp.where(live > 0, live, 1)
    return draw._replace(coefficients=coefficients, cov=cov), errors


class _Regression(NamedTuple):
    gram: Array
    cross: Array
    precision: Array

    def given_the_rest(self, coefficients: Array, feature: Array, equation: Array) -> tuple[Array, Array]:
        """The likelihood's precision and shift for these coefficients."""
        rows = self.gram[feature]
        precision = rows[:, feature] * self.precision[equation[:, None], equation]
        slope = jnp.sum((self.cross[feature] - rows @ coefficients) * self.precision[equation], axis=1)
        return precision, slope + precision @ coefficients[feature, equation]


def _features(prior: VarPrior, path: Array) -> Array:
    series, terms = prior.at_anchor.shape
    own = path[:, None]
    if terms > 1:
        waves = basis_functions(Basis(*(part[:, None] for part in prior.basis)), path, terms).swapaxes(0, 1)
        own = jnp.concatenate([own, waves[:, 1:] - _ties(prior)[..., None] * waves[:, :1]], axis=1)
    own = own.reshape(-1, path.shape[1])
    lags = (len(prior.deviation) - 1) // (series * terms)
    lagged = [jnp.pad(own[:, :-lag], ((0, 0), (lag, 0))) for lag in range(1, lags + 1)]
    return jnp.concatenate([jnp.ones_like(path[:1]), *lagged])


def _ties(prior: VarPrior) -> Array:
    return prior.at_anchor[:, 1:] / prior.at_anchor[:, :1]


def _weight_prior(
    prior: VarPrior, function: Array, log_amplitude: Array, length: Array
) -> tuple[Array, Array]:
    """The weights' deviations, and the vector v for which, in those units, their precision is I + v v'."""
    basis = Basis(*(part[function[1]] for part in prior.basis))
    deviations = basis_deviations(basis, length, jnp.exp(log_amplitude), prior.at_anchor.shape[1])
    return deviations[1:], _ties(prior)[function[1]] * deviations[1:] / deviations[0]


def _weight_features(prior: VarPrior, function: Array) -> Array:
    series, terms = prior.at_anchor.shape
    return 1 + (function[0] * series + function[1]) * terms + jnp.arange(1, terms, dtype=function.dtype)


def _draw_functions(
    variates: Array, draw: VarDraw, prior: VarPrior, degrees: Array, regression: _Regression
) -> VarDraw:
    """Each amplitude and length scale with its intercept, slope and weights integrated out, and then those.

    The candidates and the present value are exchangeable, so one is chosen by its density (Tjelmeland).
    """
    size = prior.at_anchor.shape[1] + 1
    uniform, rest = jnp.split(variates, [_CANDIDATES + 1], axis=1)
    normal = as_normal(rest)
    low, high = prior.lengths[prior.functions[:, 1]].T[..., None]
    lengths = jnp.hstack([draw.length[:, None], low * (high / low) ** uniform[:, 1:]])
    steps = _AMPLITUDE_STEP * (normal[:, size + 1 :] + normal[:, size, None])
    log_amplitudes = draw.log_amplitude[:, None] + jnp.pad(steps, ((0, 0), (1, 0)))

    def update(coefficients: Array, given: tuple) -> tuple[Array, tuple[Array, Array]]:
        function, (scale, degrees), log_amplitudes, lengths, noise, choice = given
        waves = _weight_features(prior, function)
        line = jnp.pad(waves[:1] - 1, (1, 0))
        feature, equation = jnp.concatenate([line, waves]), jnp.full(size, function[2])
        precision, shift = regression.given_the_rest(coefficients, feature, equation)

        def candidate(log_amplitude: Array, length: Array) -> tuple[Array, Array, Array]:
            deviations, tie = _weight_prior(prior, function, log_amplitude, length)
            deviations, tie = jnp.append(prior.deviation[line, function[2]], deviations), jnp.pad(tie, (2, 0))
            root = _factor(precision, shift, deviations, jnp.outer(tie, tie))
            evidence = (root[-1, :-1] @ root[-1, :-1] + jnp.log1p(tie @ tie)) / 2
            evidence -= jnp.log(jnp.diagonal(root)[:-1]).sum()
            tail = (degrees + 1) / 2 * jnp.log1p(jnp.exp(2 * log_amplitude) / scale**2 / degrees)
            return evidence + log_amplitude - tail, root, deviations

        densities, roots, deviations = jax.vmap(candidate)(log_amplitudes, lengths)
        chances = jnp.cumsum(jnp.nan_to_num(jnp.exp(densities - jnp.nanmax(densities))))
        chosen = jnp.sum(chances < choice * chances[-1])
        drawn = deviations[chosen] * _solve(roots[chosen], noise)
        return coefficients.at[feature, equation].set(drawn), (log_amplitudes[chosen], lengths[chosen])

    tails = (prior.amplitude, degrees)
    given = (prior.functions, tails, log_amplitudes, lengths, normal[:, :size], uniform[:, 0])
    coefficients, chosen = lax.scan(update, draw.coefficients, given)
    return VarDraw(coefficients, *chosen, draw.cov)


def _draw_blocks(noise: Array, draw: VarDraw, prior: VarPrior, regression: _Regression) -> Array:
    series, terms = prior.at_anchor.shape
    deviations, ties = prior.deviation, jnp.zeros_like(prior.deviation)
    if len(prior.functions):
        own = jax.vmap(_weight_prior, (None, 0, 0, 0))(
            prior, prior.functions, draw.log_amplitude, draw.length
        )
        cells = (jax.vmap(_weight_features, (None, 0))(prior, prior.functions), prior.functions[:, 2:])
        deviations, ties = deviations.at[cells].set(own[0]), ties.at[cells].set(own[1])

    def update(coefficients: Array, given: tuple[Array, Array]) -> tuple[Array, None]:
        cells = feature, equation = jnp.divmod(given[0], series)
        function = (feature - 1) // terms * series + equation
        tied = jnp.outer(ties[cells], ties[cells]) * (function[:, None] == function)
        root = _factor(*regression.given_the_rest(coefficients, *cells), deviations[cells], tied)
        return coefficients.at[cells].set(deviations[cells] * _solve(root, given[1])), None

    return lax.scan(update, draw.coefficients, (prior.blocks, noise))[0]


def _factor(precision: Array, shift: Array, deviations: Array, tied: Array) -> Array:
    """The posterior precision's Cholesky factor, in prior deviations. An extra row is the whitened shift."""
    system = jnp.eye(len(shift), dtype=shift.dtype) + tied + deviations[:, None] * precision * deviations
    shift = deviations * shift
    bordered = jnp.block([[system, shift[:, None]], [shift[None], 1 + 2 * shift @ shift]])
    return one_by_one(partial(lax.linalg.cholesky, symmetrize_input=False))(bordered)


def _solve(root: Array, noise: Array) -> Array:
    return solve_triangular(root[:-1, :-1], root[-1, :-1] + noise, lower=True, trans=1)


def _inverse_wishart(variates: Array, freedom: Array, scale: Array) -> Array:
    """By Bartlett's decomposition."""
    size = len(scale)
    shapes = (freedom - jnp.arange(size, dtype=scale.dtype)) / 2
    squares = 2 * as_gamma(shapes, variates[size:].reshape(2, GAMMA_TRIES, size))
    lower = jnp.tril(as_normal(variates[:size]), -1) + jnp.diag(jnp.sqrt(squares))
    half = matmul(inverse_root(scale).T, lower)
    root = inverse_root(matmul(half, half.T))
    return matmul(root.T, root)
