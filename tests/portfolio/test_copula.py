"""Sector factors and the t copula, against published values, convolution and a dense simulation."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxcredit as jc
from jaxcredit.kernels._copula import SectorLoadings
from tests.oracles import assert_within_error
from tests.portfolio.assets import MATRIX, SECTORS, assert_is_dense, asset_values, dense_measures, thresholds
from tests.portfolio.ledger import vasicek
from tests.portfolio.test_periods import factor_paths

LEVEL = 0.99


def random_book(size=300, seed=0):
    random = np.random.default_rng(seed)
    weights = random.dirichlet(np.full(3, 0.4), size)
    book = pd.DataFrame(weights, columns=SECTORS).assign(
        id=np.arange(size),
        exposure=random.lognormal(0, 1, size),
        pd=random.uniform(0.005, 0.05, size),
        asset_correlation=random.uniform(0.05, 0.4, size),
        sector=np.array(SECTORS)[weights.argmax(axis=1)],
    )
    return book.sample(frac=1, random_state=seed)


def simulated(book, fit=None, **options):
    usual = {"scenarios": 16_384, "levels": [LEVEL], "importance_sampling": True, "asset_correlation": "book"}
    return jc.simulate_loss(book, fit, 1.0, **usual | options)


def dense(book, weights, degrees, systematic=lambda *_: None):
    random, is_in = np.random.default_rng(0), book[["sector"]].to_numpy() == SECTORS

    def batch():
        rho, cycle = book["asset_correlation"].to_numpy(), systematic(8192, random)
        values = asset_values(weights, rho, degrees, 8192, random, cycle)
        return (values < thresholds(book["pd"].to_numpy(), degrees)) @ (book[["exposure"]].to_numpy() * is_in)

    return dense_measures((batch() for _ in range(24)), LEVEL)


def test_two_sectors_with_a_t_copula_have_the_published_values():
    """Test 05 of CCruncher's technical document, whose values here are by quadrature and convolution."""
    book = pd.DataFrame(
        {
            "exposure": 1.0,
            "pd": np.repeat([0.05, 0.1, 0.2] * 2, [167, 166, 167, 167, 167, 166]),
            "sector": np.repeat(["first", "second"], 500),
            "asset_correlation": np.repeat([0.16, 0.1225], 500),
        }
    )
    sectors = jc.Sectors(by="sector", correlation=0.25)
    loss = simulated(
        book, sectors=sectors, degrees_of_freedom=15, levels=[0.95, 0.99, 0.999], scenarios=65_536
    )
    assert loss.expected == pytest.approx(116.6, rel=1e-7)
    for level, var, es in zip(loss.levels, (252, 337, 444), (304.15, 384.01, 484.02), strict=True):
        assert_within_error(loss.var(level), var, np.hypot(loss.var(level).se, 0.3))
        assert_within_error(loss.es(level), es, loss.es(level).se)
        assert loss.es(level).se < 1
    assert loss.by_sector["es"].sum() == pytest.approx(loss.es(0.999))
    assert_allclose(loss.sector_correlations, np.sqrt(1.25 / 2))


@pytest.mark.study
def test_weights_and_own_correlations_agree_with_a_dense_simulation():
    book = random_book()
    sectors = jc.Sectors(weights=SECTORS, correlation=MATRIX.iloc[[2, 0, 1], [1, 2, 0]])
    loss = simulated(book, sectors=sectors, degrees_of_freedom=5)
    assert_is_dense(loss, dense(book, book[SECTORS].to_numpy(), 5), loss.by_sector.loc[SECTORS])
    assert loss.expected == pytest.approx(book["exposure"] @ book["pd"], rel=1e-7)

    with jax.enable_x64(True):
        gradient = jax.jit(jax.value_and_grad(loss.model.expected_shortfall))
        es, slopes = jax.device_get(gradient(loss.model.parameters))
    assert_within_error(es, loss.es(LEVEL), loss.es(LEVEL).se)
    higher, lower = (
        simulated(book.assign(pd=book["pd"] * by), sectors=sectors, degrees_of_freedom=5) for by in (1.2, 0.8)
    )
    slope = higher._change_from(lower)["es"][str(LEVEL)]
    for found in (np.sum(slopes.pd * loss.model.parameters.pd), loss.sensitivities["pd"]):
        assert_within_error(0.4 * found, slope, np.hypot(slope.se, 0.4 * loss.sensitivities["pd"].se))


@pytest.mark.study
def test_sectors_follow_a_fitted_cycle_and_many_correlations_are_banded(pd_fit):
    book = random_book(5000).assign(pd=0.02)
    loss = simulated(book, pd_fit, sectors=jc.Sectors(by="sector", correlation=MATRIX), scenarios=8192)
    assert "loadings_banded" in [warning.code for warning in loss.warnings]
    random, is_in = np.random.default_rng(0), book[["sector"]].to_numpy() == SECTORS

    def batch():
        cycle = factor_paths(pd_fit, 1, 2048, random)[:, 0]
        values = asset_values(1.0 * is_in, book["asset_correlation"].to_numpy(), None, 2048, random, cycle)
        return (values < thresholds(book["pd"].to_numpy(), None)) @ (book[["exposure"]].to_numpy() * is_in)

    assert_is_dense(loss, dense_measures((batch() for _ in range(24)), LEVEL), loss.by_sector.loc[SECTORS])


