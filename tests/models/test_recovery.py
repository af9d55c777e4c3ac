import itertools
import json
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro.diagnostics import effective_sample_size
from scipy.integrate import simpson
from scipy.special import logsumexp, ndtr, ndtri
from scipy.stats import beta, invgamma, kstest, norm

import jaxcredit as jc
from benchmarks.recovery_peers import nuts
from jaxcredit.job.spec import read_job
from jaxcredit.kernels.recovery import Recovery
from jaxcredit.models.recovery.fit import draws_of, encoding_of
from jaxcredit.models.recovery.problem import prepare_recovery
from jaxcredit.tables.book import read_book
from jaxcredit.tables.book_terms import TermOptions
from jaxcredit.tables.covariates import learn_encoding
from jaxcredit.tables.provision_rules import ProvisionRules
from jaxcredit.tables.reading.reader import open_table

NAMES = ["x1", "x2", "kind"]


def simulated(size=1500, **options):
    """With a covariate in other units, and one that is a category."""
    loans = jc.simulate_recoveries(size, covariates=3, periods=12, **options)
    return loans.assign(x2=1e6 * loans["x2"] + 5e6, kind=np.where(loans["x3"] > 0.3, "secured", "None"))


@pytest.fixture(scope="module")
def fit():
    return jc.RecoveryModel(covariates=NAMES, warmup=300).fit(simulated())


def test_simulated_truth_is_recovered_in_the_users_units(fit):
    loans = simulated()
    truth = loans.groupby("period")["true_downturn"].first()
    assert fit.status == "converged" and not fit.warnings and fit.posterior.diagnostics["max_rhat"] < 1.01
    assert list(fit.cycle["downturn_probability"] > 0.5) == list(truth)
    for regime, known in loans.attrs["coefficients"].items():
        table = fit.coefficients.loc[regime]
        assert np.all(
            np.abs(table["mean"][["x1", "x2"]] - [known["x1"], known["x2"] / 1e6])
            < 3.5 * table["sd"][["x1", "x2"]]
        )
    assert fit.coefficients.at[("upturn", "kind=secured"), "excludes_zero"] and fit.to_dict()[
        "baselines"
    ] == {"kind": "None"}
    assert_allclose(fit.components[["mean", "sd"]].T, [[-2.5, -0.5, 1, 3.5], [0.5, 0.4, 0.4, 0.5]], atol=0.1)


@pytest.mark.usefixtures("x64")
@pytest.mark.study
def test_the_posterior_equals_nuts_on_the_summed_out_model(fit):
    loans = prepare_recovery(jc.RecoveryModel(covariates=NAMES), simulated(), None, ()).loans
    live, models = loans.weight > 0, draws_of(fit, 1).models
    data = (loans.design.swapaxes(1, 2)[live], loans.score[live], loans.period[live])
    warm, draw = nuts(data, Recovery(*(part.mean(axis=0) for part in models)), 2, 200, 400, dense=False)
    found, own = draw(warm()), fit.posterior.draws
    pairs = {
        "intercept": models.coefficients[..., 0],
        "slopes": models.coefficients[..., 1:],
        "means": own["mean"],
    }
    pairs |= {
        "gaps": np.exp(models.log_gaps),
        "variances": own["sd"] ** 2,
        "squared_penalty": own["penalty"] ** 2,
        "stay": own["stay"],
    }
    for name, ours in pairs.items():
        both = [ours.reshape(4, 1000, -1), found[name].reshape(2, 400, -1)]
        for parts in (both, [(each - both[0].mean(axis=(0, 1))) ** 2 for each in both]):
            variance = sum(
                each.var(axis=(0, 1)) / np.minimum(effective_sample_size(each), each[..., 0].size)
                for each in parts
            )
            assert np.all(
                np.abs(parts[0].mean(axis=(0, 1)) - parts[1].mean(axis=(0, 1))) < 4.2 * np.sqrt(variance)
            ), name


