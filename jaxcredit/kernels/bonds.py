"""What a bond with a fixed coupon is worth on a curve of zero rates."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxcredit.kernels._contract import kernel
from jaxcredit.kernels.arrays import Array

__all__ = ["bond_value", "discount_factor"]

SAME_DAY = 3 / 365.25
"""Years. Months differ in length, so a coupon this near to a date is taken to be due on it."""


@kernel
def discount_factor(
    time: Float[Array, "..."],
    years: Float[Array, " point"],
    rates: Float[Array, " point"],
    start: Float[Array, ""] | float = 0.0,
) -> Float[Array, "..."]:
    """What 1 is worth on the date of valuation, if it is paid `time` later.

    (1 + r(start))^start / (1 + r(start + time))^(start + time)

    Args:
        time: The years from the valuation to the payment.
        years: [point] The curve's terms, rising.
        rates: [point] Its zero rates r, as fractions that compound yearly. They are interpolated linearly in
            time, and held flat beyond the ends.
        start: The years from the curve's own date to the valuation. It is 0 for a forward curve that starts
            at the horizon, and the horizon's length for today's spot curve.

    Returns:
        The discount factor, in the shape of `time`. It is differentiable in every argument.
    """

    def log_growth(term: Array) -> Array:
        return term * jnp.log1p(jnp.interp(term, years, rates))

    return jnp.exp(log_growth(start) - log_growth(start + time))


@kernel
@partial(jax.jit, static_argnames="max_coupons")
def bond_value(
    maturity: Float[Array, "*#bond"],
    coupon: Float[Array, "*#bond"],
    coupons_per_year: Float[Array, "*#bond"],
    years: Float[Array, " point"],
    rates: Float[Array, " point"],
    start: Float[Array, ""] | float = 0.0,
    *,
    max_coupons: int = 128,
) -> Float[Array, "..."]:
    """A bond's value for a face of 1: any coupon then due, and its later cash flows discounted on a curve.

    Coupons are counted back from the maturity. One that fell due up to three days before is still counted.

    Args:
        maturity: [bond] The years from the valuation to the last payment. A bond with 0 or less is worth
            its face and its last coupon.
        coupon: [bond] The coupons of a year, as a fraction of the face.
        coupons_per_year: [bond] How many payments those are.
        years: [point] The curve's terms, rising.
        rates: [point] Its zero rates, as for `discount_factor`. Use `jax.vmap` for a curve of each rating.
        start: The years from the curve's own date to the valuation, likewise.
        max_coupons: The most coupons that any bond has left. The work grows with it.

    Returns:
        [bond] The value; NaN for a bond with more than `max_coupons`. It is differentiable in the coupon and
        the curve, and in the maturity between coupon dates.
    """
    left, coupon, per_year = jnp.broadcast_arrays(jnp.maximum(maturity, 0), coupon, coupons_per_year)
    count = jnp.floor((left + SAME_DAY) * per_year) + 1

    def add_coupon(total: Array, earlier: Array) -> tuple[Array, None]:
        factor = discount_factor(jnp.maximum(left - earlier / per_year, 0), years, rates, start)
        return total + jnp.where(earlier < count, factor, 0), None

    annuity, _ = jax.lax.scan(add_coupon, jnp.zeros_like(left), jnp.arange(max_coupons, dtype=left.dtype))
    value = discount_factor(left, years, rates, start) + coupon / per_year * annuity
    return jnp.where(count <= max_coupons, value, jnp.nan)
