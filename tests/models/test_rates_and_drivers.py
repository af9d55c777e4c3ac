import json
import re
import tomllib

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from numpyro import distributions, handlers
from numpyro.infer import Predictive
from numpyro.infer.util import constrain_fn, potential_energy, unconstrain_fn
from scipy import stats
from scipy.special import expit, logit, logsumexp
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import jaxcredit as jc
from jaxcredit.inference import nuts
from jaxcredit.kernels._noisy_counts import noisy_binomial_loglik
from jaxcredit.kernels.counts import Counts
from jaxcredit.models.frailty.fit import data_of
from jaxcredit.models.frailty.state import Data
from tests.oracles import assert_within_error

PERIODS, RATINGS, SLOPE = 40, ["BB", "B", "CCC"], 0.2
DRIVERS = {"unemployment": [1]}
GRID = np.linspace(-6, 6, 241)


def autoregression(random, periods, persistence):
    path = random.normal(size=periods)
    for period in range(1, periods):
        path[period] = persistence * path[period - 1] + np.sqrt(1 - persistence**2) * path[period]
    return path


def simulated(seed=0, noise=(0.3, 0.1, 0.2), at_risk=None, support=()):
    """Years from 1981, whose PDs follow last year's unemployment, except for its leap in `support`."""
    random = np.random.default_rng(seed)
    unemployment = 6 + 1.5 * autoregression(random, PERIODS + 1, 0.7)
    cycle = SLOPE * (unemployment[:-1] - 6) + 0.25 * autoregression(random, PERIODS, 0.7)
    pds = expit(cycle[:, None] + [-4.5, -3.5, -2.5] + noise * random.normal(size=(PERIODS, 3))).ravel()
    unemployment[[year - 1981 for year in support]] += 12
    macro = pd.DataFrame({"year": range(1980, 2021), "unemployment": unemployment})
    history = pd.DataFrame({"year": np.repeat(range(1981, 2021), 3), "rating": RATINGS * PERIODS})
    if at_risk is None:
        return history.assign(rate=pds), macro
    return history.assign(at_risk=at_risk, defaults=random.binomial(at_risk, pds)), macro


def codes(fit):
    return [warning.code for warning in fit.warnings]


def mean_logits(fit, macro):
    """(period, cell), from the published estimates. The intercept is at the driver's mean when fitted."""
    values, fitted = macro["unemployment"].to_numpy(), data_of(fit).history.is_observed
    centred = values[:-1] - values[1:][fitted].mean()
    return fit.cells["intercept"].to_numpy() + centred[:, None] * fit.drivers["slope"].to_numpy()


def smoother(residuals, loading, persistence, noise_sd):
    model = KalmanSmoother(residuals.shape[1], 1)
    model.bind(np.ascontiguousarray(residuals))
    model["design"], model["obs_cov"] = loading[:, None], np.diag(noise_sd**2)
    model["transition"], model["selection"] = [[persistence]], [[1]]
    model["state_cov"] = [[1 - persistence**2]]
    model.initialize_known(np.zeros(1), np.eye(1))
    return model.smooth()


@pytest.fixture(scope="module")
def rates():
    history, macro = simulated()
    history.loc[[4, 50], "rate"] = np.nan
    return history, macro, jc.FrailtyModel(drivers=DRIVERS, exclude=["2000..2001"]).fit(history, macro)


def test_the_likelihood_and_the_frailty_of_rates_are_statsmodels(rates):
    history, macro, fit = rates
    observed = logit(history["rate"].where(~history["year"].isin([2000, 2001]))).to_numpy().reshape(-1, 3)
    residuals = observed - mean_logits(fit, macro)
    estimates = [fit.cells["frailty_loading"].to_numpy(), float(fit.persistence), fit.cells["noise_sd"]]
    theirs = smoother(residuals, *estimates)
    assert (fit.status, codes(fit), fit.loglik.se, fit.parameters) == ("converged", [], 0, 9)
    assert_allclose(fit.loglik, theirs.llf, atol=1e-8)
    assert_allclose(fit.path["mean"], theirs.smoothed_state[0], atol=1e-8)
    assert_allclose(fit.path["sd"], np.sqrt(theirs.smoothed_state_cov[0, 0]), rtol=0.1)
    for step in (-0.01, 0.01):
        assert (
            smoother(residuals + step * macro[["unemployment"]].to_numpy()[:-1], *estimates).llf < theirs.llf
        )
    assert_within_error(fit.drivers["slope"][0], SLOPE, fit.drivers["slope_se"][0])
    assert_allclose(fit.cells["observed_pd"], np.nanmean(expit(observed), axis=0))
    assert_allclose(fit.cells["long_run_pd"], fit.cells["observed_pd"], rtol=0.1)
    assert_allclose(fit.variance_shares()[["drivers", "frailty", "noise"]].sum(axis=1), 1)


