"""A migration matrix that moves with the cycle, against its powers and dense simulations of asset values."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit, logit, ndtr, ndtri

import jaxcredit as jc
from benchmarks.migration_waves import Design, dated_counts
from jaxcredit.kernels._moving_ratings import Ladder, scenario_thresholds, survivors_moves
from jaxcredit.models.frailty.fit import filtered_state
from jaxcredit.portfolio.prepare import prepare_model
from tests.oracles import assert_within_error
from tests.portfolio.test_periods import factor_paths

RATINGS, LEVEL, RHO = ["A", "BBB", "BB", "B"], 0.99, 0.25
MATRIX = np.array(
    [
        [0.80, 0.17, 0.00, 0.03, 0.00],
        [0.10, 0.65, 0.18, 0.06, 0.01],
        [0.00, 0.22, 0.50, 0.24, 0.04],
        [0.02, 0.05, 0.20, 0.58, 0.15],
        [0.00, 0.00, 0.00, 0.00, 1.00],
    ]
)
SHUFFLED = pd.DataFrame(MATRIX, [*RATINGS, "D"], [*RATINGS, "D"]).iloc[[2, 0, 3, 1], [3, 4, 0, 2, 1]]
SIZE = 120
BOOK = pd.DataFrame(
    {
        "rating": np.resize(RATINGS, SIZE),
        "exposure": np.random.default_rng(0).lognormal(0, 0.7, SIZE),
        "sector": np.resize(["oil", "oil", "retail"], SIZE),
    }
)
START = np.arange(SIZE) % 4
FAT = {"degrees_of_freedom": 6, "sectors": jc.Sectors(by="sector", correlation=0.3)}


@pytest.fixture(scope="module")
def matrix():
    return jc.MigrationModel().fit(SHUFFLED)


@pytest.fixture(scope="module")
def fit():
    pds = {"B": 0.1, "A": 0.002, "BB": 0.03, "BBB": 0.01}
    return jc.FrailtyModel().fit(jc.simulate_defaults(20, pds=pds, persistence=0.7))


@pytest.fixture
def prepared(monkeypatch):
    """Stops `simulate_loss` short of the simulation."""
    monkeypatch.setattr("jaxcredit.portfolio.loss.simulate", lambda inputs, _: prepare_model(inputs))


def loss_of(migration, book=BOOK, fit=None, lgd=1.0, **options):
    usual = {"horizon": 3, "levels": [LEVEL], "scenarios": 16_384, "migration_correlation": RHO}
    usual["asset_correlation"] = None if fit else RHO
    return jc.simulate_loss(book, fit, lgd, migration=migration, **usual | options)


def survivors(correlation, factor):
    """[..., rating, rating] By the definition."""
    worse = ndtr(
        (
            ndtri(MATRIX[:4, :0:-1].cumsum(axis=1)[:, ::-1].round(9))
            + np.sqrt(correlation) * factor[..., None, None]
        )
        / np.sqrt(1 - correlation)
    )
    moves = -np.diff(worse, prepend=1)
    return moves / moves.sum(axis=-1, keepdims=True)


def assert_is_the_sample(loss, batches):
    """`batches` are [batch, year, scenario] cumulative losses."""
    worst = np.sort(batches, axis=-1)[..., -round((1 - LEVEL) * batches.shape[-1]) :]
    for name, found in (("expected_loss", batches.mean(axis=-1)), (f"es_{LEVEL}", worst.mean(axis=-1))):
        own, own_se = (loss.by_period[f"cumulative_{name}{end}"] for end in ("", "_se"))
        se = np.hypot(own_se, stats.sem(found))
        assert_within_error(own, found.mean(axis=0), se)
        assert np.all(se < 0.025 * own)


def test_with_equal_correlations_the_mean_pds_are_the_matrixs_powers(prepared, matrix):
    own = np.where(np.arange(SIZE) < 8, np.linspace(0.02, 0.5, SIZE), np.nan)
    model = loss_of(matrix, BOOK.assign(pd=own))
    found = model.loss_weights().to_loans(model.mean_pds.value.sum(axis=0))
    powers = np.linalg.matrix_power(MATRIX, 3)[START, -1]
    assert_allclose(found, np.where(np.isnan(own), powers, 1 - (1 - own) ** 3), rtol=1e-5)


@pytest.mark.parametrize("family", ["rated", "own", "vasicek"])
def test_with_a_history_each_period_has_the_matrix_of_its_own_factor(prepared, matrix, fit, family):
    """With one factor, the normal score of a period's default rate is that factor."""
    book = BOOK[:4].assign(pd=0.05) if family == "own" else BOOK[:4]
    model = loss_of(matrix, book, fit, asset_correlation=0.1 if family == "vasicek" else None)
    shocks, draw = np.random.default_rng(0).normal(size=(3, 128, 1)), np.zeros(128, np.int32)
    with jax.enable_x64(True):
        factor = np.asarray(model.calibrated.factors.paths(draw, shocks).factors)[..., 0]
        by_node = np.asarray(model.calibrated.conditional(draw, shocks).pd).reshape(128, -1)
    found = np.array([model.loss_weights().to_loans(each) for each in by_node])

    parameters, place = filtered_state(fit).parameters, fit.summary().index.get_indexer(RATINGS)
    intercept, loading = parameters.intercept[place], parameters.loading[place, 0]
    normal = ndtri((np.arange(20_000) + 0.5) / 20_000)[:, None]
    long_run, shift = expit(intercept + loading * normal).mean(axis=0), np.zeros((4, 1))
    for _ in range(30 * (family == "own")):
        shift[:, 0] += logit(0.05) - logit(expit(intercept + shift[:, 0] + loading * normal).mean(axis=0))
    alive, survival = np.tile(np.eye(4), (128, 1, 1)), 1
    for year in factor:
        pd = long_run if family == "vasicek" else expit(intercept + shift + loading * year[:, None, None])
        hazard = np.sum(alive * pd, axis=2) / alive.sum(axis=2)
        if family == "vasicek":
            hazard = ndtr((ndtri(hazard) + np.sqrt(0.1) * year[:, None]) / np.sqrt(0.9))
        survival, alive = survival * (1 - hazard), alive * (1 - pd) @ survivors(RHO, year)
    assert_allclose(found, 1 - survival, rtol=3e-3)


