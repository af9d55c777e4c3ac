"""The tail of every kind of model against reruns of it, and that of books at the edge of the possible."""

import pickle
from functools import cache
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcredit as jc
from jaxcredit.portfolio.inputs import read_proposals
from jaxcredit.portfolio.measures.what_if import price_all

TESTS = Path(__file__).parents[1]
LEVEL = 0.99

SMALL = pd.DataFrame({"id": list("abcdef"), "exposure": [90.0, 50, 31, 20, 11, 4], "pd": 0.02})
NEW = pd.DataFrame(
    {"obligor": ["a", "x", "y", "b"], "exposure": [10.0, 7, 0, 0], "pd": [0.02, 0.02, 0.02, 0]}
)


@cache
def saved(name):
    folder = "job/saved" if "-" in name else "release/167f36a/results"
    return jc.load(TESTS / folder / f"{name}.zip")


def priced(loss, loans):
    """Each alone, and together, as a job has them."""
    inputs = loss.model.inputs
    source = inputs.book_source.for_proposals(loans, None, ())
    return price_all(loss.model, read_proposals(source, inputs.models, inputs.dependence, inputs.shared))


def vasicek(book, lgd=1.0, **options):
    options = {"scenarios": 8192, "levels": [LEVEL], "asset_correlation": 0.15} | options
    return jc.simulate_loss(book, None, lgd, **options)


EDGES = {
    "all in default": (SMALL.assign(pd=1.0), {}),
    "one loan": (SMALL[:1], {}),
    "no exposure": (SMALL.assign(exposure=0.0), {}),
    "some exposure": (SMALL.assign(exposure=[5.0, 0, 0, 3, 0, 1]), {}),
    "no PD": (SMALL.assign(pd=0.0), {}),
    "no LGD": (SMALL, {"lgd": 0.0}),
    "all matured": (SMALL.assign(maturity=0.0), {}),
    "a VaR of 0": (SMALL.assign(pd=1e-5), {}),
    "a VaR of everything": (SMALL.assign(pd=0.9), {}),
    "two scenarios": (SMALL, {"scenarios": 2}),
    "two shifted scenarios": (SMALL, {"scenarios": 2, "importance_sampling": True}),
    "a low level": (SMALL.assign(pd=0.2), {"levels": [0.5]}),
    "a very low level": (SMALL.assign(pd=0.2), {"levels": [0.01]}),
    "no correlation": (SMALL, {"asset_correlation": 0.0}),
    "blank ids": (SMALL.assign(id=["a", "", None, "", "b", "c"]), {}),
    "equal loans": (pd.DataFrame({"id": range(200), "exposure": 1.0, "pd": 0.02}), {}),
}


@pytest.mark.parametrize("name", EDGES)
def test_a_book_at_the_edge_has_finite_figures_that_add_up(name):
    book, options = EDGES[name]
    loss = vasicek(book, **options)
    level, found = loss.levels[-1], loss.contributions
    figures = found.select_dtypes("number")
    assert np.isfinite(figures).all().all()
    totals = [loss.expected, loss.var(level), loss.es(level)]
    assert_allclose(found[["expected_loss", "var", "es"]].sum(), totals, rtol=1e-6)
    assert np.isfinite([[each, each.se] for each in loss.sensitivities.values()]).all()

    added = priced(loss, NEW)
    assert np.isfinite(added.loans.select_dtypes("number")).all().all()
    assert np.isfinite([[each, each.se] for each in added.together.values()]).all()
    assert_allclose(added.loans[["expected_loss", "var", "es"]][2:], 0, atol=1e-9)
    assert added.loans["reliable"][2:].all()
    to_a_new_obligor = added.loans.iloc[1]
    assert 0 <= to_a_new_obligor["es"] <= (1 + 1e-6) * to_a_new_obligor["exposure"]


@pytest.mark.study
@pytest.mark.parametrize("name", ["all in default", "no PD", "a VaR of 0"])
def test_a_book_at_the_edge_has_finite_derivatives(name):
    book, options = EDGES[name]
    model = vasicek(book, **options).model
    with jax.enable_x64(True):
        found = jax.value_and_grad(model.expected_shortfall)(model.parameters)
    assert all(np.isfinite(np.asarray(leaf)).all() for leaf in jax.tree.leaves(found))


@pytest.mark.parametrize("unit", [2.0**300, 2.0**-300])
def test_the_currency_changes_nothing(unit):
    def figures(unit):
        loss = vasicek(SMALL.assign(exposure=SMALL["exposure"] * unit))
        added = priced(loss, NEW.assign(exposure=NEW["exposure"] * unit))
        amounts = [*loss.sensitivities.values(), *added.together.values()]
        tables = (loss.contributions, added.loans)
        columns = [table.select_dtypes("number").drop(columns="id", errors="ignore") for table in tables]
        return np.hstack([amounts, [each.se for each in amounts], *map(np.ravel, columns)]) / unit

    assert_allclose(figures(unit), figures(1.0), rtol=1e-6, atol=1e-9)


