"""The loss through time: by the steps of the horizon, for the book and for its groups; and by cause."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from jaxcredit.inference.precision import double_precision
from jaxcredit.models.results import Estimate
from jaxcredit.portfolio.chunks import chunks, over
from jaxcredit.portfolio.distribution import Measure, StratifiedDistribution, level_key
from jaxcredit.portfolio.horizon import Slots
from jaxcredit.portfolio.node_sums import slot_losses
from jaxcredit.portfolio.prepare import PreparedModel
from jaxcredit.portfolio.profiles import SlotShares, chunk_for
from jaxcredit.portfolio.simulation.sampling import Sample


def period_table(prepared: PreparedModel, sample: Sample) -> pd.DataFrame:
    """A `LossResult`'s `by_period`."""
    horizon, sums, curves = prepared.family.inputs.slots, prepared.at_nodes, prepared.mean_curves
    expected = _by_step(horizon, _expected_by_slot(prepared))

    pd_in_slot = np.diff(curves.value.sum(axis=0).reshape(horizon.slots, -1), axis=0, prepend=0)
    opening = _by_slot(prepared, sums.opening)
    survival = 1 - (pd_in_slot.cumsum(axis=0) - pd_in_slot)
    defaulted = np.sum(pd_in_slot * _by_slot(prepared, sums.exposure), axis=1)
    table = _rates(horizon, opening.sum(axis=1), np.sum(opening * survival, axis=1), defaulted)

    rows = []
    for step, (own, so_far) in enumerate(zip(expected.T, expected.cumsum(axis=1).T, strict=True)):
        mean = Measure(so_far[0], so_far[1:])
        distribution = _by_end_of(step, sample, mean)
        row = {
            "expected_loss": Measure(own[0], own[1:]).estimate,
            "cumulative_expected_loss": distribution.expected,
        }
        for level in prepared.inputs.options.levels:
            row[f"cumulative_var_{level_key(level)}"] = distribution.var(level)
            row[f"cumulative_es_{level_key(level)}"] = distribution.es(level)
        rows.append(row)
    for name in rows[0]:
        table[name], table[f"{name}_se"] = np.array([[row[name].value, row[name].se] for row in rows]).T
    return pd.DataFrame(table, _periods(prepared))


def cause_table(prepared: PreparedModel, es: Measure, es_of_migration: Measure | None) -> pd.DataFrame | None:
    """A `LossResult`'s `by_cause`, under valuation."""
    outcomes = prepared.family.inputs.outcomes
    if outcomes is None or es_of_migration is None:
        return None
    by_cause = np.add.reduceat(_expected_by_slot(prepared), [0, outcomes.defaults], axis=1).T
    rows = []
    for expected, in_tail in zip(by_cause, (es.less(es_of_migration), es_of_migration), strict=True):
        mean, tail = Measure(expected[0], expected[1:]).estimate, in_tail.estimate
        rows.append(
            {"expected_loss": mean.value, "expected_loss_se": mean.se, "es": tail.value, "es_se": tail.se}
        )
    return pd.DataFrame(rows, pd.Index(["default", "migration"], name="cause"))


def period_figures(table: pd.DataFrame, levels: Sequence[float]) -> list[dict[str, Any]]:
    """That table as the JSON has it."""

    def of_row(period: str, row: dict[str, float]) -> dict[str, Any]:
        def estimate(name: str) -> Estimate:
            return Estimate(row[name], row[f"{name}_se"])

        cumulative: dict[str, Any] = {"expected": estimate("cumulative_expected_loss")}
        for name in ("var", "es"):
            cumulative[name] = {key: estimate(f"cumulative_{name}_{key}") for key in map(level_key, levels)}
        own = {"period": period, "exposure": row["exposure"], "default_rate": row["default_rate"]}
        return own | {"expected": estimate("expected_loss"), "cumulative": cumulative}

    return [of_row(period, row) for period, row in table.to_dict("index").items()]


