import shutil

import pandas as pd
import pytest
from matplotlib.figure import Figure
from playwright.sync_api import sync_playwright

import jaxcredit as jc
from jaxcredit.report.numbers import Money, figure
from jaxcredit.report.page import render
from jaxcredit.report.tables import loss_money

HOSTILE = '<img src=x onerror=alert(1)> $^$ id="a"'


@pytest.fixture(scope="module")
def browser(needs):
    path = shutil.which("chromium")
    needs(path, "Chromium")
    with sync_playwright() as playwright:
        flags = ["--disable-background-networking", "--disable-component-update"]
        yield playwright.chromium.launch(executable_path=path, args=flags)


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
        "answer",
        "variants",
        "distribution",
        "contributors",
        "basel",
        "cycle",
        "term",
        "lgd",
        "assumptions",
    ]
    money, answer = loss_money(result.loss), page.inner_text("#answer")
    for estimate in (result.loss.expected, result.loss.var(0.99), result.loss.es(0.99)):
        assert money(estimate) in answer and f"± {money.error(estimate.se)}" in answer
    assert result.warnings[0] in answer and "understates the tail" in answer
    assert page.locator("#warnings").bounding_box()["y"] < 800
    assert [each.bounding_box()["height"] > 200 for each in page.locator("svg").all()] == [True] * 4

    largest = result.loss.contributions.nlargest(1, "es")["id"].item()
    assert page.locator("#contributors td.label").first.inner_text() == largest
    assert HOSTILE in page.text_content("#distribution svg") and page.locator("img, script").count() == 0
    visit(tmp_path / "report.html", width=380)


def test_a_failed_fit_and_an_empty_book_still_make_a_report(bank, tmp_path, visit):
    jc.simulate_defaults(20).assign(defaults=[1, 2, 9, 45, 200] * 20).to_csv(
        tmp_path / "history.csv", index=False
    )
    (tmp_path / "book.csv").write_text("exposure,rating\n5,D\n")
    jc.run(bank(lgd="value = 0.4"), out=tmp_path)
    assert "did not converge" in visit(tmp_path / "report.html").inner_text("[role=alert]")


def test_each_fit_has_a_report_a_plot_and_a_notebook_view(pd_fit, lgd_fit, tmp_path, visit):
    for fit, phrase in ((pd_fit, f"{pd_fit.loglik:.3f}"), (lgd_fit, f"{lgd_fit.downturn_lgd:.4f}")):
        (tmp_path / "report.html").write_text(render(fit, {"input.csv": "0" * 64}), encoding="utf-8")
        assert phrase in visit(tmp_path / "report.html").inner_text("body")
        assert isinstance(jc.plot(fit), Figure) and "<table" in fit._repr_html_()
    assert list(jc.plot(pd_fit).axes[1].lines[0].get_ydata()) == list(pd_fit.path["mean"])


def test_the_full_model_shows_every_part(full_fit, tmp_path, visit):
    (tmp_path / "report.html").write_text(render(full_fit, {}), encoding="utf-8")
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
    (tmp_path / "report.html").write_text(render(result.cure, {}), encoding="utf-8")
    assert "Peterson bounds" in visit(tmp_path / "report.html").text_content("#dependence svg")


@pytest.mark.parametrize("method", ["bayes", "ols", "duration"])
def test_a_migration_report_has_its_heat_map_and_shares(method, tmp_path, visit):
    matrix = pd.DataFrame([[0.9, 0.1], [0.3, 0.7]], columns=["good", HOSTILE])
    table = (jc.simulate_histories if method == "duration" else jc.simulate_shares)(30, matrix=matrix)
    fit = jc.MigrationModel(method=method).fit(table)
    (tmp_path / "report.html").write_text(render(fit, {}), encoding="utf-8")
    page = visit(tmp_path / "report.html")
    drawn = page.text_content("#matrix svg")
    assert f"{100 * fit.matrix.iloc[0, 1]:.2f}" in drawn and f"{100 * fit.upper.iloc[0, 1]:.1f}" in drawn
    assert ("Observed" in page.text_content("#shares svg")) == (method != "duration")
    assert page.locator("img").count() == 0


def test_numbers_keep_their_digits():
    assert [figure(x) for x in (1234567.8, 0.00046123, 0, float("nan"))] == [
        "1,234,568",
        "0.0004612",
        "0",
        "–",
    ]
    assert Money.fitting(3.2e10)(3.7e9, 2.1e6) == "3.70bn ± 0.002bn"
    assert Money.fitting(293)(86.055, 0.4) == "86.1 ± 0.4"
