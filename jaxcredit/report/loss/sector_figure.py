"""The plot of the loss by sector."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from jaxcredit.portfolio.result import LossResult, percent
from jaxcredit.report.canvas import GREY, NAVY, PALE, add_legends, panels, shortened

_MOST_SECTORS = 20


def sectors_figure(loss: LossResult) -> Figure:
    """Each sector's share of the exposure beside its share of ES, for those that matter most."""
    assert loss.by_sector is not None
    table = loss.by_sector[["exposure", "es"]]
    shares = table / table.sum().abs().replace(0, 1)
    shares = shares.iloc[np.argsort(-shares["es"].abs().to_numpy(), kind="stable")]
    if len(shares) > _MOST_SECTORS:
        rest = shares[_MOST_SECTORS - 1 :]
        others = rest.sum().to_frame(f"{len(rest)} others").T
        shares = pd.concat([shares[: _MOST_SECTORS - 1], others])
    figure, (axes,) = panels(1, 1, height=1.2 + 0.26 * len(shares))
    axes.set_position(axes.get_position().shrunk(0.9, 1).translated(0.09, 0))  # for the names
    places = np.arange(len(shares))
    axes.barh(places - 0.2, shares["exposure"], 0.4, color=PALE, label="Of the exposure")
    axes.barh(places + 0.2, shares["es"], 0.4, color=NAVY, label=f"Of ES {percent(loss.levels[-1])}")
    axes.axvline(0, color=GREY, linewidth=0.7)
    axes.set_yticks(places, [shortened(str(name), 18) for name in shares.index])
    axes.set(title="Each sector's share", ylim=(len(shares) - 0.4, -0.6))
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.grid(visible=False, axis="y")
    add_legends(figure, axes)
    return figure
