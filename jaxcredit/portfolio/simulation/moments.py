"""One pass over the rows of a book, which sums the moments of its obligors' losses at the nodes."""

import numpy as np
from numpy.typing import NDArray

from jaxcredit.kernels._pool import Pool
from jaxcredit.portfolio.chunks import over
from jaxcredit.portfolio.lgd import draw_moments, for_rows, loss_moments
from jaxcredit.portfolio.profiles import Revaluations, by_end, gathered
from jaxcredit.portfolio.rows import Rows
from jaxcredit.portfolio.segments import PdBands


def sum_moments(rows: Rows, is_left_out: NDArray | None = None) -> NDArray:
    """[field of a `Pool`, regime, node] The sums, in the rows' unit. `is_left_out` marks obligors."""
    if not len(rows):
        return np.zeros((len(Pool._fields), 2, rows.segments.nodes))
    of_draws = draw_moments(rows.lgd)
    left_out = None if is_left_out is None else rows.to_rows(is_left_out)

    def of_chunk(chunk: slice) -> NDArray:
        own = rows.of(chunk)
        if own.profiles is not None:
            is_counted = np.ones(len(own.first), bool) if left_out is None else ~left_out[chunk][own.first]
            return _with_profiles(own, for_rows(of_draws, own.lgd), is_counted)
        terms = _terms(own, for_rows(of_draws, own.lgd))
        if left_out is not None:
            terms[..., left_out[chunk]] = 0
        return own.segments.weights().to_nodes(terms.reshape(-1, len(own)))

    sums = sum(over(of_chunk, rows.chunks()), np.zeros(()))
    return np.broadcast_to(
        sums.reshape(len(Pool._fields), -1, sums.shape[-1]), (len(Pool._fields), 2, sums.shape[-1])
    )


def as_pool(sums: NDArray) -> Pool:
    """Rounded to float32's digits, so that the order of the book's rows does not show in the losses."""
    mantissa, exponent = np.frexp(sums)
    return Pool(*np.ldexp(mantissa.astype(np.float32).astype(float), exponent))


def _terms(rows: Rows, of_draws: NDArray) -> NDArray:
    """[field, regime or 1, row] A row's part of its obligor's moments is what it adds to the later rows'."""
    at_stake, fixed, segments = rows.at_stake, rows.fixed, rows.segments
    own = loss_moments(at_stake, fixed, of_draws)
    if rows.lead is not None:
        stakes, floors = rows.running(at_stake), None if fixed is None else rows.running(fixed)
        later = loss_moments(stakes - at_stake, None if floors is None else floors - fixed, of_draws)
        own = loss_moments(stakes, floors, of_draws) - later

    terms = np.zeros((len(Pool._fields), *own.shape[1:]))
    pool = Pool(*terms)
    pool.most[:] = rows.most
    pool.gain[:] = 0 if rows.exposure is None else pool.most
    pool.count[:] = pool.most[0] > 0 if rows.lead is None else rows.lead & (pool.most[0] > 0)
    pool.mean[:], pool.square[:], pool.cube[:], pool.fourth[:] = own
    mean, square = own[:2]
    for_squares = for_cubes = np.ones(())
    if isinstance(segments, PdBands) and len(segments.ends) > 1:
        mean, square, for_squares, for_cubes = _over_time(rows, segments, mean, square)
    elif rows.lead is not None:
        mean, square = rows.to_rows(rows.by_obligor(own[:2]))
        for_squares = for_cubes = own[0] / (mean + 1e-300)
    np.multiply(mean * for_squares, mean, out=pool.mean_squared)
    np.multiply(mean * for_squares, square, out=pool.mean_by_square)
    np.multiply(mean * for_cubes, mean * mean, out=pool.mean_cubed)
    pool.regime_gap[:] = (mean[-1] - mean[0]) ** 2 * for_squares
    if isinstance(segments, PdBands) and np.count_nonzero(segments.ends) > 1:
        pool.doubt[:] = own[0] * rows.to_rows(rows.by_obligor(own[0])) - pool.mean_squared
    return terms


def _with_profiles(rows: Rows, of_draws: NDArray, is_counted: NDArray) -> NDArray:
    """[field × regime, node] An obligor's moments lie on every end, and their products at its last maturity.

    The products are exact if PDs are in proportion to time, as those of `_over_time` are. Of outcomes, they
    count the defaults alone, and the doubt covers the rest.
    """
    bands = rows.segments.of(rows.first)
    assert isinstance(bands, PdBands)
    moments = rows.slot_moments(of_draws) * is_counted
    mean, square = moments[:2].sum(axis=2)
    squared_time, cubed_time = (np.maximum(_power_of_time(bands, power), 1e-300) for power in (2, 3))
    largest = np.abs(moments[0]).max(axis=1)
    if isinstance(rows.profiles, Revaluations):
        parts = np.diff(rows.profiles.horizon.edges, prepend=0)
        mean, square = parts @ moments[:2, :, : len(parts)]
        squared_time = cubed_time = np.ones(())

    terms = np.zeros((len(Pool._fields), *mean.shape))
    pool = Pool(*terms)
    pool.count[:] = largest.any(axis=0)
    pool.most[:] = rows.size * is_counted
    pool.gain[:] = 0 if rows.exposure is None else pool.most
    pool.mean_squared[:] = mean**2 / squared_time
    pool.mean_by_square[:] = mean * square / squared_time
    pool.mean_cubed[:] = mean**3 / cubed_time
    pool.regime_gap[:] = (mean[-1] - mean[0]) ** 2 / squared_time
    if len(bands.ends) > 2:
        pool.doubt[:] = largest**2 - pool.mean_squared * (bands.default_end is None)
    sums = (
        bands.defaults().weights().to_nodes(terms.reshape(-1, len(is_counted))).reshape(*terms.shape[:2], -1)
    )
    pool, by_slot = Pool(*sums), moments.reshape(-1, *moments.shape[2:])
    if bands.default_end is not None:
        pool.doubt[:] += bands.weights().to_nodes(2 * np.max(moments[0, :, bands.default_end :] ** 2, axis=1))
    own = gathered(bands.within(), by_end(by_slot)).reshape(*moments.shape[:2], -1)
    pool.mean[:], pool.square[:], pool.cube[:], pool.fourth[:] = own
    return sums.reshape(-1, sums.shape[-1])


def _power_of_time(bands: PdBands, power: int) -> NDArray:
    """[row] What its weights make of this power of the ends."""
    later, earlier = (bands.ends[each].astype(float) for each in (bands.later, bands.earlier))
    return bands.share * later**power + (1 - bands.share) * earlier**power


def _over_time(rows: Rows, bands: PdBands, mean: NDArray, square: NDArray) -> tuple[NDArray, ...]:
    """Each row's obligor's two moments, weighted by time at risk; and the row's shares of their products.

    The cumulants need powers of an obligor's mean PD over its rows, but the nodes hold powers of the PDs at
    the ends of periods. The shares turn those into these, exactly if PDs are in proportion to time.
    """
    time, squared, cubed = (_power_of_time(bands, power) for power in (1, 2, 3))
    by_time, square_by_time, by_squared, by_cubed = (
        rows.to_rows(rows.by_obligor(each))
        for each in (mean * time, square * time, mean * squared, mean * cubed)
    )
    shares = (
        np.divide(mean, each, out=np.zeros_like(mean), where=each != 0) for each in (by_squared, by_cubed)
    )
    return by_time, square_by_time, *shares