def test_a_slope_is_in_its_series_own_units_and_excluded_rates_do_not_count(rates):
    history, macro, fit = rates
    changed = history.assign(rate=history["rate"].mask(history["year"] == 2000, 0))
    model = jc.FrailtyModel(drivers=DRIVERS, exclude=[2000, 2001])
    other = model.fit(changed, macro.assign(unemployment=macro["unemployment"] / 100 + 3))
    assert_allclose(other.loglik, fit.loglik)
    assert_allclose(other.drivers[["slope", "slope_se"]], 100 * fit.drivers[["slope", "slope_se"]], rtol=1e-4)
    assert other.excluded == ["2000..2001"] and other.path["observed_rate"][19] == 0


def test_the_periods_that_undo_a_link_are_named_with_the_line_that_removes_them():
    history, macro = simulated(support=[2009, 2010])
    fit = jc.FrailtyModel(drivers=DRIVERS, exclude="1985").fit(history, macro)
    (warning,) = (each for each in fit.warnings if each.code == "link_undone")
    line = tomllib.loads(re.search(r"exclude = \[.*?\]", warning)[0])
    assert warning.headline and line == {"exclude": ["1985", "2009..2010"]}
    mended = jc.FrailtyModel(drivers=DRIVERS, **line).fit(history, macro)
    assert "link_undone" not in codes(mended) and fit.drivers["slope"][0] < SLOPE / 2
    assert_within_error(mended.drivers["slope"][0], SLOPE, mended.drivers["slope_se"][0])
    assert f"{mended.drivers['slope'][0]:.3g}" in warning


def test_the_ranking_finds_the_true_driver_and_marks_a_wrong_sign(tmp_path):
    history, macro = simulated()
    random = np.random.default_rng(1)
    macro = macro.assign(
        gdp=macro["unemployment"] + 1.5 * random.normal(size=41),
        weather=random.normal(size=41),
        late=np.where(macro["year"] > 2010, random.normal(size=41), np.nan),
    )
    fit = jc.FrailtyModel(drivers=DRIVERS, rank_drivers=True).fit(history, macro)
    table = fit.driver_ranking.set_index(["series", "lag"])
    best = table.iloc[0]
    assert best.name == ("unemployment", 1) and len(table) == 6 and codes(fit) == ["candidates_too_short"]
    assert table["sign"].xs(1, level="lag").to_dict() == {
        "unemployment": "plausible",
        "gdp": "implausible",
        "weather": "unknown",
    }
    assert_allclose(best["slope"], fit.drivers["slope"][0], rtol=1e-3)
    assert 1 < fit.drivers["slope_se"][0] / best["slope_se"] < 1.3

    # Its replay is the forecast of a fit to the earlier years, given the unemployment that followed.
    replay = fit.to_dict()["driver_ranking"]["replay"]
    first, last = int(replay["first_period"]), int(replay["last_period"])
    early = jc.FrailtyModel(drivers=DRIVERS, exclude=f"{first}..2020").fit(history, macro)
    ahead = early.path.set_index("period").loc[str(first) : str(last)]
    assert_allclose(best["replay"], ahead["fitted_rate"].sum() / ahead["observed_rate"].sum(), rtol=0.01)

    jc.save(fit, tmp_path / "fit.zip")
    assert jc.load(tmp_path / "fit.zip").to_dict() == fit.to_dict()
    assert all(jc.plot(fit, name).axes[-1].has_data() for name in ("drivers", "driver_ranking"))


