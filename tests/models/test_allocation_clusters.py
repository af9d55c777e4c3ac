"""The clusters of `trp`, from the user or by their number, and a penalty for each target set."""

import json

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcredit as jc
from jaxcredit.kernels._ward import ward_clusters
from jaxcredit.models.allocation.rules import FOLDS, PENALTIES

RETURNS = jc.simulate_returns(30, 6, blocks=3, within=0.9, between=0.3) * np.linspace(0.6, 1.5, 6)
ASSETS = list(RETURNS.columns)
SECTORS = dict(zip(ASSETS, ["oil", "tech", "oil", "NA", "tech", "oil"], strict=True))
OPTIONS = {"alpha": 0.3, "target_sets": 4}
GIVEN = OPTIONS | {"penalty": [0.002, 0.02, 0.1, 0.4]}


def costs_of(labels):
    """Each target set's multiples of the penalty, from the random scores of seed 0."""
    scores = pd.DataFrame(np.random.default_rng(0).random((8, 4))[: len(labels)])
    return np.where(scores == scores.groupby(np.array(list(labels))).transform("max"), 1, 1 / 0.3).T


def solved(returns, costs):
    cov, weights = np.cov(returns.T), cp.Variable(returns.shape[1])
    objective = cp.quad_form(weights, cov / cov.diagonal().mean()) + costs @ cp.abs(weights)
    cp.Problem(cp.Minimize(objective), [cp.sum(weights) == 1]).solve(cp.CLARABEL)
    return weights.value


def averaged(returns, labels, penalties):
    return np.mean(
        [solved(returns, each * costs) for each, costs in zip(penalties, costs_of(labels), strict=True)],
        axis=0,
    )


def test_own_clusters_and_penalties_give_cvxpys_portfolio_also_with_an_asset_left_out():
    gapped = RETURNS.copy()
    gapped.iloc[3, 1] = np.nan
    for returns in (RETURNS, gapped):
        found, live = jc.allocate(returns, clusters=SECTORS, **GIVEN), returns.dropna(axis=1)
        labels = [SECTORS[name] for name in live]
        assert found.status == "converged" and list(found.clusters) == labels
        assert_allclose(found.weights[live.columns], averaged(live, labels, GIVEN["penalty"]), atol=1e-5)
    assert found.to_dict()["penalties"] == GIVEN["penalty"] and found.summary()["cluster"].isna().sum() == 1


def test_every_way_to_write_clusters_gives_the_same_weights():
    members = {label: [name for name in ASSETS if SECTORS[name] == label] for label in SECTORS.values()}
    table = {"asset": [name.upper() for name in ASSETS] + ["other"], "cluster": [*SECTORS.values(), "gas"]}
    forms = [pd.Series(SECTORS)[::-1], table, pd.DataFrame(table), members, list(members.values())]
    forms += [list(SECTORS.values()), np.array([7, 0, 7, 2, 0, 7])]
    expected = jc.Strategy(clusters=SECTORS, **GIVEN)(RETURNS)
    for form in forms:
        found = jc.allocate(RETURNS, clusters=form, **GIVEN)
        assert_array_equal(found.weights, expected)
    assert list(found.clusters) == [7, 0, 7, 2, 0, 7]


