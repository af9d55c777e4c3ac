"""Losses from rating changes and short positions, against CreditMetrics and a dense simulation."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxcredit as jc
from jaxcredit.portfolio.measures.outcomes import case_outcomes
from jaxcredit.portfolio.rows import index_rows
from jaxcredit.portfolio.simulation.moments import as_pool, sum_moments
from tests.oracles import assert_within_error
from tests.portfolio.assets import MATRIX, SECTORS, assert_is_dense, asset_values, dense_measures, thresholds
from tests.portfolio.test_tail_kinds import assert_is_slope, assert_near, change, priced, saved

LEVEL, RHO = 0.99, 0.25
CLASSES = ["AA", "A", "BBB", "BB"]
MOVES = pd.DataFrame(
    [
        [0.86, 0.1, 0.03, 0.009, 0.001],
        [0.03, 0.88, 0.06, 0.028, 0.002],
        [0.004, 0.07, 0.8, 0.116, 0.01],
        [0.0, 0.02, 0.13, 0.81, 0.04],
    ],
    CLASSES,
    [*CLASSES, "D"],
)
RATES = np.array([0.02, 0.026, 0.04, 0.075])
CURVES = pd.DataFrame({"years": [1, 30]} | dict(zip(CLASSES, RATES, strict=True)))
LGDS = jc.LgdDistribution(p0=0, p1=0, expansion=(0.5, 3, 4), recession=(0.5, 3, 4))


def random_bonds(size=400, obligors=300, seed=0):
    """A fifth are protection, and some mature within the year."""
    random = np.random.default_rng(seed)
    obligor = np.arange(size) % obligors
    return pd.DataFrame(
        {
            "obligor": obligor.astype(str),
            "exposure": random.lognormal(3, 0.7, size) * np.where(np.arange(size) < 2, 8, 1),
            "rating": random.choice(CLASSES, obligors)[obligor],
            "sector": random.choice(SECTORS, obligors)[obligor],
            "maturity": random.choice([0.25, 2, 5, 12], size),
            "coupon": random.uniform(0, 0.08, size),
            "type": random.choice(["bond", "CDS"], size, p=[0.8, 0.2]),
        }
    ).sample(frac=1, random_state=seed)


def simulated(book, lgd=LGDS, **options):
    usual = {
        "scenarios": 16_384,
        "levels": [LEVEL],
        "importance_sampling": True,
        "asset_correlation": RHO,
        "migration": jc.MigrationModel().fit(MOVES.iloc[[2, 0, 3, 1]]),
        "valuation": jc.Valuation(CURVES),
        "short": ["type = CDS"],
        "group_by": ["type"],
    }
    return jc.simulate_loss(book, None, lgd, **usual | options)


def dense(book, degrees=None, by_sector=False, scenarios=4096):
    """Batches of losses as [scenario, bond or CDS, default or migration]."""
    random, owner = np.random.default_rng(0), book["obligor"].astype(int).to_numpy()
    state, face = book["rating"].map(CLASSES.index).to_numpy(), book["exposure"].to_numpy()
    values = np.array(
        [
            [
                bond.coupon * sum((1 + rate) ** -np.arange(max(bond.maturity, 1)))
                + (1 + rate) ** -max(bond.maturity - 1, 0)
                for rate in RATES
            ]
            for bond in book.itertuples()
        ]
    )
    unchanged, rows = values[np.arange(len(book)), state], np.arange(len(book))
    or_worse = MOVES.to_numpy()[state, :0:-1].cumsum(axis=1).clip(0, 1)
    cuts, in_time = thresholds(or_worse, degrees), np.minimum(book["maturity"].to_numpy(), 1)
    first = book.groupby(owner)["sector"].first().to_numpy()
    weights = (first[:, None] == SECTORS) if by_sector else np.ones((len(first), 3))
    signed = face[:, None] * (book[["type"]].to_numpy() == ["bond", "CDS"]) * [1, -1]
    for _ in range(24):
        asset = asset_values(1.0 * weights, RHO, degrees, scenarios, random)[:, owner]
        place = sum((asset < cut).view(np.int8) for cut in cuts.T)
        lgd, time = (
            each[:, owner]
            for each in (random.beta(3, 4, (scenarios, len(first))), random.random((scenarios, len(first))))
        )
        on_default = (place == 4) * (time < in_time) * (unchanged - 1 + lgd)
        on_move = (place < 4) * (unchanged - values[rows, place.clip(0, 3)])
        yield np.stack([on_default @ signed, on_move @ signed], axis=-1)


def assert_has_its_parts(loss, batches):
    batches = list(batches)
    assert_is_dense(
        loss,
        dense_measures((each.sum(axis=2) for each in batches), LEVEL),
        loss.by_group["type"].loc[["bond", "CDS"]],
    )
    assert_is_dense(loss, dense_measures((each.sum(axis=1) for each in batches), LEVEL), loss.by_cause)
    by_cause = np.vstack(batches).sum(axis=1)
    assert_within_error(
        loss.by_cause["expected_loss"], by_cause.mean(axis=0), by_cause.std(axis=0) / np.sqrt(len(by_cause))
    )
    for name, whole in (("expected_loss", loss.expected), ("es", loss.es(LEVEL)), ("var", loss.var(LEVEL))):
        assert loss.contributions[name].sum() == pytest.approx(whole, rel=1e-7)


def test_two_bonds_have_the_values_of_creditmetrics(shared):
    book = pd.DataFrame({"exposure": 100, "rating": ["BBB", "A"], "maturity": [5, 3], "coupon": [0.06, 0.05]})
    loss = jc.simulate_loss(
        book,
        None,
        1 - 0.5113,
        asset_correlation=0.3,
        migration=jc.MigrationModel().fit(shared / "data/creditmetrics_matrix_pct.csv"),
        valuation=jc.Valuation(shared / "data/creditmetrics_forward_curves.csv"),
        levels=[LEVEL],
        scenarios=2**18,
        importance_sampling=True,
    )
    assert loss.value_unchanged == pytest.approx(107.531 + 106.304, abs=1e-3)
    assert loss.expected == pytest.approx(0.5645, abs=1e-4)
    assert loss.var(LEVEL) == pytest.approx(9.445, abs=1e-3)
    assert_within_error(loss.es(LEVEL), 23.079, loss.es(LEVEL).se)
    assert_within_error(loss.sd, 3.3729, loss.sd.se)
    is_kept = loss.weights * (loss.losses == 0)
    assert_within_error(is_kept.mean(), 0.7969, is_kept.std() / np.sqrt(len(is_kept)))
    assert loss.es(LEVEL).se < 0.2 and loss.losses.min() < 0


@pytest.mark.study
def test_bonds_and_protection_agree_with_a_dense_simulation():
    book = random_bonds()
    loss = simulated(book, sectors=jc.Sectors(by="sector", correlation=MATRIX), degrees_of_freedom=6)
    assert loss.method == "exact" and loss.by_group["type"].loc["CDS", "es"] < 0
    assert_has_its_parts(loss, dense(book, 6, by_sector=True))


@pytest.mark.study
def test_a_pool_of_bonds_agrees_with_a_dense_simulation(monkeypatch):
    """The pool's bound would want a book too large for the dense simulation."""
    monkeypatch.setattr("jaxcredit.portfolio.simulation.pooling.SHARE_OF_ERROR", 10)
    book = random_bonds(5000, 4000)
    loss = simulated(book, scenarios=16_384, importance_sampling=False)
    assert loss.method == "pooled"
    assert_has_its_parts(loss, dense(book, scenarios=1500))