@pytest.mark.study
def test_marginal_likelihoods_equal_quadrature_on_a_tiny_case():
    """Two components so far apart that each loan's is known, and the integral falls into small ones."""
    high, period = np.array([1, 0, 0, 0, 1, 0, 0, 0, 1, 1, 1, 1, 0, 1, 1, 1] * 2), np.arange(32) // 8
    scores = np.where(high, 4.5, -4.5) + 0.4 * np.random.default_rng(0).normal(size=32)
    fit = jc.RecoveryModel(components=2, compare=True, draws=3000).fit(
        {"period": period, "recovery": ndtr(scores)}
    )

    def exact(periods):
        grid, logs = np.linspace(-25, 25, 501), np.linspace(-6, 4, 201)[:, None]
        seen, mixture = period < periods, np.log(2)
        for side, means in ((0, np.linspace(-9, 0, 401)), (1, np.linspace(0, 9, 401))):
            own = scores[seen & (high == side)][:, None, None]
            density = (
                norm.logpdf(own, means, np.exp(logs / 2)).sum(axis=0)
                + norm.logpdf(means, 0, 10)
                + invgamma.logpdf(np.exp(logs), 3)
                + logs
            )
            mixture += logsumexp(density) + np.log(0.05 * 9 / 400)
        each = [np.prod(ndtr(grid * (2 * high[period == at, None] - 1)), axis=0) for at in range(periods)]
        stays, dynamic = beta.ppf((np.arange(400) + 0.5) / 400, 0.5, 0.5), 0
        stay = np.array(np.meshgrid(stays, stays))
        for path in np.ndindex(*[2] * periods):
            chance = (1 - stay[1 - path[0]]) / (2 - stay.sum(axis=0))
            for before, after in itertools.pairwise(path):
                chance = chance * (stay[before] if before == after else 1 - stay[before])
            sides = [
                np.prod(
                    [
                        norm.pdf(grid, 0, 5),
                        *(row for row, at in zip(each, path, strict=True) if at == regime),
                    ],
                    axis=0,
                )
                for regime in (0, 1)
            ]
            dynamic += chance.mean() * simpson(sides, x=grid).prod()
        return mixture + np.log([simpson(np.prod(each, axis=0) * norm.pdf(grid, 0, 5), x=grid), dynamic])

    for estimate, value in zip(fit.log_marginal_likelihood.values(), exact(4), strict=True):
        assert abs(estimate - value) < 4 * estimate.se < 0.2
    factors = [np.diff(exact(periods))[0] for periods in (1, 2, 3, 4)]
    assert np.all(np.abs(fit.bayes_factor["value"] - factors) < 4 * fit.bayes_factor["se"])
    assert "Bayes factor" in jc.plot(fit, "bayes_factor").axes[0].get_title("left")


def test_static_data_leave_a_regime_empty_and_say_so(pd_fit):
    loans = simulated(static=True)
    fit = jc.RecoveryModel(covariates=NAMES, draws=400, warmup=300).fit(loans)
    assert "no clear cycle" in " ".join(fit.warnings) and json.dumps(fit.to_dict(), allow_nan=False)
    assert abs(fit.predict(loans)["recovery"].mean() - loans["recovery"].mean()) < 0.03
    loss = jc.simulate_loss(book_of(5), pd_fit, fit, link="downturn", scenarios=100)
    assert "no clear cycle" in " ".join(loss.warnings)


def test_predictions_are_calibrated_and_score_as_the_draws_do(fit):
    new = simulated(20_000)
    new, downturn = new.reset_index(drop=True), new["true_downturn"].to_numpy()
    laws = fit.predict(new, levels=[0.25, 0.5])
    for prefix, rows in (("downturn_", downturn), ("upturn_", ~downturn)):
        assert abs(laws[f"{prefix}recovery"][rows].mean() - new["recovery"][rows].mean()) < 0.03
        assert abs(np.mean((new["recovery"] < laws[f"{prefix}quantile_0.25"])[rows]) - 0.25) < 0.04
    share = fit.downturn_probability()
    assert_allclose(
        laws["recovery"], share * laws["downturn_recovery"] + (1 - share) * laws["upturn_recovery"], atol=1e-6
    )

    few, draws = new[:40].assign(period=2026), draws_of(fit, 1)
    design, models = (
        np.vstack(
            [
                np.ones(40),
                (
                    (np.stack([few["x1"], few["x2"], few["kind"] == "secured"]).T - encoding_of(fit).centre)
                    / encoding_of(fit).spread
                ).T,
            ]
        ),
        draws.models,
    )
    cuts = np.pad(np.cumsum(np.exp(models.log_gaps), axis=1), ((0, 0), (1, 0)))
    weights = np.diff(
        ndtr(cuts[:, None, None] - (models.coefficients @ design)[..., None]), prepend=0, append=1
    )
    densities = norm.pdf(
        ndtri(few["recovery"].to_numpy())[:, None],
        models.means[:, None],
        np.exp(models.log_variances / 2)[:, None],
    )
    each = np.einsum(
        "dr,drlj,dlj->l", np.column_stack([draws.downturn, 1 - draws.downturn]), weights, densities
    ) / len(cuts)
    assert_allclose(fit.log_score(few), np.log(each).mean(), atol=0.01)


