"""What a reader sets beside the simulated capital: Basel's formula, and the same book with no large names."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcredit.inference.shapes import pad_rows
from jaxcredit.kernels.basel import basel_correlation, irb_capital, maturity_adjustment
from jaxcredit.kernels.logit_normal import asset_correlation, intercept_for
from jaxcredit.models.distribution import Distribution
from jaxcredit.models.loss.setting import Models, Setting
from jaxcredit.models.loss.standing import rating_correlations
from jaxcredit.models.results import Estimate
from jaxcredit.tables.book import Book

LARGEST = 10

_USUAL_MATURITY, _PIECE = 2.5, 2**16
_PD_EDGES = (0.001, 0.003, 0.01, 0.03, 0.1)
_PD_BANDS = ("PD to 0.1%", "PD to 0.3%", "PD to 1%", "PD to 3%", "PD to 10%", "PD over 10%")


@dataclass(frozen=True, eq=False)
class Irb:
    """The Basel IRB figures of the performing loans: for one year at 99.9%, whatever the job's horizon.

    Attributes:
        capital, capital_without_maturity: With the adjustment for corporate loans' maturity, and without.
        by_rating: The `exposure`, and its mean `pd`, `asset_correlation` in the simulation,
            `basel_correlation` and `risk_weight`; and the `capital`. Loans with no rating go by their PD.
    """

    capital: float
    capital_without_maturity: float
    risk_weighted_assets: float
    expected_loss: float
    pd_floor: float
    by_rating: pd.DataFrame

    def figures(self) -> dict[str, Any]:
        return vars(self) | {"by_rating": self.by_rating.to_dict("index")}


@dataclass(frozen=True, eq=False)
class Concentration:
    """At the highest level.

    Attributes:
        granular_es: The ES if every loan were split among countless obligors.
        share: The share of ES above that, which is due to the size of single names.
        largest_share: The share of ES that the ten obligors with the most exposure contribute.
    """

    granular_es: Estimate
    share: float
    largest_share: float


def irb_of(book: Book, models: Models, setting: Setting) -> Irb:
    standing, rows, floor = setting.standing, setting.portfolio.rows, book.options.pd_floor
    floored, kind, downturn_loss = (
        np.maximum(standing.pd, floor),
        book.basel_class[rows],
        setting.portfolio.means[1],
    )
    years = np.nan_to_num(
        np.full(len(rows), np.nan) if book.maturity is None else book.maturity[rows], nan=_USUAL_MATURITY
    )
    plain = downturn_loss * _by_loan(irb_capital, floored, kind)
    capital = plain * np.where(kind == 0, _by_loan(maturity_adjustment, floored, years), 1)

    codes, names = book.categories["rating"]
    unrated = np.array([not name for name in names])[codes[rows]]
    label = np.where(unrated, len(names) + np.searchsorted(_PD_EDGES, standing.pd), codes[rows])
    exposure, size = (
        np.bincount(label, book.exposure[rows], len(names) + len(_PD_BANDS)),
        len(names) + len(_PD_BANDS),
    )

    def mean(values: NDArray) -> NDArray:
        return np.bincount(label, book.exposure[rows] * values, size) / np.where(
            exposure > 0, exposure, np.nan
        )

    if models.asset_correlation is None:
        by_period = -np.expm1(np.log1p(-mean(standing.pd)) / models.timeline.per_year)
        spread = mean(standing.spread[standing.cell])
        implied = np.where(by_period > 0, asset_correlation(intercept_for(by_period, spread), spread), np.nan)
    else:
        given = rating_correlations(book, models.asset_correlation)
        implied = mean(
            _by_loan(_basel_correlation, standing.pd, standing.basel_class)
            if given is None
            else given[standing.rating]
        )
    table = {
        "exposure": exposure,
        "pd": mean(standing.pd),
        "asset_correlation": implied,
        "basel_correlation": mean(_by_loan(_basel_correlation, floored, kind)),
        "capital": np.bincount(label, capital, size),
    }
    by_rating = pd.DataFrame(table, pd.Index([*names, *_PD_BANDS], name="rating"))[exposure > 0]
    by_rating["risk_weight"] = 12.5 * by_rating["capital"] / by_rating["exposure"]
    totals = (
        float(capital.sum()),
        float(plain.sum()),
        12.5 * float(capital.sum()),
        float(floored @ downturn_loss),
        float(floor),
    )
    return Irb(*totals, by_rating)


def concentration_of(
    distribution: Distribution, level: float, owner: NDArray, exposure: NDArray, es: NDArray
) -> Concentration:
    means, total = distribution.conditional_means, distribution.es(level) or np.nan
    granular, sizes = Distribution(means, means, distribution.weights).es(level), np.bincount(owner, exposure)
    largest = np.argpartition(sizes, -LARGEST)[-LARGEST:] if len(sizes) > LARGEST else np.arange(len(sizes))
    return Concentration(
        granular,
        float(np.maximum(1 - granular / total, 0)),
        float(np.bincount(owner, es)[largest].sum() / total),
    )


_basel_correlation = jax.jit(basel_correlation)


def _by_loan(function: Any, *columns: NDArray) -> NDArray:
    """In pieces, so that one program serves all large books, and takes little memory."""
    found = np.empty(len(columns[0]))
    size = _PIECE if len(found) > 8192 else 8192
    for start in range(0, len(found), size):
        piece = found[start : start + size]
        piece[:] = np.asarray(function(*(pad_rows(each[start : start + size], size) for each in columns)))[
            : len(piece)
        ]
    return found
