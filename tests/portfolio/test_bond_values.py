"""Curves, bonds' values at the horizon, and the matrix over it, as the loss model is handed them."""

from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcredit as jc
from jaxcredit.inference.precision import double_precision
from jaxcredit.kernels.bonds import bond_value
from jaxcredit.portfolio.inputs import BookSource, Models, read_inputs
from jaxcredit.portfolio.options import Dependence, SimulationOptions
from jaxcredit.portfolio.valuation import face_values, horizon_matrix, horizon_values
from jaxcredit.tables.book_terms import TermOptions
from jaxcredit.tables.terms import BookOptions
from jaxcredit.tables.yield_curves import read_yield_curves

RATINGS = ["A", "BBB", "BB"]
MATRIX = pd.DataFrame(
    [[0.9, 0.08, 0.019, 0.001], [0.05, 0.85, 0.09, 0.01], [0.01, 0.09, 0.85, 0.05]], RATINGS, [*RATINGS, "D"]
)
WIDE = pd.DataFrame(
    {
        "years": [0.25, 1, 2.5, 10],
        "A": [-0.002, 0.004, 0.008, 0.02],
        "BBB": [0.01, 0.02, 0.035, 0.03],
        "BB": [0.04, 0.06, 0.07, 0.09],
    }
)
LONG = WIDE.melt("years", var_name="rating", value_name="rate")
BOOK = pd.DataFrame(
    {
        "exposure": [100.0, 50, 20],
        "rating": ["BB", "A", "BBB"],
        "maturity": [5, 3, 0.5],
        "coupon": [0.06, 0.05, 0.04],
        "type": ["Bond", "CDS", "Bond"],
    }
)


@cache
def migration():
    return jc.MigrationModel().fit(MATRIX)


def read(book=BOOK, curves=WIDE, kind="forward", *, matrix=None, rho=0.2, horizon=None, options=(), **asked):
    asked = TermOptions(valuation=None if curves is None else jc.Valuation(curves, kind), **asked)
    source = BookSource(book, None, (), None, None, BookOptions(**dict(options)), asked)
    models = Models(lgd=0.5, migration=migration() if matrix is None else matrix or None)
    return read_inputs(
        models, Dependence(rho, "independent", None), SimulationOptions(horizon=horizon), source, None
    )


def test_the_values_of_creditmetrics(shared):
    data = shared / "data"
    book = pd.DataFrame({"exposure": 100, "rating": ["BBB", "A"], "maturity": [5, 3], "coupon": [0.06, 0.05]})
    matrix = jc.MigrationModel().fit(data / "creditmetrics_matrix_pct.csv")
    inputs = read(book, data / "creditmetrics_forward_curves.csv", matrix=matrix)
    values = horizon_values(inputs, slice(None)).T
    published = [
        [109.353, 109.172, 108.643, 107.531, 102.006, 98.086, 83.626],
        [106.588, 106.493, 106.304, 105.643, 103.151, 101.392, 88.713],
    ]
    np.testing.assert_allclose(values, published, atol=5e-4)
    chances, outcomes = horizon_matrix(inputs)[inputs.book.state], np.column_stack([values, [51.13, 51.13]])
    mean = np.sum(chances * outcomes, axis=1)
    np.testing.assert_allclose(mean, [107.069, 106.201], atol=5e-4)
    np.testing.assert_allclose(
        np.sqrt(np.sum(chances * outcomes**2, axis=1) - mean**2), [2.9905, 1.4171], atol=5e-5
    )


def by_cash_flows(bond, rating, horizon, kind):
    def growth(term):
        return (1 + np.interp(term, WIDE.years, WIDE[rating])) ** term

    payment = bond.coupon / bond.coupons_per_year
    if bond.maturity <= horizon:
        return 1 + payment
    dates = np.arange(bond.maturity, horizon - 3 / 365.25, -1 / bond.coupons_per_year).clip(horizon)
    worth = growth(horizon) / growth(dates) if kind == "spot" else 1 / growth(dates - horizon)
    return worth[0] + payment * worth.sum()


