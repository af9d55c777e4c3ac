"""What in the series, or in a fit of them, a user should be warned of."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from jaxcredit.errors import listing
from jaxcredit.models.chains import Chains
from jaxcredit.models.nowcast.settings import NowcastSettings
from jaxcredit.tables.mixed import MixedSeries
from jaxcredit.warning import CodedWarning

_TREND = 0.75  # the squared correlation of a series' ranks with time
_EXTREME = 9  # deviations
_RECENT = 6  # periods
_STUCK = 1.1  # R-hat
_LEAST_ACCEPTANCE = 0.05
_FAR = 3


def data_warnings(data: MixedSeries, is_student: bool) -> Iterator[CodedWarning]:
    """Of series that trend, and of extreme outliers, which matter less to Student's errors."""
    trending, extreme, is_recent = [], [], False
    for series in data.series:
        ends, values = series.seen
        smooth = np.mean(np.diff(values) ** 2) < 0.5 * values.var()
        ranks = np.argsort(np.argsort(values, kind="stable"))
        if series.transform == "level" and smooth and np.corrcoef(ends, ranks)[0, 1] ** 2 > _TREND:
            trending.append(f"{series.name}={'growth' if values.min() > 0 else 'difference'}")
        # For a smooth series it is the jumps that the errors must explain.
        shocks = np.diff(values, prepend=values[0]) if smooth else values
        distance = np.abs(shocks - np.median(shocks))
        usual = np.quantile(distance, 0.9) / 1.645
        if 0 < _EXTREME * usual < distance.max():
            outliers = ends[distance > _EXTREME * usual]
            is_recent |= outliers[-1] >= data.timeline.size - _RECENT
            periods = (series.label(data.timeline, end) for end in outliers)
            extreme.append(
                f"{series.name} in {listing(periods, 6)} (up to {distance.max() / usual:.0f} deviations)"
            )
    if trending:
        yield CodedWarning(
            "trending_series",
            "Some series trend, which this model does not expect, so their forecasts are unreliable. "
            f"Transform them, with --series or series: {listing(trending, 30)}.",
            headline=True,
        )
    if not extreme:
        return
    found = f"There are extreme outliers: {'; '.join(extreme)}."
    if is_student and not is_recent:
        yield CodedWarning(
            "outliers_discounted", f"{found} Student's errors give those periods little weight."
        )
        return
    harm = "The errors are taken to be normal, so these distort the fit, its forecasts and their bands."
    if is_student:
        harm = "The forecasts start from the latest of them, and their bands allow only for ordinary times."
    remedy = "Empty those cells, or end before them with as_of."
    yield CodedWarning("series_outliers", f"{found} {harm} {remedy}", headline=True)


def sampler_warnings(
    data: MixedSeries, hidden: NDArray, draws: NDArray, acceptance: float
) -> Iterator[CodedWarning]:
    """Of hidden values that the chains move too little.

    Args:
        data: The series.
        hidden: Which values are hidden, as (series, period).
        draws: Of those values, as (chain, draw, value).
        acceptance: The share of their proposals that were accepted.
    """
    from numpyro.diagnostics import split_gelman_rubin

    if not hidden.any():
        return
    if acceptance < _LEAST_ACCEPTANCE:
        text = f"Only {acceptance:.1%} of the proposals for hidden values were accepted. Raise thin."
        yield CodedWarning("few_proposals_accepted", text)
    with np.errstate(invalid="ignore", divide="ignore"):
        rhat = np.nan_to_num(split_gelman_rubin(draws), nan=np.inf)
    if stuck := np.sum(rhat > _STUCK):
        series, period = np.argwhere(hidden)[rhat.argmax()]
        yield CodedWarning(
            "hidden_values_disagree",
            f"The chains disagree on {stuck:,} of {len(rhat):,} hidden values, most on {data.names[series]} "
            f"in {data.timeline.label(period)} (R-hat {rhat.max():.2f}), so those bands are rough. Raise "
            "thin.",
        )


def remedies(
    model: NowcastSettings, data: MixedSeries, functions: NDArray, posterior: Chains
) -> Iterator[CodedWarning]:
    """What to try if the chains disagree. Each row of `functions` is a lag, an input and an equation."""
    if posterior.status == "converged":
        return
    tries = []
    if model.form == "paper":
        tries.append("use --form robust")
    elif model.errors == "normal":
        tries.append("use --errors student")
    if model.proposal == "smp":
        tries.append("use --proposal bridge")
    hidden = np.array([series.step > 1 for series in data.series])[functions[:, 1]]
    others = dict.fromkeys(f"{data.names[to]}~{data.names[of]}" for _, of, to in functions[~hidden])
    if hidden.any() and 0 < len(others) <= 6:
        tries.append(f"keep only the other functions (--nonlinear {','.join(others)})")
    if len(functions):
        tries.append("use --nonlinear none")
    if hidden.any():
        yield CodedWarning(
            "nowcast_several_modes",
            "A function of a less frequent series can fit the data in several ways, between which chains "
            f"seldom move. More draws may then not help: {', or '.join(tries)}.",
            headline=True,
        )
        return
    tries += ["tighten the prior (--prior cross_sd=0.2 --prior noise_weight=20)", "use fewer series or lags"]
    yield CodedWarning(
        "nowcast_weakly_identified",
        "The data say little about some parameters, so the chains move slowly. Raise thin, or "
        f"{', or '.join(tries)}.",
        headline=True,
    )


def forecast_warnings(
    data: MixedSeries, path: NDArray, future: NDArray, levels: Sequence[NDArray]
) -> Iterator[CodedWarning]:
    """Of forecasts that explode, and of levels that cannot be worked out.

    Args:
        data: The series.
        path: Their mean standardised path, as (series, period).
        future: Its draws for the periods to come, as (draw, series, period).
        levels: The bands of each series' levels.
    """
    low, high = path.min(axis=1, keepdims=True), path.max(axis=1, keepdims=True)
    near = np.abs(future - (low + high) / 2) <= _FAR * (high - low) / 2 + _FAR
    if wild := [data.names[at] for at in np.flatnonzero(near.all(axis=2).mean(axis=0) < 0.95)]:
        yield CodedWarning(
            "explosive_forecasts",
            f"The forecasts of {listing(wild)} are explosive: over 5% of their draws leave the historical "
            "range far behind. Transform trending series, remove outliers, or shorten the horizon.",
            headline=True,
        )
    if lost := [name for name, own in zip(data.names, levels, strict=True) if not np.isfinite(own).all()]:
        text = f"Some levels of {listing(lost)} are left empty: they overflow, or have no start."
        yield CodedWarning("levels_left_empty", text)
