"""A provision from start to end, as a function of inputs that have been checked and fitted."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from jaxcredit.inference.devices import one_blas_thread
from jaxcredit.inference.precision import double_precision
from jaxcredit.models.results import Result, status_of
from jaxcredit.portfolio.chunks import chunks, over
from jaxcredit.portfolio.provisions import totals
from jaxcredit.portfolio.provisions.by_loan import LoanProvisions
from jaxcredit.portfolio.provisions.inputs import ProvisionInputs
from jaxcredit.portfolio.provisions.losses import by_life, expect, value_impaired
from jaxcredit.portfolio.provisions.outlook import Loans, Outlook, scenario_outlooks
from jaxcredit.portfolio.provisions.overlays import apply_overlays
from jaxcredit.portfolio.provisions.result import ProvisionResult
from jaxcredit.portfolio.provisions.sensitivity import Cases
from jaxcredit.portfolio.provisions.staging import PdTest, by_standing, origination_pds
from jaxcredit.portfolio.schedules import whole_months
from jaxcredit.tables.provision_rules import STAGES
from jaxcredit.warning import CodedWarning

CHUNK = 2**15  # rows

_SCENARIO_COLUMNS = [*(f"ecl_stage_{stage}" for stage in STAGES), "ecl_12m", "ecl_lifetime", "pd_12m"]


class _Sums(NamedTuple):
    """What some loans add to the table of scenarios, as [scenario, column], and to the `Cases`."""

    scenarios: NDArray
    cases: NDArray


@double_precision
def calculate(inputs: ProvisionInputs, advance: Callable[[int], None] = lambda _: None) -> ProvisionResult:
    """Stage every loan, and work out its ECL. `advance` is told how many rows each step has done."""
    with one_blas_thread():
        pa.default_memory_pool().release_unused()  # Reading a large book leaves Arrow with twice its size.
        return _calculate(inputs, scenario_outlooks(inputs.scenarios.values()), advance)


def _calculate(
    inputs: ProvisionInputs, outlooks: list[Outlook], advance: Callable[[int], None]
) -> ProvisionResult:
    book, shares, names = inputs.book, inputs.shares, list(inputs.scenarios)
    work = _Work(outlooks, Cases(inputs.rules, names, shares), _before_any_pd(inputs))
    valuations = [value_impaired(outlook, book.in_default) for outlook in outlooks]
    in_default = np.array([valuation.by_loan for valuation in valuations])
    by_scenario, cases = work.enter_defaulted(in_default), np.zeros(())
    pieces = chunks(len(book.exposure), CHUNK)
    for rows, sums in zip(pieces, over(work.enter_performing, pieces), strict=True):
        by_scenario, cases = by_scenario + sums.scenarios, cases + sums.cases
        advance(rows.stop - rows.start)

    def impaired(rows: NDArray) -> NDArray:
        return shares @ [value_impaired(outlook, rows).by_loan for outlook in outlooks]

    loans, overlays, overlay_warnings = apply_overlays(work.loans, inputs.staging.overlays, impaired)
    by_multiple, by_weight = work.cases.tables(cases, in_default.sum(axis=1), loans.model_ecl.sum())
    fits = [[fit for fit in each.inputs.models if isinstance(fit, Result)] for each in outlooks]
    warnings = [
        [*(warning for fit in own for warning in fit.warnings), *outlook.warnings, *valuation.warnings]
        for own, outlook, valuation in zip(fits, outlooks, valuations, strict=True)
    ]
    failures = list(_failures([fit for own in fits for fit in own]))
    return ProvisionResult(
        status=status_of(not failures),
        warnings=(*failures, *_once_each(names, warnings), *overlay_warnings),
        standard=inputs.rules.standard,
        by_stage=totals.by_stage(loans),
        by_reason=totals.by_reason(loans),
        by_group=totals.by_group(loans),
        scenarios=_scenario_table(inputs, by_scenario),
        overlays=overlays,
        threshold_sensitivity=by_multiple,
        weight_sensitivity=by_weight,
        beside_book=totals.beside_book(loans),
        _inputs=inputs,
        _outlooks=dict(zip(names, outlooks, strict=True)),
        _by_loan=loans,
    )


def _before_any_pd(inputs: ProvisionInputs) -> LoanProvisions:
    """With the stages that need no PD, and no losses yet."""
    book = inputs.book
    stage, reason = by_standing(inputs.staging.arrears, book.in_default, inputs.rules)
    zeros = {
        name: np.zeros(len(stage)) for name in ("ecl", "ecl_12m", "ecl_lifetime", "ecl_undrawn", "tested_pd")
    }
    return LoanProvisions(
        book,
        inputs.rules,
        stage,
        reason,
        model_ecl=zeros["ecl"],
        origination_pd=origination_pds(inputs),
        **zeros,
    )


@dataclass(frozen=True, eq=False)
class _Work:
    """Fills in the arrays of `loans`. Threads may enter different rows at once."""

    outlooks: Sequence[Outlook]
    cases: Cases
    loans: LoanProvisions

    def enter_defaulted(self, losses: NDArray) -> NDArray:
        """Enter their [scenario, loan] losses, and give what they add to the table of scenarios."""
        loans, rows = self.loans, np.flatnonzero(self.loans.book.in_default)
        loans.ecl[rows] = loans.ecl_12m[rows] = loans.ecl_lifetime[rows] = self.cases.shares @ losses
        loans.tested_pd[rows] = 1
        by_stage = [losses @ (loans.stage[rows] == stage) for stage in STAGES]
        return np.column_stack([*by_stage, losses.sum(axis=1), losses.sum(axis=1), np.zeros(len(losses))])

    def enter_performing(self, chunk: slice) -> _Sums:
        """Enter those among some rows."""
        loans, book, rules, shares = self.loans, self.loans.book, self.loans.rules, self.cases.shares
        assert book.maturity is not None
        rows = chunk.start + np.flatnonzero(~book.in_default[chunk])
        first = chunk.start - np.count_nonzero(book.in_default[: chunk.start])
        months = whole_months(book.maturity[rows])
        order = by_life(months)
        rows, months = rows[order], months[order]
        expected = expect(self.outlooks, Loans(rows, first + order), lifetime_pds=rules.pd_test == "lifetime")

        fixed = loans.stage[rows]
        test = PdTest(rules, fixed, loans.origination_pd[rows], months, expected)
        loans.tested_pd[rows] = pds = test.tested_pds(shares)
        in_stage_2 = test.in_stage_2(pds, rules.pd_multiple)
        loans.stage[rows] = 1 + in_stage_2
        loans.reason[rows] = np.where(fixed > 0, loans.reason[rows], test.reasons(pds))

        losses, is_lifetime = expected.losses, in_stage_2 | rules.is_cecl
        in_year, in_life, undrawn_in_year, undrawn_in_life = (shares @ each for each in losses)
        loans.ecl_12m[rows], loans.ecl_lifetime[rows] = in_year, in_life
        loans.ecl[rows] = np.where(is_lifetime, in_life, in_year)
        if book.terms.commitment.ndim:
            loans.ecl_undrawn[rows] = np.where(is_lifetime, undrawn_in_life, undrawn_in_year)

        exposure = book.exposure[rows]
        columns = [
            (losses.lifetime if rules.is_cecl else losses.twelve_month) @ (1.0 - in_stage_2),
            losses.lifetime @ in_stage_2.astype(float),
            np.zeros(len(shares)),
            losses.twelve_month.sum(axis=1),
            losses.lifetime.sum(axis=1),
            expected.pd_12m @ exposure,
        ]
        return _Sums(np.column_stack(columns), self.cases.sums(test, exposure))


def _scenario_table(inputs: ProvisionInputs, sums: NDArray) -> pd.DataFrame:
    table = pd.DataFrame(sums, pd.Index(list(inputs.scenarios), name="scenario"), _SCENARIO_COLUMNS)
    table["pd_12m"] /= np.sum(inputs.book.exposure, where=~inputs.book.in_default) or np.nan
    table.insert(0, "ecl", sums[:, : len(STAGES)].sum(axis=1))
    table.insert(0, "weight", inputs.shares)
    return table


def _failures(fits: Sequence[Result]) -> Iterator[CodedWarning]:
    for name in (type(fit).__name__ for fit in fits if fit.status != "converged"):
        text = f"This provision rests on a fit that did not converge ({name})."
        yield CodedWarning("rests_on_failed_fit", text, headline=True)


def _once_each(names: Sequence[str], warnings: Sequence[Sequence[CodedWarning]]) -> Iterator[CodedWarning]:
    """The job's own warnings, and then those that a variant adds."""
    yield from warnings[0]
    for name, own in zip(names[1:], warnings[1:], strict=True):
        yield from (warning.about(f"Variant {name}") for warning in own if warning not in warnings[0])
