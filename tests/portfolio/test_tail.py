"""Contributions, derivatives and proposed loans, against exact convolution."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcredit as jc
from jaxcredit.portfolio.inputs import read_proposals
from jaxcredit.portfolio.measures.what_if import price_all
from tests.oracles import assert_within_error
from tests.portfolio.exact import Exact, lumpy_book, reference_book

# A third of the defaults lose nothing, a third half, and a third all.
THIRDS = jc.LgdDistribution(p0=1 / 3, p1=1 / 3, expansion=(0.5, 1e5, 1e5), recession=(0.5, 1e5, 1e5))
IN_THIRDS = {0: 1 / 3, 0.5: 1 / 3, 1: 1 / 3}


def simulated(book, lgd=1.0, correlation=0.15, **options):
    options = {"importance_sampling": True} | options
    return jc.simulate_loss(book, None, lgd, asset_correlation=correlation, **options)


def root_mean_square(found, exact):
    return np.sqrt(np.mean((np.asarray(found) / np.asarray(exact) - 1) ** 2))


def together(loss, loans):
    inputs = loss.model.inputs
    source = inputs.book_source.for_proposals(loans, None, ())
    return price_all(loss.model, read_proposals(source, inputs.models, inputs.dependence, ())).together


def layered_book(seed):
    """Obligors with several loans, of which some mature within the year. Every amount is even."""
    random, book = np.random.default_rng(seed), lumpy_book(seed, 400, typical=2)
    owner = random.integers(0, 250, len(book))
    return book.assign(
        exposure=2 * book["exposure"],
        obligor=owner,
        pd=book["pd"] * random.uniform(0.8, 1.2, len(book)),
        maturity=random.choice([0.25, 0.6, 3, 3], len(book)),
    )


@pytest.fixture(scope="module")
def reference():
    return simulated(reference_book())


@pytest.fixture(scope="module")
def exact():
    return Exact(reference_book(), 0.15, size=2048)


def test_the_oracle_gives_the_reference_values(exact):
    assert (exact.var, round(exact.es, 3), round(exact.expected, 4)) == (306, 355.092, 16.1935)
    found = exact.contributions([0, 1, 5, 6, 49, 399])
    assert_allclose(found["es"], [260.774, 12.1257, 7.6341, 0.28759, 0.04962, 0.00790], rtol=1e-3)
    assert_allclose(found["es_per_pd"], [38_821, 1_813.2, 149.28, 379.20, 39.01, 6.353], rtol=1e-3)


def test_the_reference_book_has_sharp_contributions_that_sum_to_its_totals(reference, exact):
    found, wanted = reference.contributions, exact.contributions([*range(50), 399])
    assert_allclose(reference.expected, exact.expected, rtol=1e-7)
    assert reference.expected.se == 0
    assert_allclose(found["expected_loss"], found["exposure"] * reference_book()["pd"], rtol=1e-6)
    assert_within_error(reference.es(0.999), exact.es, reference.es(0.999).se)
    assert_within_error(reference.sd, exact.sd, reference.sd.se)
    own = found.loc[wanted.index]
    assert root_mean_square(own["es"], wanted["es"]) < 0.01
    assert root_mean_square(own["es_per_pd"], wanted["es_per_pd"]) < 0.02
    assert_within_error(own["es"], wanted["es"], own["es_se"])
    assert (found["es"] > 0).all()
    totals = [reference.expected, reference.var(0.999), reference.es(0.999), reference.capital(0.999)]
    for table in (found, reference.by_rating):
        assert_allclose(table[["expected_loss", "var", "es", "capital"]].sum(), totals, rtol=1e-9)
    assert_allclose(reference.by_rating["es_se"], reference.es(0.999).se, rtol=1e-6)


def test_a_plain_sample_takes_its_shares_from_a_shifted_one(exact):
    loss = simulated(reference_book(), importance_sampling=False)
    assert loss.weights is None
    shares = loss.contributions["es"][:50] / loss.es(0.999)
    assert root_mean_square(shares, exact.contributions(range(50))["es"] / exact.es) < 0.02


@pytest.mark.study
def test_the_gradient_of_es_reaches_the_correlation_the_pds_and_the_exposures(reference, exact):
    model, wanted = reference.model, exact.contributions([0, 1, 5, 49, 399])
    with jax.enable_x64(True):
        es, slopes = jax.device_get(jax.value_and_grad(model.expected_shortfall)(model.parameters))
    assert_allclose(es, exact.es, rtol=0.005)
    assert_allclose(
        [slopes.asset_correlation, reference.sensitivities["asset_correlation"]], 508.4, rtol=0.02
    )
    assert_allclose((slopes.exposure * model.parameters.exposure)[wanted.index], wanted["es"], rtol=0.02)
    higher, lower = (
        Exact(reference_book().eval(f"pd = pd * {by}"), 0.15, size=2048).es for by in (1.001, 0.999)
    )
    in_proportion = [
        np.sum(slopes.pd * model.parameters.pd),
        reference.sensitivities["pd"],
        reference.contributions["es_per_pd"] @ reference_book()["pd"],
    ]
    assert_allclose(in_proportion, (higher - lower) / 0.002, rtol=0.02)


@pytest.mark.study
def test_es_at_other_parameters_is_that_of_the_other_book(reference):
    model, book = reference.model, reference_book()
    exposure = book["exposure"] * np.where(book.index % 2, 2, 1)
    moved = replace(model.parameters, asset_correlation=np.array(0.2), exposure=exposure.to_numpy())
    assert_allclose(model.expected_shortfall(moved), Exact(book.assign(exposure=exposure), 0.2).es, rtol=0.01)


def test_a_proposal_adds_what_it_adds_to_the_exact_book(reference, exact):
    new = pd.DataFrame(
        {
            "exposure": [120, 1, 50, 50, 20],
            "pd": [0.01, 0.002, 0.001, 0.02, 0.03],
            "obligor": ["", "", 1, 2, 399],
        },
        list("abcde"),
    ).astype({"obligor": str})
    book = reference_book().assign(obligor=lambda book: book["id"].astype(str))
    found = reference.what_if(new)
    assert list(found.index) == list("abcde")
    assert found["reliable"].all()
    assert_allclose(found["es"]["a"], 11.189, rtol=0.02)
    for name in new.index:
        after = Exact(pd.concat([book, new.loc[[name]]]), 0.15, size=2048)
        assert_allclose(found["expected_loss"][name], after.expected - exact.expected, rtol=1e-5)
        assert_allclose(found["es"][name], after.es - exact.es, rtol=0.02)
        assert abs(found["var"][name] - (after.var - exact.var)) <= 1  # a step of the lattice
    assert_allclose(found["capital"], found["var"] - found["expected_loss"])
    all_made = together(reference, new)
    after = Exact(pd.concat([book, new.assign(obligor=["a", "b", "1", "2", "399"])]), 0.15, size=2048)
    assert_allclose(
        [all_made["expected_loss"], all_made["es"]],
        [after.expected - exact.expected, after.es - exact.es],
        rtol=0.02,
    )


@pytest.mark.parametrize(
    ("loans", "message"),
    [
        ({"exposure": [5, -1], "pd": [0.01, 0.01]}, "exposure"),
        ({"exposure": [5], "pd": [2.5]}, "pd"),
        ({"exposure": [5]}, "pd"),
        ({"id": ["a", "b"], "exposure": [5, 5], "pd": [0.01, 1]}, "in default already.*'b'"),
    ],
)
def test_bad_proposals_get_a_books_errors(reference, loans, message):
    with pytest.raises(jc.InputError, match=message):
        reference.what_if(loans)


def test_proposals_are_read_with_the_books_headings_and_units():
    book = lumpy_book(0, 20).rename(columns={"exposure": "EAD"}).eval("pd = 100 * pd")
    loss = simulated(book, columns={"exposure": "EAD"}, units={"pd": "percent"}, scenarios=8192)
    for heading in ("EAD", "exposure"):
        assert_allclose(loss.what_if({heading: [10], "pd": [0.5]})["expected_loss"], 0.05, rtol=1e-6)


def test_a_name_keeps_its_defaults_when_the_book_around_it_changes():
    book = lumpy_book(1, 25).assign(pd=0.05, exposure=lambda book: 2.0 ** np.arange(len(book)) // 2**6)
    book = book[book["exposure"] > 0]
    own, fewer = (
        simulated(each, importance_sampling=False, scenarios=8192) for each in (book, book[::-1][:-3])
    )
    assert own.losses.std() > 0
    assert_array_equal(own.losses.astype(int) >> 3, fewer.losses.astype(int) >> 3)


def test_a_loan_that_seldom_defaults_has_its_contribution_though_it_never_did():
    book = pd.concat([lumpy_book(2, 100), pd.DataFrame({"id": ["safe"], "exposure": [900], "pd": [1e-7]})])
    loss = simulated(book, importance_sampling=False, scenarios=20_000)
    assert loss.losses.max() < 900
    found = loss.contributions.iloc[-1]
    assert_within_error(found["es"], 900 * 1e-7 / 0.001, found["es_se"])
    assert found["es_se"] < 0.1 * found["es"]


@pytest.mark.study
@pytest.mark.parametrize("seed", [0, 1])
def test_obligors_with_maturing_loans_and_a_distribution_of_lgd(seed):
    book = layered_book(seed)
    exact, loss = Exact(book, 0.2, lgds=IN_THIRDS), simulated(book, THIRDS, 0.2, seed=seed)
    largest, smallest = book["exposure"].nlargest(50).index, book["exposure"].nsmallest(10).index
    wanted, found = exact.contributions([*largest, *smallest]), loss.contributions
    assert_allclose(loss.expected, exact.expected, rtol=1e-5)
    assert_within_error(loss.es(0.999), exact.es, loss.es(0.999).se)
    assert root_mean_square(found["es"][largest], wanted["es"][largest]) < 0.01
    assert root_mean_square(found["es"][smallest], wanted["es"][smallest]) < 0.02
    assert root_mean_square(found["var"][largest], wanted["var"][largest]) < 0.06
    by_obligor = found["es_per_pd"].groupby(book["obligor"]).transform("sum")
    assert root_mean_square(by_obligor[wanted.index], wanted["es_per_pd"]) < 0.02

    owners = [book["obligor"][largest[0]], book["obligor"][smallest[0]], 999, 998]
    new = pd.DataFrame(
        {"exposure": [40, 30, 100, 2], "pd": 0.03, "maturity": [0.5, 2, 0.7, 2], "obligor": owners}
    )
    added = loss.what_if(new)["es"]
    for row in new.index:
        assert_allclose(
            added[row], Exact(pd.concat([book, new.loc[[row]]]), 0.2, lgds=IN_THIRDS).es - exact.es, rtol=0.02
        )
    many = pd.concat([new, layered_book(seed + 10)[:200].drop(columns="id")])
    after = Exact(pd.concat([book, many]), 0.2, lgds=IN_THIRDS)
    assert_allclose(together(loss, many)["es"], after.es - exact.es, rtol=0.02)


@pytest.mark.study
@pytest.mark.parametrize(("seed", "loans", "spread"), [(3, 2000, 1.0), (4, 600, 1.5)])
@pytest.mark.parametrize("importance_sampling", [True, False])
def test_the_largest_loans_of_lumpy_books(seed, loans, spread, importance_sampling):
    book = lumpy_book(seed, loans, spread, typical=2)
    exact, loss = Exact(book, 0.15, size=8192), simulated(book, importance_sampling=importance_sampling)
    wanted = exact.contributions(book["exposure"].nlargest(50).index)
    found = loss.contributions.loc[wanted.index]
    if importance_sampling:
        assert root_mean_square(found["es"], wanted["es"]) < 0.01
    assert root_mean_square(found["es"] / loss.es(0.999), wanted["es"] / exact.es) < 0.02
    assert root_mean_square(found["es_per_pd"], wanted["es_per_pd"]) < 0.02


@pytest.mark.study
@pytest.mark.parametrize("importance_sampling", [True, False])
def test_every_reported_error_matches_the_spread_over_seeds(importance_sampling):
    book = lumpy_book(5, 300).assign(industry=lambda book: book.index % 3)
    loans = [*book["exposure"].nlargest(6).index, *book["exposure"].nsmallest(2).index]
    new = {"exposure": [2, 150], "pd": [0.01, 0.02]}
    values, errors = [], []
    for seed in range(40):
        options = {
            "scenarios": 16_384,
            "levels": [0.99],
            "seed": seed,
            "importance_sampling": importance_sampling,
        }
        loss = simulated(book, **options)
        change = simulated(book, correlation=0.16, **options)._change_from(loss)
        single = [loss.var(0.99), loss.es(0.99), loss.sd, *loss.sensitivities.values(), change["es"]["0.99"]]
        single += [loss.tail_scenario.systematic_factor]
        tables = (loss.contributions.loc[loans], loss.by_industry, loss.what_if(new))
        values.append(np.hstack([single, *(table[name] for table in tables for name in ("es", "var"))]))
        found = (table[name] for table in tables for name in ("es_se", "var_se"))
        errors.append(np.hstack([[each.se for each in single], *found]))
    ratio = np.std(values, axis=0, ddof=1) / np.sqrt(np.mean(np.square(errors), axis=0))
    # The spread of 40 values has an error of 11%.
    # The manual names the one exception: on a lattice, the error of a small proposal's VaR is too low.
    assert np.all(ratio > 0.6) and np.all(np.delete(ratio, -2) < 1.45) and ratio[-2] < 2, ratio.round(2)
    assert 0.85 < np.median(ratio) < 1.15
