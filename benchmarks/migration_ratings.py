"""The matrix from 40 periods of shares on rating-like classes: its error, and its intervals' coverage."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

import jaxcredit as jc
from benchmarks.measure import report

PERIODS = 40
SAMPLES = {4: 60, 8: 40}  # by the number of classes
SMALLEST = 0.005  # the entries whose intervals are counted
UNEVEN = (0.03, 0.10, 0.25, 0.28, 0.18, 0.13, 0.03, 0)  # a book with few of the best and the worst ratings


def _matrix(percent: list[list[float]], names: list[str]) -> pd.DataFrame:
    return pd.DataFrame(np.vstack([np.array(percent) / 100, np.eye(len(names))[-1]]), names, names)


# Invented, but as uneven as the agencies' matrices are.
RATING_LIKE = {
    4: _matrix([[93, 6, 0.8, 0.2], [5, 87, 6.5, 1.5], [1, 9, 78, 12]], ["A", "B", "C", "D"]),
    8: _matrix(
        [
            [93, 6.2, 0.55, 0.12, 0.08, 0.03, 0.01, 0.01],
            [1.2, 91, 6.9, 0.65, 0.1, 0.1, 0.03, 0.02],
            [0.1, 2.4, 91.5, 5.2, 0.5, 0.2, 0.04, 0.06],
            [0.03, 0.3, 4.6, 89.5, 4.4, 0.8, 0.17, 0.2],
            [0.02, 0.08, 0.5, 6.1, 85, 6.6, 0.9, 0.8],
            [0.01, 0.06, 0.23, 0.5, 6, 84.5, 4.7, 4],
            [0.02, 0.03, 0.25, 0.7, 1.6, 9.4, 72, 16],
        ],
        ["AAA", "AA", "A", "BBB", "BB", "B", "CCC", "D"],
    ),
}


def study(
    classes: int, loans: int, samples: int, prior: str | None = None, start: Sequence[float] | None = None
) -> pd.DataFrame:
    """For each sample: the mean error on the diagonal, the share of entries covered, and the convergence.

    Without `start`, the loans start with equal chances of each class but default.
    """
    truth, model = RATING_LIKE[classes], jc.MigrationModel(prior=prior, absorbing="D")
    start = start or [1 / (classes - 1)] * (classes - 1) + [0]
    counted = (truth > SMALLEST) & (truth < 1)
    rows = []
    for seed in range(samples):
        shares = jc.simulate_shares(PERIODS, matrix=truth, loans=loans, start=start, seed=seed)
        fit = model.fit(shares, seed=seed)
        inside = (fit.lower.to_numpy() <= truth) & (fit.upper.to_numpy() >= truth)
        error = np.abs(np.diag(fit.matrix) - np.diag(truth))[:-1].mean()
        rows.append((error, inside.to_numpy()[counted].mean(), fit.status == "converged"))
    return pd.DataFrame(rows, columns=["error", "covered", "converged"], dtype=float)


if __name__ == "__main__":
    for size in RATING_LIKE:
        for book, chosen in ((2000, None), (20_000, None), (200_000, None), (20_000, "uniform")):
            error, covered, converged = study(size, book, SAMPLES[size], chosen).mean()
            met = error < 0.015 and 0.9 <= covered <= 0.98
            goal = ("", None) if chosen else ("under 0.015, and 90 to 98%", met)
            workload = f"{size} classes, {book:,} loans, {chosen or 'ordered'} prior"
            report(
                workload, f"error {error:.4f}, coverage {covered:.1%}", *goal, f"{converged:.0%} converged"
            )
    error, covered, converged = study(8, 20_000, SAMPLES[8], start=UNEVEN).mean()
    report(
        "8 classes, 20,000 loans, ordered prior, uneven start",
        f"error {error:.4f}, coverage {covered:.1%}",
        "under 0.015, and 90 to 98%",
        error < 0.015 and 0.9 <= covered <= 0.98,
        f"{converged:.0%} converged",
    )
