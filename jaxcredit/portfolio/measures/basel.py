"""The capital that Basel's IRB formula asks for, to set beside the simulated figure."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcredit.inference.shapes import in_pieces
from jaxcredit.kernels.basel import basel_correlation, irb_capital, maturity_adjustment
from jaxcredit.portfolio.exposures import EVERY, Selection
from jaxcredit.portfolio.pd_families import PdInputs
from jaxcredit.portfolio.prepare import PreparedModel
from jaxcredit.tables.terms import BASEL_CLASSES

BASEL_PD_FLOOR = 0.0005

_CORPORATE = BASEL_CLASSES.index("corporate")
_USUAL_MATURITY, _ASSETS_PER_CAPITAL = 2.5, 12.5
_PD_EDGES = (0.001, 0.003, 0.01, 0.03, 0.1)
_PD_BANDS = ("PD to 0.1%", "PD to 0.3%", "PD to 1%", "PD to 3%", "PD to 10%", "PD over 10%")


@dataclass(frozen=True, eq=False)
class Irb:
    """The Basel IRB figures of the performing loans: for one year at 99.9%, whatever the job's horizon.

    Attributes:
        capital: With the adjustment for corporate loans' maturity.
        capital_without_maturity: Without it.
        risk_weighted_assets: 12.5 times the capital.
        expected_loss: At the same PDs and downturn LGDs.
        pd_floor: The least PD in these figures, as the job set it.
        loans_below_basel_floor: How many loans are still below Basel III's floor of 0.05%.
        capital_at_basel_floor: The capital with those raised to it.
        by_rating: The `exposure`, and its mean `pd`, `asset_correlation` in the simulation,
            `basel_correlation` and `risk_weight`; and the `capital`. Loans with no rating go by their PD.
    """

    capital: float
    capital_without_maturity: float
    risk_weighted_assets: float
    expected_loss: float
    pd_floor: float
    loans_below_basel_floor: int
    capital_at_basel_floor: float
    by_rating: pd.DataFrame

    def figures(self) -> dict[str, Any]:
        """Its JSON keys."""
        return vars(self) | {"by_rating": self.by_rating.to_dict("index")}


def irb_figures(prepared: PreparedModel) -> Irb:
    """Apply the formula to each performing loan, at its through-the-cycle PD and its downturn LGD."""
    book, rows = prepared.inputs.book, prepared.exposures.rows
    asset_class, downturn_loss = book.basel_class[rows], prepared.loss_on_default().means[1]
    years = np.broadcast_to(_USUAL_MATURITY, len(asset_class))
    if book.maturity is not None:
        years = np.nan_to_num(book.maturity[rows], nan=_USUAL_MATURITY)

    def capitals(pd: NDArray, loans: Selection) -> tuple[NDArray, NDArray]:
        """With the adjustment for maturity, and without."""
        plain = downturn_loss[loans] * in_pieces(irb_capital, pd, asset_class[loans])
        adjustment = in_pieces(maturity_adjustment, pd, years[loans])
        return plain * np.where(asset_class[loans] == _CORPORATE, adjustment, 1), plain

    unfloored = _regulatory_pds(prepared.family.inputs, asset_class)
    pd = np.maximum(unfloored, book.options.pd_floor)
    capital, without_maturity = capitals(pd, EVERY)
    total = float(capital.sum())
    below = np.flatnonzero(pd < BASEL_PD_FLOOR)
    raised, _ = capitals(np.full(len(below), BASEL_PD_FLOOR), below)
    return Irb(
        capital=total,
        capital_without_maturity=float(without_maturity.sum()),
        risk_weighted_assets=_ASSETS_PER_CAPITAL * total,
        expected_loss=float(pd @ downturn_loss),
        pd_floor=float(book.options.pd_floor),
        loans_below_basel_floor=len(below),
        capital_at_basel_floor=total + float(np.sum(raised - capital[below])),
        by_rating=_by_rating(prepared, unfloored, in_pieces(basel_correlation, pd, asset_class), capital),
    )


def _regulatory_pds(inputs: PdInputs, asset_class: NDArray) -> NDArray:
    """Basel rates a retail loan by itself, and an obligor's corporate loans all by the riskiest of them."""
    is_corporate, own = asset_class == _CORPORATE, inputs.by_facility.pd
    if is_corporate.all():
        return inputs.by_obligor.pd
    riskiest = inputs.exposures.highest(np.where(is_corporate, own, -1))
    return np.where(is_corporate, own[riskiest], own)


def _by_rating(
    prepared: PreparedModel, pds: NDArray, correlations: NDArray, capital: NDArray
) -> pd.DataFrame:
    exposures = prepared.exposures
    codes, ratings = prepared.inputs.book.categories["rating"]
    label = codes[exposures.rows]
    if "" in ratings:
        label = np.where(label == ratings.index(""), len(ratings) + np.searchsorted(_PD_EDGES, pds), label)
    names = pd.Index([*ratings, *_PD_BANDS], name="rating")
    exposure = np.bincount(label, exposures.amount, len(names))

    def average(values: NDArray) -> NDArray:
        return np.bincount(label, exposures.amount * values, len(names)) / np.where(
            exposure > 0, exposure, np.nan
        )

    columns = {
        "exposure": exposure,
        "pd": average(pds),
        "asset_correlation": prepared.family.mean_correlation(average),
        "basel_correlation": average(correlations),
        "capital": np.bincount(label, capital, len(names)),
    }
    table = pd.DataFrame(columns, names)[exposure > 0]
    return table.assign(risk_weight=_ASSETS_PER_CAPITAL * table["capital"] / table["exposure"])