@pytest.mark.study
def test_contributions_derivatives_and_proposals_are_those_of_reruns():
    book = random_bonds()
    loss, chosen = simulated(book), (book["rating"] == "BBB") | (book["type"] == "CDS")
    reruns = (simulated(book.assign(exposure=book["exposure"] * (1 + by * chosen))) for by in (0.1, -0.1))
    assert_is_slope(loss.contributions["es"][chosen].sum(), 0.1, *reruns)
    by_correlation = loss.sensitivities["asset_correlation"]
    assert_is_slope(
        by_correlation, 0.05, *(simulated(book, asset_correlation=RHO + by) for by in (0.05, -0.05))
    )

    own = loss.model.parameters
    with jax.enable_x64(True):
        es, slopes = jax.device_get(jax.jit(jax.value_and_grad(loss.model.expected_shortfall))(own))
        expected = jax.device_get(jax.grad(loss.model.expected_loss)(own))
    assert_near(es, loss.es(LEVEL))
    assert_near(slopes.asset_correlation, by_correlation)
    assert_near((slopes.exposure * own.exposure)[chosen].sum(), loss.contributions["es"][chosen].sum())
    assert_allclose(
        expected.exposure * own.exposure, loss.contributions["expected_loss"], rtol=1e-6, atol=1e-9
    )

    # Protection on the largest obligor, and a new bond.
    new = book.loc[[0, 5]].assign(obligor=["0", "new"], type=["CDS", "bond"], exposure=120.0, maturity=7.0)
    added = priced(loss, new)
    for rows in ([0], [1], [0, 1]):
        after = simulated(pd.concat([book, new.iloc[rows]]))
        for name, measure in (("expected_loss", "expected"), ("es", "es")):
            one = jc.Estimate(*added.loans[[name, f"{name}_se"]].iloc[rows[0]])
            found, wanted = added.together[name] if len(rows) > 1 else one, change(after, loss, measure)
            assert_near(found, wanted, np.hypot(found.se, wanted.se))
    assert added.loans["es"].iloc[0] < 0 < added.loans["es"].iloc[1]


