import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxcredit as jc
from jaxcredit.arguments import plain_numbers
from jaxcredit.job.spec import read_job


def test_any_kind_of_number_gives_the_same_loss():
    book = {"exposure": [1.0, 2.0, 3.0], "pd": [0.1, 0.2, 0.3]}
    usual = jc.simulate_loss(
        book, None, 0.45, asset_correlation=0.15, scenarios=10_000, levels=[0.99], seed=3
    )
    odd = jc.simulate_loss(
        book,
        None,
        jnp.float32(0.45),
        asset_correlation=jnp.asarray(0.15),
        scenarios=1e4,
        levels=jnp.array([0.99]),
        seed=jnp.asarray(3),
        importance_sampling=np.False_,
    )
    assert odd.to_dict() == usual.to_dict()
    assert odd.es(jnp.float32(0.99)) == usual.es(0.99)


def test_settings_and_simulators_take_them_too(tmp_path):
    assert repr(jc.RecoveryModel(draws=1e3, static=np.True_)) == repr(
        jc.RecoveryModel(draws=1000, static=True)
    )
    assert repr(jc.DownturnModel(bootstrap=np.array(20.0))) == repr(jc.DownturnModel(bootstrap=20))
    pd.testing.assert_frame_equal(jc.simulate_book(1e2, seed=np.array(1)), jc.simulate_book(100, seed=1))
    text = '[defaults]\ncorrelation = 0.1\n[lgd]\nvalue = 0.4\n[book]\nfile = "b"\n'
    (tmp_path / "job.toml").write_text(text + "[simulation]\nscenarios = 1e5\n")
    assert repr(read_job(tmp_path / "job.toml")[0].simulation.options.scenarios) == "100000"


@pytest.mark.parametrize("draws", [1000.5, float("inf"), float("nan"), np.array([1000, 2000]), "1000", True])
def test_what_is_no_whole_number_is_still_refused(draws):
    with pytest.raises(jc.InputError, match="must be a whole number"):
        jc.RecoveryModel(draws=draws)


def test_a_traced_value_and_a_table_pass_untouched():
    @plain_numbers
    def double(number: float, table=None):
        return 2 * number, table

    assert jax.grad(lambda number: double(number)[0])(1.0) == 2
    table = np.ones(3)
    assert double(1.0, table)[1] is table
