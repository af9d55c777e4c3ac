"""One pass over the rows of a book, which sums the moments of its obligors' losses at the nodes."""

import numpy as np
from numpy.typing import NDArray

from jaxcredit.kernels._pool import Pool
from jaxcredit.portfolio.chunks import over
from jaxcredit.portfolio.lgd import draw_moments, for_rows, loss_moments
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
    at_stake, fixed = rows.at_stake, rows.fixed
    own = whole = loss_moments(at_stake, fixed, of_draws)
    if rows.lead is not None:
        stakes, floors = rows.running(at_stake), None if fixed is None else rows.running(fixed)
        later = loss_moments(stakes - at_stake, None if floors is None else floors - fixed, of_draws)
        own = loss_moments(stakes, floors, of_draws) - later
        whole = rows.to_rows(rows.by_obligor(own))
    most = at_stake if fixed is None else at_stake + fixed
    evenness = _evenness(rows, own[0].sum(axis=0))
    mean = own[0] if evenness is None else own[0] * evenness

    terms = np.empty((len(Pool._fields), *own.shape[1:]))
    pool = Pool(*terms)
    pool.count[:] = most > 0 if rows.lead is None else rows.lead & (most > 0)
    pool.most[:] = most
    pool.mean[:], pool.square[:], pool.cube[:], pool.fourth[:] = own
    np.multiply(mean, whole[0], out=pool.mean_squared)
    np.multiply(mean, whole[1], out=pool.mean_by_square)
    np.multiply(pool.mean_squared, whole[0] if evenness is None else whole[0] * evenness, out=pool.mean_cubed)
    pool.regime_gap[:] = (mean[-1] - mean[0]) * (whole[0, -1] - whole[0, 0])
    has_doubt = isinstance(rows.segments, PdBands) and np.count_nonzero(rows.segments.ends) > 1
    pool.doubt[:] = own[0] * whole[0] - pool.mean_squared if has_doubt else 0
    return terms


def _evenness(rows: Rows, mean: NDArray) -> NDArray | None:
    """[row] Its obligor's squared mean PD over its mean squared PD, were PDs in proportion to time.

    The nodes hold squared PDs at the ends of periods, and the variance needs the square of a mean of those.
    """
    segments = rows.segments
    if not isinstance(segments, PdBands) or len(segments.ends) == 1:
        return None
    later, earlier = segments.ends[segments.later], segments.ends[segments.earlier]
    first, second = (segments.share * later**k + (1 - segments.share) * earlier**k for k in (1, 2))
    total, first, second = rows.by_obligor(np.stack([mean, mean * first, mean * second]))
    return rows.to_rows(
        np.divide(first**2, total * second, out=np.ones_like(total), where=total * second > 0)
    )