@pytest.mark.parametrize("seed", range(5))
def test_a_number_of_clusters_finds_planted_blocks_whatever_the_scales(seed):
    returns = jc.simulate_returns(60, 48, blocks=6, within=0.7, between=0.2, seed=seed).to_numpy()
    labels = ward_clusters(returns * np.geomspace(1e-6, 1e6, 48), 6)
    assert_array_equal(pd.factorize(labels)[0], np.arange(48) // 8)


def test_a_number_of_clusters_is_that_many_from_one_to_all():
    for count in range(1, 7):
        found = jc.allocate(RETURNS.assign(asset_6=0.001), clusters=count, **GIVEN)
        assert found.status == "converged" and found.clusters.max() == count
    found = jc.allocate(RETURNS, clusters=3.0, **GIVEN)
    assert_allclose(found.weights, averaged(RETURNS, [0, 0, 1, 1, 2, 2], GIVEN["penalty"]), atol=1e-5)


@pytest.mark.study
def test_each_target_set_gets_the_penalty_that_is_best_for_it():
    found = jc.allocate(RETURNS, clusters=SECTORS, penalty_per_set=True, **OPTIONS)
    fold = np.arange(30) * FOLDS // 30

    def error(costs):
        parts = ((RETURNS[fold != each], RETURNS[fold == each]) for each in range(FOLDS))
        return sum(np.sum(((held - rest.mean()) @ solved(rest, costs)) ** 2) for rest, held in parts)

    for chosen, costs in zip(found.penalties, costs_of(SECTORS.values()), strict=True):
        assert error(chosen * costs) < 1.001 * min(error(each * costs) for each in PENALTIES)
    assert found.penalties.nunique() > 1
    assert_allclose(found.weights, averaged(RETURNS, SECTORS.values(), found.penalties), atol=1e-5)


@pytest.mark.study
def test_a_backtest_finds_the_clusters_in_each_window_alone():
    rule = jc.Strategy(clusters=2, **GIVEN)
    weights = jc.backtest(RETURNS, [rule], window=20).weights["trp"]
    for start in (0, 5, 9):
        assert_allclose(weights.iloc[start], rule(RETURNS[start : start + 20]), atol=1e-9)


def test_columns_reach_the_clusters_and_the_weights_held(tmp_path):
    pd.DataFrame({"Name": ASSETS, "Sector": SECTORS.values()}).to_csv(tmp_path / "own.csv", index=False)
    held = pd.DataFrame({"Ticker": ASSETS[:2], "Share": [0.25, 0.75]})
    options = {"clusters": tmp_path / "own.csv", "columns": {"asset": "Name", "cluster": "Sector"}}
    found = jc.allocate(RETURNS, alpha=0.3, target_sets=4, penalty=[0.002, 0.02, 0.1, 0.4], **options)
    assert found.clusters.to_dict() == SECTORS
    found = jc.allocate(RETURNS, "value", held=held, columns={"asset": "Ticker", "weight": "Share"})
    assert_allclose(found.weights[:2], held["Share"])


def test_the_flags_take_a_file_or_a_number(command, tmp_path):
    RETURNS.to_csv(tmp_path / "returns.csv")
    pd.DataFrame({"Asset": ASSETS, "Cluster": SECTORS.values()}).to_csv(tmp_path / "own.csv", index=False)
    flags = ["returns.csv", "--alpha", 0.3, "--target-sets", 4, "--penalty", "0.002,0.02,0.1,0.4"]
    done = command("allocate", *flags, "--clusters", "own.csv", "--out", "out", cwd=tmp_path)
    assert done.returncode == 0 and "(0.002 to 0.4" in " ".join(done.stdout.split()), done.stderr
    assert json.loads((tmp_path / "out/results.json").read_text())["clusters"] == SECTORS
    assert "own.csv" in (tmp_path / "out/manifest.json").read_text()
    done = command("allocate", *flags, "--clusters", 3, "--json", cwd=tmp_path)
    assert list(json.loads(done.stdout)["clusters"].values()) == [1, 1, 2, 2, 3, 3]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"clusters": 0}, "clusters is 0"),
        ({"clusters": 2.5}, "clusters is 2.5"),
        ({"clusters": True}, "clusters is True"),
        ({"clusters": 7}, "has only 6 assets"),
        ({"clusters": [1, 2]}, "2 labels, but.*6 assets"),
        ({"clusters": {"asset_1": "oil"}}, "no cluster for 'asset_2'"),
        ({"clusters": SECTORS | {"asset_3": None}}, "row 3, column 'cluster'.*is missing"),
        ({"clusters": [ASSETS, ASSETS[:1]]}, "'asset_1' is in two clusters"),
        ({"clusters": pd.DataFrame({"asset": ASSETS, "sector": 1})}, "no column 'cluster'"),
        ({"clusters": 2, "strategy": "equal"}, "clusters has no effect"),
        ({"penalty": [0.1, 0.2]}, "2 values, but there are 100 target sets"),
        ({"penalty": [0.1, -1], "target_sets": 2}, "One penalty is -1"),
        ({"penalty": [0.1, 0.2], "strategy": "gross_exposure"}, "takes one penalty"),
        ({"penalty": 0.1, "penalty_per_set": True}, "takes no penalty"),
    ],
)
def test_bad_clusters_and_penalties_are_named(options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.allocate(RETURNS, **options)