def test_the_draws_for_the_loss_model_are_the_posteriors(fit):
    book, steps = simulated(30, seed=5), np.array([1])
    design = encoding_of(fit).design(open_table(book, "book", None))
    inputs = fit.loss_inputs()
    draws = inputs.draws(400, 0)
    means, recession = draws.means(design), draws.recession(steps)
    found = (1 - recession[:, None]) * means[:, 0] + recession[:, None] * means[:, 1]

    own = {name: each.reshape(4000, -1) for name, each in fit.posterior.draws.items()}
    terms = np.stack([np.ones(30), book["x1"], book["x2"], book["kind"] == "secured"])
    cuts = np.pad(own["cut"], ((0, 0), (1, 0)))[:, None]
    lgds = ndtr(-own["mean"] / np.sqrt(1 + own["sd"] ** 2))
    for place, regime in enumerate(("upturn", "downturn")):
        weights = np.diff(ndtr(cuts - (own[f"coefficient_{regime}"] @ terms)[..., None]), prepend=0, append=1)
        exact = np.einsum("dlj,dj->dl", weights, lgds)
        assert_allclose(
            means[:, place].mean(axis=0), exact.mean(axis=0), atol=4 * exact.std(axis=0).max() / 20
        )
        assert_allclose(means[:, place].std(axis=0), exact.std(axis=0), rtol=4 / np.sqrt(800))
    assert_allclose(found.mean(axis=0), 1 - fit.predict(book)["recovery"], atol=0.005)
    one = draws.distributions(7, design, steps)
    assert_allclose(one.means, means[7], atol=1e-5)
    assert_allclose(one.realised, found[7], atol=1e-5)
    again, other = (inputs.draws(400, seed).recession(steps) for seed in (0, 1))
    assert list(again) == list(recession) != list(other)


@pytest.mark.study
def test_held_out_loans_of_known_periods_get_their_regime_and_later_ones_a_forecast(fit):
    loans = simulated()
    mixed, later = (
        jc.RecoveryModel(covariates=NAMES, warmup=300, rivals=True, holdout_from=first).fit(loans)
        for first in (None, 2025)
    )
    assert mixed.status == later.status == "converged" and mixed.coefficients.equals(fit.coefficients)
    assert mixed.holdout_scores.at["ols", "excess_mse"] > 2 * mixed.holdout_scores.at["ols", "excess_mse_se"]
    early, last = loans[loans["period"] < 2025], loans[loans["period"] == 2025]
    apart = jc.RecoveryModel(covariates=NAMES, warmup=300).fit(early).score(last)
    assert_allclose(later.holdout_scores[["rmse", "bias"]], apart[["rmse", "bias"]], atol=0.01)
    assert abs(apart.at["mixture", "bias"] - fit.score(last).at["mixture", "bias"]) > 0.03


def test_predictions_keep_the_index_of_a_sorted_and_filtered_frame(fit):
    loans = simulated(60)
    expected = fit.predict(loans)["recovery"]
    chosen = loans[loans["x1"] > 0].sort_values("x2")
    for table in (chosen, jc.Source(chosen)):
        joined = chosen.assign(predicted=fit.predict(table)["recovery"])
        assert_allclose(joined["predicted"], expected[chosen.index], atol=1e-6)


