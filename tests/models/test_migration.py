"""Each number of classes and of free moves compiles its own programs, so the tests share a few."""

import json

import cvxpy as cp
import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm
from statsmodels.stats.proportion import proportion_confint

import jaxcredit as jc
from benchmarks.migration_ratings import RATING_LIKE, study
from jaxcredit.models.migration.simulator import PAPER_MATRIX
from jaxcredit.portfolio.model import conditional_loss

TRUTH = np.array(PAPER_MATRIX)
RATINGS = ["A", "BBB", "BB", "B", "CCC"]


def fit(table, **options):
    return jc.MigrationModel(**options).fit(table)


def as_counts(counts, left=RATINGS, reached=None):
    table = pd.DataFrame(
        counts, pd.Index(left, name="from_rating"), pd.Index(reached or left, name="to_rating")
    )
    return table.stack().rename("count").reset_index()


def exact_shares(matrix, periods=12):
    shares = [np.eye(len(matrix))[1] @ np.linalg.matrix_power(matrix, step) for step in range(periods)]
    return pd.DataFrame(shares, pd.RangeIndex(periods, name="period"), list("abc"))


@pytest.mark.study
def test_intervals_and_forecast_bands_cover():
    """It comes first, so that its many fits do not run in a program that was left unoptimised."""
    samples, covered = 120, []
    for seed in range(samples):
        table = jc.simulate_shares(103, loans=300, seed=seed)
        found = jc.MigrationModel(horizon=3, draws=400, warmup=50).fit(table[:100], seed=seed)
        bands, future = found.forecast.xs("103", level="period"), table.iloc[-1, 1:]
        inside = (bands["lower"] < future) & (future < bands["upper"])
        covered.append([np.mean((found.lower < TRUTH) & (found.upper > TRUTH)), inside.mean()])
    assert np.all(np.abs(np.mean(covered, axis=0) - 0.95) < 3 * np.std(covered, axis=0) / np.sqrt(samples))


@pytest.mark.study
def test_household_debt(shared):
    path = shared / "data/us_household_debt_by_delinquency.csv"
    best, default, flat = fit(path, method="icls"), fit(path), fit(path, prior="uniform")
    # From R's quadprog.
    assert_allclose(best.sum_of_squares, 0.00091010951, rtol=1e-8)
    assert_allclose(np.diag(best.matrix), [0.99706, 0.81542, 0.43367, 0.14058, 0.87115, 0.83742], atol=5e-6)
    assert best.warnings[0].code == "share_errors_correlated"
    assert "'total_balance' is a total" in best.warnings[1] and "5.5e+06" in best.warnings[2]
    draws = default.to_arviz().posterior["matrix"].to_numpy()
    assert (
        draws.shape == (4, 1000, 6, 6) and draws.min() >= 0 and np.abs(draws.sum(axis=-1) - 1).max() < 1e-14
    )
    assert (default.status, default.prior) == ("converged", "ordered")
    # A prior that learned from these lasting errors would keep 98% of late loans where they are.
    assert np.abs(np.diag(default.matrix - best.matrix)).max() < 0.3
    assert flat.status == "converged" and flat.posterior.diagnostics["min_ess"] > 400
    assert flat.flags == {"late_60": "near_prior", "late_90": "near_prior"}
    assert "outside [0, 1]" in fit(path, method="ols").warnings[0]


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.usefixtures("unoptimised")
def test_least_squares_equal_cvxpy(seed):
    random = np.random.default_rng(seed)
    truth = 0.7 * np.eye(4) + 0.3 * random.dirichlet(np.full(4, 0.3), 4)
    table = jc.simulate_shares(15, matrix=truth, loans=10 ** random.integers(2, 6), seed=seed)
    shares, matrix = table.to_numpy()[:, 1:], cp.Variable((4, 4))
    squares = cp.sum_squares(1e3 * (shares[1:] - shares[:-1] @ matrix))
    fixed = [cp.sum(matrix, axis=1) == 1, matrix[0, 2] == 0, matrix[1, 1] == 0]
    for method, limits in (("ols", fixed), ("icls", [*fixed, matrix >= 0])):
        best = cp.Problem(cp.Minimize(squares), limits).solve(cp.CLARABEL) / 1e6
        found = fit(table, method=method, zeros=[("class_1", "class_3"), ("class_2", "class_2")])
        assert_allclose(found.sum_of_squares, best, rtol=1e-6)
        assert_allclose(found.matrix, matrix.value, atol=1e-4)