def test_tabled_thresholds_are_students_and_survivors_of_a_hopeless_year_go_lowest():
    pds = expit(np.linspace(-30, 12, 50))
    with jax.enable_x64(True):
        assert_allclose(scenario_thresholds(pds, 3.0), stats.t.ppf(pds, 3), rtol=1e-6)
        ladder = Ladder.of(MATRIX[:4], np.arange(4))
        moves = survivors_moves(ladder, 0.999, np.array([[8.0]]))[..., 0, 0]
    assert_allclose(moves, np.eye(4)[[3, 3, 3, 3]], atol=1e-12)


def test_a_correlation_of_0_is_a_fixed_matrix_and_one_period_needs_none(prepared, matrix):
    fixed, still = (loss_of(matrix, migration_correlation=each) for each in (None, 0))
    for pair in zip(jax.tree.leaves(fixed.calibrated), jax.tree.leaves(still.calibrated), strict=True):
        assert_array_equal(*pair)
    short = loss_of(matrix, horizon=1)
    assert short.parameters.migration_correlation is None
    assert [warning.code for warning in short.warnings] == ["idle_migration_correlation"]


def test_what_cannot_move_is_refused(prepared, matrix):
    names = dict(zip(RATINGS, ["prime", "good", "fair", "weak"], strict=True))
    table, book = SHUFFLED.rename(index=names, columns=names), BOOK.replace(names)
    for migration, options, message in (
        (matrix, {"migration_correlation": 10}, "from 0 to below 1"),
        (matrix, {"migration_correlation": "estimate"}, "without waves"),
        (None, {"book": BOOK.assign(pd=0.1)}, "without migration"),
        (jc.MigrationModel().fit(table), {"book": book}, "from best to worst"),
    ):
        with pytest.raises(jc.InputError, match=message):
            loss_of(migration, **options)
    for order, doubts in ((1, []), (-1, ["migration_order_doubtful"])):
        listed = jc.MigrationModel(classes=[*list(names.values())[::order], "D"]).fit(table)
        assert [warning.code for warning in loss_of(listed, book).warnings] == doubts


def asset_value_losses(random, degrees=np.inf, between=1.0, scenarios=3000):
    """[year, scenario] One asset value a year decides each obligor's default and its move."""
    thresholds = stats.t.ppf(MATRIX.cumsum(axis=1)[:, :-1].round(9), degrees)
    rating, losses = np.tile(START, (scenarios, 1)), []
    for _ in range(3):
        sectors = random.multivariate_normal([0, 0], [[1, between], [between, 1]], scenarios)
        assets = np.sqrt(RHO) * sectors[:, (BOOK["sector"] == "oil").to_numpy(int)]
        assets += np.sqrt(1 - RHO) * random.normal(size=rating.shape)
        if np.isfinite(degrees):
            assets /= np.sqrt(random.chisquare(degrees, (scenarios, 1)) / degrees)
        limits = np.where(MATRIX.cumsum(axis=1)[:, :-1] == 0, -np.inf, thresholds)[rating]
        rating = np.sum(assets[..., None] > limits, axis=-1)
        losses.append((rating == 4) @ BOOK["exposure"].to_numpy())
    return losses


