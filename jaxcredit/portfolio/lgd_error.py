"""The error in an LGD model's parameters, as a multiple of each scenario's loss.

A scenario takes one draw of the parameters. Its multiple is the book's mean loss on default under that draw,
over the mean of that under all the draws. So the expected loss stays, and the tail widens.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from jaxcredit.models.lgd_inputs import LgdDraws
from jaxcredit.tables.book import Book

LGD_DRAWS = 128

_SAMPLE = 2048  # loans that stand for the book, chosen in proportion to their exposure in default


class LgdError(NamedTuple):
    """Equally likely draws of the parameters.

    Attributes:
        means: [regime, draw] The book's mean LGD in expansion and in recession.
        moves: [draw] How far the probit of a recession's chance lies from its mean over the draws.
        cumulative: [regime, draw] The draws' cumulative probabilities, in a scenario that is wholly in it.
    """

    means: NDArray
    moves: NDArray
    cumulative: NDArray

    def multiples(self, level: NDArray, recession: NDArray) -> NDArray:
        """[scenario] The multiple, from a uniform `level` and the scenario's chance of a recession LGD."""
        chances, place = np.unique(np.round(recession, 3), return_inverse=True)
        own = ndtr(ndtri(chances)[:, None] + self.moves)
        means = self.means[0] + own * (self.means[1] - self.means[0])
        even = np.arange(1, len(self.moves) + 1) / len(self.moves)
        cumulative = np.select([chances[:, None] == 0, chances[:, None] == 1], list(self.cumulative), even)
        average = np.sum(means * np.diff(cumulative, prepend=0), axis=1)
        draw = np.searchsorted((cumulative + np.arange(len(chances))[:, None]).ravel(), place + level)
        return np.maximum(means.ravel()[draw] / average[place], 1e-6)


def book_lgd_error(
    draws: LgdDraws, steps_ahead: NDArray, book: Book, in_default: NDArray, certain: float
) -> LgdError | None:
    """What the draws make of a book, or None if it loses nothing. No draw changes a loan's own LGD.

    Args:
        draws: The LGD model's.
        steps_ahead: As for `RegimeCycle.ahead`.
        book: The loans.
        in_default: [row] The exposure that is expected to default.
        certain: The expected loss from changes in value, which owes nothing to LGD.
    """
    own = certain + (0.0 if book.lgd is None else np.nansum(in_default * book.lgd))
    modelled = np.cumsum(in_default if book.lgd is None else in_default * np.isnan(book.lgd))
    sample = np.searchsorted(modelled, (np.arange(_SAMPLE) + 0.5) / _SAMPLE * modelled[-1])
    by_loan = draws.means(None if book.design is None else book.design[:, sample])
    means = own + modelled[-1] * by_loan.mean(axis=-1, dtype=float).T
    if not np.all(means.mean(axis=1) > 0):
        return None
    chance = np.clip(draws.recession(steps_ahead), 1e-9, 1 - 1e-9)
    # With a chain, a draw that makes a regime likely is itself likelier in a scenario of that regime.
    likelihoods = np.stack([1 - chance, chance]) if draws.chain else np.ones((2, len(chance)))
    cumulative = np.cumsum(likelihoods, axis=1)
    return LgdError(means, ndtri(chance) - ndtri(chance).mean(), cumulative / cumulative[:, -1:])
