"""The pool of small obligors, against exact convolution and against drawing every default."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import ndtri

import jaxcredit as jc
from jaxcredit.kernels._pool import Pool, cumulants, pool_losses
from jaxcredit.portfolio.simulation.pooling import Pooling
from jaxcredit.portfolio.simulation.split import split_book
from jaxcredit.report.page import render
from tests.oracles import assert_within_error
from tests.portfolio.exact import CHANCE, FACTOR, Exact, lumpy_book
from tests.portfolio.test_tail import IN_THIRDS, THIRDS, layered_book, simulated

SCORES = ndtri((np.arange(100_000) + 0.5) / 100_000)


def retail(loans, seed=0):
    """Many small loans with their own PDs and maturities, and a few huge names."""
    random = np.random.default_rng(seed)
    exposure = 2 * np.ceil(random.lognormal(0, 0.6, loans))
    exposure[:3] = [600, 400, 300]
    pds = np.exp(random.uniform(np.log(0.003), np.log(0.05), loans)).round(3)
    return pd.DataFrame({"exposure": exposure, "pd": pds, "maturity": random.choice([0.5, 2, 2], loans)})


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(200, 10_000), st.floats(0.1, 0.9))
def test_a_draw_has_the_cumulants_of_a_binomial_of_either_skew(count, chance):
    sums = np.full((2, 1), float(count))
    pool = Pool(*[sums] * 9, *[0 * sums] * 3)
    losses = pool_losses(pool, np.full((len(SCORES), 1), chance), np.zeros(len(SCORES)), SCORES)
    variance = count * chance * (1 - chance)
    assert np.all(np.diff(losses) >= 0) and losses[0] >= 0 and losses[-1] <= count
    assert_allclose([losses.mean(), losses.var()], [count * chance, variance], rtol=1e-4)
    assert_allclose(np.mean((losses - losses.mean()) ** 3), variance * (1 - 2 * chance), rtol=2e-3, atol=1e-6)


@pytest.mark.usefixtures("x64")
def test_the_cumulants_of_obligors_with_several_loans_are_the_exact_ones():
    book = layered_book(0)
    split = split_book(simulated(book, THIRDS, 0.2, scenarios=2000).model)
    small = book[~split.is_name[split.prepared.exposures.obligor]]
    pds = np.asarray(
        split.prepared.calibrated.conditional(np.zeros(len(FACTOR), int), FACTOR[None, :, None]).pd
    )
    found = cumulants(split.small, pds.reshape(len(FACTOR), -1), np.full(len(FACTOR), 0.5))
    by_factor = np.fft.irfft(Exact(small, 0.2, lgds=IN_THIRDS, size=2048).transform)
    deviation = np.arange(2048) - (by_factor @ np.arange(2048))[:, None]
    wanted = [by_factor @ np.arange(2048), *(np.sum(by_factor * deviation**k, axis=1) for k in (2, 3))]
    usual = (FACTOR > 0) & (FACTOR < 4)
    for order, (own, exact) in enumerate(zip(found, wanted, strict=True), 1):
        assert_allclose(own[usual] * split.rows.unit**order, exact[usual], rtol=1e-5)


@pytest.mark.study
@pytest.mark.usefixtures("x64")
def test_the_pools_own_error_is_within_its_bound():
    """With no simulation: the names by convolution, and the pool at its quantiles."""
    book, size, level = retail(6000), 16_384, 0.999
    loss = simulated(book, THIRDS, 0.1, levels=[level], scenarios=20_000)
    assert loss.method == "pooled" and loss.pooling.obligors == len(book) - len(loss.model.kept.names)
    split = split_book(loss.model)
    pds = np.asarray(loss.model.calibrated.conditional(np.zeros(len(FACTOR), int), FACTOR[None, :, None]).pd)
    scores = np.linspace(-8, 8, 40_001)
    density = np.exp(-(scores**2) / 2) / np.exp(-(scores**2) / 2).sum()
    pooled = np.zeros((len(FACTOR), size + 1))
    for row, own in zip(pooled, pds.reshape(len(FACTOR), -1), strict=True):
        draws = pool_losses(split.small, np.tile(own, (len(scores), 1)), np.full(len(scores), 0.5), scores)
        whole, part = np.divmod(np.minimum(draws * split.rows.unit, size - 1), 1)
        row += np.bincount(whole.astype(int), density * (1 - part), size + 1)
        row += np.bincount(whole.astype(int) + 1, density * part, size + 1)
    names = Exact(book[split.is_name], 0.1, lgds=IN_THIRDS, size=size).transform
    distribution = np.fft.irfft(CHANCE @ (names * np.fft.rfft(pooled[:, :size])))
    exact, bound = Exact(book, 0.1, lgds=IN_THIRDS, size=size), loss.pooling.bounds[level]
    es = exact.var + distribution @ np.maximum(np.arange(size) - exact.var, 0) / (1 - level)
    moved_var = (distribution - exact.distribution)[exact.var + 1 :].sum() / exact.distribution[exact.var]
    assert 0 < abs(es - exact.es) < bound.es < 0.1 * loss.es(level).se
    assert 0 < abs(moved_var) < bound.var < 0.1 * loss.var(level).se


@pytest.mark.parametrize("kind", ["own PDs", pytest.param("rated", marks=pytest.mark.study)])
def test_pooled_and_exact_agree(kind, pd_fit, lgd_fit):
    book, fit, options = retail(20_000), None, {"asset_correlation": 0.12}
    if kind == "rated":
        book, fit = jc.simulate_book(30_000, loans_per_obligor=1.5), pd_fit
        book["maturity"] = np.random.default_rng(0).uniform(0.1, 4, len(book))
        options = {"horizon": 2}
    options |= {"link": "cycle", "correlation": 0.4, "importance_sampling": True, "scenarios": 16_384}
    pooled, exact = (
        jc.simulate_loss(book, fit, lgd_fit, method=each, **options) for each in ("auto", "exact")
    )
    assert (pooled.method, exact.method, exact.pooling) == ("pooled", "exact", None)
    change = pooled._change_from(exact)
    for name in ("var", "es"):
        for level, bound in pooled.pooling.bounds.items():
            difference = change[name][str(level)]
            assert abs(difference) < getattr(bound, name) + 4 * difference.se
            assert getattr(bound, name) < 0.1 * getattr(pooled, name)(level).se
    own, theirs = (each.contributions.nlargest(50, "exposure") for each in (pooled, exact))
    assert_within_error(own["es"], theirs["es"], np.hypot(own["es_se"], theirs["es_se"]))


def test_a_pool_that_expects_few_defaults_is_not_pooled():
    assert simulated(lumpy_book(0, 5000).assign(pd=1e-5), scenarios=8192).method == "exact"


def test_a_pool_whose_bound_fails_after_the_run_gives_way(monkeypatch):
    book, options = retail(20_000), {"lgd": THIRDS, "scenarios": 8192}
    whole = simulated(book, **options).pooling.obligors
    monkeypatch.setattr(Pooling, "holds_for", lambda self, _: self.obligors < whole)
    smaller = simulated(book, **options)
    assert whole - 4096 <= smaller.pooling.obligors < whole
    monkeypatch.setattr(Pooling, "holds_for", lambda *_: False)
    exact = simulated(book, **options)
    assert exact.method == "exact"
    assert_within_error(
        smaller.es(0.999), exact.es(0.999), np.hypot(*(each.es(0.999).se for each in (smaller, exact)))
    )


def test_a_job_reports_its_pool_its_proposals_and_its_variants_changes(tmp_path):
    retail(20_000).to_csv(tmp_path / "book.csv", index_label="id")
    (tmp_path / "new.csv").write_text("id,exposure,pd\n<b>one,50,0.01\ntwo,500,0.02\n")
    sections = (
        'defaults.correlation = 0.12\nlgd.value = 0.5\nbook.file = "book.csv"\nwhat_if.file = "new.csv"\n'
    )
    simulation = (
        "[simulation]\nscenarios = 8192\nimportance_sampling = true\n[variants.more]\nlgd.value = 0.55\n"
    )
    (path := tmp_path / "job.toml").write_text(sections + simulation)
    job = jc.run(path, out=tmp_path / "out")
    found = json.loads((tmp_path / "out/results.json").read_text())
    assert found["loss"]["method"] == "pooled"
    assert found["what_if"]["together"]["expected_loss"]["value"] == pytest.approx(5.25)
    written = pd.read_parquet(tmp_path / "out/what_if.parquet")
    pd.testing.assert_frame_equal(written, job.loss.what_if(tmp_path / "new.csv"))
    pd.testing.assert_frame_equal(
        pd.read_parquet(tmp_path / "out/contributions.parquet"), job.loss.contributions
    )
    es, change = found["loss"]["es"]["0.999"], found["variants"]["more"]["change"]["es"]["0.999"]
    assert_allclose([change["value"], change["se"]], [0.1 * es["value"], 0.1 * es["se"]], rtol=1e-3)
    page = render(job)
    assert all(text in page for text in ("drawn as one pool", "&lt;b&gt;one", "Change from the job"))

    (tmp_path / "new.csv").write_text("id,exposure,pd\none,-50,0.01\n")
    assert "[what_if]" in jc.check(path).faults[0]