def test_floored_recoveries_give_the_problem_and_the_score_of_the_true_ones(fit):
    loans, model = simulated(100), jc.RecoveryModel(covariates=NAMES)
    true = loans.assign(recovery=loans["recovery"].round(1))
    floored = true.assign(recovery=true["recovery"].clip(1e-5, 0.99999))
    expected, found = (prepare_recovery(model, table, None, ()) for table in (true, floored))
    assert_allclose(found.loans.score, expected.loans.score)
    assert [warning.code for warning in found.warnings] == ["lgds_floored"]
    one = [true["recovery"].idxmin()]
    assert replace(fit, _stand_ins=found.stand_ins).log_score(floored.loc[one]) == fit.log_score(
        true.loc[one]
    )


@pytest.mark.study
def test_too_few_components_miss_the_mean_and_have_not_converged():
    """One component takes the zeros. The other must span the small recoveries and the full ones."""
    small = np.random.default_rng(0).beta(2, 18, 300)
    recoveries = np.concatenate([np.zeros(150), small, np.ones(150)])
    fit = jc.RecoveryModel(static=True, components=2, draws=200, warmup=200).fit({"recovery": recoveries})
    assert fit.status == "not_converged" and "fitted_mean_missed" in {each.code for each in fit.warnings}


@pytest.mark.study
def test_an_empty_component_and_a_period_without_defaults_give_no_nan():
    loans = jc.simulate_recoveries(250, covariates=0, periods=12, means=(-9, -9, 9, 9))
    fit = jc.RecoveryModel(draws=200, warmup=200).fit(loans[loans["period"] != 2020])
    assert fit.cycle.at["2020", "loans"] == 0 and 0 < fit.cycle.at["2020", "downturn_probability"] < 1
    assert "holds under 5 loans" in " ".join(fit.warnings)
    assert np.isfinite(fit.components).all(axis=None) and np.isfinite(fit.predict(loans)).all(axis=None)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (
            lambda loans: loans.assign(recovery=100 * loans["recovery"]),
            {},
            "'recovery' looks to be in percent",
        ),
        (lambda loans: loans.assign(x1=3.0), {}, "'x1' is constant"),
        (lambda loans: loans.assign(kind="a"), {}, "'kind' is constant"),
        (lambda loans: loans.assign(x2=2 * loans["x1"] - 1), {}, "'x2' duplicates 'x1'"),
        (lambda loans: loans.assign(x1=loans["x1"].shift()), {}, "row 1, column 'x1'.*is missing"),
        (lambda loans: loans.assign(kind=loans["kind"].shift()), {}, "row 1, column 'kind'.*is missing"),
        (lambda loans: loans.assign(x1=loans["x1"].round(1).astype(str) + "x"), {}, "row 1.*is not a number"),
        (lambda loans: loans.drop(columns="x2"), {}, "no column 'x2', which is a covariate"),
        (lambda loans: loans.assign(period=2020), {}, "single period, 2020.*--static"),
        (lambda loans: loans.drop(columns="period"), {}, "no column 'period'.*--static"),
        (lambda loans: loans[::10], {}, "fewer loans than parameters: 10 against 20"),
        (lambda loans: loans.assign(recovery=0), {}, "every recovery is 0"),
        (None, {"covariates": ["x1", "X1"]}, "has a duplicate"),
        (None, {"covariates": ["recovery"]}, "is the recovery itself"),
        (
            lambda loans: loans.rename(columns={"recovery": "loss"}).assign(exposure=1),
            {"covariates": ["loss"]},
            "is the recovery itself",
        ),
        (None, {"categorical": ["x9"]}, "not among the covariates"),
        (None, {"components": 1}, "components is 1"),
    ],
)
def test_bad_loans_are_named(change, options, message):
    with pytest.raises(jc.InputError, match=message):
        jc.RecoveryModel(**{"covariates": NAMES} | options).fit(
            change(simulated(100)) if change else simulated(100)
        )


