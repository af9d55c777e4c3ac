"""What one scenario holds for each loan: its cumulative PDs, its LGD, and the price of its collateral."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcredit.kernels.scenarios import Cycle
from jaxcredit.models.lgd_inputs import LoanLgds
from jaxcredit.portfolio.inputs import LossInputs
from jaxcredit.portfolio.lgd import loss_on_default
from jaxcredit.portfolio.moving_matrix import moving_matrix
from jaxcredit.portfolio.pd_curves import curve_warnings, rating_curves
from jaxcredit.portfolio.prepare import model_warnings, prepare_model
from jaxcredit.portfolio.provisions.inputs import longest_life
from jaxcredit.portfolio.provisions.paths import even_paths
from jaxcredit.portfolio.segments import PdBands, Segments
from jaxcredit.portfolio.strata import mean_curves
from jaxcredit.tables.book import Book
from jaxcredit.tables.book_terms import LoanTerms
from jaxcredit.warning import CodedWarning

_LONG_RUN = np.array([np.inf])
_OF_A_SIMULATION = (
    "hazard_without_frailty",
    "no_performing_exposure",
    "provision_above_exposure",
    "zero_maturity",
)


class Loans(NamedTuple):
    """Some performing loans: their `rows` in the book, and their `places` among all that perform."""

    rows: NDArray
    places: NDArray


class Points(NamedTuple):
    """Where some loans' cumulative PDs come from.

    Attributes:
        curve: [loan, point] The curves that make up each loan's; −1 for one that has its own PD every year.
        weight: [loan, point] Its weights on them; None where it follows one.
        pd: [loan] That own PD, if any loan may have one.
    """

    curve: NDArray
    weight: NDArray | None
    pd: NDArray | None

    @property
    def is_own(self) -> NDArray:
        """[loan] Whether it has its own PD in every year."""
        return self.curve[:, 0] < 0


@dataclass(frozen=True, eq=False)
class Outlook:
    """One scenario, with the factors averaged out.

    Attributes:
        inputs: What it comes from.
        cumulative: [regime, period, curve] The chance of default by the end of each period, together with
            that regime of LGD. There is one regime unless its chance changes with time or with defaults.
        period_months: The length of a period.
        segments: Each performing loan's weights on the curves, if the loss model gave them.
        lgds: The LGD model's distributions, for every row of the book.
        recession: Where there is one regime, the chance that a default's LGD is a recession's.
        steps_ahead: How far the next year lies from the last period of a chain of LGD regimes.
        cycle: The factors of a fitted cycle, given the scenario.
        prices: [month] The index of collateral prices.
        warnings: What preparing it found.
    """

    inputs: LossInputs
    cumulative: NDArray
    period_months: int
    segments: Segments | None
    lgds: LoanLgds
    recession: float
    steps_ahead: NDArray
    cycle: Cycle | None
    prices: NDArray
    warnings: tuple[CodedWarning, ...]

    @property
    def book(self) -> Book:
        """The loans, as this scenario has them."""
        return self.inputs.book

    def points(self, loans: Loans) -> Points:
        """Where these loans' PDs come from."""
        if self.segments is not None:
            segments = self.segments.of(loans.places)
            node, weight, _ = segments.within() if isinstance(segments, PdBands) else segments.weights()
            return Points(node, weight if node.shape[1] > 1 else None, None)
        book = self.book
        assert book.pd is not None
        curve = np.full(len(loans.rows), -1) if book.curve is None else book.curve[loans.rows]
        return Points(curve[:, None], None, book.pd[loans.rows])

    def pds_by(self, points: Points, months: NDArray | int) -> NDArray:
        """[regime, loan] The chance of default within so many months. It is linear within each period."""
        found = np.zeros((len(self.cumulative), 1))
        if not points.is_own.all():
            from_zero = np.pad(self.cumulative, [(0, 0), (1, 0), (0, 0)])
            time = np.atleast_1d(months / self.period_months)[:, None]
            period = np.maximum(np.ceil(time).astype(int), 1)
            before, after = from_zero[:, period - 1, points.curve], from_zero[:, period, points.curve]
            by_point = after - (period - time) * (after - before)
            found = by_point[..., 0] if points.weight is None else np.sum(by_point * points.weight, axis=2)
        if points.pd is None:
            return found
        years, part = np.divmod(months, 12)
        within_years = -np.expm1(years * np.log1p(-points.pd))
        return np.where(points.is_own, within_years + (1 - within_years) * points.pd * part / 12, found)

    def mean_lgds(self, rows: NDArray) -> NDArray:
        """[regime, loan] The mean LGD of these rows, unless they are secured."""
        fitted, own = self.lgds.of_rows(rows), self.book.lgd
        long_run = (
            fitted.long_run if own is None else np.where(np.isnan(own[rows]), fitted.long_run, own[rows])
        )
        means = loss_on_default(np.ones(len(rows)), long_run, fitted).means
        if len(self.cumulative) > 1:
            return means
        return means[:1] + self.recession * (means[1:] - means[:1])