def test_a_job_the_flags_and_python_agree(rates, bank, command, tmp_path):
    history, macro, fit = rates
    history.to_csv(tmp_path / "rates.csv", index=False)
    macro.to_csv(tmp_path / "macro.csv", index=False)
    flags = ["--macro", "macro.csv", "--drivers", "unemployment=1", "--exclude", "2000..2001", "--json"]
    printed = json.loads(command("frailty", "rates.csv", *flags, "--out", "out", cwd=tmp_path).stdout)
    (driver,) = printed["drivers"]
    assert (driver["series"], driver["lag"], driver["rating"]) == ("unemployment", 1, None)
    assert_allclose(
        [driver["slope"][key] for key in ("value", "se")],
        fit.drivers.loc[0, ["slope", "slope_se"]].astype(float),
        rtol=1e-5,
    )
    assert "Macro drivers" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")

    pd.DataFrame({"rating": RATINGS, "exposure": 1}).to_csv(tmp_path / "book.csv", index=False)
    sections = {"macro": 'file = "macro.csv"\ndrivers = { unemployment = [1] }', "lgd": "value = 1.0"}
    job = bank(defaults='file = "rates.csv"\nexclude = ["2000..2001"]', **sections)
    assert jc.run(job).to_dict()["frailty"]["drivers"] == printed["drivers"]
    stock = jc.check(bank(defaults='file = "rates.csv"\ndelinquency = true', **sections))
    assert "each loan needs a PD of its own" in stock.faults[0]


def test_delinquency_gives_the_cycle_and_the_book_gives_the_level():
    history, macro = simulated()
    fit = jc.FrailtyModel(drivers=DRIVERS, delinquency=True).fit(history, macro)
    assert codes(fit) == ["delinquency_rates"] and "term_structure" not in fit.to_dict()
    for method in (fit.term_structure, fit.rolling_book):
        with pytest.raises(jc.InputError, match="a stock"):
            method()
    loss = jc.simulate_loss({"rating": ["B"], "exposure": 1, "pd": 0.002}, fit, 1.0, start="stationary")
    assert_allclose(loss.expected, 0.002, rtol=0.02)
    assert loss.term_structure.empty


def test_init_drafts_a_history_of_rates(tmp_path):
    quarters = pd.period_range("2001Q1", periods=20, freq="Q").astype(str)
    random = np.random.default_rng(0)
    tables = {
        "book": {"id": [1, 2], "exposure": [5.0, 7.0], "pd": [0.01, 0.02]},
        "cards": {"quarter": quarters, "charge_off_rate": random.uniform(2, 6, 20)},
        "macro": {"quarter": quarters[:-2], "unemployment": random.uniform(4, 8, 18)},
        "moodys": {"year": range(2001, 2005), "Baa": [0.2, 1, 0, 0], "B": [9.1, 4.5, 2.2, 0.8]},
    }
    for name, table in tables.items():
        pd.DataFrame(table).to_csv(tmp_path / f"{name}.csv", index=False)

    def drafted(name, *others):
        jc.init(tmp_path / "book.csv", *(tmp_path / f"{each}.csv" for each in others), out=tmp_path / name)
        return tomllib.loads((tmp_path / name).read_text(encoding="utf-8")), jc.check(tmp_path / name)

    job, checked = drafted("cards.toml", "cards", "macro")
    assert job["defaults"] == {"file": "cards.csv", "units": {"rate": "percent"}, "annualised": True}
    assert job["macro"] == {"file": "macro.csv", "drivers": {"unemployment": [0]}, "as_of": "2005Q2"}
    assert checked.ok
    job, checked = drafted("moodys.toml", "moodys")
    assert "at_risk" in job["defaults"] and "at_risk" in checked.faults[0]


@pytest.mark.usefixtures("x64")
@given(st.integers(0, 9), st.floats(0, 1), st.floats(-8, 1), st.floats(1e-3, 1))
def test_a_noisy_count_has_the_probability_of_a_fine_sum(digits, share, mean, sd):
    trials = 10.0**digits
    events = np.floor(trials * expit(mean + sd * (8 * share - 4)))
    own = logit((events + 0.5) / (trials + 1)), np.sqrt(1 / (events + 0.5) + 1 / (trials - events + 0.5))
    centre, width = own if own[1] < sd / 3 else (mean, sd)
    logits, step = np.linspace(centre - 20 * width, centre + 20 * width, 8001, retstep=True)
    terms = stats.binom.logpmf(events, trials, expit(logits)) + stats.norm.logpdf(logits, mean, sd)
    found = jax.jit(noisy_binomial_loglik)(
        Counts(np.array([events]), np.array([trials])), np.array([mean]), sd**2
    )
    assert_allclose(found[0], logsumexp(terms) + np.log(step), atol=2e-5)