def test_lgds_dates_and_any_order_of_rows_give_the_same_problem():
    loans, model = simulated(100), jc.RecoveryModel(covariates=NAMES)
    days = loans["period"].astype(str) + np.where(np.arange(100) % 2, "-03-04", "-03-20")
    other = loans.assign(lgd=1 - loans["recovery"], date=days).drop(columns=["recovery", "period"])[::-1]
    usual, found = (prepare_recovery(model, table, None, ()) for table in (loans, other))
    assert found.timeline == usual.timeline
    jax.tree.map(lambda *pair: assert_allclose(*pair, atol=1e-6), found.loans, usual.loans)


def book_of(size, **columns):
    return simulated(size, seed=5)[NAMES].assign(**{"rating": "CCC", "exposure": 1.0} | columns)


def test_an_unseen_category_is_named(fit, pd_fit):
    for use in (fit.predict, lambda book: jc.simulate_loss(book, pd_fit, fit)):
        with pytest.raises(
            jc.InputError, match=r"row 1, column 'kind': 'lien' is a category that was not seen"
        ):
            use(book_of(5, kind="lien"))


def test_covariates_in_other_units_get_a_warning(fit, pd_fit):
    book = book_of(5, x1=100.0)
    with pytest.warns(UserWarning, match="5 loans have a x1 far outside"):
        fit.predict(book)
    for table, warned in ((book, True), (book_of(500), False)):
        assert (
            "far outside" in " ".join(jc.simulate_loss(table, pd_fit, fit, scenarios=100).warnings)
        ) == warned


def test_a_book_needs_covariates_only_where_the_loss_rests_on_them():
    loans = pd.DataFrame({"rating": ["A", "B"] * 9, "tier": ["1", "1", "2"] * 6, "size": np.arange(18.0)})
    table = open_table(loans, "loans", None)
    encoding, design = learn_encoding(table, ["rating", "tier", "size"], ["tier"], [])
    book = {"rating": ["B+", "D", "D", "A"], "tier": ["1.0", "1", "", "1"], "size": [1, 0, None, None]}
    book |= {"exposure": 1, "provision": [None, None, 0.5, None], "lgd": [None, None, None, 0.3]}
    found = read_book(book, {"rating": ["A", "B"]}, encoding=encoding)
    expected = design[:, [1, 0, 0, 0]] * [[1, 1, 1, 1], [1, 0, 0, 1], [1, 1, 0, 1], [1, 1, 0, 0]]
    assert_allclose(found.design, expected, atol=1e-6)
    assert "1 loans in default lack a covariate" in " ".join(found.warnings)
    asked = TermOptions(provision=ProvisionRules())
    found = read_book(book | {"maturity": 1}, {"rating": ["A", "B"]}, encoding=encoding, asked=asked)
    assert "2 loans in default lack a covariate" in " ".join(found.warnings)
    with pytest.raises(jc.InputError, match=r"row 4, column 'size'.*is missing"):
        read_book(book | {"lgd": None}, {"rating": ["A", "B"]}, encoding=encoding)


def test_years_are_not_scored_as_the_quarters_of_a_fit(fit):
    timeline = replace(fit._cycle.timeline, months=3, first=8000)
    with pytest.raises(jc.InputError, match="its periods are years, but the fit's are quarters"):
        replace(fit, _cycle=replace(fit._cycle, timeline=timeline)).log_score(simulated(100))


def test_a_variant_drops_the_other_models_period_length_and_recoveries_are_not_taken_for_losses(bank):
    section = "file = 'lgds.csv'\nmodel = 'recovery'\nperiod_length = 'year'"
    variant = read_job(bank("[variants.plain]\nlgd.model = 'downturn'", lgd=section))[1]["plain"]
    assert variant.lgd.options == jc.DownturnModel()
    with pytest.raises(jc.InputError, match="has recoveries, but this model needs losses"):
        jc.DownturnModel().fit(simulated(100))


