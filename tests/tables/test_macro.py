import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxcredit import InputError
from jaxcredit.tables.history import read_history
from jaxcredit.tables.macro import other_panels, read_macro, read_scenario

MONTHS = pd.period_range("1995-01", "2006-06", freq="M")
SERIES = {"jobless": "difference", "output": "growth", "spread": "level"}


def monthly(seed=0):
    values = np.random.default_rng(seed).uniform(1, 2, (len(MONTHS), 4))
    return pd.DataFrame(values, MONTHS.rename("month"), [*SERIES, "other"])


def read(table, frequency="Y", series=SERIES, as_of=None):
    periods = pd.period_range("2000-01", "2004-12", freq=frequency)
    history = read_history({"period": periods, "rating": "B", "at_risk": 9, "defaults": 1}, as_of=as_of)[0]
    return read_macro(table, history, series, as_of)


def transformed(table, frequency, back):
    means = table.groupby(table.index.asfreq(frequency)).mean()
    return pd.concat(
        [means["jobless"].diff(back), np.log(means["output"]).diff(back), means["spread"]], axis=1
    )


def unscaled(macro, values):
    return values * macro.scale + macro.centre


@given(st.integers(0, 99), st.sampled_from([("Y", 1), ("Q", 4), ("M", 12)]), st.sampled_from([1e-6, 1, 1e6]))
def test_the_panel_equals_pandas_in_any_units_and_order(seed, frequency, unit):
    expected = transformed(monthly(seed)[:"2004-12"], *frequency)
    macro = read(unit * monthly(seed).sample(frac=1, random_state=seed), frequency[0])
    assert macro.timeline.labels == list(expected.index.astype(str))
    assert_allclose(macro.values, (expected - expected.mean()) / expected.std(), atol=1e-9)


def test_values_after_as_of_are_not_used_and_a_ragged_edge_compares_like_months():
    table = monthly()
    table.loc["2005-04":, "jobless"] = np.nan
    table.loc["2005-07":, "output"] = -1
    macro = read(table, as_of="2005-06")
    last = unscaled(macro, macro.values)[-1]
    assert macro.timeline.labels[-1] == "2005"
    assert_allclose(
        last[0], table["jobless"]["2005-01":"2005-03"].mean() - table["jobless"]["2004-01":"2004-03"].mean()
    )
    assert_allclose(last[2], table["spread"]["2005-01":"2005-06"].mean())


def test_daily_dates_and_every_column_as_a_level():
    days = pd.date_range("2000-01-01", "2004-12-31", name="date")
    macro = read(pd.DataFrame({"x": days.year**2}, days), series={})
    assert_allclose(unscaled(macro, macro.values)[:, 0], np.arange(2000, 2005) ** 2)


def test_other_panels_lag_by_six_months_and_change_by_quarters():
    table = monthly()[:"2004-12"]
    panels = other_panels(read(table, "Q"))
    lagged, quarterly = (unscaled(panel, panel.values) for panel in panels.values())
    assert_allclose(lagged[:, 3:], transformed(table, "Q", 4).shift(2))
    assert_allclose(quarterly, transformed(table, "Q", 1))


@pytest.mark.parametrize("frequency", [("Y", 1), ("Q", 4)])
def test_a_scenario_is_transformed_as_the_same_values_would_be_once_observed(frequency):
    macro, table = read(monthly(), frequency[0]), monthly()[:"2005-12"]
    values, warnings, *_ = read_scenario(table["2004-11":].drop(columns="spread"), macro)
    expected = transformed(table, *frequency)["2005":].assign(spread=np.nan)
    assert_allclose(unscaled(macro, values), expected)
    assert "other is ignored" in warnings[0] and "2 rows up to" in warnings[1]


def test_a_yearly_scenario_follows_monthly_data_and_wrong_units_are_warned_of():
    macro = read(monthly())
    values, warnings, *_ = read_scenario({"year": [2005, 2006], "Jobless": [2, 250]}, macro)
    assert_allclose(unscaled(macro, values)[:, 0], [2 - monthly()["jobless"]["2004"].mean(), 248])
    assert "far outside" in warnings[0]


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (
            monthly()[:"1999-12"],
            {},
            r"do not overlap the default history \(2000 to 2004\).*1995 to 1999",
        ),
        (monthly()[:"1999-12"].reindex(monthly().index), {}, "do not overlap"),
        (monthly()["2006":], {}, "do not overlap"),
        (monthly().assign(spread=1e9), {}, "level of the series 'spread' is constant"),
        (
            monthly().assign(jobless=np.arange(len(MONTHS)))[:"2004-12"],
            {},
            "difference of the series 'jobless' is constant",
        ),
        (monthly().assign(spread=np.nan), {}, "'spread' has only 0 values"),
        (monthly() - 1.5, {}, "column 'output'.*is not positive.*'difference'"),
        (monthly(), {"series": {"jobles": "level"}}, "no series 'jobles'. Did you mean 'jobless'"),
        (monthly().assign(other="x"), {"series": {"other": "level"}}, "column 'other': 'x' is not a number"),
        (pd.concat([monthly(), monthly()[:1]]), {}, "row 139.*is repeated"),
        (
            {"year": range(2000, 2005), "x": range(5)},
            {"frequency": "Q", "series": {}},
            "its periods are years",
        ),
        ({"period": range(5), "x": range(5)}, {"series": {}}, "its periods are integers"),
    ],
)
def test_a_bad_macro_table(table, options, message):
    with pytest.raises(InputError, match=message):
        read(table, **options)


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ({"period": [2005], "outpt": 1}, "'outpt' is not in the macro table. Did you mean 'output'"),
        ({"period": [2004], "output": 1}, "for periods after 2004"),
        ({"period": [2005], "other": 1}, "must give some of jobless"),
        ({"period": [2007], "output": 1}, "a value for 2007, but none for 2006"),
        ({"period": [2005, 2007], "jobless": 1}, "a value for 2007, but none for 2006"),
        ({"period": [2005], "jobless": np.nan}, "no value from 2005"),
        ({"period": [2005], "output": -2}, "not positive.*not changes"),
    ],
)
def test_a_bad_scenario(scenario, message):
    with pytest.raises(InputError, match=message):
        read_scenario(scenario, read(monthly()[:"2004-12"]))


def test_a_code_for_a_missing_value_in_a_series_is_warned_of():
    table, warnings = monthly(), []
    table.loc["2002-03", "spread"] = -999
    history = read_history({"period": range(2000, 2005), "rating": "B", "at_risk": 9, "defaults": 1})[0]
    read_macro(table, history, {}, None, warnings=warnings)
    assert len(warnings) == 1 and warnings[0].headline and "-999" in warnings[0] and "'spread'" in warnings[0]
