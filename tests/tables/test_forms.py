"""Every kind of table, in every form, reaches its model as the clean file does."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import jaxcredit as jc
from jaxcredit.models.allocation.single import _holding
from jaxcredit.models.cure.model import prepare_cure
from jaxcredit.models.downturn.model import prepare_downturn
from jaxcredit.models.frailty.model import prepare_frailty
from jaxcredit.models.migration.problem import prepare_migration
from jaxcredit.models.nowcast.problem import prepare_nowcast
from jaxcredit.models.recovery.problem import prepare_recovery
from jaxcredit.tables.book import read_book
from jaxcredit.tables.macro import read_scenario
from jaxcredit.tables.returns import read_market_values, read_returns
from tests.tables import forms

RANDOM = np.random.default_rng(0)
QUARTERS = [f"{year}Q{part}" for year in range(2018, 2024) for part in range(1, 5)]
MONTH_ENDS = pd.date_range("2018-01-31", periods=72, freq="ME").astype(str)
RATINGS = ("A", "BB", "Créé")


def text(**columns):
    def written(cell):
        return (
            ""
            if cell != cell
            else np.format_float_positional(cell, 4, trim="-")
            if isinstance(cell, float)
            else str(cell)
        )

    return pd.DataFrame(columns).astype(object).map(written)


def gaps(values):
    return np.where(np.arange(len(values)) % 11 == 5, np.nan, values)


def some_days(first, size=40, span=700):
    return (np.datetime64(first) + RANDOM.integers(0, span, size)).astype(str)


HISTORY = text(
    period=np.repeat(QUARTERS, 3),
    rating=RATINGS * 24,
    at_risk=RANDOM.integers(700, 9000, 72),
    defaults=RANDOM.integers(0, 50, 72),
)
MACRO = text(period=MONTH_ENDS, output=gaps(RANDOM.normal(2000, 300, 72)), spread=RANDOM.normal(size=72))
RETURNS = text(period=MONTH_ENDS, oil=gaps(RANDOM.normal(0, 0.05, 72)), café=RANDOM.normal(0, 0.05, 72))
SHARES = RANDOM.uniform(900, 3000, (3, 24))


def frailty(history=HISTORY, macro=MACRO):
    return prepare_frailty(jc.FrailtyModel(), history, None, (), macro, None, ())


def migration(source):
    return prepare_migration(jc.MigrationModel(), source, None, ())


KINDS = {
    "history": (HISTORY, frailty),
    "macro": (MACRO, lambda source: frailty(macro=source)),
    "scenario": (
        text(
            period=["2024Q1", "2024Q2", "2024Q3"], output=[1900.5, np.nan, 1700.25], spread=[-0.5, 1.0, 2.5]
        ),
        lambda source: read_scenario(source, frailty().data.macro),
    ),
    "lgds": (
        text(lgd=RANDOM.random(40)),
        lambda source: prepare_downturn(jc.DownturnModel(), source, None, ()),
    ),
    "losses": (
        text(
            period=some_days("2019-01-01"),
            loss=RANDOM.uniform(0, 2000, 40),
            exposure=RANDOM.uniform(2e3, 2e6, 40),
        ),
        lambda source: prepare_downturn(jc.DownturnModel(), source, None, ()),
    ),
    "recoveries": (
        text(
            period=2001 + np.arange(60) % 9,
            recovery=RANDOM.random(60),
            size=RANDOM.normal(0, 3e3, 60),
            kind=["sénior", "junior"] * 30,
        ),
        lambda source: prepare_recovery(jc.RecoveryModel(covariates=["size", "kind"]), source, None, ()),
    ),
    "workouts": (
        text(
            outcome=["open", "cured", "liquidated_loss", "liquidated_no_loss"] * 10,
            default_date=some_days("2019-01-01"),
            end_date=np.where(np.arange(40) % 4 == 0, "", some_days("2021-01-01")),
            provision=RANDOM.uniform(0, 9000, 40).round(2),
        ),
        lambda source: prepare_cure(jc.CureModel(as_of="2023-06-30"), source, None, ()),
    ),
    "shares": (text(period=QUARTERS, **dict(zip(RATINGS, SHARES, strict=True))), migration),
    "rating histories": (
        text(
            id=["007", "07", "7", "8"] * 10,
            date=some_days("2015-01-01", span=3000),
            rating=RANDOM.choice(RATINGS, 40),
        ),
        migration,
    ),
    "counts": (
        text(from_rating=np.repeat(RATINGS, 3), to_rating=RATINGS * 3, count=RANDOM.integers(5, 4000, 9)),
        migration,
    ),
    "book": (
        text(
            id=[f"{number:04}" for number in range(40)],
            obligor=["01", "1", "", "001"] * 10,
            rating=RANDOM.choice(RATINGS, 40),
            exposure=RANDOM.lognormal(9, 2, 40),
            lgd=gaps(RANDOM.random(40)),
            pd=gaps(RANDOM.random(40) / 9),
        ),
        lambda source: read_book(source, {"rating": RATINGS}),
    ),
    "series": (MACRO, lambda source: prepare_nowcast(jc.NowcastModel(), [source], None, ())),
    "returns": (RETURNS, read_returns),
    "market values": (
        text(period=MONTH_ENDS, oil=RANDOM.uniform(1e3, 1e7, 72), café=RANDOM.uniform(1, 1e4, 72)),
        lambda source: read_market_values(source, read_returns(RETURNS), None, ()),
    ),
    "weights": (
        text(asset=["oil", "café"], weight=[0.25, 0.75]),
        lambda source: _holding(source, None, read_returns(RETURNS), jc.Strategy("value")),
    ),
}


def content(value):
    """As plain values, without the file's name."""
    if type(value).__module__.startswith("jaxcredit") and not isinstance(value, str):
        value = value._asdict() if isinstance(value, tuple) else vars(value)
    if isinstance(value, pd.DataFrame | pd.Series):
        value = value.reset_index().to_dict("list")
    if isinstance(value, np.ndarray | pd.Index) and value.dtype.kind == "O":
        value = value.tolist()
    if isinstance(value, dict):
        as_written = ("name", "undated", "index", "obligor_ids")
        return {key: content(item) for key, item in value.items() if key not in as_written}
    if hasattr(value, "toarray"):
        return value.toarray()
    if isinstance(value, pa.ChunkedArray):
        return value.to_pylist()
    return list(map(content, value)) if isinstance(value, list | tuple) else value