def test_a_hedged_book_loses_nothing_and_a_short_one_loses_in_good_years():
    bonds = random_bonds(40, 40).assign(type="bond")
    hedged = simulated(pd.concat([bonds, bonds.assign(type="CDS")]), 0.5, scenarios=8192)
    assert_allclose([hedged.expected, *hedged.losses], 0, atol=1e-3)
    assert np.isfinite(hedged.contributions.select_dtypes("number")).all().all()

    long, short = (simulated(bonds.assign(type=each), 0.5, scenarios=8192) for each in ("bond", "CDS"))
    assert short.expected == pytest.approx(-long.expected)
    assert short.tail_scenario.systematic_factor < -1 < 1 < long.tail_scenario.systematic_factor
    assert_within_error(
        -short.var(LEVEL), long.var(1 - LEVEL), np.hypot(short.var(LEVEL).se, long.var(1 - LEVEL).se)
    )


def test_a_book_that_is_all_in_default_has_no_loss_to_come():
    loss = simulated(random_bonds(6, 6).assign(rating="D", type="bond"), 0.5, levels=[0.9999], scenarios=8192)
    assert loss.expected == loss.es(0.9999) == 0
    assert "pds_look_like_percent" not in [warning.code for warning in loss.warnings]


@pytest.mark.study
@pytest.mark.parametrize("valued", [False, True])
def test_protection_with_another_lgd_than_its_bond_leaves_the_difference(valued):
    pair = {"type": ["bond", "CDS"], "x1": [2, -2], "x2": ["a", "b"]}
    book = pd.DataFrame(pair).assign(obligor="a", exposure=100, pd=0.2, rating="BB", maturity=3, coupon=0.05)
    options = {} if valued else {"valuation": None, "migration": None}
    loss = simulated(book, saved("recovery-1"), scenarios=8192, **options)
    drawn = loss.weights * loss.losses
    assert loss.expected < -3
    assert_within_error(drawn.mean(), loss.expected, drawn.std() / np.sqrt(len(drawn)))

    # So it does in a pool, and as a proposal.
    rows, pds = index_rows(loss.model)[0], loss.model.mean_pds.value
    assert rows.unit * np.sum(as_pool(sum_moments(rows)).mean * pds) == pytest.approx(loss.expected, rel=1e-5)
    terms = case_outcomes(rows, np.array([False]))
    chances = terms.chance * np.sum(terms.weight * pds[terms.regime[:, None], terms.node], axis=1)
    assert chances @ terms.size == pytest.approx(loss.expected, rel=0.1)