def test_one_sector_and_endless_degrees_of_freedom_change_nothing():
    book = random_book().assign(sector="all")
    plain = simulated(book, asset_correlation=0.2)
    for correlation, by in ((0.3, "sector"), (1.0, "oil")):
        own = book.assign(oil=book["oil"] > 0.5)
        options = {"sectors": jc.Sectors(by=by, correlation=correlation), "degrees_of_freedom": np.inf}
        loss = simulated(own, asset_correlation=0.2, **options)
        assert_within_error(loss.es(LEVEL), plain.es(LEVEL), plain.es(LEVEL).se)
        assert loss.concentration.sector_share == 0
        if by == "sector":
            assert_array_equal(loss.losses, plain.losses)


@pytest.mark.study
def test_importance_sampling_finds_both_modes_of_a_tail_and_knows_its_error():
    """Two independent sectors, either of which can make the tail alone. Their losses are convolved."""
    factor, counts = np.linspace(-9, 9, 2001), np.arange(401)
    kinds = [("a", 0.01, 0.45), ("b", 0.02, 0.3)]
    each = [
        stats.binom.pmf(counts[:, None], 400, vasicek(pd, rho, factor).clip(1e-30)) @ stats.norm.pdf(factor)
        for _, pd, rho in kinds
    ]
    chances = np.convolve(*each) / np.convolve(*each).sum()
    var = np.searchsorted(chances.cumsum(), 0.999)
    exact = var + chances @ np.maximum(np.arange(len(chances)) - var, 0) / 0.001

    book = pd.DataFrame(kinds * 400, columns=["sector", "pd", "asset_correlation"]).assign(exposure=1.0)
    options = {"sectors": jc.Sectors(by="sector", correlation=0), "levels": [0.999], "scenarios": 8192}
    runs = [simulated(book, seed=seed, **options) for seed in range(24)]
    values, errors = np.array([[run.es(0.999), run.es(0.999).se] for run in runs]).T
    assert_within_error(values.mean(), exact, errors.mean() / np.sqrt(len(runs)))
    assert 0.6 < values.std(ddof=1) / errors.mean() < 1.5
    assert errors.mean() < 0.005 * exact
    assert np.count_nonzero(runs[0].model.kept.stream.strata.modes.shares) >= 2


@pytest.mark.study
def test_the_sector_share_is_the_es_above_that_of_an_even_book():
    book = pd.DataFrame({"exposure": np.ones(3000), "pd": 0.02, "asset_correlation": 0.25})
    options = {"sectors": jc.Sectors(by="sector", correlation=MATRIX)}
    uneven = simulated(book.assign(sector=np.repeat(SECTORS, [2400, 300, 300])), **options)
    even = simulated(book.assign(sector=np.repeat(SECTORS, 1000)), **options)
    found, wanted = uneven.concentration.even_es, even.es(LEVEL)
    assert_within_error(found, wanted, np.hypot(found.se, wanted.se))
    assert uneven.concentration.sector_share == pytest.approx(1 - wanted / uneven.es(LEVEL), abs=0.01)
    assert abs(even.concentration.sector_share) < 0.01 < 0.2 < uneven.concentration.sector_share

    # A loan adds far more to the sector that makes the tail.
    new = book[:3].assign(sector=SECTORS, exposure=20.0)
    added = uneven.what_if(new)
    rerun = simulated(
        pd.concat([book.assign(sector=np.repeat(SECTORS, [2400, 300, 300])), new[:1]]), **options
    )
    change = rerun._change_from(uneven)["es"][str(LEVEL)]
    assert_within_error(added["es"][0], change, np.hypot(added["es_se"][0], change.se))
    assert added["es"][0] > 5 * added["es"][1]


@given(st.integers(0, 2**16), st.integers(1, 6), st.integers(1, 6))
def test_any_matrix_is_given_back_with_the_sectors_sum_as_the_first_normal(seed, sectors, rank):
    roots = np.random.default_rng(seed).normal(size=(sectors, rank))
    roots /= np.linalg.norm(roots, axis=1, keepdims=True)
    loadings = SectorLoadings.of(roots @ roots.T).matrix
    assert_allclose(loadings @ loadings.T, roots @ roots.T, atol=1e-9)
    assert_allclose(loadings.sum(axis=0)[1:], 0, atol=1e-6)


def test_sectors_that_move_exactly_against_each_other_offset_each_other():
    """Their matrix has one factor, which is the first two's and the opposite of the third's."""
    signs = np.array([1.0, 1, -1])
    sectors = jc.Sectors(by="sector", correlation=pd.DataFrame(np.outer(signs, signs), SECTORS, SECTORS))
    book = pd.DataFrame({"sector": SECTORS, "exposure": [1.0, 1, 2], "pd": 0.5, "asset_correlation": 0.5})
    assert_allclose(simulated(book, sectors=sectors, scenarios=8192).conditional_means, 2)