@pytest.mark.parametrize("noise", ["multinomial", "equal"])
@pytest.mark.parametrize("method", ["bayes", "icls", "ols"])
@pytest.mark.usefixtures("unoptimised")
def test_shares_without_noise_give_back_their_matrix(method, noise):
    truth = np.array([[0.9, 0.1, 0], [0.2, 0.7, 0.1], [0, 0, 1]])
    for absorbing in (None, "c"):
        found = fit(exact_shares(truth), method=method, noise=noise, absorbing=absorbing)
        assert found.status == "converged"
        assert_allclose(found.matrix, truth, atol=1e-5)
    assert_allclose(found.time_to_absorption["value"], [40, 30, 0], rtol=1e-3)
    assert_allclose(found.forecast["value"].unstack(0).iloc[0], exact_shares(truth, 13).iloc[-1], atol=1e-6)


@pytest.mark.usefixtures("unoptimised")
def test_ten_thousand_periods_of_five_loans_are_within_a_few_hundredths():
    table = jc.simulate_shares(10_000, loans=5)
    for method in ("bayes", "icls", "ols"):
        assert_allclose(fit(table, method=method).matrix, TRUTH, atol=0.03)


def test_shares_percentages_and_amounts_give_the_same_matrix(traces):
    shares = jc.simulate_shares(40, loans=200).set_index("period")
    usual, amounts = fit(shares), shares.mul(np.linspace(1e6, 7e9, 40), axis=0)
    traces.clear()
    for table in (100 * shares, 1e-6 * shares, amounts, amounts.assign(all=amounts.sum(axis=1))[::-1]):
        assert_allclose(fit(table).matrix, usual.matrix, atol=1e-9)
    assert not traces


@pytest.mark.usefixtures("unoptimised")
def test_the_papers_prior_on_the_matrix_is_almost_flat():
    table = jc.simulate_shares(40, loans=50)
    assert (
        0
        < np.abs(fit(table, prior="paper").matrix - fit(table, prior="uniform").matrix).max(axis=None)
        < 1e-4
    )


@pytest.mark.parametrize("method", ["bayes", "icls", "ols"])
@pytest.mark.parametrize("shares", [(0.7, 0.2, 0.1), (1, 0, 0)])
@pytest.mark.usefixtures("unoptimised")
def test_shares_that_never_move_say_so(shares, method):
    found = fit(pd.DataFrame([shares] * 12, pd.RangeIndex(12, name="period"), list("abc")), method=method)
    assert_allclose(shares @ found.matrix.to_numpy(), shares, atol=1e-6)
    assert ("ill-conditioned" if shares[1] else "never visited") in " ".join(found.warnings)
    assert json.dumps(found.to_dict(), allow_nan=False)


