"""What is new in the series since an earlier fit, and which nowcasts the two fits share."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcredit.errors import InputError, listing
from jaxcredit.models.nowcast.fit import NowcastFit, baseline_of, series_of
from jaxcredit.tables.mixed import MixedSeries, Series


class Open(NamedTuple):
    """A value that neither fit has seen."""

    series: int
    ahead: int  # its place among the values after its series' last
    previous: float  # the earlier fit's mean


class Vintage(NamedTuple):
    """An earlier fit, on the timeline of the present one."""

    values: list[NDArray]  # what it had for each value that is now seen; NaN for one that is new
    targets: list[Open]


def compare_vintages(data: MixedSeries, previous: NowcastFit) -> Vintage:
    """Check that an earlier fit is of the same series, and line it up with today's data."""
    if not isinstance(previous, NowcastFit):
        raise InputError(
            f"previous is a {type(previous).__name__}, but must be an earlier nowcast: the result of "
            "NowcastModel.fit, or of jaxcredit.load for a saved one."
        )
    then = series_of(previous)
    if set(then.names) != set(data.names):
        raise InputError(
            f"The previous nowcast is of {listing(then.names, 30)}, and this one of "
            f"{listing(data.names, 30)}. Fit both to the same series."
        )
    shift = then.timeline.first - data.timeline.first
    values, targets = [], []
    for at, series in enumerate(data.series):
        place = then.names.index(series.name)
        old = then.series[place]
        if _reading(old, then) != _reading(series, data):
            raise InputError(
                f"The previous nowcast read {series.name!r} in another way: its transformation, aggregate, "
                "change or periods differ. Fit both with the same options."
            )
        (ends, seen), (old_ends, old_seen) = series.seen, old.seen
        if old_ends[-1] + shift > ends[-1]:
            raise InputError(
                f"The previous nowcast has {series.name!r} up to {old.label(then.timeline, old_ends[-1])}, "
                f"and this one only to {series.label(data.timeline, ends[-1])}. Give the earlier of the two "
                "as previous."
            )
        # History that was added at the start is no release: it counts as known all along.
        earlier = np.where(ends < old_ends[0] + shift, seen, np.nan)
        _, here, there = np.intersect1d(ends, old_ends + shift, return_indices=True)
        earlier[here] = old_seen[there]
        values.append(earlier)

        following = series.end + series.step * len(series.levels)
        skipped = (following - shift - old.end) // old.step - len(old.levels)
        begun = -((following - series.step + 1 - data.timeline.size) // series.step)
        means = baseline_of(previous)[place][0, skipped:][: max(begun, 1)]
        targets += [Open(at, ahead, float(mean)) for ahead, mean in enumerate(means)]
    if not targets:
        raise InputError(
            f"The previous nowcast, on data to {then.timeline.label(then.timeline.size - 1)}, forecasts no "
            "value that is still open. Give a later one, or fit it again with a longer horizon."
        )
    return Vintage(values, targets)


def _reading(series: Series, data: MixedSeries) -> tuple:
    timeline = data.timeline
    phase = (timeline.first + series.end) % series.step
    return (
        series.transform,
        series.aggregate,
        series.step,
        series.back,
        phase,
        timeline.months,
        timeline.dated,
    )
