import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxcredit as jc
from jaxcredit.job.provenance import rating_matches
from jaxcredit.tables.book import read_book
from jaxcredit.tables.default_rates import RateOptions
from jaxcredit.tables.drivers import read_drivers
from jaxcredit.tables.exclusions import periods_in, runs_of
from jaxcredit.tables.history import POOL, read_history
from jaxcredit.tables.reading.periods import Timeline

YEARS, QUARTERS = [2001, 2002, 2003], ["2001Q1", "2001Q2", "2001Q3"]
WIDE = "Year,Baa,Ba,B\n2001,0.2,1.3,9.1\n2002,1.0,1.4,4.5\n2003,0,0.9,2.2\n2004,0,0.4,0.8\n"


def read(table, exclude=(), columns=None, as_of=None, **options):
    history, _, warnings = read_history(
        table, columns, as_of=as_of, options=RateOptions(**options), exclude=exclude
    )
    return history, [warning.code for warning in warnings]


@given(st.lists(st.lists(st.floats(1e-4, 0.14) | st.none(), min_size=2, max_size=2), max_size=6))
def test_long_wide_and_percent_agree(rows):
    rates = np.array([[0.05, 0.001], *rows, [0.1, 0.002]], float)
    wide = pd.DataFrame(rates, columns=["B", "Baa"]).assign(year=range(2001, 2001 + len(rates)))
    long = wide.melt("year", var_name="rating", value_name="rate")
    percent = wide.assign(B=100 * wide["B"], Baa=100 * wide["Baa"])
    for table in (wide, long, percent, jc.Source(percent, units={"rate": "percent"})):
        history = read_history(table, period_length="year")[0]
        assert history.categories == {"rating": ("Baa", "B")} and not history.is_counted
        assert_allclose(history.defaults, np.nan_to_num(rates[:, ::-1]))
        assert_array_equal(history.at_risk, ~np.isnan(rates[:, ::-1]))


def test_a_rate_of_zero_needs_the_number_at_risk_unless_it_is_not_fitted(tmp_path):
    (path := tmp_path / "rates_wide.csv").write_text(WIDE)
    with pytest.raises(jc.InputError, match=r"line 4\), column 'Baa': '0(.0)?' is a rate of 0.*Give at_risk"):
        read(path)
    history, _ = read(path, at_risk={"baa": 1000, "Ba": 2000, "B": 1000})
    assert history.is_counted
    assert_array_equal(history.defaults, [[2, 26, 91], [10, 28, 45], [0, 18, 22], [0, 8, 8]])
    assert not read(path, as_of="2002")[0].is_counted
    assert list(read(path, exclude=["2003..2004"])[0].is_observed) == [True, True, False, False]
    assert read(path, at_risk=20)[1] == ["rates_rounded"]


def test_a_column_of_numbers_at_risk_makes_counts():
    history, _ = read({"year": YEARS, "at_risk": [100, 200, 400], "default_rate": [0.01, 0.02, 0]})
    assert history.is_counted and history.defaults.ravel().tolist() == [1, 4, 0]


@pytest.mark.parametrize(
    ("heading", "options", "first", "codes"),
    [
        ("rate", {}, 0.04, ["rates_may_be_annualised"]),
        ("rate", {"annualised": True}, 0.01, []),
        ("rate", {"annualised": False}, 0.04, []),
        ("Annualised default rate", {}, 0.01, []),
        ("quarterly default rate", {}, 0.04, []),
        ("CORCCACBS", {}, 0.01, []),
        ("NPL ratio", {}, 0.04, ["delinquency_rates"]),
        ("NPL ratio", {"delinquency": False, "annualised": False}, 0.04, []),
    ],
)
def test_a_heading_or_an_option_says_what_period_a_rate_is_for(heading, options, first, codes):
    history, found = read({"period": QUARTERS, heading: [0.04, 0.05, 0.06]}, **options)
    assert (history.defaults[0, 0], found) == (pytest.approx(first), codes)
    assert history.is_stock == ("delinquency_rates" in codes)