def test_a_class_never_visited_gives_a_flagged_row():
    table = jc.simulate_shares(40, matrix=[[0.9, 0.1], [0.3, 0.7]]).assign(empty=0)
    found = fit(table, prior="ordered")
    assert found.flags["empty"] == "never_visited"
    assert_array_equal(
        [each.loc["empty"] for each in (found.matrix, found.lower, found.upper)],
        [[0, 0, 1], [0] * 3, [1] * 3],
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.usefixtures("unoptimised")
def test_the_priors_pull_on_a_rating_like_book_is_named(seed):
    matrix = 0.96 * np.eye(8) + 0.02 * (np.eye(8, k=1) + np.eye(8, k=-1))
    table = jc.simulate_shares(40, matrix=matrix / matrix.sum(axis=1, keepdims=True), loans=20_000, seed=seed)
    assert "uniform prior pulls" in " ".join(fit(table, prior="uniform").warnings)
    assert not fit(jc.simulate_shares()).warnings


def test_chains_that_disagree_fail_the_fit():
    table = jc.simulate_shares(9, matrix=np.full((6, 6), 1 / 6))
    found = fit(table, draws=4, warmup=0)
    assert found.status == "not_converged" and "R-hat" in found.warnings[0]
    assert found.warnings[1].code == "migration_not_converged" and "--thin" in found.warnings[1]


def test_the_default_prior_takes_the_order_from_the_ratings_and_not_the_columns():
    table = jc.simulate_shares(40, matrix=RATING_LIKE[8], loans=50_000)
    found, shuffled = fit(table, absorbing="D"), fit(table[sorted(table)], absorbing="D")
    assert (found.prior, found.status, shuffled.prior) == ("ordered", "converged", "ordered")
    apart = shuffled.matrix.loc[found.matrix.index, found.matrix.columns] - found.matrix
    assert np.all(np.abs(apart) <= 0.1 * (found.upper - found.lower))


def test_classes_in_the_alphabets_order_have_none_unless_it_is_asked_for():
    table = jc.simulate_shares(40).set_axis(["period", "east", "north", "west"], axis=1)
    options = ({}, {"prior": "ordered"}, {"classes": ["east", "north", "west"]})
    assert [fit(table, **each).prior for each in options] == ["uniform", "ordered", "ordered"]


@pytest.mark.study
@pytest.mark.parametrize("classes", [4, 8])
def test_the_default_covers_rating_like_matrices(classes):
    found = study(classes, loans=20_000, samples=24)
    mean, se = found.mean(), found.sem()
    assert mean["error"] - 2 * se["error"] < 0.015 and mean["converged"] > 0.9
    assert 0.90 - 2 * se["covered"] < mean["covered"] < 0.98 + 2 * se["covered"]


def test_a_prior_matrix_has_its_dirichlet_moments_where_the_shares_say_nothing():
    belief = pd.DataFrame([[0.8, 0.15, 0.05], [0.1, 0.7, 0.2], [0.3, 0.1, 0.6]], list("abc"), list("abc"))
    noisy = jc.simulate_shares(8, matrix=belief, loans=3)
    found = fit(noisy, prior_matrix=belief.iloc[::-1], prior_strength=2000, noise="equal")
    sd = found.posterior.draws["matrix"].std(axis=(0, 1))
    assert_allclose(found.matrix, belief, atol=0.002)
    moves = ~np.eye(3, dtype=bool)
    assert_allclose(sd[moves], np.sqrt(belief * (1 - belief) / 2001).to_numpy()[moves], rtol=0.1)
    assert (found.prior, set(found.flags.values())) == ("matrix", {"near_prior"})


def test_shares_overrule_a_weak_prior_matrix():
    found = fit(jc.simulate_shares(40, loans=10**7), prior_matrix=np.full((3, 3), 1 / 3), prior_strength=3)
    assert_allclose(found.matrix, TRUTH, atol=0.005)


def test_a_prior_matrix_adds_obligors_to_counts():
    counts = as_counts([[8, 2, 0], [0, 0, 0]], ["A", "B"], ["A", "B", "D"])
    belief = pd.DataFrame([[90, 9, 1], [10, 80, 10]], ["A", "B"], ["A", "B", "D"])
    found = fit(counts, prior_matrix=belief, prior_strength=40, absorbing="D")
    assert_allclose(found.matrix, [[44 / 50, 5.6 / 50, 0.4 / 50], [0.1, 0.8, 0.1], [0, 0, 1]])
    with pytest.raises(jc.InputError, match="has the classes A, C, D, but the data have A, B, D"):
        fit(counts, prior_matrix=belief.rename(index={"B": "C"}, columns={"B": "C"}))


def test_the_comparison_holds_each_methods_own_matrix_and_plots_each_entry():
    table = jc.simulate_shares(40, loans=20)
    found = fit(table, compare=True)
    for method in ("ols", "icls", "bayes"):
        own = fit(table, method=method).matrix
        assert_array_equal(found.comparison[method].unstack(), own)
        assert_array_equal(found.to_dict()["comparison"][method], own)
    posteriors, means, _ = jc.plot(found, "entries").axes[0].collections[-3:]
    assert len(posteriors.get_paths()) == len(means.get_segments()) == 9


def test_counts_give_shares_of_each_row_and_jeffreys_intervals():
    counts = np.array([[50, 3, 0, 9], [4, 30, 6, 0]])
    found = fit(as_counts(counts, ["A", "B"], ["A", "B", "D", "NR"]))
    lower, upper = proportion_confint(counts[:, :3], [[53], [40]], method="jeffreys")
    assert_allclose(found.matrix, [[50 / 53, 3 / 53, 0], [0.1, 0.75, 0.15], [0, 0, 1]])
    assert_allclose([found.lower[:2], found.upper[:2]], [lower * (counts[:, :3] > 0), upper])
    assert found.flags == {"D": "never_left"} and "9 moves to or from a withdrawn" in found.warnings[0]
    assert "lower" not in fit(as_counts(TRUTH, list("abc"))).to_dict()


@pytest.mark.study
def test_duration_is_unbiased_and_covers_in_continuous_time():
    generator = np.array([[-0.3, 0.25, 0.05], [0.2, -0.5, 0.3], [0, 0, 0]])
    jumps, random, found = np.cumsum([[0, 5 / 6], [0.4, 0], [0, 0]], axis=1), np.random.default_rng(0), []
    for _ in range(150):
        years, state, rows = np.zeros(200), random.integers(2, size=200), []
        while (live := years < 6).any():
            rows.append(
                np.column_stack(
                    [np.flatnonzero(live), np.ceil(365.25 * years[live]) + len(rows), state[live]]
                )
            )
            years = years + random.exponential(size=200) * np.array([1 / 0.3, 2, np.inf])[state]
            state = np.sum(random.random((200, 1)) > jumps[state], axis=1)
        ids, days, states = np.concatenate(rows).astype(int).T
        table = {
            "id": ids,
            "date": np.datetime64("2000-01-01") + days,
            "rating": np.array(list("ABD"))[states],
        }
        each = fit(table, method="duration", as_of="2005-12-31", absorbing="D")
        found.append([each.generator, each.lower, each.upper])
    rates, lower, upper = np.moveaxis(np.array(found)[:, :, :2], 1, 0)
    assert np.all(np.abs(rates.mean(axis=0) - generator[:2]) < 3.5 * rates.std(axis=0) / np.sqrt(150))
    covered = np.mean((lower < expm(generator)[:2]) & (expm(generator)[:2] < upper), axis=(1, 2))
    assert abs(covered.mean() - 0.95) < 3 * covered.std() / np.sqrt(150)


def test_the_public_histories_and_counts_run_as_they_are(shared):
    counts = fit(shared / "data/sp_transition_counts_2000.csv")
    assert counts.classes[-2:] == ("C", "D") and counts.matrix.at["AAA", "AA"] == 22 / 232
    path, found = shared / "data/sp_sovereign_rating_histories.csv", {}
    for method in ("cohort", "duration"):
        found[method] = jc.MigrationModel(method=method, fold=True).fit(path, columns={"id": "country"})
    assert found["cohort"].matrix.at["AAA", "D"] == 0 < found["duration"].matrix.at["AAA", "D"]
    assert_allclose(*(np.diag(each.matrix)[:6] for each in found.values()), atol=0.02)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda table: table.assign(class_2=-table["class_2"]), {}, "row 1, column 'class_2'.*is negative"),
        (lambda table: table.drop(4), {}, "the period 5 is missing"),
        (lambda table: table.assign(period=table["period"].clip(2)), {}, "row 2.*is repeated"),
        (lambda table: table[:4], {}, "too few periods for 3 classes.*at least 5 periods"),
        (lambda table: table.assign(class_1=table["class_1"].shift()), {}, "row 1.*'class_1'.*is missing"),
        (lambda table: table.drop(columns="period"), {}, "no column 'period'.*rating histories"),
        (lambda table: table[["period", "class_1"]], {}, "has 1 class,"),
        (None, {"method": "cohort"}, "holds shares, for which method must be one of 'bayes'"),
        (None, {"absorbing": "class3"}, "Did you mean 'class_3'"),
        (None, {"classes": ["class_1", "x"]}, "no class 'x'"),
        (None, {"zeros": ["ab"]}, "must list pairs"),
        (
            None,
            {"zeros": [(f"class_{place}", "class_2") for place in (1, 2, 3)]},
            "'class_2' has a share in 2",
        ),
        (None, {"method": "ols", "compare": True}, "compare has no effect"),
        (None, {"prior_strength": 5}, "no effect without prior_matrix"),
        (None, {"prior": "paper", "prior_matrix": PAPER_MATRIX}, "Keep one"),
        (None, {"prior_matrix": {"a": [1]}}, "given as prior_matrix, but is no matrix"),
        (None, {"as_of": 5}, "as_of has no effect"),
    ],
)
def test_bad_shares_are_named(change, options, message):
    table = jc.simulate_shares(12)
    with pytest.raises(jc.InputError, match=message):
        fit(change(table) if change else table, **options)


