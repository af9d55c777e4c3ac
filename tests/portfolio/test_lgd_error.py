"""Uncertain parameters of the LGD model, in the loss."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcredit as jc
from tests.oracles import assert_within_error


def test_the_error_in_the_mean_lgd_is_the_spread_of_a_granular_books_loss():
    """With no correlation and 100,000 defaults, little else is left. The mean of n LGDs errs by sd / √n."""
    lgds = jc.simulate_lgds(400)
    fit, book = jc.DownturnModel().fit(lgds), {"exposure": np.ones(200_000), "pd": 0.5}
    options = {"asset_correlation": 0.0, "scenarios": 8192, "levels": [0.9], "importance_sampling": True}
    fitted, uncertain = (
        jc.simulate_loss(book, None, fit, parameters=each, **options) for each in ("fitted", "uncertain")
    )
    assert uncertain.expected == fitted.expected
    assert_within_error(uncertain.losses.mean(), fitted.expected, uncertain.sd / 8192**0.5)
    added = np.sqrt(uncertain.sd**2 - fitted.sd**2) / 100_000
    assert added == pytest.approx(lgds["lgd"].std() / 20, rel=0.2)
    assert uncertain.es(0.9) > fitted.es(0.9) + 1.3 * 100_000 * added
    assert "contributions_rescaled" not in [each.code for each in uncertain.warnings]
    assert_allclose(
        uncertain.what_if({"exposure": [1], "pd": 0.5})["es"], uncertain.es(0.9) / 200_000, rtol=0.01
    )


def test_with_neither_fit_there_is_nothing_uncertain():
    with pytest.raises(jc.InputError, match="no LGD fit either"):
        jc.simulate_loss(
            {"exposure": [1], "pd": 0.1}, None, 0.4, asset_correlation=0.1, parameters="uncertain"
        )
