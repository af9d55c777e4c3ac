"""Calls of the kernels of repayment schedules and provisions."""

import numpy as np

from jaxcredit.kernels import ecl, schedule
from tests.kernels.case import Case, uniform


def cases():
    months, month = np.array([30.0, 54, 7, 100]), np.array([5.0, 20, 4, 50])
    loans = schedule.Schedules(1 + uniform(4), uniform(4), months, np.arange(4) % 3, *uniform(2, 4) / 5)
    whole = ("schedules.months", "month")
    curves = ecl.PdCurves(
        np.cumsum(uniform(2, 9, 3), axis=1) / 20, np.arange(8).reshape(4, 2) % 3, uniform(4, 2)
    )
    security = ecl.Security(uniform(4, seed=3), np.array(0.1), 0.5 + uniform(2, 20))
    lgd, rate = uniform(2, 4, seed=4), uniform(4, seed=5) / 5
    return [
        Case(ecl.expected_credit_loss, loans, uniform(2, 4) / 9, lgd, rate, held=whole[0]),
        Case(
            ecl.expected_credit_loss,
            loans,
            curves,
            lgd,
            rate,
            security,
            held=(whole[0], "lgd"),
            label="secured",
        ),
        Case(schedule.exposure_in_month, loans, month, held=whole),
        Case(
            schedule.secured_lgd,
            loans,
            month,
            uniform(4, seed=1) / 2,
            np.array([0.1, 0.99, 0.1, 0.1]),
            held=(*whole, "schedules.prepayment"),
        ),
    ]
