"""Named adjustments, applied after the model and shown apart from it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcredit.errors import InputError
from jaxcredit.portfolio.provisions.by_loan import LoanProvisions
from jaxcredit.portfolio.provisions.staging import Reason
from jaxcredit.tables.book_staging import Selected
from jaxcredit.tables.provision_rules import Overlay
from jaxcredit.warning import CodedWarning

_COLUMNS = ["name", "where", "action", "value", "loans", "exposure", "ecl"]

ImpairedValue = Callable[[NDArray[np.bool_]], NDArray]
"""From some rows of the book, to what each would be expected to lose if it were in default."""


class Overlaid(NamedTuple):
    """The `loans` after the overlays, a `table` of what each overlay adds, and any `warnings`."""

    loans: LoanProvisions
    table: pd.DataFrame
    warnings: list[CodedWarning]


def apply_overlays(model: LoanProvisions, overlays: Sequence[Selected], impaired: ImpairedValue) -> Overlaid:
    """Apply each to what those before it have left."""
    if not overlays:
        return Overlaid(model, pd.DataFrame(columns=_COLUMNS), [])
    loans = replace(model, ecl=model.ecl.copy())
    exposure, entries, warnings = loans.book.exposure, [], []
    for number, (overlay, meets, stages) in enumerate(overlays):
        rows = meets & np.isin(loans.stage, stages)
        if not rows.any():
            text = f"The overlay {overlay.name!r} selects no loan, so it adds nothing. Check its conditions."
            warnings.append(CodedWarning("idle_overlay", text, headline=True))
        if overlay.stage is not None:
            rows &= (loans.stage != overlay.stage) & (loans.stage < 3) & ~loans.book.in_default
            loans.stage[rows], loans.reason[rows] = overlay.stage, len(Reason) + number
        before = loans.ecl[rows]
        after = _adjusted(overlay, loans, rows, impaired) if rows.any() else before
        loans.ecl[rows] = after
        action = next(name for name in ("stage", "multiply", "add") if getattr(overlay, name) is not None)
        about = [overlay.name, list(overlay.where), action, getattr(overlay, action)]
        entries.append([*about, len(before), exposure[rows].sum(), np.sum(after - before)])
    if excessive := np.count_nonzero((loans.ecl > exposure) & (loans.ecl > loans.model_ecl)):
        text = (
            f"The overlays take the provision of {excessive:,} loans above their exposure. It is not capped."
        )
        warnings.append(CodedWarning("overlay_above_exposure", text))
    return Overlaid(loans, pd.DataFrame(entries, columns=_COLUMNS), warnings)


def _adjusted(overlay: Overlay, loans: LoanProvisions, rows: NDArray, impaired: ImpairedValue) -> NDArray:
    ecl = loans.ecl[rows]
    if overlay.stage == 3:
        return impaired(rows)
    if overlay.stage is not None:
        return (loans.ecl_lifetime if overlay.stage == 2 or loans.rules.is_cecl else loans.ecl_12m)[rows]
    if overlay.add is None:
        return ecl * overlay.multiply
    if -overlay.add > ecl.sum():
        raise InputError(
            f"The overlay {overlay.name!r} releases {-overlay.add:,.2f}, but its loans have a provision of "
            f"only {ecl.sum():,.2f}. Release less, or use multiply = 0."
        )
    sizes = ecl if overlay.add < 0 else loans.book.exposure[rows]
    return ecl + overlay.add * (sizes / sizes.sum() if sizes.any() else 1 / len(sizes))