@pytest.fixture(params=KINDS)
def kind(request, tmp_path):
    table, read = KINDS[request.param]
    (tmp_path / "clean.csv").write_text(forms.csv(table), encoding="utf-8")
    return table, read, content(read(tmp_path / "clean.csv"))


def test_each_form_gives_what_the_clean_file_does(kind, tmp_path):
    table, read, clean = kind
    for form in (*forms.TEXTS, *forms.OTHERS):
        try:
            np.testing.assert_equal(content(read(forms.saved(form, table, tmp_path / "table"))), clean)
        except (AssertionError, jc.InputError) as error:
            pytest.fail(f"{form}: {error}")


def test_the_comparison_sees_one_changed_cell(kind):
    table, read, clean = kind
    changed = table.copy()
    changed.iloc[0, table.shape[1] - 1] = next(
        cell for cell in table.iloc[::-1, -1] if cell and cell != table.iloc[0, -1]
    )
    with pytest.raises(AssertionError):
        np.testing.assert_equal(content(read(changed)), clean)


def test_headings_and_labels_in_any_case(kind):
    table, read, clean = kind
    known = {
        "period",
        "rating",
        "at_risk",
        "defaults",
        "lgd",
        "loss",
        "exposure",
        "id",
        "date",
        "outcome",
        "count",
    }
    changed = table.copy()
    for column in {"rating", "outcome", "kind", "asset", "from_rating"} & set(table):
        changed.loc[1, column] = changed.loc[1, column].swapcase()
    changed = changed.rename(columns={name: name.replace("_", " ").upper() for name in known})
    np.testing.assert_equal(content(read(changed)), clean)


@pytest.mark.parametrize("name", [name for name in KINDS if name not in ("lgds", "losses", "book")])
def test_rows_in_any_order(name):
    table, read = KINDS[name]
    np.testing.assert_equal(content(read(table.sample(frac=1, random_state=1))), content(read(table)))


@pytest.mark.study
def test_the_order_of_lgds_and_of_loans_changes_no_figure(pd_fit, lgd_fit):
    shuffled = jc.DownturnModel().fit(jc.simulate_lgds(2000).sample(frac=1, random_state=1))
    assert shuffled.to_dict() == lgd_fit.to_dict()
    book = jc.simulate_book(300, loans_per_obligor=1.5)
    one, other = (
        jc.simulate_loss(each, pd_fit, lgd_fit, scenarios=5000, levels=[0.9]) for each in (book, book[::-1])
    )
    np.testing.assert_array_equal(one.losses, other.losses)
    np.testing.assert_allclose(one.contributions["es"], other.contributions["es"][::-1], rtol=1e-9)


QUARTER_FORMS = {
    "Q1 2018": lambda day: f"Q{day.quarter} {day.year}",
    "2018-Q1": lambda day: f"{day.year}-Q{day.quarter}",
    "2018:q1": lambda day: f"{day.year}:q{day.quarter}",
    "1Q18": lambda day: f"{day.quarter}Q{day:%y}",
    "20181": lambda day: f"{day.year}{day.quarter}",
    "first day": lambda day: f"{day.to_period('Q').start_time:%Y-%m-%d}",
    "first day, month first": lambda day: f"{day.month - 2}/1/{day.year}",
    "first day, day first": lambda day: f"01/{day.month - 2:02}/{day.year}",
    "spreadsheet": lambda day: (day - pd.Timestamp("1899-12-30")).days,
    **{
        form: f"{{:{form}}}".format
        for form in ("%Y-%m-%d", "%d.%m.%Y", "%m/%d/%y", "%Y%m%d", "%B %d, %Y", "%d%b%Y")
    },
    **{form: f"{{:{form}}}".format for form in ("%Y-%m", "%Y%m", "%b %Y", "%b-%y", "%m/%Y", "%YM%m")},
}


@pytest.mark.parametrize("form", QUARTER_FORMS)
def test_quarters_however_written(form):
    ends = pd.PeriodIndex(HISTORY["period"], freq="Q").end_time.normalize()
    found = frailty(HISTORY.assign(period=list(map(QUARTER_FORMS[form], ends))))
    np.testing.assert_equal(content(found.data), content(frailty().data))
