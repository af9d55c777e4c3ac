"""A book's exact loss distribution under Vasicek's model, by quadrature and Fourier convolution.

Losses are whole numbers. It shares no code with the product.
"""

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

FACTOR = np.linspace(-6, 7, 66)
CHANCE = np.exp(-(FACTOR**2) / 2) / np.exp(-(FACTOR**2) / 2).sum()


def reference_book():
    """400 loans whose largest, at a PD of 0.1%, is nearly all of VaR 99.9%."""
    number = np.arange(1, 401)
    return pd.DataFrame({"id": number, "exposure": np.ceil(300 / number), "pd": 0.0005 * 2.0 ** (number % 7)})


def lumpy_book(seed, loans=500, spread=1.2, typical=3):
    random = np.random.default_rng(seed)
    exposure = np.ceil(random.lognormal(np.log(typical), spread, loans))
    pds = random.choice([0.0005, 0.002, 0.004, 0.01, 0.025, 0.06], loans)
    return pd.DataFrame({"id": [f"L{each}" for each in range(loans)], "exposure": exposure, "pd": pds})


class Exact:
    """`lgds` maps each value of LGD to its probability. Maturities are in years, of a horizon of one."""

    def __init__(self, book, correlation, level=0.999, lgds=None, size=4096):
        self.book, self.correlation, self.level, self.size = (
            book.reset_index(drop=True),
            correlation,
            level,
            size,
        )
        self.lgds, self.turn = lgds or {1: 1.0}, np.exp(-2j * np.pi * np.arange(size // 2 + 1) / size)
        owner = self.book.get("obligor", self.book.index)
        self.obligors = [self._described(loans) for _, loans in self.book.groupby(owner)]
        kinds = pd.Series([described[1:] for described in self.obligors]).value_counts()
        self.transform = np.ones((len(FACTOR), len(self.turn)), complex)
        for kind, count in kinds.items():
            own = self._transform(*kind)
            self.transform *= own if count == 1 else own**count
        self.distribution = self._inverted(self.transform)
        beyond = 1 - np.cumsum(self.distribution)
        assert beyond[size * 7 // 8] < 1e-5 * (1 - level), "The losses wrap round: raise size."
        self.var = int(np.argmax(beyond <= 1 - level))
        self.in_tail = (np.arange(size) > self.var).astype(float)
        self.in_tail[self.var] = (1 - level - beyond[self.var]) / self.distribution[self.var]
        self.expected = self.distribution @ np.arange(size)
        self.sd = np.sqrt(self.distribution @ (np.arange(size) - self.expected) ** 2)
        self.es = self.distribution @ (np.arange(size) * self.in_tail) / (1 - level)

    def contributions(self, loans):
        """These loans' `es`, `var` and `es_per_pd`. The last is their whole obligor's."""
        found = {}
        for rows, pd_, exposures, times in self.obligors:
            if not set(rows) & set(loans):
                continue
            others = self.transform / self._transform(pd_, exposures, times)
            for place, row in enumerate(rows):
                own = sum(
                    mass * chance * exposures[place] * lgd * self.turn ** round(lost * lgd)
                    for mass, lost, last in self._defaults(pd_, exposures, times)
                    if place <= last
                    for lgd, chance in self.lgds.items()
                )
                by_loss = self._inverted(others * own)
                up, down = (self._transform(pd_ * (1 + step), exposures, times) for step in (1e-4, -1e-4))
                slope = self._inverted(others * (up - down) / (2e-4 * pd_))
                found[row] = {
                    "es": by_loss @ self.in_tail / (1 - self.level),
                    "var": by_loss[self.var] / self.distribution[self.var],
                    "es_per_pd": slope @ np.maximum(np.arange(self.size) - self.var, 0) / (1 - self.level),
                }
        return pd.DataFrame(found).T.loc[list(loans)]

    def _described(self, loans):
        time = loans["maturity"].fillna(1).clip(upper=1) if "maturity" in loans else 1 + 0 * loans["pd"]
        rows = time.sort_values(ascending=False).index
        return tuple(rows), loans["pd"].max(), tuple(loans["exposure"][rows]), tuple(time[rows])

    def _defaults(self, pd_, exposures, times):
        """The chance of a default that hits the loans up to each place and no more, and what those hold."""
        shifted = ndtri(pd_) + np.sqrt(self.correlation) * FACTOR[:, None]
        by_then = [time * ndtr(shifted / np.sqrt(1 - self.correlation)) for time in (*times, 0)]
        return [(by_then[at] - by_then[at + 1], sum(exposures[: at + 1]), at) for at in range(len(times))]

    def _transform(self, pd_, exposures, times):
        return 1 + sum(
            mass * (sum(chance * self.turn ** round(lost * lgd) for lgd, chance in self.lgds.items()) - 1)
            for mass, lost, _ in self._defaults(pd_, exposures, times)
        )

    def _inverted(self, transform):
        return np.fft.irfft(CHANCE @ transform, self.size)