def test_a_proposal_that_dwarfs_the_book_moves_var_as_its_pd_does():
    """Once it has defaulted, its size no longer changes which outcomes lie in the tail."""
    loss = vasicek(pd.DataFrame({"exposure": np.linspace(1, 5, 30), "pd": 0.05}))
    large, vast = loss.what_if({"exposure": [1e3, 1e8], "pd": [0.005, 0.005]})["var"]
    assert large > 1
    assert_allclose(vast, large, rtol=0.1)


def test_a_proposal_to_an_id_that_the_book_repeats_is_refused():
    loss = vasicek(SMALL.assign(id=list("aacdef")))
    with pytest.raises(jc.InputError, match="obligor 'a', but the book has several separate loans"):
        loss.what_if(NEW)
    assert loss.what_if(NEW[1:])["reliable"].all()


def test_an_error_in_the_proposals_is_not_laid_to_the_book():
    with pytest.raises(jc.InputError, match=r"^The proposals.*no rows"):
        vasicek(SMALL).what_if(NEW[:0])


def test_proposals_have_warnings_of_their_own():
    loss = vasicek(SMALL.assign(obligor=list("aabcde"), pd=[1, 0.02, 1, 0.02, 0.02, 0.02]))
    for found in (loss.what_if(NEW).attrs["warnings"], priced(loss, NEW).warnings):
        assert [each.code for each in found] == ["proposal_to_defaulted_obligor"]
        assert "'a', 'b'" in found[0]
    downgrade = loss.what_if({"obligor": ["c"], "exposure": [0], "pd": [0.05]})
    assert_allclose(downgrade["expected_loss"], 20 * 0.03, rtol=1e-6)
    assert downgrade.attrs["warnings"] == []


def rated_book():
    random, size = np.random.default_rng(0), 400
    return pd.DataFrame(
        {
            "obligor": np.append(np.arange(300), random.integers(0, 300, 100)).astype(str),
            "exposure": np.append([260, 200], random.lognormal(2, 1, size - 2)),
            "x1": random.normal(size=size),
            "x2": random.choice(["a", "b"], size),
        }
    ).assign(rating=lambda book: np.array(["BB", "BBB", "B"])[book["obligor"].astype(int) % 3])


BOOK = rated_book()
MATURING = BOOK.assign(maturity=np.resize([0.5, 1.5, 4, 4, 2, 1, 4], len(BOOK)))
COPIES = (BOOK[2:].assign(obligor=(np.arange(398) + 999 * copy).astype(str)) for copy in range(1, 30))
LARGE = pd.concat([BOOK, *COPIES], ignore_index=True)
STRESS = pd.DataFrame({"period": [2026, 2027], "series_1": [1.5, 1.0]})
AMORTISING = MATURING.assign(
    repayment=np.resize(["linear", "annuity", "bullet"], len(BOOK)),
    interest_rate=0.1,
)
TERMS = {"schedule": jc.Schedule(prepayment=0.1), "horizon": "3 half-years"}
LINKED = {"link": "cycle", "correlation": 0.4}

KINDS = {
    "rated": (BOOK, {"scenarios": 16_384}),
    "maturities and migration": (MATURING, {"migration": "migration", "horizon": 2}),
    "a scenario and a link": (BOOK, {"lgd": "downturn", "horizon": 2, "scenario": STRESS, **LINKED}),
    "a chain of regimes": (MATURING, {"lgd": "downturn-period-2", "horizon": 2, **LINKED}),
    "schedules": (AMORTISING, {"lgd": "downturn", **TERMS}),
    "a pool with covariates": (LARGE, {"lgd": "recovery-1", "scenarios": 8192}),
}


def of_kind(kind, book=None, **changes):
    own, options = KINDS[kind]
    options = {"pd_fit": "frailty", "lgd": 0.5} | options | changes
    fits = {
        name: saved(options[name])
        for name in ("pd_fit", "lgd", "migration")
        if isinstance(options.get(name), str)
    }
    usual = {"scenarios": 32_768, "levels": [LEVEL], "importance_sampling": True}
    return jc.simulate_loss(own if book is None else book, **usual | options | fits)


def change(after, before, measure="es"):
    found = after._change_from(before)[measure]
    return found if measure == "expected" else found[str(LEVEL)]


def assert_near(found, wanted, se=0.0):
    """Within three errors, beside 2% for the curvature and the approximations."""
    assert abs(found - wanted) <= 3 * se + 0.02 * abs(wanted), (found, wanted, se)


def assert_is_slope(found, step, higher, lower):
    """A derivative is that of two reruns, which lie a `step` to either side."""
    slope = change(higher, lower)
    assert_near(2 * step * found, slope, np.hypot(slope.se, 2 * step * getattr(found, "se", 0)))


