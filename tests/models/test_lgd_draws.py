from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxcredit as jc
from jaxcredit.models.downturn.resamples import uncertain_chain
from jaxcredit.models.lgd_inputs import fixed_lgd, stratified_choice
from jaxcredit.models.regime_cycle import RegimeCycle
from jaxcredit.tables.reading.periods import Timeline

SAVED = Path(__file__).parents[1] / "job/saved"
LAW = jc.LgdDistribution(p0=0.2, p1=0.1, expansion=(0.6, 2, 9), recession=(0.4, 8, 2.5))
NEXT = np.array([1])


def figures(draws):
    """[draw, 4] The means in expansion and recession, the chance of a recession, and the overall mean."""
    means, recession = draws.means(None)[..., 0], draws.recession(NEXT)
    return np.column_stack([means, recession, means[:, 0] + recession * (means[:, 1] - means[:, 0])])


def figures_of(law):
    expansion = law.p1 + (1 - law.p0 - law.p1) * law.expansion.mean
    return [expansion, law.downturn.mean, law.recession.weight, law.mean]


@pytest.mark.study
def test_the_draws_spread_as_refits_to_new_samples_do():
    fits = [
        jc.DownturnModel(starts=1, bootstrap=0).fit({"lgd": LAW.sample(2000, seed=n)}) for n in range(400)
    ]
    spread = np.std([figures_of(fit.law) for fit in fits], axis=0, ddof=1)
    resampled = [jc.DownturnModel(starts=1).fit({"lgd": LAW.sample(2000, seed=n)}, seed=n) for n in range(6)]
    for some in (resampled, fits[:6]):
        variances = [figures(fit.loss_inputs().draws(192, n)).var(axis=0) for n, fit in enumerate(some)]
        assert_allclose(np.sqrt(np.mean(variances, axis=0)), spread, rtol=3.5 * np.sqrt(1 / 800 + 1 / 2300))


def test_the_draws_are_about_the_fit_and_give_its_standard_error(lgd_fit, tmp_path):
    draws = lgd_fit.loss_inputs().draws(192, 3)
    found = figures(draws)
    assert not draws.warnings and np.std(found[:, 1], ddof=1) == pytest.approx(lgd_fit.downturn_lgd.se)
    assert np.all(np.abs(found.mean(axis=0) - figures_of(lgd_fit.law)) < 0.3 * found.std(axis=0))
    one = draws.distributions(5, None, NEXT)
    table = one.quantiles
    assert_allclose(table.p1 + (1 - table.p0 - table.p1) * table.recession.mean(), found[5, 1])
    assert_allclose(one.long_run, found[5, 3])
    jc.save(lgd_fit, tmp_path / "fit.zip")
    assert_array_equal(figures(jc.load(tmp_path / "fit.zip").loss_inputs().draws(192, 3)), found)
    assert list(figures(lgd_fit.loss_inputs().draws(192, 4))[:, 0]) != list(found[:, 0])


def test_a_fit_of_the_first_release_is_resampled_from_itself_and_says_so():
    fit = jc.load(SAVED / "downturn-1.zip")
    draws = fit.loss_inputs().draws(192, 0)
    downturn = figures(draws)[:, 1]
    assert [warning.code for warning in draws.warnings] == ["lgd_uncertainty_simulated"]
    assert abs(downturn.mean() - fit.downturn_lgd) < 0.3 * downturn.std()
    assert 0.6 < downturn.std() / fit.downturn_lgd.se < 1.6


@pytest.mark.parametrize("name", ["downturn-period-1", "downturn-period-2"])
def test_period_regimes_draw_each_regimes_mean_with_the_error_of_its_loans(name):
    """The first has no resamples of its own."""
    fit = jc.load(SAVED / f"{name}.zip")
    recession, expansion = fit.regime_distributions.values()
    loans = fit.cycle["loans"] @ np.transpose(
        [1 - fit.cycle["downturn_probability"], fit.cycle["downturn_probability"]]
    )
    errors = [law.sample(100_000).std() for law in (expansion, recession)] / np.sqrt(loans)
    draws = fit.loss_inputs().draws(192, 0)
    found = figures(draws)
    assert np.all(np.abs(found[:, :2].mean(axis=0) - [expansion.mean, recession.mean]) < 0.3 * errors)
    assert_allclose(found[:, :2].std(axis=0), errors, rtol=3.5 / np.sqrt(2 * 192))
    one = draws.distributions(9, None, NEXT)
    assert_allclose([*one.means[:, 0], *one.realised], found[9, [0, 1, 3]])


def test_the_chance_to_stay_has_the_posterior_of_the_moves_that_were_seen():
    """Of 6 moves from a downturn, 4 stay; of 6 from an upturn, 4 do. The last has no loans at its end."""
    downturn = np.array([1, 1, 1, 0, 0, 0, 1, 1, 1, 0, 0, 0, 1, 0.5])
    loans = np.append(np.full(13, 50), 0)
    chain = RegimeCycle(
        Timeline(0, 14, 12, dated=False), loans, downturn, downturn, downturn[-1:], np.full((1, 2), 4 / 6)
    )
    drawn = uncertain_chain(chain, 2000, np.random.default_rng(0))
    assert min(stats.kstest(stay, stats.beta(4.5, 2.5).cdf).pvalue for stay in drawn.stay.T) > 0.001


@pytest.mark.parametrize("count", [1, 50, 1000, 3000])
def test_the_choice_takes_one_draw_from_each_band(count):
    means = np.random.default_rng(count).permutation(1000)
    chosen = means[stratified_choice(means, count, np.random.default_rng(0))]
    assert np.all(np.abs(np.sort(chosen) - (np.arange(count) + 0.5) * 1000 / count) <= 500 / count + 1)


def test_an_lgd_that_was_given_has_no_draws():
    assert fixed_lgd(0.4).draws is None and LAW.loss_inputs().draws is None