def grid_recursion(history, means, loading, persistence, noise_sd):
    """The log-likelihood and the defaults expected from the periods before, by sums on grids."""
    step = GRID[1] - GRID[0]
    move = stats.norm.pdf(GRID, persistence * GRID[:, None], np.sqrt(1 - persistence**2)) * step
    weights = stats.norm.pdf(GRID) * step
    predicted, loglik, expected = weights, 0.0, []
    counts = (history[name].to_numpy().reshape(-1, 3) for name in ("defaults", "at_risk"))
    for mean, events, trials in zip(means, *counts, strict=True):
        pds = expit(mean + GRID[:, None, None] * loading + GRID[:, None] * noise_sd)
        expected.append(predicted @ (weights @ pds) @ trials)
        joint = predicted * np.prod(weights @ stats.binom.pmf(events, trials, pds), axis=1)
        loglik, predicted = loglik + np.log(joint.sum()), joint / joint.sum() @ move
    return loglik, np.array(expected)


@pytest.mark.study
@pytest.mark.parametrize("noise", [False, True])
def test_the_likelihood_of_counts_is_that_of_a_grid_recursion(noise):
    history, macro = simulated(at_risk=300, noise=np.array([0.5, 0.3, 0.2]) * noise)
    fit = jc.FrailtyModel(drivers=DRIVERS, noise=noise, loadings="additive").fit(history, macro)
    means, cells = mean_logits(fit, macro), fit.cells
    noise_sd = cells["noise_sd"].to_numpy() if noise else np.zeros(3)
    estimates = cells["frailty_loading"].to_numpy(), float(fit.persistence)
    exact, expected = grid_recursion(history, means, *estimates, noise_sd)
    assert fit.status == "converged" and fit.drivers["rating"].tolist() == RATINGS and fit.loglik.se < 0.02
    assert_within_error(fit.loglik, exact, fit.loglik.se)
    observed = history.groupby("year")["defaults"].sum().to_numpy()
    assert_allclose(observed - 3 * fit.prediction_errors()["error"], expected, rtol=0.02)
    for scale in (0.8, 1.2) if noise else ():
        assert grid_recursion(history, means, *estimates, scale * noise_sd)[0] < exact


@pytest.mark.study
def test_very_large_pools_are_told_to_use_noise_and_then_fit_as_their_rates_do():
    history, macro = simulated(at_risk=10**8)
    options = {"drivers": DRIVERS, "loadings": "additive"}
    plain, noisy = (jc.FrailtyModel(noise=noise, **options).fit(history, macro) for noise in (False, True))
    assert "counts_overdispersed" in codes(plain)
    assert (noisy.status, codes(noisy)) == ("converged", [])
    rates = jc.FrailtyModel(**options).fit(simulated()[0], macro)
    assert_allclose(noisy.drivers[["slope", "slope_se"]], rates.drivers[["slope", "slope_se"]], rtol=0.01)
    assert_allclose(noisy.cells["noise_sd"], rates.cells["noise_sd"], atol=0.002)


def test_a_long_run_pd_far_from_the_mean_rate_is_warned_of():
    """A rating seen only in bad years has a mean rate that is not that of the whole cycle."""
    history, macro = simulated(noise=np.full(3, 0.05))
    is_bad = np.repeat(macro["unemployment"].to_numpy()[:-1] > 7, 3)
    history["rate"] = history["rate"].where((history["rating"] != "B") | is_bad)
    (warning,) = jc.FrailtyModel(drivers=DRIVERS).fit(history, macro).warnings
    assert warning.code == "long_run_pd_missed" and "for B (" in warning


@pytest.mark.study
def test_slopes_intervals_cover_and_no_period_is_blamed_by_chance():
    model = jc.FrailtyModel(drivers=DRIVERS)
    fits = [model.fit(*simulated(seed)) for seed in range(100, 160)]
    table = pd.concat(fit.drivers for fit in fits)
    covered = ((table["slope_lower"] < SLOPE) & (table["slope_upper"] > SLOPE)).sum()
    assert stats.binomtest(covered, len(fits), 0.95).pvalue > 0.01
    assert 0.75 < np.std((table["slope"] - SLOPE) / table["slope_se"]) < 1.3
    assert sum("link_undone" in codes(fit) for fit in fits) <= 1