def test_a_falling_absorbing_share_and_an_empty_period_are_named():
    table = jc.simulate_shares(30)
    assert (
        "absorbing class 'class_2' falls in 2, 3"
        in fit(table, method="icls", absorbing="class_2").warnings[0]
    )
    table.iloc[[0, 28, 29], 1:] = np.nan
    found, inner = fit(table, method="icls"), fit(table[1:28], method="icls")
    assert "no shares for 1, 29, 30" in found.warnings[0] and found.forecast.equals(inner.forecast)


def test_a_matrix_that_misses_the_mean_shares_has_not_converged():
    table = jc.simulate_shares(40)
    stuck = fit(
        table, method="icls", zeros=[("class_1", "class_1"), ("class_2", "class_1"), ("class_3", "class_3")]
    )
    assert (stuck.status, stuck.warnings[0].code) == ("not_converged", "shares_missed")
    assert fit(table, method="icls").status == "converged"


def test_the_simulators_read_a_matrix_and_a_start_by_their_labels():
    matrix = pd.DataFrame(TRUTH, list("abc"), list("abc"))
    start = pd.Series([0.7, 0.2, 0.1], list("abc"))
    usual = jc.simulate_shares(5, matrix=matrix, start=start.to_numpy())
    assert jc.simulate_shares(5, matrix=matrix[::-1], start=start[::-1]).equals(usual)
    with pytest.raises(jc.InputError, match="one row for each class"):
        jc.simulate_histories(matrix=matrix.rename(index={"c": "d"}))


