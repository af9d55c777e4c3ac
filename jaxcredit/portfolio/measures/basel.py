"""The capital that Basel's IRB formula asks for, to set beside the simulated figure."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcredit.inference.shapes import in_pieces
from jaxcredit.kernels.basel import basel_correlation, irb_capital, maturity_adjustment
from jaxcredit.portfolio.chunks import chunks, over
from jaxcredit.portfolio.exposures import renumber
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


class _Sums(NamedTuple):
    """Over the loans of each label. The correlation is Basel's, times the exposure, and so is the PD."""

    exposure: NDArray
    pd: NDArray
    correlation: NDArray
    capital: NDArray
    without_maturity: NDArray
    expected_loss: NDArray
    below_floor: NDArray
    floor_adds: NDArray


def irb_figures(prepared: PreparedModel) -> Irb:
    """Apply the formula to each performing loan, at its through-the-cycle PD and its downturn LGD.

    Short positions are left out: they need no capital, and save none.
    """
    book, exposures = prepared.inputs.book, prepared.exposures
    asset_class = book.basel_class[exposures.rows]
    years = None if book.maturity is None else book.maturity[exposures.rows]
    owed = exposures.amount if book.is_short is None else exposures.amount * ~book.is_short[exposures.rows]
    unfloored = _regulatory_pds(prepared.family.inputs, asset_class)
    label, names = _labels(prepared, unfloored)

    def summed(loans: slice, *columns: NDArray) -> NDArray:
        own = label[loans].astype(np.intp)
        return np.array([np.bincount(own, column, len(names)) for column in columns])

    def of_chunk(loans: slice) -> NDArray:
        pd, amount = np.maximum(unfloored[loans], book.options.pd_floor), owed[loans]
        downturn_loss, classes = prepared.downturn_losses(loans), asset_class[loans]
        maturity = _USUAL_MATURITY if years is None else np.nan_to_num(years[loans], nan=_USUAL_MATURITY)
        correlation, plain, adjusted = _formula(pd, classes, maturity)
        is_below, adds = pd < BASEL_PD_FLOOR, np.zeros(len(pd))
        if book.is_short is not None:
            is_below &= amount > 0
        if is_below.any():
            adds = _formula(np.maximum(pd, BASEL_PD_FLOOR), classes, maturity)[2] - adjusted
        by_loss = (downturn_loss * each for each in (adjusted, plain, pd))
        return summed(
            loans,
            amount,
            amount * unfloored[loans],
            amount * correlation,
            *by_loss,
            is_below,
            downturn_loss * adds,
        )

    pieces = chunks(len(exposures))
    sums = _Sums(*sum(over(of_chunk, pieces), np.zeros(())))
    exposure = np.where(sums.exposure > 0, sums.exposure, np.nan)

    def average(values: Callable[[slice], NDArray]) -> NDArray:
        found = over(lambda loans: summed(loans, owed[loans] * values(loans))[0], pieces)
        return sum(found, np.zeros(())) / exposure

    by_rating = {
        "exposure": sums.exposure,
        "pd": sums.pd / exposure,
        "asset_correlation": prepared.family.mean_correlation(average),
        "basel_correlation": sums.correlation / exposure,
        "capital": sums.capital,
        "risk_weight": _ASSETS_PER_CAPITAL * sums.capital / exposure,
    }
    capital = float(sums.capital.sum())
    return Irb(
        capital=capital,
        capital_without_maturity=float(sums.without_maturity.sum()),
        risk_weighted_assets=_ASSETS_PER_CAPITAL * capital,
        expected_loss=float(sums.expected_loss.sum()),
        pd_floor=float(book.options.pd_floor),
        loans_below_basel_floor=int(sums.below_floor.sum()),
        capital_at_basel_floor=capital + float(sums.floor_adds.sum()),
        by_rating=pd.DataFrame(by_rating, names)[sums.exposure > 0],
    )


def _formula(pds: NDArray, classes: NDArray, maturity: NDArray | float) -> tuple[NDArray, NDArray, NDArray]:
    """[loan] The correlation, and the capital for a unit of loss without and with the maturity adjustment.

    Most books have few distinct PDs, so it is worked out once for each PD and class.
    """
    place, distinct = pd.factorize(pds)
    pairs, pair = renumber(place * len(BASEL_CLASSES) + classes)
    own, kind = distinct[pairs // len(BASEL_CLASSES)], (pairs % len(BASEL_CLASSES)).astype(np.int8)
    correlation, plain = (in_pieces(each, own, kind) for each in (basel_correlation, irb_capital))
    if np.ndim(maturity):
        adjustment = in_pieces(maturity_adjustment, pds, np.asarray(maturity))
    else:
        adjustment = in_pieces(maturity_adjustment, own, np.full(len(own), maturity))[pair]
    plain = plain[pair]
    return correlation[pair], plain, np.where(classes == _CORPORATE, plain * adjustment, plain)


def _regulatory_pds(inputs: PdInputs, asset_class: NDArray) -> NDArray:
    """Basel rates a retail loan by itself, and an obligor's corporate loans all by the riskiest of them."""
    is_corporate, own = asset_class == _CORPORATE, inputs.by_facility.pd
    if is_corporate.all():
        return inputs.by_obligor.pd
    if not is_corporate.any():
        return own
    riskiest = inputs.exposures.highest(np.where(is_corporate, own, -1), alike=(own,))
    return np.where(is_corporate, own[riskiest], own)


def _labels(prepared: PreparedModel, pds: NDArray) -> tuple[NDArray, pd.Index]:
    """[loan] Its rating, or with none its band of PD; and the names of those."""
    codes, ratings = prepared.inputs.book.categories["rating"]
    label = codes[prepared.exposures.rows]
    if "" in ratings:
        band = sum((pds > edge).view(np.int8) for edge in _PD_EDGES)
        label = np.where(label == ratings.index(""), np.int32(len(ratings)) + band, label)
    return label, pd.Index([*ratings, *_PD_BANDS], name="rating")