@pytest.mark.study
def test_validation_of_rates_scores_each_period_as_statsmodels_forecasts_it():
    history, macro = simulated()
    table = jc.FrailtyModel(drivers=DRIVERS, validate=True).fit(history, macro).validation
    early = jc.FrailtyModel(drivers=DRIVERS, exclude=2020).fit(history, macro)
    residuals = logit(history["rate"]).to_numpy().reshape(-1, 3) - mean_logits(early, macro)
    estimates = early.cells["frailty_loading"].to_numpy(), float(early.persistence), early.cells["noise_sd"]
    last = table.loc["2020"]
    assert_allclose(last["log_score"], smoother(residuals, *estimates).llf_obs[-1], atol=0.01)
    assert_allclose(last["expected"] / last["at_risk"], early.path["fitted_rate"].iloc[-1], rtol=0.01)
    assert table["defaults"].between(table["lower"], table["upper"]).mean() > 0.75
    assert table["log_score"].mean() > table["static_log_score"].mean()


@pytest.mark.study
def test_the_card_charge_offs_give_statsmodels_slopes_and_2020_is_named(shared):
    files = [
        shared / "data" / name
        for name in ("us_bank_delinquency_quarterly.csv", "as_published/fed_2024_historic.csv")
    ]
    charge_offs = logit(pd.read_csv(files[0])["charge_off_credit_card"].to_numpy()[:156] / 400)
    unemployment = pd.read_csv(files[1])["Unemployment rate"].to_numpy()[-156:]
    for as_of, periods, slope in ((None, 156, 0.024), ("2019Q4", 140, 0.157)):
        model = jc.FrailtyModel(annualised=True, drivers={"Unemployment rate": 0}, as_of=as_of)
        fit = model.fit(*files, columns={"rate": "charge_off_credit_card"})
        regressors = sm.add_constant(unemployment[:periods])
        peer = sm.tsa.SARIMAX(charge_offs[:periods], regressors, order=(1, 0, 0), measurement_error=True)
        theirs = peer.fit([-5, 0.1, 0.95, 0.001, 0.005], method="nm", maxiter=5000, xtol=1e-7, disp=False)
        assert_allclose(fit.loglik, theirs.llf, atol=1e-3)
        assert_allclose(fit.drivers["slope"][0], [theirs.params[1], slope], atol=5e-4)
        assert_allclose(
            fit.drivers["slope_se"][0], peer.smooth(theirs.params, cov_type="oim").bse[1], rtol=0.15
        )
        assert any('exclude = ["2020Q2..2021Q4"]' in warning for warning in fit.warnings) == (as_of is None)

    # The same shape, with no memory.
    white = {"period": range(1, 141), "rate": expit(np.random.default_rng(0).normal(-4, 0.3, 140))}
    fit = jc.FrailtyModel(drivers={"x": 0}).fit(white, {"period": range(1, 141), "x": unemployment[:140]})
    assert "frailty_or_noise" in codes(fit) and np.isfinite(fit.drivers["slope_se"][0])


@pytest.mark.study
def test_the_posterior_of_rates_agrees_with_the_fit(rates):
    fit = jc.sample_posterior(rates[2], draws=400, warmup=300, chains=3)
    table, driver = fit.posterior.summary(), fit.drivers.iloc[0]
    row = table.loc["driver_slope[unemployment, lag 1]"]
    assert fit.status == "converged" and abs(row["mean"] - driver["slope"]) < driver["slope_se"] / 2
    assert_allclose(row["sd"], driver["slope_se"], rtol=0.25)
    assert_allclose(table.loc["noise_sd[BB]", "mean"], fit.cells["noise_sd"][0], rtol=0.15)
    assert_allclose(expit(table.loc["next_logit[B]", "mean"]), fit.cells["next_pd"][1], rtol=0.1)