BOOK = {"rating": RATINGS, "exposure": [5, 4, 3, 2, 1]}


def test_an_identity_matrix_changes_no_loss_and_defaults_in_it_do_not_count(pd_fit, lgd_fit):
    still = fit(as_counts(np.column_stack([90 * np.eye(5), np.arange(5)]), RATINGS, [*RATINGS, "D"]))
    book = jc.simulate_book(300)
    plain, moved = (
        jc.simulate_loss(book, pd_fit, lgd_fit, horizon=3, migration=each) for each in (None, still)
    )
    assert_array_equal(moved.losses, plain.losses)
    assert_allclose(moved.conditional_means, plain.conditional_means, rtol=1e-13)
    assert_allclose(moved.term_structure, plain.term_structure, rtol=1e-12)


@pytest.mark.study
@pytest.mark.parametrize("parameters", ["fitted", "uncertain"])
def test_a_sure_downgrade_takes_the_worse_ratings_pd_from_the_second_period(full_fit, parameters):
    ratings = list(full_fit.term_structure().columns)
    counts = np.zeros((len(ratings), len(ratings)))
    counts[:, -1] = 7

    def survival(rating, horizon, migration=None):
        """On the same paths. A simulation's own are stratified along its book's loss, and so differ."""
        book = {"rating": [rating, ratings[1]], "industry": ["tech", "oil"], "exposure": [1, 0]}
        options = {"horizon": horizon, "migration": migration, "parameters": parameters, "scenarios": 200}
        model = jc.simulate_loss(book, full_fit, 1.0, **options).model.calibrated
        draws, factors = model.factors.cycle.today.shape
        random = np.random.default_rng(0)
        draw, shocks = random.integers(draws, size=200), random.normal(size=(3, 200, factors))
        with jax.enable_x64(True):
            pds, recession = map(np.asarray, model.conditional(draw, shocks[:horizon]))
        return 1 - conditional_loss(pds.reshape(200, -1), recession, model.amounts)

    moved = survival(ratings[0], 3, fit(as_counts(counts, ratings), period_length="quarter"))
    later = survival(ratings[-1], 3) / survival(ratings[-1], 1)
    assert_allclose(moved, survival(ratings[0], 1) * later, rtol=1e-12)


