"""Calls of the kernels of repayment schedules and provisions."""

import numpy as np

from jaxcredit.kernels import schedule
from tests.kernels.case import Case, uniform


def cases():
    months, month = np.array([30.0, 54, 7, 100]), np.array([5.0, 20, 7, 50])
    loans = schedule.Schedules(1 + uniform(4), uniform(4), months, np.arange(4) % 3, *uniform(2, 4) / 5)
    whole = ("schedules.months", "month")
    return [
        Case(schedule.exposure_in_month, loans, month, held=whole),
        Case(
            schedule.secured_lgd,
            loans,
            month,
            uniform(4, seed=1),
            uniform(4, seed=2),
            held=(*whole, "schedules.prepayment"),
        ),
    ]
