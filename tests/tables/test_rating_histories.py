import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxcredit as jc
from jaxcredit.models.migration.problem import prepare_migration

CLASSES = ["A", "B", "D"]


def read(table, **options):
    problem = prepare_migration(jc.MigrationModel(**options), table, None, ())
    return problem.data, " ".join(problem.warnings)


def history(*rows):
    return pd.DataFrame([row.split() for row in rows], columns=["id", "date", "rating"])


actions = st.dictionaries(
    st.tuples(st.integers(0, 3), st.integers(1, 1500)), st.sampled_from([*CLASSES, "NR"]), max_size=25
)


@given(actions, st.sampled_from([("year", "YE"), ("quarter", "QE")]))
def test_counts_equal_those_from_each_days_rating(found, period):
    found |= {(9, 0): "A", (9, 3): "B"}
    days = pd.date_range("2000-03-05", periods=1400)
    table = pd.DataFrame(
        [(who, days[0] + pd.Timedelta(days=day), rating) for (who, day), rating in found.items()]
    )
    table.columns = ["id", "date", "rating"]
    daily = table.pivot(index="date", columns="id", values="rating").reindex(days).ffill()
    options = {"as_of": days[-1], "period_length": period[0], "classes": CLASSES, "records": "actions"}

    def pairs(ratings):
        return np.array(
            [[((ratings.shift() == a) & (ratings == b)).sum(axis=None) for b in CLASSES] for a in CLASSES]
        )

    ends = daily.loc[pd.date_range(days[0], days[-1], freq=period[1])]
    cohort, duration = read(table, **options)[0], read(table, method="duration", **options)[0]
    assert_array_equal(cohort.counts, pairs(ends))
    assert_array_equal(cohort.latest, [np.sum(ends.iloc[-1] == name) for name in CLASSES])
    assert_array_equal(duration.counts, pairs(daily) * (1 - np.eye(3)))
    length = 365.25 / (1 if period[0] == "year" else 4)
    assert_allclose(duration.exposure * length, [(daily[:-1] == name).sum(axis=None) for name in CLASSES])


@pytest.mark.parametrize("form", ["{}", "200{}", "200{}-01-01", "200{}-06-30", "200{}Q4", "200{}-12"])
def test_snapshots_in_any_form_censor_an_id_that_is_no_longer_listed(form):
    rows = [("x", 1, "A"), ("x", 2, "A"), ("y", 1, "A"), ("y", 2, "B"), ("y", 3, "B"), ("y", 4, "A")]
    table = history(*(f"{who} {form.format(when)} {rating}" for who, when, rating in rows))
    moves, warnings = read(table)
    assert moves.counts.tolist() == [[1, 1], [1, 1]] and "the 1 ids that stop" in warnings
    assert read(table, records="actions")[0].counts.tolist() == [[3, 1], [1, 1]]


def test_an_id_that_misses_snapshots_starts_anew():
    table = history(*(f"x {year} A" for year in range(2015, 2021)), "y 2015 A", "y 2020 B")
    assert read(table, records="snapshots")[0].counts.tolist() == [[5, 0], [0, 0]]


@pytest.mark.parametrize(("days", "default"), [("ME", "D"), ("BMS", "D"), ("BME", "X")])
def test_monthly_snapshots_give_yearly_cohorts_with_defaults_that_vanish(days, default):
    months = pd.date_range("2000-12-01", "2002-12-31", freq=days).astype(str)
    lives = {"stays": "A" * 25, "repays": "A" * 18, "fails": "A" * 15 + default}
    table = history(
        *(
            f"{who} {month} {rating}"
            for who in lives
            for month, rating in zip(months, lives[who], strict=False)
        )
    )
    assert read(table)[0].counts.tolist() == [[4, 1], [0, 0]]


def test_an_absorbing_class_keeps_a_default_that_is_undone_within_the_period():
    table = history(
        "x 2000-02-03 B+",
        "x 2001-03-01 SD",
        "x 2001-05-01 B-",
        "y 2000-01-09 b",
        "y 2001-02-02 D",
        "y 2001-08-01 NR",
    )
    moves, warnings = read(table, as_of=2002, fold=True)
    assert moves.counts.tolist() == [[2, 0], [0, 0]] and "2 defaults were followed" in warnings
    moves, warnings = read(table, as_of=2002, fold=True, absorbing="D")
    assert moves.counts.tolist() == [[1, 2], [0, 2]] and "1 ratings follow" in warnings


def test_classes_follow_the_agencies_and_repeats_count_once():
    table = history(
        *(
            f"NA {year}-05-0{year % 7 + 1} {rating}"
            for year, rating in enumerate(["D", "BBB-", "SD", "AA", "bbb-"], 2000)
        )
    )
    moves, warnings = read(pd.concat([table, table[:2]]), as_of=2005)
    assert moves.classes == ("AA", "BBB-", "SD", "D") and "2 rows repeat" in warnings
    assert_array_equal(moves.counts, read(table, as_of=2005)[0].counts)
    assert read(table, ratings={"aa": "BBB"}, fold=True)[0].classes == ("BBB", "D")


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (
            ["x 2001-02-03 A", "y 2001-02-03 A", "x 2001-02-03 B"],
            {},
            "'x' has two ratings on the date 2001-02-03: 'A' in row 1, and 'B' in row 3",
        ),
        (["x 2001-02-03 A", "x 2001-04-05 B"], {}, "no id is rated at the ends of two years"),
        (["x 2001-02-03 A", "x 3/4/2002 B"], {}, "row 2.*the day or the month first"),
        (["x 2001 A", "x 2002 null", "x 2003 B"], {}, "row 2.*'rating'.*is missing"),
        (["x 2001 A", "null 2002 B"], {}, "row 2.*'id'.*is missing"),
        (["x 2001 A", "x 2002 B"], {"classes": ["A", "C"]}, "classes leaves out: 'B'"),
        (["x 2001 A", "x 2002 B"], {"zeros": [("A", "B")]}, "1 moves from 'A' to 'B', which zeros forbids"),
        (["x 2001 A", "x 2002 B"], {"as_of": 1999}, "before the first date"),
        (["x 2001 A", "x 2002 A", "x 2003 B"], {"period_length": "quarter"}, "12 months apart"),
    ],
)
def test_bad_histories_are_named(rows, options, message):
    with pytest.raises(jc.InputError, match=message):
        read(history(*rows), **options)
