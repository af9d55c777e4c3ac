"""The replay of a past episode, in words and as tables."""

import math

from jaxcredit.models.frailty.fit import FrailtyFit, data_of, replay_of
from jaxcredit.models.frailty.forecast import series_of
from jaxcredit.models.frailty.replay import Replay
from jaxcredit.report.numbers import NOTHING, Grid, formatted, percentage, plural


def replay_lead(fit: FrailtyFit) -> str:
    """What was replayed, and how close it came."""
    replay = known_replay(fit)
    given = " and given the macro series that followed" if series_of(data_of(fit)) else ""
    span = f"{plural(len(replay.periods), fit.period_length)} to {replay.periods[-1]}"
    verdict = "The replay misses." if replay.misses() else "The replay is close in total."
    share, flat = replay.share(replay.predicted), replay.share(replay.last)
    if math.isnan(share):
        return f"{verdict} The model was fitted up to {replay.origin}, and nobody defaulted in the {span}."
    return (
        f"{verdict} Fitted up to {replay.origin}{given}, the model predicts {share:.0%} of the defaults in "
        f"the {span}. The last rates, held flat, give {flat:.0%}."
    )


def replay_grid(fit: FrailtyFit) -> Grid:
    """Each rating's mean rates over the periods that count."""
    replay, rows = known_replay(fit), []
    is_inside = (replay.lower <= replay.observed) & (replay.observed <= replay.upper)
    for at, rating in enumerate(replay.ratings):
        counts, size = replay.weights[:, at] > 0, replay.weights[:, at].sum() or math.nan
        shares = (replay.share(rates, at) for rates in (replay.predicted, replay.last))
        rows.append(
            [
                rating,
                "A miss" if replay.misses(at) else "Close" if counts.any() else NOTHING,
                *(
                    percentage(replay.total(rates, at) / size)
                    for rates in (replay.predicted, replay.observed)
                ),
                *(NOTHING if math.isnan(share) else formatted("{:.0%}", share) for share in shares),
                f"{is_inside[counts, at].sum()} of {counts.sum()}",
            ]
        )
    head = [
        "Rating",
        "Result",
        "Predicted rate",
        "Observed rate",
        "Share predicted",
        "Held flat",
        "In the band",
    ]
    return Grid(head, rows, labels=2, strong=[at for at in range(len(rows)) if replay.misses(at)])


def replay_periods_grid(fit: FrailtyFit) -> Grid:
    """Every period and rating."""
    table = known_replay(fit).table
    rows = [[period, rating, *map(percentage, rates)] for period, rating, *rates in table.itertuples(False)]
    return Grid(["Period", "Rating", "Predicted", "2.5%", "97.5%", "Observed"], rows, labels=2)


def known_replay(fit: FrailtyFit) -> Replay:
    """That of a fit which has one."""
    replay = replay_of(fit)
    assert replay is not None
    return replay
