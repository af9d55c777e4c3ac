"""Beta-mixture EM against NumPy's on the same sufficient statistics, from the same start."""

import jax
import numpy as np
from numpy.typing import NDArray
from scipy.special import betaln, digamma, polygamma

from benchmarks.measure import race, report_ratio
from jaxcredit.kernels.beta_mixture import BetaMixture, beta_sample, em_step, m_step
from jaxcredit.models.downturn.estimation import TOLERANCE, climb

VALUES = 149_378


def numpy_em(statistics: NDArray, start: BetaMixture) -> tuple[float, int]:
    """Plain EM, written for speed: one exponential and one log a value, and warm-started Newton."""
    weight, shapes = np.array(start.weight), np.array([start.a, start.b])
    totals, last = statistics.sum(axis=1), -np.inf
    for steps in range(1, 10_000):
        constant = np.log(weight) - betaln(*shapes)
        odds = (shapes[:, 0] - shapes[:, 1]) @ statistics
        odds += constant[0] - constant[1]
        np.exp(odds, out=odds)
        odds += 1
        loglik = np.log(odds).sum() + VALUES * constant[1] + (shapes[:, 1] - 1) @ totals
        if loglik - last < TOLERANCE * VALUES:
            return loglik, steps
        second = np.reciprocal(odds, out=odds)
        sizes, sums = np.array([VALUES - (size := second.sum()), size]), statistics @ second
        weight, last = sizes / VALUES, loglik
        shapes = newton(shapes, np.column_stack([totals - sums, sums]) / sizes)
    raise RuntimeError("NumPy's EM did not converge.")


def newton(shapes: NDArray, means: NDArray) -> NDArray:
    while True:
        score = means - digamma(shapes) + digamma(shapes.sum(axis=0))
        own, joint = polygamma(1, shapes), polygamma(1, shapes.sum(axis=0))
        move = (score + (score / own).sum(axis=0) / (1 / joint - (1 / own).sum(axis=0))) / own
        shapes = shapes + move
        if np.all(np.abs(move) < 1e-6 * shapes):
            return shapes


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    random = np.random.default_rng(0)
    x = np.where(random.random(VALUES) < 0.6, random.beta(2, 7, VALUES), random.beta(6, 2.5, VALUES))
    sample = beta_sample(jax.device_put(x))
    start = m_step(sample, (x > np.median(x)).astype(float))
    statistics = np.array(sample[:2])

    @jax.jit
    def plain(start: BetaMixture, sample: tuple, steps: int) -> jax.Array:
        return jax.lax.fori_loop(0, steps, lambda _, state: em_step(state[0], sample), (start, 0.0))[1]

    steps = numpy_em(statistics, start)[1]
    runners = {
        "ours": lambda: jax.device_get(climb(start, sample, True)),
        "plain": lambda: float(plain(start, sample, steps)),
        "numpy": lambda: numpy_em(statistics, start)[0],
    }
    ours, unaccelerated, peer = race(runners, rounds=10).values()
    np.testing.assert_allclose([ours.answer.loglik, unaccelerated.answer], peer.answer, rtol=0, atol=1e-3)
    title = f"Beta-mixture EM, {VALUES:,} values, against NumPy"
    report_ratio(
        title,
        ours,
        peer.seconds,
        3,
        f"{ours.answer.steps} accelerated steps against {steps} plain ones",
        (1, "starts"),
    )
    report_ratio(
        f"{title}, without acceleration",
        unaccelerated,
        peer.seconds,
        None,
        f"{steps} steps each",
        (1, "starts"),
    )
