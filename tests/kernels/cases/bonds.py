"""Calls of the kernels that value bonds."""

import numpy as np

from jaxcredit.kernels import bonds
from tests.kernels.case import Case, uniform


def cases():
    curve = np.array([0.5, 2, 5]), uniform(3) / 10, np.array(0.75)
    maturity, per_year = np.array([0.3, 2.1, 3.7, 6.4]), np.array([1.0, 2, 4, 1])
    return [
        Case(bonds.discount_factor, maturity, *curve, any_shape="time"),
        Case(
            bonds.bond_value,
            maturity,
            uniform(4) / 10,
            per_year,
            *curve,
            held="coupons_per_year",
            max_coupons=16,
        ),
    ]
