import shutil
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from playwright.sync_api import sync_playwright

import jaxcredit as jc
from jaxcredit.report.loss.tables import loss_money
from jaxcredit.report.loss.variants import readable_names
from jaxcredit.report.numbers import Money, figure, in_currency
from jaxcredit.report.page import render
from jaxcredit.report.provenance import Provenance
from jaxcredit.warning import CodedWarning
from tests.report.legends import check_legends

A4_WIDTH, A4_HEIGHT = 680, 1001  # CSS pixels within the margins
HOSTILE = '<img src=x onerror=alert(1)> $^$ id="a"'


@pytest.fixture(scope="module")
def browser(needs):
    path = shutil.which("chromium")
    needs(path, "Chromium")
    with sync_playwright() as playwright:
        flags = ["--disable-background-networking", "--disable-component-update"]
        yield playwright.chromium.launch(executable_path=path, args=flags)


def check_paper(page):
    """On A4 nothing is wider than the text, the first page fits on a sheet, and what is folded shows."""
    page.set_viewport_size({"width": A4_WIDTH, "height": A4_HEIGHT})
    page.emulate_media(media="print")
    boxes = "all => all.map(each => each.getBoundingClientRect().toJSON())"
    assert all(box["right"] <= A4_WIDTH + 1 for box in page.eval_on_selector_all("table, svg", boxes))
    assert all(box["height"] <= A4_HEIGHT for box in page.eval_on_selector_all("header, figure", boxes))
    shown = "all => all.map(each => each.lastElementChild.checkVisibility())"
    assert all(page.eval_on_selector_all("details", shown))
    page.emulate_media(media="screen")
    assert not any(page.eval_on_selector_all("details", shown))


@pytest.fixture
def visit(browser):
    """Open a report, and check what every one promises."""

    def open_report(path, width=1100):
        page, requests, faults = browser.new_page(viewport={"width": width, "height": 800}), [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: faults.append(message.text))
        page.goto(path.as_uri())
        ids = page.eval_on_selector_all("[id]", "all => all.map(each => each.id)")
        assert requests == [path.as_uri()] and not faults and len(ids) == len(set(ids))
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert not {"nan", "nan%", "inf", "None"} & set(page.inner_text("body").split())
        links = page.eval_on_selector_all("nav a", "all => all.map(each => each.hash.slice(1))")
        assert links == page.eval_on_selector_all("section", "all => all.map(each => each.id)")
        check_paper(page)
        page.set_viewport_size({"width": width, "height": 800})
        return page

    return open_report


def test_the_report_leads_with_the_answer(bank, tmp_path, visit):
    book = jc.simulate_book(300).assign(
        id=lambda book: HOSTILE + book["id"].astype(str), industry=HOSTILE, ccf=0.5
    )
    book.to_csv(tmp_path / "book.csv", index=False)
    result = jc.run(
        bank(f"[variants.'{HOSTILE}']\nlgd.link = 'downturn'\nsimulation.levels = [0.9]"), out=tmp_path
    )
    page = visit(tmp_path / "report.html")

    sections = page.eval_on_selector_all("section", "all => all.map(each => each.id)")
    assert sections == [
        "distribution",
        "variants",
        "contributors",
        "tail",
        "basel",
        "term",
        "reconciliation",
        "cycle",
        "lgd",
        "warnings",
        "settings",
        "files",
    ]
    money, answer = loss_money(result.loss), page.inner_text("#answer")
    for estimate in (result.loss.expected, result.loss.var(0.99), result.loss.es(0.99)):
        assert money(estimate) in answer and f"± {money.error(estimate.se)}" in answer
    assert "understates the tail" in answer and f"{result.downturn.fitted_mean_lgd:.1%}" in answer
    assert all(
        each in page.inner_text("#answer" if each.headline else "#warnings") for each in result.warnings
    )
    assert [each.bounding_box()["height"] > 200 for each in page.locator("svg").all()] == [True] * 4

    largest = result.loss.contributions.nlargest(1, "es")["id"].item()
    assert page.locator("#contributors td.label").first.inner_text() == largest
    assert HOSTILE in page.text_content("#distribution svg") and page.locator("img, script").count() == 0
    visit(tmp_path / "report.html", width=380)
    check_legends(result)


