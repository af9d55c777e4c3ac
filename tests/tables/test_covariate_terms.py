import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcredit as jc
from jaxcredit.tables.book import read_book
from jaxcredit.tables.covariates import learn_encoding
from jaxcredit.tables.recoveries import open_loans

RANDOM = np.random.default_rng(0)
LOANS = pd.DataFrame(
    {
        "x": RANDOM.normal(3, 1, 200),
        "x2": RANDOM.normal(size=200),
        "vintage": RANDOM.integers(1990, 2020, 200),
        "flag": RANDOM.integers(2, size=200),
        "kind": RANDOM.choice(["a", "a", "a", "b", "c"], 200),
        "desk": RANDOM.choice(["n", "n", "s"], 200),
        "debt:assets": RANDOM.random(200),
    }
)


def learned(names, loans=LOANS, columns=None, warnings=None):
    return learn_encoding(
        open_loans(loans, names, columns, ()), names, (), [] if warnings is None else warnings
    )


@pytest.mark.parametrize(
    ("names", "terms"),
    [
        (["x^2", "x2", "x"], ["x2", "x", "x^2"]),
        (["x ** 2", "X²", "x:x"], ["x^2"]),
        (["x*x2", "x", "x2:x"], ["x", "x2", "x:x2"]),
        (["x^2*flag"], ["flag", "x^2", "x^2:flag"]),
        (["x*kind"], ["x", "kind=b", "kind=c", "x:kind=b", "x:kind=c"]),
        (["x:kind"], ["x:kind=a", "x:kind=b", "x:kind=c"]),
        (["kind*desk"], ["kind=b", "kind=c", "desk=s", "kind=b:desk=s", "kind=c:desk=s"]),
        (["debt:assets", "`debt:assets`^2"], ["debt:assets", "debt:assets^2"]),
    ],
)
def test_entries_become_terms(names, terms):
    assert learned(names)[0].terms == ["intercept", *terms]


def test_coefficients_in_the_users_units_give_the_same_index_on_new_loans():
    encoding, design = learned(["x*kind", "x^2", "vintage", "vintage^2", "x2:flag"], LOANS[:150])
    new = LOANS[150:]
    b, c = new["kind"] == "b", new["kind"] == "c"
    raw = [
        np.ones(50),
        new.x,
        b,
        c,
        new.vintage,
        new.x * b,
        new.x * c,
        new.x**2,
        new.vintage**2,
        new.x2 * new.flag,
    ]
    standardised = np.random.default_rng(1).normal(size=(3, len(raw)))
    own = encoding.in_users_units(standardised)
    table = open_loans(new, encoding.names, None, ())
    assert_allclose(standardised @ encoding.design(table), own @ np.array(raw, float), atol=1e-8)
    assert_allclose(encoding.standardised(own), standardised, atol=1e-8)
    assert_allclose([design[1:].mean(axis=1), design[1:].std(axis=1)], [[0] * 9, [1] * 9], atol=1e-9)


def test_the_design_depends_on_no_zero_unit_or_order_of_rows():
    names = ["vintage*kind", "vintage^2", "vintage^3"]
    encoding, design = learned(names)
    assert_allclose(learned(names, LOANS.assign(vintage=1e6 * (LOANS.vintage - 2005)))[1], design, atol=1e-6)
    assert_array_equal(learned(names, LOANS[::-1])[1], design[:, ::-1])
    book = read_book(LOANS.assign(pd=0.1, exposure=1), None, encoding=encoding)
    assert_allclose(book.design, design, atol=1e-6)


def test_a_mapped_column_may_be_a_factor():
    found = learned(["ltv", "ltv^2"], columns={"ltv": "x"})
    assert_array_equal(found[1], learned(["x", "x^2"])[1])


@pytest.mark.parametrize(("kind", "desk"), [("c", "s"), ("a", "s"), ("b", "n")])
def test_an_empty_cell_of_two_categories_is_dropped_with_a_warning(kind, desk):
    warnings = []
    _, design = learned(["kind*desk"], LOANS[(LOANS.kind != kind) | (LOANS.desk != desk)], warnings=warnings)
    assert len(design) == np.linalg.matrix_rank(design) == 5
    assert [warning.code for warning in warnings] == ["interaction_dropped"]


def test_a_factor_that_is_only_in_a_product_is_checked_for_its_units():
    encoding, design = learned(["x", "x:x2"])
    far = encoding.design(open_loans(LOANS.assign(x2=100 * LOANS.x2), encoding.names, None, ()))
    assert not encoding.extrapolations(design) and "a x:x2 far outside" in encoding.extrapolations(far)[0]


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["flag", "flag^2"], r"'flag\^2' duplicates"),
        (["kind^2"], "a power of 'kind', which is a category"),
        (["x:size"], "no column 'size'"),
        (["x^0.5"], "is no column, nor a product"),
        (["x^9"], "is no column, nor a product"),
        (["x::flag"], "is no column, nor a product"),
        (["log(x)"], r"no column 'log\(x\)'"),
        (["print('x')*x"], "no column"),
        (["recovery:x"], "is the recovery itself"),
    ],
)
def test_bad_terms_are_named(names, message):
    with pytest.raises(jc.InputError, match=message):
        jc.RecoveryModel(covariates=names, static=True).fit(LOANS.assign(recovery=LOANS["debt:assets"]))