def scenario_outlooks(scenarios: Iterable[LossInputs]) -> list[Outlook]:
    """Each scenario's outlook. Those whose loans fall in the same segments share them."""
    found: list[Outlook] = []
    for inputs in scenarios:
        has_chain = inputs.models.lgd_inputs().chain is not None
        is_moved = inputs.dependence.asset_correlation and moving_matrix(inputs)
        outlook = (
            _averaged(inputs) if inputs.models.defaults or has_chain or is_moved else _in_closed_form(inputs)
        )
        twins = (each.segments for each in found if _are_same(each.segments, outlook.segments))
        found.append(replace(outlook, segments=next(twins, outlook.segments)))
    return found


def _in_closed_form(inputs: LossInputs) -> Outlook:
    """With no history, the mean of a conditional PD is the PD that was given.

    The link "cycle" then keeps the long-run share of losses in recession, and so the mean LGD.
    """
    book, lgd = inputs.book, inputs.models.lgd_inputs()
    curves = rating_curves(book, inputs.models.migration)
    prices = inputs.collateral_prices(12 * longest_life(book))
    cumulative, months = curves or (np.zeros((0, 1)), 12)
    return Outlook(
        inputs=inputs,
        cumulative=cumulative[None, : longest_life(book) * 12 // months],
        period_months=months,
        segments=None,
        lgds=lgd.distributions(book.design, _LONG_RUN),
        recession=1.0 if inputs.dependence.link == "downturn" else lgd.recession_share,
        steps_ahead=_LONG_RUN,
        cycle=None,
        prices=prices.values,
        warnings=of_a_provision([*curve_warnings(book), *prices.warnings, *book.warnings]),
    )


def _averaged(inputs: LossInputs) -> Outlook:
    """The loss model of the same loans, each on its own and with no maturity, gives their PDs by any time."""
    book, timeline = inputs.book, inputs.models.timeline
    apart = replace(
        book,
        maturity=None,
        asked=book.asked._replace(schedule=None, collateral=None),
        terms=LoanTerms(),
    )
    prepared = prepare_model(replace(inputs, book=apart))
    segments, model, years = prepared.family.segments, prepared.calibrated, longest_life(book)
    blocks = (
        even_paths(model.factors, inputs.options.seed, model.block)
        if inputs.models.defaults
        else [prepared.points]
    )
    means = [mean_curves(model, paths, len(segments)).value for paths in blocks]
    cumulative = np.mean(means, axis=0).reshape(2, inputs.horizon, -1)
    given = inputs.scenario.values
    cumulative, recession = _fewest_regimes(cumulative, has_regimes=prepared.lgds.quantiles is not None)
    prices = inputs.collateral_prices(12 * years)
    return Outlook(
        inputs=inputs,
        cumulative=_carried_on(cumulative, timeline.per_year, years),
        period_months=timeline.months,
        segments=segments,
        lgds=prepared.lgds,
        recession=recession,
        steps_ahead=prepared.steps_ahead[:12],
        cycle=model.factors.cycle,
        prices=prices.values,
        warnings=of_a_provision(
            [*model_warnings(prepared, None if given is None else len(given)), *prices.warnings]
        ),
    )


def _fewest_regimes(cumulative: NDArray, has_regimes: bool) -> tuple[NDArray, float]:
    """One regime and its chance of a recession, if that is the same for every default."""
    either = cumulative.sum(axis=0, keepdims=True)
    recession = float(cumulative[1].sum() / (either.sum() or 1))
    is_constant = np.allclose(cumulative[1], recession * either[0], rtol=1e-10, atol=0)
    return either if is_constant or not has_regimes else cumulative, recession


def _carried_on(cumulative: NDArray, per_year: int, years: int) -> NDArray:
    """Past the model's longest horizon, each period has the hazard and the regimes of its last."""
    more = years * per_year - cumulative.shape[1]
    if more <= 0:
        return cumulative
    last = cumulative[:, -1] - cumulative[:, -2]
    staying = 1 - last.sum(axis=0) / np.maximum(1 - cumulative[:, -2].sum(axis=0), 1e-300)
    multiples = np.cumsum(staying.clip(0, 1) ** np.arange(1, more + 1)[:, None], axis=0)
    return np.concatenate([cumulative, cumulative[:, -1:] + last[:, None] * multiples], axis=1)


def _are_same(first: Segments | None, second: Segments | None) -> bool:
    if first is None or second is None or type(first) is not type(second) or first.nodes != second.nodes:
        return False
    return all(
        np.array_equal(getattr(first, key, 0), getattr(second, key, 0)) for key in ("segment", "position")
    )


def of_a_provision(warnings: Iterable[CodedWarning]) -> tuple[CodedWarning, ...]:
    """Without those that say what a simulation does with the book."""
    return tuple(warning for warning in warnings if warning.code not in _OF_A_SIMULATION)
