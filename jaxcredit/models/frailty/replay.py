"""A replay: what a fit up to a past date predicts from the macro series that followed, and what happened."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcredit.errors import InputError, listing
from jaxcredit.inference.precision import double_precision
from jaxcredit.models.frailty.columns import cells_ahead
from jaxcredit.models.frailty.design import build_design
from jaxcredit.models.frailty.forecast import cycle_from, period_pds, series_of
from jaxcredit.models.frailty.state import CycleInputs, Data
from jaxcredit.tables.drivers import check_terms
from jaxcredit.tables.lengths import from_words
from jaxcredit.tables.reading.periods import parse_period
from jaxcredit.warning import CodedWarning

USUAL_HORIZON = "9 quarters"
CLOSE = 0.8
"""A replay misses if the lesser of the predicted and the observed total is below this share of the other."""

_BLOCKS, _BAND = 4, (0.025, 0.975)


class Window(NamedTuple):
    """The periods that are replayed: the place in the history of the first, and their number."""

    first: int
    size: int


@dataclass(frozen=True, eq=False)
class Replay:
    """Default rates a period, each as [period, rating].

    Attributes:
        origin: The last period that was fitted.
        periods: The periods that were predicted.
        ratings: The ratings that the fit had seen.
        predicted: The mean rate.
        lower: The lower end of its 95% band, with the parameters held.
        upper: The upper end.
        observed: What happened, or NaN.
        weights: The numbers at risk, or 1 for each rate. They are 0 in excluded periods.
        last: [rating] The last rate that the fit had seen.
        is_counted: Whether the weights are numbers of obligors.
        converged: Whether that fit converged.
    """

    origin: str
    periods: tuple[str, ...]
    ratings: tuple[str, ...]
    predicted: NDArray
    lower: NDArray
    upper: NDArray
    observed: NDArray
    weights: NDArray
    last: NDArray
    is_counted: bool
    converged: bool

    @property
    def table(self) -> pd.DataFrame:
        """A row for each period and rating."""
        index = pd.MultiIndex.from_product([self.periods, self.ratings], names=["period", "rating"])
        columns = {name: getattr(self, name).ravel() for name in ("predicted", "lower", "upper", "observed")}
        return pd.DataFrame(columns, index).reset_index()

    def total(self, rates: NDArray, rating: int | slice = slice(None)) -> float:
        """The defaults at these rates, over the periods that count: of all ratings, or of one."""
        return float(np.nansum((rates * self.weights)[:, rating]))

    def share(self, rates: NDArray, rating: int | slice = slice(None)) -> float:
        """That over the observed total; NaN if nobody defaulted."""
        observed = self.total(self.observed, rating)
        return self.total(rates, rating) / observed if observed else math.nan

    def misses(self, rating: int | slice = slice(None)) -> bool:
        """Whether the totals are far apart, and by more than the chance in few defaults explains."""
        predicted, observed = (self.total(rates, rating) for rates in (self.predicted, self.observed))
        is_chance = self.is_counted and abs(predicted - observed) <= 2 * math.sqrt(predicted)
        return min(predicted, observed) < CLOSE * max(predicted, observed) and not is_chance

    def warnings(self) -> Iterator[CodedWarning]:
        """Of a fit that failed, and of a miss."""
        if not self.converged:
            text = f"The replay's fit up to {self.origin} did not converge. Replay from a later period."
            yield CodedWarning("replay_not_converged", text)
        missed = [name for at, name in enumerate(self.ratings) if self.misses(at)]
        if self.misses():
            share = self.share(self.predicted)
            found = "defaults where there were none" if math.isnan(share) else f"{share:.0%} of the defaults"
            text = (
                f"The replay misses: fitted up to {self.origin}, the model predicts {found} in the periods "
                f"to {self.periods[-1]}. A stress test may be as far out. Try other drivers or lags."
            )
            yield CodedWarning("replay_misses", text, headline=True)
        elif missed:
            text = (
                f"The replay from {self.origin} is close in total, but misses the defaults of "
                f'{listing(missed)}. Try loadings = "additive", or fit those ratings apart.'
            )
            yield CodedWarning("replay_misses_ratings", text)

    def figures(self) -> dict[str, Any]:
        """The JSON keys."""
        summary = {
            "origin": self.origin,
            "share": self.share(self.predicted),
            "share_held_flat": self.share(self.last),
            "misses": self.misses(),
            "converged": self.converged,
        }
        return {"replay": self.table, "replay_summary": summary}


def replay_window(data: Data, origin: str, horizon: int | str | None, name: str, loadings: str) -> Window:
    """The periods after `origin`, as far as the history goes. It refuses a replay that cannot be made."""
    history, timeline = data.history, data.history.timeline
    period = parse_period(origin)
    months = timeline.months_of(period) if period else None
    first = 0 if months is None else math.ceil(sum(months) / timeline.months) - timeline.first
    if not 0 < first < timeline.size:
        raise InputError(
            f"replay is {origin!r}, but must be a period of the default history ({timeline.span}) before its "
            "last, such as the one before a recession."
        )
    length = horizon or USUAL_HORIZON
    if isinstance(length, str):
        length = math.ceil(math.prod(from_words("replay_horizon", length)) / timeline.months)
    window = Window(first, min(length, timeline.size - first))
    if not (history.is_observed[:first].any() and history.is_observed[first : first + length].any()):
        raise InputError(
            f"replay is {origin!r}, but {name} has no defaults to fit up to then, or none that are not "
            "excluded in the periods that follow. Replay from another period."
        )
    try:
        earlier = data.before(first)
        build_design(earlier, name, loadings)
        if earlier.drivers:
            check_terms(earlier.drivers, earlier.history)
    except InputError as error:
        raise InputError(f"replay is {origin!r}, which leaves too little to fit. {error}") from None
    return window


@double_precision
def replayed(whole: Data, earlier: CycleInputs, periods: int, converged: bool, seed: int) -> Replay:
    """Predict the periods after an earlier fit, with the macro series that followed as the scenario.

    Args:
        whole: All the data.
        earlier: The fit to `whole.before` some period, from its `loss_inputs()`.
        periods: How many to predict, all of which `whole` has.
        converged: Whether that fit converged.
        seed: Of the simulated counts.

    Returns:
        The rates by rating, in the cells that the fit had seen.
    """
    data, state, history = earlier.data, earlier.fitted, whole.history.with_excluded()
    first, ratings = data.history.timeline.size, data.history.categories["rating"]
    places = {tuple(cell.values()): at for at, cell in enumerate(history.cell_labels)}
    known = [places[tuple(cell.values())] for cell in data.history.cell_labels]
    at_risk, defaults = (each[first : first + periods, known] for each in (history.at_risk, history.defaults))
    has_rating = data.layout().members[:, : len(ratings)]
    sizes = at_risk @ has_rating

    cycle = cycle_from(data, state, scenario=_series_that_followed(whole, data, periods))
    random, ever, bands = np.random.default_rng(seed), data.history.at_risk.mean(axis=0), []
    for period, pds in enumerate(period_pds(cells_ahead(data, state.parameters), cycle, periods, _BLOCKS)):
        is_seen = has_rating @ sizes[period] > 0
        mix = np.where(is_seen, at_risk[period], ever)
        drawn = pds * mix
        if history.is_counted:
            drawn = np.where(is_seen, random.binomial(at_risk[period].astype(np.int64), pds), drawn)
        totals = np.vstack([(pds.mean(axis=0) * mix) @ has_rating, np.quantile(drawn @ has_rating, _BAND, 0)])
        bands.append(totals / (mix @ has_rating))
    predicted, lower, upper = np.swapaxes(bands, 0, 1)
    return Replay(
        origin=history.timeline.label(first - 1),
        periods=tuple(history.timeline.labels[first : first + periods]),
        ratings=tuple(ratings),
        predicted=predicted,
        lower=lower,
        upper=upper,
        observed=_rates(defaults @ has_rating, sizes),
        weights=whole.history.at_risk[first : first + periods, known] @ has_rating,
        last=_last_rates(data, has_rating),
        is_counted=history.is_counted,
        converged=converged,
    )


def _series_that_followed(whole: Data, earlier: Data, periods: int) -> NDArray | None:
    """[period, series] On the scale of the earlier data."""
    series, own = series_of(whole), series_of(earlier)
    if series is None or own is None:
        return None
    unseen = whole.history.timeline.size - earlier.history.timeline.size
    return series.on_scale_of(own, series.values[-unseen:][:periods])


def _last_rates(data: Data, has_rating: NDArray) -> NDArray:
    rates = _rates(data.history.defaults @ has_rating, data.history.at_risk @ has_rating)
    return pd.DataFrame(rates).ffill().to_numpy()[-1]


def _rates(defaults: NDArray, at_risk: NDArray) -> NDArray:
    return defaults / np.where(at_risk > 0, at_risk, np.nan)