@pytest.mark.parametrize("link", ["independent", "downturn"])
def test_each_loan_loses_by_its_own_law(fit, pd_fit, link):
    book = book_of(40, exposure=np.arange(1.0, 41), obligor=np.arange(40) // 2)
    loss, sure = (
        jc.simulate_loss(book, pd_fit, lgd, link=each) for lgd, each in ((fit, link), (1.0, "independent"))
    )
    lgd = 1 - fit.predict(book)["recovery" if link == "independent" else "downturn_recovery"]
    expected = loss.contributions["expected_loss"]
    assert np.all(
        np.abs(expected - lgd * sure.contributions["expected_loss"])
        < 3 * loss.contributions["expected_loss_se"]
    )
    surprise = loss.losses - loss.conditional_means
    assert abs(surprise.mean()) < 4 * surprise.std() / np.sqrt(loss.scenarios)
    assert_allclose(loss.contributions["es"].sum(), loss.es(0.999))


def test_loans_with_their_own_pds_and_maturities_lose_by_their_own_laws(fit):
    pds, years = np.geomspace(0.05, 0.5, 20).repeat(2), np.tile([0.4, 2], 20)
    book = book_of(40, exposure=np.arange(1.0, 41), obligor=np.arange(40) // 2, pd=pds, maturity=years)
    loss = jc.simulate_loss(book, None, fit, asset_correlation=0.0, link="downturn")
    exact = (
        book["exposure"].to_numpy()
        * pds
        * np.minimum(years, 1)
        * (1 - fit.predict(book)["downturn_recovery"])
    )
    assert_allclose(loss.contributions["expected_loss"], exact, rtol=1e-5)
    assert abs(loss.losses.mean() - exact.sum()) < 4 * loss.losses.std() / np.sqrt(loss.scenarios)


def test_one_loans_losses_follow_its_predicted_law(fit, pd_fit):
    book, levels = book_of(5)[:1], np.linspace(0.02, 0.98, 49)
    losses = jc.simulate_loss(book, pd_fit, fit, link="downturn").losses
    quantiles = fit.predict(book, levels=levels).filter(like="downturn_quantile").to_numpy()[0]
    recoveries = 1 - losses[losses > 0]
    assert np.abs(np.mean(recoveries[:, None] <= quantiles, axis=0) - levels).max() < 1.95 / np.sqrt(
        len(recoveries)
    )


def test_a_regime_holds_for_a_scenario_and_the_link_keeps_its_forecast(fit, pd_fit):
    book = book_of(30)
    sure = jc.simulate_loss(book, pd_fit, 1.0).conditional_means
    for options in ({}, {"link": "cycle", "correlation": 0.7}, {"link": "cycle"}):
        loss = jc.simulate_loss(book, pd_fit, fit, **options)
        lgds = (loss.conditional_means / sure).round(6)
        downturn, chance = lgds == lgds.max(), fit.downturn_probability()
        assert len(set(lgds)) == 2 and abs(downturn.mean() - chance) < 4 * np.sqrt(0.25 / loss.scenarios)
        assert loss.downturn_probability == pytest.approx(chance)
        if "link" not in options or "correlation" in options:
            assert (np.corrcoef(downturn, sure)[0, 1] > 0.1) == ("correlation" in options)
    stationary = jc.simulate_loss(book, pd_fit, fit, start="stationary", scenarios=100)
    assert stationary.downturn_probability == pytest.approx(fit.downturn_probability(None))


@pytest.mark.study
def test_a_job_fits_the_model_and_a_variant_may_switch_to_period_regimes(bank, fit, tmp_path):
    loans = simulated().assign(lgd=lambda loans: 1 - loans["recovery"])
    loans.to_csv(tmp_path / "lgds.csv", index=False)
    book_of(50, months_in_default=[3] + [0] * 49).to_csv(tmp_path / "book.csv", index=False)
    jc.save(fit, tmp_path / "saved.zip")
    section = f"file = 'lgds.csv'\nmodel = 'recovery'\ncovariates = {NAMES}\nwarmup = 300"
    variants = (
        "[variants.saved]\nlgd.fit = 'saved.zip'\n[variants.period]\nlgd = "
        "{ model = 'downturn', regimes = 'period', bootstrap = 8 }"
    )
    result = jc.run(bank(variants, lgd=section), out=tmp_path / "out")
    saved, period = result.variants.values()
    assert_allclose([saved.loss.expected, period.loss.expected], result.loss.expected, rtol=0.1)
    assert_allclose(
        result.loss.defaulted_book.expected_loss,
        1 - result.recovery.predict(book_of(50))["recovery"][0],
        atol=1e-6,
    )
    assert list(period.downturn.cycle["downturn_probability"] > 0.5) == list(
        fit.cycle["downturn_probability"] > 0.5
    )
    assert "wholly a downturn" in (tmp_path / "out/report.html").read_text(encoding="utf-8")
    with pytest.raises(jc.InputError, match="the recovery model is static"):
        jc.run(bank(lgd=section + "\nstatic = true\nlink = 'downturn'"))


def cycle_of_lgds(periods=30, size=300):
    laws = [
        jc.LgdLaw(p0=0.2, p1=0.02, expansion=(0.7, 2, 8), recession=(0.3, 5, 4)),
        jc.LgdLaw(p0=0.05, p1=0.15, expansion=(0.3, 2, 5), recession=(0.7, 8, 2)),
    ]
    bad = np.arange(periods) % 7 > 4
    lgds = np.concatenate([laws[int(each)].sample(size, seed=seed) for seed, each in enumerate(bad)])
    return pd.DataFrame({"year": 2026 - periods + np.arange(periods).repeat(size), "lgd": lgds}), bad, laws


@pytest.mark.study
def test_period_regimes_recover_their_laws_and_feed_the_loss(pd_fit):
    table, bad, laws = cycle_of_lgds()
    fit = jc.DownturnModel(regimes="period", bootstrap=60).fit(table[table["year"] != 1999])
    assert (
        fit.status == "converged"
        and not fit.warnings
        and list(fit.cycle["downturn_probability"] > 0.5) == list(bad)
    )
    recession = table["lgd"][bad.repeat(300)]
    assert abs(fit.downturn_lgd - recession.mean()) < 0.003
    assert_allclose(fit.downturn_lgd.se, recession.sem(), rtol=3 / np.sqrt(120))
    grid = np.linspace(0, 1, 50)
    for name, law in zip(("expansion", "recession"), laws, strict=True):
        assert np.abs(fit.regime_laws[name].cdf(grid) - law.cdf(grid)).max() < 1.95 / np.sqrt(len(recession))
    assert jc.plot(fit, "cycle").axes and jc.plot(fit).axes

    book = {"rating": ["CCC"], "exposure": 1}
    lgds = jc.simulate_loss(book, pd_fit, fit, link="downturn").losses[
        jc.simulate_loss(book, pd_fit, 1.0).losses > 0
    ]
    law, between = fit.regime_laws["recession"], lgds[(lgds > 0) & (lgds < 1)]
    assert_allclose(
        [np.mean(lgds == 0), np.mean(lgds == 1)], [law.p0, law.p1], atol=4 * np.sqrt(0.15 / len(lgds))
    )
    assert kstest(between, lambda x: (law.cdf(x) - law.p0) / (1 - law.p0 - law.p1)).pvalue > 0.001


def test_period_regimes_doubt_a_cycle_that_is_not_there_and_need_dates():
    table = jc.simulate_lgds(3000)
    model = jc.DownturnModel(regimes="period", bootstrap=0)
    assert "evidence for a cycle in LGD is weak" in " ".join(
        model.fit(table.assign(year=1990 + table.index % 30)).warnings
    )
    with pytest.raises(jc.InputError, match=r"no column 'period'.*regimes 'loan'"):
        model.fit(table)


@pytest.mark.study
def test_the_public_files_fit(shared):
    banks = pd.read_csv(shared / "data/fdic_bank_failure_losses.csv").rename(columns={"loss_rate": "lgd"})
    cycle = jc.DownturnModel(regimes="period", bootstrap=0).fit(banks).cycle["downturn_probability"]
    houses = pd.read_csv(shared / "data/housing_loan_lgd.csv")[::18]
    fit = jc.RecoveryModel(
        covariates=["behaviour_score", "loan_term"], static=True, draws=400, warmup=200
    ).fit(houses)
    assert fit.status == "converged" and len(cycle) == 44 and cycle["1989"] > 0.5 > cycle["1982"]
    atoms = [np.mean(houses["lgd"] == end) for end in (1, 0)]
    assert_allclose(fit.components["weight"].iloc[[0, -1]], atoms, atol=0.02)