@double_precision
def group_tables(prepared: PreparedModel) -> dict[str, pd.DataFrame]:
    """A `LossResult`'s `by_period_and_group`, from one pass over the loans."""
    book, exposures, horizon = prepared.inputs.book, prepared.exposures, prepared.family.inputs.slots
    groups = {name: labels for name, labels in book.categories.items() if name != "age"} | book.groups
    codes = {name: labels.codes[exposures.rows] for name, labels in groups.items()}
    _ = prepared.profiles, prepared.performing_lgds  # before the threads need them

    def of_chunk(loans: slice) -> list[NDArray]:
        columns = _loan_columns(prepared, loans)
        size = len(columns)
        return [
            sparse.csc_array(
                (np.ones(size), codes[name][loans], np.arange(size + 1)), (len(labels.names), size)
            )
            @ columns
            for name, labels in groups.items()
        ]

    totals = [np.zeros(())] * len(groups)
    for found in over(of_chunk, chunks(len(exposures), chunk_for(prepared.inputs.span))):
        totals = [total + each for total, each in zip(totals, found, strict=True)]
    tables = {}
    for (name, labels), total in zip(groups.items(), totals, strict=True):
        is_used = np.bincount(codes[name], minlength=len(labels.names)) > 0
        *exposure, losses = total[is_used].reshape(-1, 4, horizon.slots).swapaxes(0, 1)
        columns = _rates(horizon, *exposure) | {"expected_loss": _by_step(horizon, losses)}
        used = pd.Index(labels.names, name=name)[is_used]
        index = pd.MultiIndex.from_product([used, _periods(prepared)])
        tables[name] = pd.DataFrame({key: each.ravel() for key, each in columns.items()}, index)
    prepared.release_memory()
    return tables


def _loan_columns(prepared: PreparedModel, loans: slice) -> NDArray:
    """[loan, 4 × slot] Its opening exposure, what survives of that, what defaults, and what is lost."""
    slots, exposure = prepared.family.inputs.slots.slots, prepared.exposures.amount[loans]
    in_slot = np.diff(prepared.mean_curves.value, axis=1, prepend=0).reshape(2 * slots, -1)
    by_regime = (
        prepared.family.segments.of(loans).within().to_loans(in_slot.T).T.reshape(2, slots, len(exposure))
    )
    if prepared.profiles is None:
        time = np.broadcast_to(prepared.exposures.slots, len(prepared.exposures))[loans]
        at_risk = np.clip(time - np.arange(slots)[:, None], 0, 1)
        shares = SlotShares(at_risk, at_risk, at_risk > 1e-9)
    else:
        shares = prepared.profiles.of(loans).by_slot()
    own, opening = by_regime.sum(axis=0), exposure * shares.opening
    extras = None if prepared.profiles is None else prepared.profiles.of(loans).extras()
    lost = np.sum(by_regime * slot_losses(prepared.loss_on_default(loans), shares, extras), axis=0)
    return np.vstack(
        [opening, opening * (1 + own - own.cumsum(axis=0)), exposure * shares.exposure * own, lost]
    ).T


def _expected_by_slot(prepared: PreparedModel) -> NDArray:
    """[1 + replicate, slot] The expected loss, and its deviations."""
    means = np.concatenate([prepared.mean_curves.value[None], prepared.mean_curves.deviations])
    in_slot = np.diff(means.reshape(*means.shape[:3], -1), axis=2, prepend=0)
    return np.einsum("krpn,rpn->kp", in_slot, _by_slot(prepared, prepared.at_nodes.loss))


def _by_slot(prepared: PreparedModel, sums: NDArray) -> NDArray:
    """[..., slot, node of one end] Of these [..., node] sums, what is at risk in each slot."""
    ends = prepared.family.segments.ends
    is_at_risk = np.arange(prepared.family.inputs.slots.slots)[:, None] < ends
    return is_at_risk @ sums.reshape(*sums.shape[:-1], len(ends), -1)


def _by_step(horizon: Slots, by_slot: NDArray) -> NDArray:
    return by_slot.reshape(*by_slot.shape[:-1], horizon.steps, horizon.slots // horizon.steps).sum(axis=-1)


def _rates(horizon: Slots, opening: NDArray, surviving: NDArray, defaulted: NDArray) -> dict[str, NDArray]:
    """From [..., slot] amounts to each step's `exposure` and `default_rate`, NaN if none is at risk."""
    exposure, at_risk = (each[..., :: horizon.slots // horizon.steps] for each in (opening, surviving))
    rate = _by_step(horizon, defaulted) / np.where(at_risk > 0, at_risk, np.nan)
    return {"exposure": exposure, "default_rate": rate}


def _by_end_of(step: int, sample: Sample, mean: Measure) -> StratifiedDistribution:
    whole = sample.distribution
    if step == sample.earlier.shape[1]:
        return whole
    losses = sample.earlier[:, step].copy()
    weights = None if whole.weights is None else whole.weights[: len(losses)]
    return StratifiedDistribution(losses, losses, weights, _mean=mean)


def _periods(prepared: PreparedModel) -> pd.Index:
    history = prepared.inputs.models.history
    return pd.Index(prepared.inputs.span.labels(history.timeline if history else None), name="period")