def test_a_matrix_is_brought_to_the_historys_period_and_ratings(pd_fit):
    counts = np.array([[80, 10, 5, 5], [10, 160, 20, 10], [0, 10, 60, 30], [50, 0, 0, 50]])
    quarterly = fit(as_counts(counts, ["BB+", "BB-", "B", "D"]), period_length="quarter")
    loss = jc.simulate_loss(BOOK, pd_fit, 1.0, migration=quarterly, horizon=2)
    year = np.linalg.matrix_power(counts[:3, :3] / counts[:3].sum(axis=1, keepdims=True), 4)
    flows = np.array([[100, 200, 0], [0, 0, 1]]) @ year @ [[1, 0], [1, 0], [0, 1]]
    expected = np.eye(5)
    expected[2:4, 2:4] = flows / flows.sum(axis=1, keepdims=True)
    assert_allclose(loss.migration_matrix, expected)
    assert all(
        words in " ".join(loss.warnings)
        for words in ("power 4", "lacks the ratings A, BBB, CCC", "BB+ to BB")
    )
    assert_allclose(loss.term_structure.iloc[1] @ BOOK["exposure"], loss.expected, atol=4 * loss.expected.se)


def test_a_yearly_matrix_gives_its_root_or_is_refused(full_fit):
    ratings = list(full_fit.term_structure().columns)[:2]
    book, root = {"rating": ratings, "industry": "oil", "exposure": 1}, np.array([[0.9, 0.1], [0.2, 0.8]])
    yearly = fit(as_counts(np.round(1e4 * np.linalg.matrix_power(root, 4)), ratings))
    assert_allclose(
        jc.simulate_loss(book, full_fit, 1.0, migration=yearly).migration_matrix.iloc[:2, :2], root
    )
    with pytest.raises(jc.InputError, match=r"is for a year, and cannot be converted.*no real logarithm"):
        jc.simulate_loss(book, full_fit, 1.0, migration=fit(as_counts([[1, 9], [9, 1]], ratings)))
    with pytest.raises(jc.InputError, match="classes 'x', 'y' have no match"):
        jc.simulate_loss(book, full_fit, 1.0, migration=fit(as_counts([[9, 1], [1, 9]], ["x", "y"])))