def test_the_first_page_states_what_was_assumed(bank, tmp_path, visit):
    (tmp_path / "book.csv").write_text(
        "amount,rating,lgd\n100,,\n50,,\n250,BBB-,0.2\n70,CC,\n530,A,\n40,SD,\n"
    )
    book = (
        f"file = '{tmp_path / 'book.csv'}'\ncolumns.exposure = 'amount'\nratings = {{ '' = 'B', CC = 'CCC' }}"
    )
    job = bank(
        "[variants.three_years]\nsimulation.horizon = 3\n[variants.lgd_up]\nlgd.value = 0.6",
        book=book,
        lgd="value = 0.4",
        report="title = 'Replaced'\ncurrency = 'EUR'",
    )
    result = jc.run(job, out=tmp_path / "out", title=HOSTILE)
    page = visit(tmp_path / "out/report.html")
    assert page.title() == page.inner_text("h1") == HOSTILE and "2026" in page.inner_text(".horizon b")
    first = page.inner_text("#answer").replace("\u00a0", " ")
    assert "mean LGD is 35.0%" in first  # (250 × 0.2 + 750 × 0.4) / 1,000
    assert "Unrated borrowers were mapped to B (2 loans, EUR 150.0, 15% of the exposure)" in first
    assert "rated CC were mapped to CCC (1 loan, EUR 70.00" in first and "lacks (1 loan, EUR 250.0" in first
    variants = page.inner_text("#variants")
    assert "Three years\nThe horizon is 3 years (2026 to 2028)." in variants
    assert "LGD up\nLGD is fixed at 60%." in variants and "three_years" not in page.content()
    assert list(result.to_dict()["variants"]) == ["three_years", "lgd_up"]
    rows = [row.split("\t") for row in page.locator("#settings tr").all_inner_texts()]
    for row in (
        ["book", "file", "book.csv"],
        ["book", "columns", "exposure → amount"],
        ["book", "basel_class", "corporate"],
        ["Three years", "simulation.horizon", "3"],
    ):
        assert row in rows
    assert ["SD", "In default"] in [row[:2] for row in rows] and ["lgd", "shapes"] not in [
        row[:2] for row in rows
    ]
    assert str(tmp_path) not in page.content()
    check_legends(result)


def test_a_crowded_report_still_fits_the_paper(tmp_path, visit):
    classes = [f"class {number}" for number in range(22)]
    moves = {"from_rating": np.repeat(classes, 22), "to_rating": classes * 22, "count": 9}
    fit = jc.MigrationModel(method="cohort").fit(moves)
    many = tuple(CodedWarning("made_up", f"Number {number}. {'Words. ' * 40}", True) for number in range(30))
    (tmp_path / "report.html").write_text(render(replace(fit, warnings=many), title="Long " * 40), "utf-8")
    text = visit(tmp_path / "report.html").inner_text("body")
    assert all(text.count(f"Number {number}.") == 1 for number in range(30))


@pytest.mark.parametrize(
    ("more", "arguments", "message"),
    [
        ("[report]\ntitle = ' '", {}, "1 to 200 characters"),
        ("[report]\ncurency = 'EUR'", {}, "Did you mean 'currency'"),
        ("[variants.other]\nreport.currency = 'EUR'", {}, "a variant cannot change it"),
        ("", {"currency": 978}, "currency is 978"),
    ],
)
def test_a_bad_title_or_currency_is_refused(bank, more, arguments, message):
    with pytest.raises(jc.InputError, match=message):
        jc.run(bank(more), **arguments)


def test_a_commands_report_has_its_title_and_settings(command, tmp_path):
    jc.simulate_workouts(400).to_csv(tmp_path / "workouts.csv", index=False)
    options = ["--title", "Q4 <workouts>", "--separator", "comma", "--out", tmp_path / "out"]
    assert command("cure", tmp_path / "workouts.csv", *options).returncode == 0
    text = (tmp_path / "out/report.html").read_text("utf-8")
    assert "<h1>Q4 &lt;workouts&gt;</h1>" in text and str(tmp_path) not in text
    assert all(f">{word}</td>" in text for word in ("separator", "interval", "log-log", "workouts.csv"))


def test_variants_names_stay_distinct():
    keys = ["three_years", "ECB_adverse", "a_b", "A b", "as_written", "x <b>_y"]
    names = readable_names(SimpleNamespace(variants=dict.fromkeys(keys)))
    assert list(names.values()) == ["Three years", "ECB adverse", "“a_b”", "“A b”", "“as_written”", "x <b>_y"]


def test_a_failed_fit_and_an_empty_book_still_make_a_report(bank, tmp_path, visit):
    jc.simulate_defaults(20).assign(defaults=[1, 2, 9, 45, 200] * 20).to_csv(
        tmp_path / "history.csv", index=False
    )
    (tmp_path / "book.csv").write_text("exposure,rating\n5,D\n")
    jc.run(bank(lgd="value = 0.4"), out=tmp_path)
    assert "did not converge" in visit(tmp_path / "report.html").inner_text("[role=alert]")