@pytest.mark.usefixtures("x64")
@pytest.mark.study
@pytest.mark.parametrize("at_risk", [None, 500])
def test_the_sampler_keeps_the_joint_distribution_with_slopes_and_noise(at_risk, monkeypatch):
    """From a draw of parameters, factors and data, steps given those data must leave the prior's law."""
    history, macro = simulated(at_risk=at_risk)
    model = jc.FrailtyModel(drivers=DRIVERS, noise=True, as_of=1986, importance_draws=100)
    fit, random, size = model.fit(history[history["rating"] == "B"], macro), np.random.default_rng(0), 1500
    laws = {
        "intercept": stats.norm(-3, 0.5),
        "frailty_loading": stats.halfnorm(0, 0.5),
        "frailty_persistence": stats.uniform(-1, 2),
        "driver_slope": stats.norm(0, 0.3),
        "cell_noise": stats.halfnorm(0, 0.5),
    }
    priors = {
        "intercept": distributions.Normal(-3, 0.5),
        "frailty_loading": distributions.HalfNormal(0.5),
        "driver_slope": distributions.Normal(0, 0.3),
    }
    sites = {name: law.rvs((size, 1), random) for name, law in laws.items()}
    frailty = np.array([autoregression(random, 6, each) for each in sites["frailty_persistence"][:, 0]])
    usual = data_of(fit).observations()

    def logits(sites, frailty):
        return (
            sites["intercept"]
            + sites["driver_slope"] * usual.terms[:, 0]
            + sites["frailty_loading"] * frailty
        )

    pds = expit(logits(sites, frailty) + sites["cell_noise"] * random.normal(size=(size, 6)))
    drawn = pds if at_risk is None else random.binomial(at_risk, pds).astype(float)
    if at_risk:  # The model simulates the same law of counts.
        own = Predictive(jc.numpyro_model(fit, priors), num_samples=size)(jax.random.key(1))["defaults"]
        assert stats.ks_2samp(np.diff(own[:, :2, 0]).ravel(), np.diff(drawn[:, :2]).ravel()).pvalue > 1e-3

    def move(case):
        key, sites, frailty, drawn = case
        seen = usual._replace(
            counts=usual.counts._replace(events=drawn[:, None]), rates=None if at_risk else drawn[:, None]
        )
        monkeypatch.setattr(Data, "observations", lambda _: seen)
        model = jc.numpyro_model(fit, priors)

        def factors(shocks, sites=sites):
            return handlers.substitute(model, sites | {"shocks": shocks.reshape(6, 1)})()["factors"][:, 0]

        shocks = jnp.linalg.solve(jax.jacfwd(factors)(jnp.zeros(6)), frailty - factors(jnp.zeros(6)))
        start, unflatten = ravel_pytree(unconstrain_fn(model, (), {}, sites | {"shocks": shocks[:, None]}))

        def density(flat):
            return -potential_energy(model, (), {}, unflatten(flat))

        step = nuts._step(density, lambda flat: constrain_fn(model, (), {}, unflatten(flat)), warmup=0)
        state = nuts._State(
            nuts.blackjax.nuts.init(start, density), nuts._start_size(0.1), nuts._start_mass(11)
        )
        _, records = jax.lax.scan(
            lambda state, key: step(key, state, jnp.array(0)), state, jax.random.split(key, 3)
        )
        last = {name: records[name][-1] for name in sites}
        return last, factors(records["shocks"][-1], last)

    moved, new_frailty = jax.lax.map(move, (jax.random.split(jax.random.key(0), size), sites, frailty, drawn))
    for name, law in laws.items():
        assert stats.kstest(moved[name][:, 0], law.cdf).pvalue > 1e-3
        assert np.mean(moved[name] != sites[name]) > 0.85
    assert stats.kstest(new_frailty[:, -1], stats.norm.cdf).pvalue > 1e-3
    centre, sd = logits(moved, new_frailty), np.asarray(moved["cell_noise"])
    if at_risk is None:
        uniforms = stats.norm.cdf(logit(drawn), centre, sd)
    else:
        law = stats.binom(at_risk, expit(centre[:, 0] + sd[:, 0] * GRID[:, None]))
        below = law.cdf(drawn[:, 0] - 1) + random.random(size) * law.pmf(drawn[:, 0])
        uniforms = np.average(below, axis=0, weights=stats.norm.pdf(GRID))
    assert stats.kstest(np.ravel(uniforms), "uniform").pvalue > 1e-3