def test_percentages_under_one_are_not_silently_fractions():
    small = {"year": YEARS, "rate": [0.4, 0.7, 0.3]}
    assert read(small)[1] == ["default_rates_look_like_percent"]
    assert read(jc.Source(small, units={"rate": "fraction"}))[1] == []
    assert read(small | {"rate": ["0.4%", "0.7%", "0.3%"]})[0].defaults[0, 0] == pytest.approx(0.004)
    with pytest.raises(jc.InputError, match="may be in percent"):
        read({"year": YEARS, "Default rate (%)": [0.4, 0.7, 0.3]})


def test_a_wide_tables_totals_and_units_are_no_ratings():
    history, _ = read({"year": YEARS, "B (%)": [3.5, 4, 5], "A (%)": [0.1, 0.2, 0.1], "All rated": [1.5] * 3})
    assert history.categories["rating"] == ("A", "B")
    assert_allclose(history.defaults[0], [0.001, 0.035])


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ({"n": [100, 100, 100], "d": [1, 2, 3]}, {}, "no column 'at_risk', nor 'defaults', nor 'rate'"),
        ({"Ba": [1, 2, 3], "B": [4, 5, 6]}, {}, "no column 'at_risk'"),
        ({"at_risk": 10, "defaults": 1}, {"at_risk": 5}, "at_risk is for a history of rates"),
        ({"at_risk": 10, "rate": 0.1}, {"at_risk": 5}, "Keep one"),
        ({"rate": [0.1, -0.1, 0.1]}, {}, "row 2.*is negative"),
        ({"rate": [0.1, 1, 0.1]}, {}, "row 2.*100%"),
        ({"rate": [0.1, "lots", 0.1]}, {}, "row 2.*lots"),
        ({"rate": [250.0, 300, 120]}, {}, "basis.points"),
        ({"rate": [np.nan] * 3}, {}, "every rate is missing"),
        ({"Ba": 0.01, "B": 0.1}, {"at_risk": {"B": 5}}, "no number for the rating Ba"),
        ({"Ba": 0.01, "B": 0.1, "year": [2001, 2001, 2002]}, {}, "row 2.*is repeated"),
        ({"delinquency": 0.01, "charge_offs": 0.1}, {}, "rate=charge_offs"),
        ({"rate": 0.1}, {"exclude": ["1990..2010"]}, "leaves none"),
        ({"rate": 0.1}, {"exclude": ["7"]}, "periods like those"),
    ],
)
def test_bad_rates(table, options, message):
    with pytest.raises(jc.InputError, match=message):
        read(pd.DataFrame({"year": YEARS} | table), **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exclude": ["2021..2020"]}, "earlier to a later"),
        ({"exclude": "covid"}, "not a period"),
        ({"at_risk": 0}, "at_risk is 0"),
        ({"at_risk": {"B": 1.5}}, "'B' is 1.5"),
        ({"annualised": "yes"}, "true or false"),
        ({"drivers": ["gdp"]}, "each series its lags"),
        ({"drivers": {"gdp": [-1]}}, "lag of 'gdp' is -1"),
        ({"drivers": {"gdp": [1, 1]}}, "none twice"),
        ({"drivers": {"gdp": []}}, "at least one"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.FrailtyModel(**options)


def test_the_published_files_are_read_as_they_are(shared):
    data = shared / "data"
    long, _ = read(data / "moodys_default_rates_by_rating.csv", at_risk=100_000)
    wide, _ = read(data / "as_published/SFEMoodydefault.csv", at_risk=100_000)
    assert long.categories == wide.categories == {"rating": ("Aaa", "Aa", "A", "Baa", "Ba", "B")}
    assert_array_equal(long.defaults, wide.defaults)
    assert wide.defaults[0].tolist() == [0, 0, 323, 942, 2153, 4382]
    banks = data / "us_bank_delinquency_quarterly.csv"
    own, _ = read(banks, columns={"rate": "delinquency_business"})
    fred, codes = read(data / "as_published/DRBLACBS.csv")
    assert own.timeline == fred.timeline and fred.is_stock and codes == ["delinquency_rates"]
    assert_array_equal(own.defaults, fred.defaults)
    assert fred.defaults[0, 0] == pytest.approx(0.0675)


@given(st.lists(st.booleans(), min_size=1, max_size=30), st.sampled_from([1, 3, 6, 12]), st.booleans())
def test_runs_of_periods_parse_back(marked, months, dated):
    timeline = Timeline(2000 * 12 // months if dated else 1, len(marked), months, dated)
    assert periods_in(timeline, runs_of(timeline, np.array(marked))).tolist() == marked


def test_an_excluded_year_covers_its_quarters_and_keeps_their_rates():
    table = {"period": pd.period_range("2001Q3", periods=8, freq="Q"), "rate": np.arange(1, 9) / 100}
    history, codes = read(table, ["2002", "1990"], annualised=False)
    assert history.is_observed.tolist() == [True] * 2 + [False] * 4 + [True] * 2
    assert_allclose(history.with_excluded().defaults[:, 0], table["rate"])
    assert codes == ["exclusion_outside_history"]


def drivers_of(lags, macro, series=None):
    history, warnings = read({"year": range(2001, 2013), "rate": 0.02})[0], []
    return *read_drivers(macro, history, series or {}, lags, None, warnings=warnings), warnings


def test_a_lag_that_reaches_before_the_data_and_a_table_that_ends_early():
    values = np.random.default_rng(0).normal(size=10)
    drivers, history, warnings = drivers_of({"x": [0, 2]}, {"year": range(2001, 2011), "x": values})
    assert (
        history.timeline.span == "2001 to 2010" and history.is_observed.tolist() == [False] * 2 + [True] * 8
    )
    assert [warning.code for warning in warnings] == ["drivers_end_early", "periods_without_drivers"]
    assert "2001..2002" in warnings[1] and "'x' at lag 2" in warnings[1]
    terms = drivers.macro.centre + drivers.scale * drivers.lagged(8)
    assert_allclose(terms, np.column_stack([values[2:], values[:-2]]))
    assert not drivers.excluded.any()


def test_a_driver_is_not_silently_left_as_a_trending_level():
    macro = {"year": range(2000, 2013), "prices": 100 * 1.05 ** np.arange(13) + np.arange(13) % 3}
    assert [warning.code for warning in drivers_of({"prices": [0]}, macro)[2]] == ["driver_has_trend"]
    assert drivers_of({"prices": [0]}, macro, {"Prices": "growth"})[2] == []
    with pytest.raises(jc.InputError, match="Did you mean 'prices'"):
        drivers_of({"prices": [0]}, macro, {"price": "growth"})


@pytest.mark.parametrize(
    ("lags", "message"),
    [
        ({"z": [0]}, "no series 'z'"),
        ({"x": [0], "twice": [0]}, "'twice' at lag 0 is constant, or follows"),
        ({"x": [20]}, "longest lag, 20"),
        ({"x": range(6)}, "too few for 6 slopes"),
    ],
)
def test_bad_drivers(lags, message):
    values = np.random.default_rng(0).normal(size=12)
    with pytest.raises(jc.InputError, match=message):
        drivers_of(lags, {"year": range(2001, 2013), "x": values, "twice": 2 * values})


@pytest.mark.parametrize("columns", [{}, {"rating": ["BB+", "B"]}])
def test_loans_that_join_the_one_pool_are_not_reported_as_folded(columns):
    assert rating_matches(read_book({"exposure": [1.0, 2.0]} | columns, {"rating": [POOL]}), {}) == []