@pytest.mark.parametrize(("kind", "months"), [("forward", 12), ("spot", 12), ("spot", 6), ("forward", 3)])
def test_values_agree_with_a_sum_of_cash_flows(kind, months):
    rng, size = np.random.default_rng(months), 120
    maturity = np.r_[0, 0.2, 1, 2, 4.9993, 5.001, 100, 100 * rng.uniform(size=size - 7) ** 3]
    book = pd.DataFrame({"maturity": maturity, "coupon": rng.uniform(0, 0.1, size), "rating": "A"}).assign(
        coupons_per_year=rng.choice([1, 2, 4, 12], size),
        exposure=rng.uniform(1, 9, size),
        undrawn=3.0,
        ccf=0.5,
    )
    inputs = read(book, kind=kind, horizon=f"{months} months")
    expected = np.array(
        [[by_cash_flows(bond, rating, months / 12, kind) for bond in book.itertuples()] for rating in RATINGS]
    )
    np.testing.assert_allclose(face_values(inputs, slice(None)), book.exposure)
    values = horizon_values(inputs, slice(None))
    np.testing.assert_allclose(values / book.exposure.to_numpy(), expected, atol=5e-8, rtol=0)
    for rows in (np.array([5, 2, 70]), maturity > 9, slice(0, 0)):
        np.testing.assert_array_equal(horizon_values(inputs, rows), values[:, rows])

    bonds = maturity - months / 12, book.coupon.to_numpy(), book.coupons_per_year.to_numpy()
    curve = WIDE.years.to_numpy(), WIDE.BB.to_numpy(), months / 12 * (kind == "spot")
    direct = double_precision(bond_value)(*bonds, *curve, max_coupons=1201)
    np.testing.assert_allclose(direct, expected[2], rtol=1e-11)


def test_the_kernel_gives_a_zeros_duration_and_no_value_for_too_many_coupons():
    def value(rate, maturity=4.0):
        return bond_value(maturity, 0.0, 1.0, np.ones(1), rate, max_coupons=5)

    np.testing.assert_allclose(jax.grad(value)(np.array([0.05])), -4 / 1.05**5, rtol=1e-5)
    assert np.isnan(value(np.array([0.05]), 5.0))


ACROSS = WIDE.set_index("years").T


@pytest.mark.parametrize(
    "text",
    [
        LONG.sample(frac=1, random_state=0).to_csv(index=False),
        LONG.rename(columns={"years": "Tenor", "rate": "Zero rate", "rating": "Grade"}).to_csv(index=False),
        LONG.assign(years=12 * LONG.years).rename(columns={"years": "Term (months)"}).to_csv(index=False),
        LONG.assign(rate=100 * LONG.rate).rename(columns={"rate": "rate (%)"}).to_csv(index=False),
        WIDE.iloc[::-1, ::-1].assign(Govt=3.5).to_csv(index=False, sep=";", decimal=","),
        WIDE.assign(years=["3M", "1Y", "30 months", "10 Yr"]).to_csv(index=False),
        WIDE.set_index("years").map("{:.1%}".format).to_csv(index_label=""),
        (100 * WIDE.set_index("years")).add_suffix(" (%)").to_csv(),
        ACROSS.to_csv(index_label="rating"),
        ACROSS.add_prefix("Year ").to_csv(),
    ],
)
def test_curves_are_read_in_any_form(text, tmp_path):
    (tmp_path / "curves.csv").write_text(text)
    curves = read_yield_curves(tmp_path / "curves.csv", RATINGS)
    np.testing.assert_allclose(curves.years, WIDE.years)
    np.testing.assert_allclose(curves.rates, ACROSS)


