"""What proposed loans add to a simulated book, each alone and all together, from its shifted sample."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcredit.inference.devices import one_blas_thread
from jaxcredit.inference.precision import double_precision
from jaxcredit.kernels import _names
from jaxcredit.kernels._pool import Pool, pool_losses
from jaxcredit.models.results import Estimate
from jaxcredit.portfolio.measures.additions import SortedSample, Tails, changes
from jaxcredit.portfolio.measures.contributions import ROUGH
from jaxcredit.portfolio.measures.outcomes import case_outcomes
from jaxcredit.portfolio.profiles import extra_weights
from jaxcredit.portfolio.proposals import index_cases
from jaxcredit.portfolio.rows import index_rows
from jaxcredit.portfolio.simulated import SimulatedModel
from jaxcredit.portfolio.simulation.engine import Engine, Generated, Parts
from jaxcredit.portfolio.simulation.moments import sum_moments
from jaxcredit.portfolio.simulation.names import MOST_NAMES, hashed, pack_names
from jaxcredit.portfolio.strata import keys_for
from jaxcredit.tables.book import Book
from jaxcredit.warning import CodedWarning

MEASURES = ("expected_loss", "var", "es", "capital")

_SMALL = 0.25  # of VaR's window: so small a loss on default is known well enough by two moments
_MOST_IN_TURN, _MOST_PDS = 8, 2**25


@dataclass(frozen=True, eq=False)
class WhatIf:
    """What a job's proposed loans add, at its highest level.

    Attributes:
        loans: A row for each loan, added alone, as `LossResult.what_if` gives them.
        together: The changes in `expected_loss`, `var`, `es` and `capital` if all are made, as `Estimate`s.
        warnings: About the proposals' table, and about figures that are too rough to use.
    """

    loans: pd.DataFrame
    together: dict[str, Estimate]
    warnings: tuple[CodedWarning, ...]

    def figures(self) -> dict[str, Any]:
        """Its JSON keys."""
        return {"loans": len(self.loans), "exposure": self.loans["exposure"].sum(), "together": self.together}


@double_precision
def price_each(model: SimulatedModel, proposals: Book) -> pd.DataFrame:
    """A row for each proposal, added alone. Any warnings are in its `attrs`."""
    with one_blas_thread():
        pricing = _Pricing(model, proposals)
        loans = pricing.each()
    loans.attrs["warnings"] = list(pricing.cases.warnings)
    return loans


@double_precision
def price_all(model: SimulatedModel, proposals: Book) -> WhatIf:
    """The same, and all of them added together."""
    with one_blas_thread():
        pricing = _Pricing(model, proposals)
        loans, together = pricing.each(), pricing.together()
    warnings = [warning.about("The proposals") for warning in pricing.cases.warnings]
    if rough := int(np.sum(~loans["reliable"])):
        text = (
            f"What {rough:,} of the {len(loans):,} proposals add to ES or to capital has an error of over "
            f"{ROUGH:.0%}, which is too rough to use. They are marked in `reliable`. Raise scenarios."
        )
        warnings.append(CodedWarning("rough_proposals", text))
    return WhatIf(loans, together, tuple(warnings))


class _Scenarios(NamedTuple):
    """The kept scenarios: the cases' [scenario, node] PDs, the chances of a recession and multiples.

    The `blocks` are the book's, and `own` are the same scenarios for the cases.
    """

    blocks: list[Generated]
    own: list[Generated]
    pd: NDArray
    recession: NDArray
    multiples: NDArray


class _Pricing:
    """The cases of some proposals, in the scenarios of a model's kept sample."""

    def __init__(self, model: SimulatedModel, proposals: Book) -> None:
        self.model, self.proposals, self.level = model, proposals, model.inputs.options.levels[-1]
        self.cases = index_cases(model, proposals)
        self.prepared = model.for_book(self.cases.book)
        self.rows, _ = index_rows(self.prepared)
        self.sample = model.kept.sample.head(max(_MOST_PDS // self.rows.segments.nodes, 2**13))
        self.base = SortedSample(self.sample.losses, self.sample.weights, self.level)
        place = dict(zip(model.kept.names.tolist(), range(len(model.kept.names)), strict=True))
        self.name = np.array([place.get(obligor, -1) for obligor in self.cases.obligor.tolist()])
        self.size = self.rows.size * self.rows.unit

    def each(self) -> pd.DataFrame:
        cases, before = self.cases, self.cases.before[self.cases.borrower[self.cases.alone]]
        # A large name's own defaults are taken out of the sample. The others' are too small to matter.
        is_large = (self.name >= 0) & (self.size[cases.before] > _SMALL * self.base.window)
        group = np.where(is_large, self.name, -1)[cases.borrower]
        wanted = np.union1d(cases.alone, before[before >= 0])
        large = np.unique(self.name[is_large])
        own_losses = dict(zip(large, self._name_losses(large), strict=True))
        chosen, found = [], []
        for name in np.unique(group[wanted]):
            sample = self.base if name < 0 else self._sorted(self.sample.losses - own_losses[name])
            own = wanted[group[wanted] == name]
            for segment in np.unique(self._segment[own]):
                chosen.append(own[self._segment[own] == segment])
                found.append(self._added(sample, chosen[-1]))
        tails = Tails._make(
            np.concatenate(each, axis=-1) for each in zip(*found, self.base.alone(), strict=True)
        )
        place = np.full(len(cases.borrower) + 1, -1)  # No case at all is the last: the book as it is.
        place[np.concatenate(chosen)] = np.arange(len(wanted))
        difference = tails.of(place[cases.alone]).plus(tails.of(place[before]), -1)

        table = {"id": self.proposals.ids.to_pandas().array, "exposure": self.proposals.exposure}
        expected = self._expected[:, cases.alone] - self._expected[:, before]
        for name, (value, se) in self._measures(difference, expected).items():
            table |= {name: value, f"{name}_se": se}
        # Capital is near 0 for a loan whose expected loss is all that it adds to VaR.
        scale = np.maximum(np.abs(table["capital"]), np.abs(table["expected_loss"]))
        is_sharp = table["es_se"] <= ROUGH * np.abs(table["es"])
        table["reliable"] = is_sharp & (table["capital_se"] <= ROUGH * scale)
        return pd.DataFrame(table, self.proposals.index)

    def together(self) -> dict[str, Estimate]:
        """The largest borrowers are added in turn, by their probabilities. The others' defaults are drawn."""
        before, borrowers = self.cases.before, np.arange(len(self.cases.before))
        order = np.argsort(self._added_size, kind="stable")[::-1]
        in_turn = order[:_MOST_IN_TURN]
        is_drawn = (self.name >= 0) | np.isin(borrowers, order[:MOST_NAMES])
        old, new, others = self._drawn(in_turn, np.setdiff1d(borrowers[is_drawn], in_turn))
        losses = self.sample.losses + others + self._pooled(borrowers[~is_drawn])
        total = self._sorted(losses).alone().plus(self.base.alone(), -1)
        for borrower, was, will_be in zip(in_turn, old, new, strict=True):
            sample = self._sorted(losses - was if self.name[borrower] >= 0 else losses)
            start = sample.alone() if before[borrower] < 0 else self._added(sample, before[[borrower]])
            total = total.plus(self._added(sample, borrowers[[borrower]])).plus(start, -1)
            losses = losses + will_be - was
        expected = (self._expected[:, borrowers] - self._expected[:, before]).sum(axis=1, keepdims=True)
        return {
            name: Estimate(value[0], se[0]) for name, (value, se) in self._measures(total, expected).items()
        }

    def _measures(self, difference: Tails, expected: NDArray) -> dict[str, tuple[NDArray, NDArray]]:
        var, var_deviations, es, es_deviations = changes(difference, self.base, self.level)
        values = (expected[0], var, es, var - expected[0])
        parts = (expected[1:], var_deviations, es_deviations, var_deviations - expected[1:])
        return {
            name: (value, np.linalg.norm(each, axis=0))
            for name, value, each in zip(MEASURES, values, parts, strict=True)
        }

    def _sorted(self, losses: NDArray) -> SortedSample:
        return SortedSample(losses, self.sample.weights, self.level)

    def _added(self, sample: SortedSample, cases: NDArray) -> Tails:
        """The tail with each of these cases, which share a segment and so a few columns of PDs."""
        rows, is_small = self.rows.of(self.rows.rows_of(cases)), self.size[cases] <= _SMALL * self.base.window
        outcomes = case_outcomes(rows, is_small)
        columns, node = np.unique(outcomes.node, return_inverse=True)
        _, _, pd, recession, multiples = self._scenarios
        chance = recession[:, columns] if recession.ndim > 1 else recession[:, None]
        regimes = np.ones((1, len(pd), 1)) if self.rows.lgd is None else np.stack([1 - chance, chance])
        own = outcomes._replace(node=node.reshape(outcomes.node.shape))
        return sample.with_each(own, pd[:, columns], regimes * multiples[:, None])

    @cached_property
    def _segment(self) -> NDArray:
        """[case] Its segment. With profiles, the small cases of each are one apart from the large."""
        segment = self.rows.segments.segment[self.rows.first].astype(np.intp)
        return (
            segment if self.rows.profiles is None else 2 * segment + (self.size <= _SMALL * self.base.window)
        )

    @cached_property
    def _added_size(self) -> NDArray:
        """[borrower] What its proposals can lose."""
        before = self.cases.before
        return self.size[: len(before)] - np.append(self.size, 0)[before]

    @cached_property
    def _expected(self) -> NDArray:
        """[1 + replicate, case + 1] The expected loss and its deviations; and last, nothing."""
        value, deviations = self.prepared.mean_pds
        by_node, to_rows = np.vstack([value[None], deviations]), self.rows.loss_weights()
        in_expansion, in_recession = (
            to_rows.to_loans(by_node[:, regime].T).T * means for regime, means in enumerate(self.rows.means())
        )
        by_row = in_expansion + in_recession
        if (extras := extra_weights(self.rows.segments, self.rows.profiles)) is not None:
            by_row += extras.to_loans(by_node.sum(axis=1).T).T * self.rows.exposure
        return np.pad(self.rows.by_obligor(by_row) * self.rows.unit, [(0, 0), (0, 1)])

    @cached_property
    def _scenarios(self) -> _Scenarios:
        """The blocks are the book's size, whatever the cases' model would choose."""
        engine, size, model = self.model.engine(), len(self.sample), self.prepared.calibrated
        blocks = [
            engine.generate(np.arange(first, min(first + engine.model.block, size)))
            for first in range(0, size, engine.model.block)
        ]
        own = [engine.conditional(model, *each[:3]) for each in blocks]
        columns = zip(
            *((each.node_pd.astype(np.float32), each.node_recession, each.multiples) for each in own),
            strict=True,
        )
        return _Scenarios(blocks, own, *(np.concatenate(each)[:size] for each in columns))

    def _name_losses(self, names: NDArray) -> NDArray:
        """[name, scenario] What these of the book's names lost."""
        if not len(names):
            return np.zeros((0, len(self.sample)))
        engine = self.model.engine()
        lead = _leads(engine)
        is_own = lead == np.unique(lead)[names, None]
        return self._row_losses(engine, self._scenarios.blocks, is_own.astype(np.float32))

    def _row_losses(self, engine: Engine, blocks: list[Generated], sums: NDArray) -> NDArray:
        """[sum, scenario] These [sum, row] sums of the losses of the engine's names."""
        found = []
        for block in blocks:
            losses = _names.untiled(engine.collected(engine.over_names(_names.row_losses, block))).T
            found.append((sums @ losses) * (block.multiples * engine.parts.unit))
        return np.concatenate(found, axis=1)[:, : len(self.sample)]

    def _drawn(self, in_turn: NDArray, others: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """[borrower, scenario] The losses of those `in_turn`, before and after; and the `others`' change.

        A borrower has two slots, for its rows before and after, which share its random bits.
        """
        borrowers = np.concatenate([in_turn, others])
        cases = np.column_stack([self.cases.before[borrowers], borrowers]).ravel()
        slots = np.flatnonzero(cases >= 0)
        rows = self.rows.of(self.rows.rows_of(cases[slots]))
        slot = rows.to_rows(slots)
        borrower, is_after = np.divmod(slot, 2)

        engine = self.model.engine()
        labels, odds = self._bits(engine, borrowers)
        packed = pack_names(rows, labels[slots // 2], self.model.inputs.span)
        size = len(packed.names.at_stake)
        lead = np.append(np.searchsorted(borrower, borrower), np.arange(len(rows), size)).astype(np.int32)
        parts = Parts(packed._replace(names=packed.names._replace(lead=lead)), None, None, rows.unit)
        odds = np.pad(odds[:, borrower], [(0, 0), (0, size - len(rows))], constant_values=1)
        engine = replace(engine, parts=parts, stream=engine.stream._replace(odds=odds))

        # A sum for each slot of those in turn; and last, the others' rows after less their rows before.
        last = 2 * len(in_turn)
        sums = np.zeros((last + 1, size), np.float32)
        sums[np.minimum(slot, last), np.arange(len(rows))] = np.where((slot < last) | (is_after == 1), 1, -1)
        found = self._row_losses(engine, self._scenarios.own, sums)
        return found[:-1:2], found[1::2], found[-1]

    def _bits(self, engine: Engine, borrowers: NDArray) -> tuple[NDArray, NDArray]:
        """Each [borrower]'s label and [component, borrower] odds. A name keeps those that it had."""
        name, taken = self.name[borrowers], np.zeros(0, np.uint32)
        if engine.parts.names is not None:
            taken = np.asarray(engine.parts.names.names.label)
        labels = hashed([self.cases.ids[each] for each in borrowers], taken.tolist())
        odds = np.ones((len(engine.stream.odds), len(borrowers)), np.float32)
        if (is_name := name >= 0).any():
            first = np.unique(_leads(engine))[name[is_name]]
            labels[is_name], odds[:, is_name] = taken[first], engine.stream.odds[:, first]
        return labels, odds

    def _pooled(self, borrowers: NDArray) -> NDArray:
        """[scenario] The change in these small borrowers' loss, as one draw."""
        before, (_, _, pd, recession, multiples) = self.cases.before[borrowers], self._scenarios
        new, old = (
            sum_moments(self.rows.of(self.rows.rows_of(each))) for each in (borrowers, before[before >= 0])
        )
        random = np.random.default_rng(keys_for(self.model.inputs.options.seed, "proposals").names)
        losses = pool_losses(Pool(*(new - old)), pd, recession, random.standard_normal(len(pd)))
        return losses * multiples * self.rows.unit


def _leads(engine: Engine) -> NDArray:
    """[row] The first row of its obligor, among the rows of the engine's names."""
    assert engine.parts.names is not None
    names = engine.parts.names.names
    return np.arange(len(names.at_stake)) if names.lead is None else np.asarray(names.lead)