def test_each_fit_has_a_report_a_plot_and_a_notebook_view(pd_fit, lgd_fit, tmp_path, visit):
    for fit, phrase in ((pd_fit, f"{pd_fit.loglik:.3f}"), (lgd_fit, f"{lgd_fit.downturn_lgd:.4f}")):
        (tmp_path / "report.html").write_text(
            render(fit, Provenance([("input.csv", "0" * 64)])), encoding="utf-8"
        )
        assert phrase in visit(tmp_path / "report.html").inner_text("body")
        assert isinstance(jc.plot(fit), Figure) and "<table" in fit._repr_html_()
    check_legends(lgd_fit)
    assert jc.plot(lgd_fit, "law").axes
    assert list(jc.plot(pd_fit).axes[1].lines[0].get_ydata()) == list(pd_fit.path["mean"])


def test_the_full_model_shows_every_part(full_fit, tmp_path, visit):
    (tmp_path / "report.html").write_text(render(full_fit), encoding="utf-8")
    page = visit(tmp_path / "report.html")
    drawn = " ".join(page.locator("svg").all_text_contents())
    for words in (
        "Macro 1",
        "series_3",
        "Component 1",
        "+ industry",
        "BIC",
        "Lags stacked",
        "Running mean",
        "whole cycle",
    ):
        assert words in drawn
    assert drawn.count("Autocorrelation of the squares") == 2
    check_legends(full_fit)
    with pytest.raises(jc.InputError, match="Did you mean 'nested'"):
        jc.plot(full_fit, "nestd")


def test_workouts_show_in_the_jobs_report_and_in_their_own(bank, tmp_path, visit):
    jc.simulate_workouts(400).assign(kind=[HOSTILE, ""] * 200).to_csv(tmp_path / "workouts.csv", index=False)
    jc.simulate_book(300).assign(months_in_default=[0, 0, 9] * 100).to_csv(tmp_path / "book.csv", index=False)
    result = jc.run(bank(workouts="file = 'workouts.csv'\nby = 'kind'"), out=tmp_path)
    page, release = visit(tmp_path / "report.html"), result.loss.defaulted_book.expected_release
    money = Money.fitting(release.upper)
    assert f"{money(release)} ({money(release.lower)} to {money(release.upper)})" in page.inner_text(
        "#defaulted"
    )
    assert page.locator("#defaulted svg").count() == 2 and page.locator("img").count() == 0
    (tmp_path / "report.html").write_text(render(result.cure), encoding="utf-8")
    assert "Peterson bounds" in visit(tmp_path / "report.html").text_content("#dependence svg")
    check_legends(result.cure)


@pytest.mark.parametrize("method", ["bayes", "ols", "duration"])
def test_a_migration_report_has_its_heat_map_and_shares(method, tmp_path, visit):
    matrix = pd.DataFrame(
        [[0.8, 0.1, 0.1], [0.2, 0.7, 0.1], [0.1, 0.3, 0.6]], columns=["good", HOSTILE, "bad"]
    )
    table = (jc.simulate_histories if method == "duration" else jc.simulate_shares)(30, matrix=matrix)
    fit = jc.MigrationModel(method=method).fit(table)
    (tmp_path / "report.html").write_text(render(fit), encoding="utf-8")
    page = visit(tmp_path / "report.html")
    drawn = page.text_content("#matrix svg")
    assert f"{100 * fit.matrix.iloc[0, 1]:.2f}" in drawn and f"{100 * fit.upper.iloc[0, 1]:.1f}" in drawn
    assert ("Observed" in page.text_content("#shares svg")) == (method != "duration")
    assert page.locator("img").count() == 0


@pytest.mark.study
@pytest.mark.parametrize("name", ["recovery", "nowcast", "migration-shares", "downturn-period", "backtest"])
def test_the_other_reports_follow_the_pattern(name, tmp_path, visit):
    if name == "backtest":
        result = jc.backtest(jc.simulate_returns(72, 12), strategies=["equal", "min_variance"], window=36)
    else:
        result = jc.load(Path(__file__).parent.parent / f"job/saved/{name}-1.zip")
    (tmp_path / "report.html").write_text(render(result, title=HOSTILE), encoding="utf-8")
    page = visit(tmp_path / "report.html")
    assert page.inner_text("h1") == HOSTILE and page.inner_text("#assumptions")
    check_legends(result)


def test_numbers_keep_their_digits():
    assert [figure(x) for x in (1234567.8, 0.00046123, 0, float("nan"))] == [
        "1,234,568",
        "0.0004612",
        "0",
        "–",
    ]
    assert Money.fitting(3.2e10)(3.7e9, 2.1e6) == "3.70bn ± 0.002bn"
    assert Money.fitting(293)(86.055, 0.4) == "86.1 ± 0.4"
    assert [in_currency("5m", each) for each in (None, "$", "EUR", "Swiss francs")] == [
        "5m",
        "$5m",
        "EUR\u00a05m",
        "5m Swiss francs",
    ]