@pytest.mark.study
@pytest.mark.parametrize("copula", [{}, FAT], ids=["normal", "fat"])
def test_the_tail_is_that_of_a_dense_simulation_of_asset_values(matrix, copula):
    loss = loss_of(matrix, BOOK.sample(frac=1, random_state=0), importance_sampling=bool(copula), **copula)
    random, terms = np.random.default_rng(0), (6, 0.3) if copula else ()
    assert_is_the_sample(loss, np.array([asset_value_losses(random, *terms) for _ in range(16)]))
    assert_allclose(loss.expected, np.linalg.matrix_power(MATRIX, 3)[START, -1] @ BOOK["exposure"], rtol=1e-6)
    assert loss.contributions["es"].sum() == pytest.approx(loss.es(LEVEL), rel=1e-4)
    assert loss.to_dict()["loss"]["migration_correlation"] == RHO


@pytest.mark.study
def test_unequal_correlations_have_their_own_means_and_derivatives(prepared, matrix):
    model, grid = loss_of(matrix, migration_correlation=0.1), np.linspace(-7, 7, 281)

    def expected(correlation):
        pd = ndtr((ndtri(MATRIX[:4, -1]) + np.sqrt(RHO) * grid[:, None]) / np.sqrt(1 - RHO))
        staying = np.average((1 - pd[..., None]) * survivors(correlation, grid), 0, stats.norm.pdf(grid))
        return (1 - np.linalg.matrix_power(staying, 3).sum(axis=1))[START] @ BOOK["exposure"]

    def of(correlation):
        return model.expected_loss(replace(model.parameters, migration_correlation=correlation))

    with jax.enable_x64(True):
        value, slope = map(float, jax.value_and_grad(of)(0.1))
    assert_allclose([value, slope], [expected(0.1), (expected(0.1001) - expected(0.0999)) / 2e-4], rtol=1e-5)


@pytest.mark.study
def test_with_a_history_the_tail_and_the_term_structure_are_those_of_a_dense_simulation(matrix, fit):
    loss, random = loss_of(matrix, fit=fit, importance_sampling=True), np.random.default_rng(0)
    parameters, place = filtered_state(fit).parameters, fit.summary().index.get_indexer(RATINGS)

    def batch(scenarios=3000):
        rating, gone, by_year = np.tile(START, (scenarios, 1)), np.zeros((scenarios, SIZE), bool), []
        for factor in factor_paths(fit, 3, scenarios, random).T:
            pd = expit(parameters.intercept[place] + parameters.loading[place, 0] * factor[:, None])
            gone = gone | (random.random(gone.shape) < np.take_along_axis(pd, rating, 1))
            limits = survivors(RHO, factor).cumsum(axis=2)[np.arange(scenarios)[:, None], rating, :-1]
            rating = np.sum(random.random((*gone.shape, 1)) > limits, axis=-1)
            by_year.append(gone)
        return by_year

    gone = np.array([batch() for _ in range(16)])
    assert_is_the_sample(loss, gone @ BOOK["exposure"].to_numpy())
    by_rating = gone.reshape(16, 3, -1, 4).mean(axis=2)
    assert_within_error(loss.term_structure[RATINGS][:3], by_rating.mean(axis=0), 1.5 * stats.sem(by_rating))
    assert loss.sensitivities["migration_correlation"] > 5 * loss.sensitivities["migration_correlation"].se


@pytest.mark.study
def test_a_job_estimates_the_correlation_and_reports_it(tmp_path):
    table, _ = dated_counts(Design(12, 500, 0.2), 0)
    table.to_csv(tmp_path / "moves.csv", index=False)
    BOOK.assign(maturity=3).to_csv(tmp_path / "book.csv", index=False)
    BOOK[:1].assign(exposure=2.0, maturity=3, rating="BB").to_csv(tmp_path / "new.csv", index=False)
    (tmp_path / "job.toml").write_text(
        f"""
        defaults = {{ correlation = {RHO} }}
        migration = {{ file = "moves.csv", correlation = "estimate", absorbing = "D" }}
        lgd = {{ value = 1.0 }}
        book = {{ file = "book.csv" }}
        what_if = {{ file = "new.csv" }}
        provision = {{ standard = "cecl" }}
        simulation = {{ horizon = 3, scenarios = 16384, levels = [{LEVEL}] }}
        """
    )
    job = jc.run(tmp_path / "job.toml", out=tmp_path / "out")
    assert job.loss.migration_correlation == job.migration.correlation > 0.05
    page = (tmp_path / "out" / "report.html").read_text()
    assert "Moves in waves" in page and f"at a correlation of {job.migration.correlation:.3g}" in page
    assert job.provision.ecl == pytest.approx(job.loss.expected, rel=1e-6)
    rate = (job.loss.contributions["expected_loss"] / BOOK["exposure"].to_numpy()).iloc[2]
    assert job.what_if.loans["expected_loss"].iloc[0] == pytest.approx(2 * rate, rel=1e-6)