def test_curves_in_memory_with_gaps_and_in_stated_units():
    percent = jc.Source(100 * WIDE.set_index("years"), units={"rate": "percent"})
    for given in (ACROSS, ACROSS.T.rename_axis(None), WIDE.to_dict("list"), percent):
        np.testing.assert_allclose(read_yield_curves(given, RATINGS).rates, ACROSS)
    gaps = read_yield_curves(WIDE.assign(BB=[None, 0.06, None, 0.15]), RATINGS)
    assert [warning.code for warning in gaps.warnings] == ["curves_have_gaps"]
    np.testing.assert_allclose(gaps.rates[2], [0.06, 0.06, 0.075, 0.15])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"curves": LONG.assign(rate=100 * LONG.rate)}, "looks like a percentage"),
        ({"curves": WIDE.assign(A=0.3, BBB=0.5, BB=0.9)}, "column 'BB'.*looks like a percentage"),
        ({"curves": WIDE.drop(columns="BBB")}, "no curve for the rating 'BBB'"),
        ({"curves": WIDE.assign(BBB=np.nan)}, "no rate for the rating 'BBB'"),
        ({"curves": pd.concat([LONG, LONG[:1]])}, "'A' has a second rate at 0.25 years"),
        ({"curves": BOOK[["exposure", "coupon"]]}, "no curve"),
        ({"kind": "par"}, "must be one of 'forward', 'spot'"),
        ({"book": BOOK.assign(rating=["A", "CCC", "B"])}, "'CCC'.*matrix"),
        ({"book": BOOK.assign(rating=["A", "CCC", "B"], pd=0.01)}, "matrix lacks.*It has no 'B', 'CCC'"),
        ({"book": BOOK.assign(coupon=6)}, "looks like a percentage"),
        ({"book": BOOK.drop(columns="coupon")}, "no column 'coupon', which a valuation needs"),
        ({"book": BOOK.assign(maturity=[1, None, 2])}, "'maturity': the value is missing"),
        (
            {"book": BOOK.drop(columns="maturity").assign(maturity_date="2030-06-30")},
            "'2030-06-30' is a date.*reporting_date",
        ),
        ({"book": BOOK.assign(coupons_per_year=0.5)}, "whole number from 1 to 12"),
        ({"book": BOOK.assign(rating="D"), "short": ["type = CDS"]}, "already in default"),
        ({"matrix": False}, "needs a migration matrix"),
        ({"rho": None}, "needs an asset correlation"),
        ({"horizon": "7 months"}, "one year, half-year, quarter or month"),
        ({"horizon": "13 months"}, "at most a year"),
        ({"schedule": jc.Schedule()}, "cannot go with a schedule"),
        (
            {"curves": None, "short": ["type = CDS"], "collateral": jc.Collateral()},
            "short .* with collateral",
        ),
    ],
)
def test_what_cannot_be_valued_is_refused(changes, message):
    with pytest.raises(jc.InputError, match=message):
        read(**changes)


def test_the_matrix_is_in_the_order_of_the_labels_and_over_the_horizon():
    shuffled = jc.MigrationModel().fit(MATRIX.iloc[[2, 0, 1], [3, 1, 2, 0]])
    inputs = read(BOOK.assign(rating=["BB-", "A", "Baa2"]), matrix=shuffled, short=["type = CDS"])
    np.testing.assert_allclose(horizon_matrix(inputs), MATRIX)
    assert (list(inputs.book.state), list(inputs.book.is_short)) == ([2, 0, 1], [False, True, False])

    def over(months):
        return np.vstack([horizon_matrix(read(horizon=f"{months} months")), [0, 0, 0, 1]])

    np.testing.assert_allclose((over(6) @ over(6))[:3], MATRIX, atol=1e-12)
    np.testing.assert_allclose(np.linalg.matrix_power(over(1), 3), over(3), atol=1e-12)


def test_labels_that_show_no_order_are_not_taken_in_a_wrong_one():
    names = dict(zip(RATINGS, ["strong", "fair", "weak"], strict=True))
    matrix = MATRIX.rename(index=names, columns=names).iloc[:, [1, 0, 2, 3]]
    book, curves = BOOK.assign(rating=BOOK.rating.map(names)), WIDE.rename(columns=names)
    with pytest.raises(jc.InputError, match="'strong' has both a lower PD and lower rates than 'fair'"):
        horizon_matrix(read(book, curves, matrix=jc.MigrationModel().fit(matrix)))
    ordered = jc.MigrationModel(classes=[*names.values(), "D"]).fit(matrix)
    np.testing.assert_allclose(horizon_matrix(read(book, curves, matrix=ordered)), MATRIX)


def test_a_master_scale_comes_before_the_matrix():
    inputs = read(options={"pds": {"A": 0.002, "BBB": 0.02, "BB": 0.07}})
    assert (list(inputs.book.pd), list(inputs.book.state)) == ([0.07, 0.002, 0.02], [2, 0, 1])