def test_a_loan_that_goes_by_its_rating_has_its_derivative_beside_loans_with_their_own_pds():
    rated = of_kind("rated")
    pds, is_own = rated.model.family.inputs.by_obligor.pd, BOOK["obligor"].astype(int) % 2 == 1
    mixed = of_kind("rated", BOOK.assign(pd=np.where(is_own, pds, np.nan)))
    assert 0 < mixed.own_pds < mixed.loans
    assert_allclose(mixed.sensitivities["pd"], rated.sensitivities["pd"], rtol=0.02)
    assert_allclose(mixed.contributions["es_per_pd"], rated.contributions["es_per_pd"], rtol=0.03)


@pytest.mark.study
@pytest.mark.parametrize("kind", list(KINDS)[1:])
def test_contributions_and_sensitivities_are_the_slopes_of_reruns(kind):
    book, loss = KINDS[kind][0], of_kind(kind)
    found, slopes, pds = loss.contributions, loss.sensitivities, loss.model.family.inputs.by_obligor.pd
    assert loss.method == ("pooled" if book is LARGE else "exact")
    chosen = (book["obligor"].astype(int) % 3 == 0) & (book["x1"] > -0.5) | (book.index == 0)
    reruns = (
        of_kind(kind, book.assign(exposure=book["exposure"] * (1 + by * chosen))) for by in (0.15, -0.15)
    )
    assert_is_slope(found["es"][chosen].sum(), 0.15, *reruns)
    assert_near(found["es_per_pd"] @ pds, slopes["pd"])
    assert_is_slope(slopes["pd"], 0.2, *(of_kind(kind, book.assign(pd=pds * by)) for by in (1.2, 0.8)))
    if loss.link == "cycle":
        assert_is_slope(slopes["lgd_correlation"], 0.2, *(of_kind(kind, correlation=at) for at in (0.6, 0.2)))
    if loss.has_scenario:
        step = 0.3 * loss.model.inputs.models.data.macro.scale[0]
        moved = (STRESS.assign(series_1=STRESS["series_1"] + by) for by in (step, -step))
        assert_is_slope(slopes["scenario_series_1"], 0.3, *(of_kind(kind, scenario=each) for each in moved))


@pytest.mark.study
@pytest.mark.parametrize(
    "kind", ["maturities and migration", "a scenario and a link", "schedules", "a pool with covariates"]
)
def test_proposals_add_what_they_add_to_a_rerun(kind):
    """Two go to the book's obligors, of which one is downgraded. They have columns that the book lacks."""
    book, loss = KINDS[kind][0], of_kind(kind)
    new = book[:3].drop(columns="pd", errors="ignore")
    new = new.assign(obligor=["0", "1", "new"], exposure=[100.0, 80, 200], lgd=[None, 0.8, None])
    new = new.assign(
        maturity=[None, 0.7, 5], rating=["BBB", "BB", "B"], repayment=["bullet", "annuity", "linear"]
    )
    added = priced(loss, new)
    assert_array_equal(pickle.loads(pickle.dumps(loss)).what_if(new)["es"], added.loans["es"])
    for row in (1, None):
        after = of_kind(kind, pd.concat([book, new if row is None else new.iloc[[row]]]))
        for name, measure in (("expected_loss", "expected"), ("var", "var"), ("es", "es")):
            found = added.together[name] if row is None else added.loans[name][row]
            se = found.se if row is None else added.loans[f"{name}_se"][row]
            wanted = change(after, loss, measure)
            assert_near(found, wanted, np.hypot(se, wanted.se))


@pytest.mark.study
def test_the_compiled_gradient_agrees_with_the_runs_own_figures():
    loss = of_kind("a scenario and a link")
    own, slopes = loss.model.parameters, loss.sensitivities
    with jax.enable_x64(True):
        es, found = jax.device_get(jax.jit(jax.value_and_grad(loss.model.expected_shortfall))(own))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found))
    assert_near(es, loss.es(LEVEL))
    assert_near(found.exposure @ own.exposure, es)
    assert_near(np.sum(found.cycle.loading * own.cycle.loading), slopes["loading"])
    assert_near(found.scenario[:, 0].sum(), slopes["scenario_series_1"])
    assert_near(found.lgd_correlation, slopes["lgd_correlation"])


@pytest.mark.study
@pytest.mark.parametrize(("lgd", "terms"), [("downturn-period-2", TERMS), ("recovery-1", {})])
def test_the_gradient_of_es_takes_a_mixture_of_lgds(lgd, terms):
    loss = vasicek(AMORTISING.assign(pd=0.02), saved(lgd), importance_sampling=True, **LINKED | terms)
    own = loss.model.parameters
    with jax.enable_x64(True):
        es, found = jax.device_get(jax.jit(jax.value_and_grad(loss.model.expected_shortfall))(own))
    assert_near(es, loss.es(LEVEL), loss.es(LEVEL).se)
    assert_near(found.exposure @ own.exposure, es)
    assert_near(found.asset_correlation, loss.sensitivities["asset_correlation"])
    assert_near(found.lgd_correlation, loss.sensitivities["lgd_correlation"])
