"""Looking ahead with drivers: losses under scenarios, their warnings, the replay, and the report on them."""

import json
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit

import jaxcredit as jc
from jaxcredit.errors import InputError
from jaxcredit.kernels.scenarios import factor_paths
from jaxcredit.models.frailty import columns, forecast, stress
from jaxcredit.models.frailty.fit import data_of, filtered_state, replay_of
from jaxcredit.models.frailty.model import prepare_frailty
from jaxcredit.models.frailty.simulator import autoregression
from jaxcredit.portfolio.macro_covariates import price_index
from jaxcredit.portfolio.workouts import cycle_outlook
from jaxcredit.report.frailty.replay import replay_grid, replay_lead
from jaxcredit.report.loss.variants import descriptions
from jaxcredit.report.page import render
from jaxcredit.report.provenance import Provenance
from jaxcredit.report.views import discover, terminal_tables
from jaxcredit.tables.macro import NO_SCENARIO
from jaxcredit.tables.macro_signs import usual_sign
from tests.oracles import assert_within_error

PAST = pd.period_range("2004Q1", "2025Q4", freq="Q").astype(str)
AHEAD = pd.period_range("2026Q1", periods=9, freq="Q").astype(str)
OPTIONS = {"annualised": False, "drivers": {"unemployment": [0], "gdp": [1, 2]}}
BOOK = pd.DataFrame({"rating": ["BB", "B"] * 100, "exposure": [3.0, 1.0] * 100})
JOB = """
[defaults]
file = "rates.csv"
annualised = false
replay = "2019Q4"
[macro]
file = "macro.csv"
drivers = { unemployment = [0], gdp = [1, 2] }
[lgd]
value = 0.5
[book]
file = "book.csv"
[simulation]
horizon = "9 quarters"
scenarios = 10_000
levels = [0.99]
[variants.severe]
scenario.file = "severe.csv"
[variants."<b>gdp alone"]
scenario.file = "gdp.csv"
[variants.other_lgd]
lgd.value = 0.4
"""


def simulated():
    """21 years of two ratings' rates, and a year more of the series."""
    random = np.random.default_rng(1)
    jobless, other, frailty = (autoregression(random, len(PAST), each) for each in (0.9, 0.6, 0.7))
    gdp = 2 - jobless + other
    cycle = 0.4 * jobless - 0.1 * np.roll(gdp, 1) - 0.05 * np.roll(gdp, 2) + 0.15 * frailty
    rates = expit(cycle[:, None] + [-5, -3.5] + [0.3, 0.1] * random.normal(size=(len(PAST), 2)))
    macro = pd.DataFrame({"period": PAST, "unemployment": 6 + 1.5 * jobless, "gdp": gdp})
    history = pd.DataFrame(
        {"period": PAST.repeat(2), "rating": ["BB", "B"] * len(PAST), "rate": rates.ravel()}
    )
    return history[8:], macro.assign(house_prices=np.linspace(100, 200, len(PAST)))


RATES, MACRO = simulated()
SEVERE = pd.DataFrame({"period": AHEAD, "unemployment": np.linspace(8, 11, 9), "gdp": np.linspace(-3, 1, 9)})


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stress")
    tables = {
        "rates": RATES,
        "macro": MACRO,
        "book": BOOK,
        "severe": SEVERE,
        "gdp": SEVERE[["period", "gdp"]],
    }
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    (folder / "job.toml").write_text(JOB, encoding="utf-8")
    return jc.run(folder / "job.toml")


@pytest.fixture(scope="module")
def fit(job):
    return job.frailty


def codes(warnings):
    return [warning.code for warning in warnings]


def dense_pds(fit, series, periods):
    """[period, scenario, cell] From the published estimates alone, where `series` gives every driver."""
    random, cells, today = np.random.default_rng(0), fit.cells, fit.path.iloc[-1]
    values = series.set_index("period")[["unemployment", "gdp"]]
    centred = values - values.loc[fit.path["period"]].mean()
    pull = sum(row.slope * centred[row.series].shift(row.lag) for row in fit.drivers.itertuples())
    frailty, persistence, pds = (
        random.normal(today["mean"], today["sd"], (100_000, 1)),
        fit.persistence.value,
        [],
    )
    for period in periods:
        frailty = persistence * frailty + np.sqrt(1 - persistence**2) * random.normal(size=frailty.shape)
        noise = cells["noise_sd"].to_numpy() * random.normal(size=(len(frailty), 2))
        logits = cells["intercept"].to_numpy() + pull[period] + cells["frailty_loading"].to_numpy() * frailty
        pds.append(expit(logits + noise))
    return np.array(pds)


@pytest.mark.study
def test_the_loss_under_a_scenario_equals_a_dense_simulation(job, fit):
    loss, exposure = job.variants["severe"].loss, fit.cells["rating"].map({"BB": 3.0, "B": 1.0}).to_numpy()
    cumulative = 1 - np.cumprod(1 - dense_pds(fit, pd.concat([MACRO, SEVERE]), AHEAD), axis=0)
    assert_allclose(
        loss.by_period["cumulative_expected_loss"], 50 * cumulative.mean(axis=1) @ exposure, rtol=0.004
    )
    losses = 0.5 * np.random.default_rng(1).binomial(100, cumulative[-1]) @ exposure
    assert_allclose(loss.losses.std(), losses.std(), rtol=0.03)
    assert loss.expected > 2 * job.loss.expected and not loss.warnings
    assert_allclose(loss.tail_scenario.macro, SEVERE[["unemployment", "gdp"]])
    assert loss.sensitivities["scenario_unemployment"] > 0 > loss.sensitivities["scenario_gdp"]


def test_silent_drivers_follow_the_others_and_are_worse_in_the_tail(job):
    partial = job.variants["<b>gdp alone"].loss
    assert codes(partial.warnings) == ["scenario_lacks_driver"] and "unemployment" in partial.warnings[0]
    assert job.loss.expected < partial.expected < job.variants["severe"].loss.expected
    for tail in (job.loss.tail_scenario, partial.tail_scenario):
        assert (tail.macro["unemployment"] > tail.usual_macro["unemployment"]).all()
    assert job.loss.tail_scenario.macro["gdp"].mean() < job.loss.tail_scenario.usual_macro["gdp"].mean()


def test_a_forecast_starts_at_the_next_pd_and_reverts_to_the_long_run(job, fit, x64):
    assert_allclose(job.loss.term_structure.iloc[0], fit.cells["next_pd"], rtol=0.003)
    data, state = data_of(fit), filtered_state(fit)
    cycle = forecast.cycle_from(data, state, scenario=stress.scenario_for(data, SEVERE).values)
    *_, last = forecast.period_pds(columns.cells_ahead(data, state.parameters), cycle, 120, 1)
    assert_within_error(last.mean(axis=0), fit.cells["long_run_pd"], last.std(axis=0) / np.sqrt(len(last)))
    assert_allclose(fit.cells["long_run_pd"], RATES.groupby("rating")["rate"].mean()[["BB", "B"]], rtol=0.1)


@pytest.mark.parametrize(
    ("scenario", "horizon", "code", "words"),
    [
        (SEVERE.assign(gdp=[1, np.nan] + [1] * 7), 9, "scenario_lacks_driver", "no gdp for 2026Q2"),
        (SEVERE, 1, "scenario_after_horizon", "gdp moves PDs with a lag of 1"),
        (SEVERE[:4], 9, "partial_scenario", "only 4 of the 9"),
    ],
)
def test_what_a_scenario_leaves_unset_is_stated(fit, scenario, horizon, code, words):
    (warning,) = stress.scenario_for(data_of(fit), scenario, horizon=horizon).warnings
    assert (warning.code, warning.headline) == (code, True) and words in warning


def test_a_weak_link_and_a_relief_are_guesses(fit, x64):
    inputs, calm = fit.loss_inputs(), SEVERE.assign(unemployment=3.0, gdp=4.0)

    def found(table, slopes=1, errors=1):
        parameters = replace(inputs.fitted.parameters, slope=slopes * inputs.fitted.parameters.slope)
        own = inputs._replace(
            fitted=replace(inputs.fitted, parameters=parameters),
            link_covariance=errors**2 * inputs.link_covariance,
        )
        return stress.link_warnings(own, stress.scenario_for(inputs.data, table), 9)

    assert not found(SEVERE) and not found(calm) and not found(calm, slopes=-1)
    assert codes(found(SEVERE, slopes=-1)) == ["scenario_is_relief"]
    (weak,) = found(SEVERE, errors=30)
    assert weak.code == "weak_scenario_link" and "a guess" in weak and "exclude" in weak


def test_a_name_tells_which_way_is_bad():
    names = [
        "Unemployment rate",
        "nonfarm_employment",
        "House Price Index (Level)",
        "CPI inflation rate",
        "x",
    ]
    assert list(map(usual_sign, names)) == [1, -1, -1, 0, 0]


def test_collateral_follows_a_series_that_is_no_driver(fit):
    series = forecast.series_of(data_of(fit))

    def index(name="house_prices", **given):
        table = SEVERE[:3].assign(**given)
        return price_index(name, series, stress.scenario_for(data_of(fit), table, covariates=[name]), 12)

    values, (held,) = index(house_prices=[180, np.nan, 150])
    assert_allclose(values, np.repeat([0.9, 0.9, 0.75, 0.75], 3))
    assert "6 of the 12 months" in held
    for (values, warnings), code in (
        (index(), "scenario_lacks_collateral"),
        (price_index("house_prices", series, NO_SCENARIO, 12), "collateral_held"),
    ):
        assert (values == 1).all() and codes(warnings) == [code]
    with pytest.raises(InputError, match="Did you mean 'house_prices'"):
        index("house_price")
    with pytest.raises(InputError, match="falls to -3"):
        index("gdp")


def test_the_workouts_cycle_has_a_variance_of_1_though_the_drivers_move_together(fit):
    fitted = fit.loss_inputs()
    long_run = forecast.cycle_from(fitted.data, fitted.fitted, "stationary")
    assert cycle_outlook(fitted, long_run, 1).paths.std() == pytest.approx(1, abs=0.02)


def test_the_noise_of_many_cells_keeps_its_variance_in_few_columns():
    table = jc.simulate_panel(12, industries=10, ages=1, at_risk=500, series=1, macro_factors=1).history
    problem = prepare_frailty(jc.FrailtyModel(noise=True), table, None, ())
    data, variance = problem.data, np.linspace(0.01, 0.4, 40)
    size = data.layout().members.shape[1]
    parameters = forecast.Parameters(np.zeros(size), np.zeros((size, 1)), *np.zeros((3, 1)), None, variance)
    loading = columns.cells_ahead(data, parameters).loading
    correlations = (loading @ loading.T / np.sqrt(np.outer(variance, variance)))[np.triu_indices(40, 1)]
    assert loading.shape == (40, 33) and abs(correlations.mean()) < 0.01 and correlations.std() < 0.1
    assert_allclose(np.sum(loading**2, axis=1), variance)


def test_the_replay_is_an_earlier_fit_s_forecast_given_what_followed(fit):
    earlier = jc.FrailtyModel(as_of="2019Q4", **OPTIONS).fit(RATES, MACRO)
    followed = RATES[RATES["period"].between("2020Q1", "2022Q1")]
    pds = dense_pds(earlier, MACRO, followed["period"].unique())
    assert_allclose(fit.replay["observed"], followed["rate"])
    assert_allclose(fit.replay["predicted"], pds.mean(axis=1).ravel(), rtol=0.006)
    assert_allclose(
        fit.replay[["lower", "upper"]].T, np.quantile(pds, [0.025, 0.975], 1).reshape(2, -1), rtol=0.03
    )
    figures = json.loads(json.dumps(fit.to_dict()))
    assert list(figures["replay"][0]) == ["period", "rating", "predicted", "lower", "upper", "observed"]
    share = fit.replay["predicted"].sum() / followed["rate"].sum()
    assert figures["replay_summary"]["share"] == pytest.approx(share) == fit.replay.attrs["share"]


def test_a_miss_is_shown_as_one_unless_chance_explains_it(fit):
    replay = replay_of(fit)
    low = replace(replay, predicted=replay.observed / 2)
    (warning,) = low.warnings()
    assert not list(replay.warnings()) and warning.headline and "50% of the defaults" in warning
    missed = replace(fit, _replay=low)
    assert replay_lead(missed).startswith("The replay misses") and replay_grid(missed).rows[0][1] == "A miss"
    few, many = (replace(low, is_counted=True, weights=size * low.weights) for size in (5, 5000))
    assert not few.misses() and many.misses()
    assert codes(replace(replay, predicted=replay.observed * [0.5, 1]).warnings()) == [
        "replay_misses_ratings"
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replay": "2025Q4"}, "before its last"),
        ({"replay": "soon"}, "must be a period of the default history"),
        ({"replay": "2005Q2"}, "leaves too little to fit"),
        ({"replay": "2019", "exclude": "2020..2022"}, "none that are not excluded"),
        ({"replay": "2019", "replay_horizon": "9 weeks"}, "replay_horizon is '9 weeks'"),
        ({"replay_horizon": 4}, "no effect without replay"),
    ],
)
def test_a_replay_that_cannot_be_made(options, message):
    with pytest.raises(InputError, match=message):
        jc.FrailtyModel(**OPTIONS, **options).fit(RATES, MACRO)


def test_a_saved_fit_keeps_its_replay_and_its_other_series(fit, tmp_path):
    jc.save(fit, tmp_path / "fit.zip")
    loaded = jc.load(tmp_path / "fit.zip")
    assert loaded.replay.equals(fit.replay)
    assert forecast.series_of(data_of(loaded)).levels_of("house_prices")[-1] == 200


def test_a_variant_that_only_adds_an_empty_schedule_says_so(job):
    texts = descriptions(job, Provenance(variants={"severe": {"schedule": {}}}))
    assert texts["Severe"] == "Exposures run off as the loans are repaid."


def test_the_report_and_the_terminal_set_the_scenarios_side_by_side(job):
    discover("tables")
    _, (lead, summary), (_, so_far), (replay, _) = terminal_tables(job)
    severe = job.variants["severe"].loss
    assert f"{severe.expected / job.loss.expected:.2f} times that with no scenario" in lead
    assert [row[0] for row in summary.rows] == ["As written (no scenario)", "Severe", "<b>gdp alone"]
    assert [row[2].exact[0] for row in so_far.rows] == list(severe.by_period["cumulative_expected_loss"])
    assert "9 quarters to 2022Q1" in replay

    first_page, rest = render(job).split("</header>")
    assert "Stress test" in first_page and "lacks the driver unemployment" in first_page
    assert all(
        text in rest for text in ("Expected loss by rating", "By period: Severe", "A replay of the past")
    )
    assert "<b>gdp" not in first_page + rest
    history, line, _ = jc.plot(job, "scenarios").axes[0].get_lines()[:3]
    assert_allclose(history.get_ydata(), MACRO["unemployment"])
    assert_allclose(
        line.get_xydata().T, [87 + np.arange(10), [MACRO["unemployment"].iloc[-1], *SEVERE["unemployment"]]]
    )


@pytest.mark.study
def test_own_pds_keep_their_long_run_mean(fit):
    book = BOOK.assign(pd=np.geomspace(0.002, 0.2, len(BOOK)))
    loss = jc.simulate_loss(book, fit, 1.0, start="stationary", scenarios=10_000, levels=[0.99])
    assert loss.expected == pytest.approx(book["pd"] @ book["exposure"], rel=0.002)


@pytest.mark.study
def test_gradients_by_the_slopes_the_noise_and_the_scenario(job, x64):
    model = job.variants["<b>gdp alone"].loss.model
    own = model.parameters
    gradient = jax.grad(model.expected_loss)(own)
    assert not gradient.scenario[:, 0].any()
    for name in ("slope", "cell_noise", "scenario"):

        def moved(step, name=name):
            if name == "scenario":
                return replace(own, scenario=own.scenario + step)
            return replace(own, cycle=replace(own.cycle, **{name: getattr(own.cycle, name) + step}))

        slope = getattr(gradient if name == "scenario" else gradient.cycle, name).sum()
        assert slope == pytest.approx(
            (model.expected_loss(moved(1e-6)) - model.expected_loss(moved(-1e-6))) / 2e-6, 1e-4
        )


@pytest.mark.study
def test_drivers_beside_macro_factors_with_uncertain_parameters(lgd_fit, x64):
    series = {"gdp": "level", "unemployment": "level"}
    sampling = {"posterior": True, "draws": 200, "warmup": 200, "chains": 2}
    model = jc.FrailtyModel(
        annualised=False, series=series, macro_factors=1, drivers={"unemployment": 1}, **sampling
    )
    fit = model.fit(RATES, MACRO)
    data, state = data_of(fit), fit.loss_inputs("uncertain").simulated
    cycle = forecast.cycle_from(data, state, scenario=stress.scenario_for(data, SEVERE).values)
    paths = factor_paths(cycle, np.arange(50), np.random.default_rng(0).normal(size=(9, 50, 5)))
    terms = data.drivers.macro.centre + data.drivers.scale * paths[..., -1].T
    assert_allclose(terms, np.tile([MACRO["unemployment"].iloc[-1], *SEVERE["unemployment"][:8]], (50, 1)))

    options = {"scenario": SEVERE, "link": "cycle", "correlation": 0.3, "scenarios": 10_000, "levels": [0.99]}
    book = BOOK.assign(pd=expit(logit(0.03) + np.linspace(-1, 1, len(BOOK))))
    plain, shifted = (
        jc.simulate_loss(book, fit, lgd_fit, parameters="uncertain", importance_sampling=each, **options)
        for each in (False, True)
    )
    assert_within_error(plain.es(0.99), shifted.es(0.99), np.hypot(plain.es(0.99).se, shifted.es(0.99).se))
    assert_allclose(plain.tail_scenario.macro, SEVERE[["gdp", "unemployment"]][:4])


@pytest.mark.study
def test_drivers_with_migration_yearly_lgd_regimes_a_schedule_and_falling_collateral(fit):
    is_bad = np.arange(30).repeat(100) % 10 > 6
    lgds = np.random.default_rng(0).beta(np.where(is_bad, 6, 2), np.where(is_bad, 2, 6))
    lgd = jc.DownturnModel(regimes="period", bootstrap=0).fit(
        {"year": np.arange(1996, 2026).repeat(100), "lgd": lgds}
    )
    moves = np.array([[0.9, 0.1], [0.05, 0.95]])
    migration = jc.MigrationModel(period_length="quarter").fit(
        {"Rating": ["BB", "B"], "BB": 0.99 * moves[:, 0], "B": 0.99 * moves[:, 1], "D": [0.01, 0.01]}
    )
    kinds = pd.DataFrame(
        {
            "rating": ["BB", "BB", "B", "B"],
            "exposure": [3.0, 2, 1, 2],
            "maturity": [5, 7 / 12, 1.5, 10],
            "collateral_value": [3, np.nan, np.nan, np.nan],
        }
    )
    book = pd.concat([kinds.assign(obligor=[f"{at}a", f"{at}a", f"{at}b", f"{at}c"]) for at in range(500)])
    prices = np.linspace(180, 100, 9)
    loss = jc.simulate_loss(
        book,
        fit,
        lgd,
        horizon="2 years",
        scenario=SEVERE.assign(house_prices=prices),
        schedule=jc.Schedule(repayment="linear"),
        collateral=jc.Collateral("house_prices", haircut=0.1),
        migration=migration,
        method="exact",
        scenarios=8192,
        levels=[0.9],
    )

    pds = dense_pds(fit, pd.concat([MACRO, SEVERE]), AHEAD[:8])
    alive, in_quarter = np.eye(2)[:, None], []
    for own in pds:
        in_quarter.append(np.sum(alive * own, axis=2).mean(axis=1))
        alive = (alive * (1 - own)) @ moves
    in_month = np.repeat(in_quarter, 3, axis=0)[:, [0, 0, 1, 1]] / 3
    owed = kinds["exposure"].to_numpy() * (1 - np.arange(24)[:, None] / (12 * kinds["maturity"].to_numpy()))
    downturn = np.repeat([lgd.loss_inputs().chain.ahead(year).mean() for year in (1, 2)], 12)
    lost = owed.clip(0) * (lgds[~is_bad].mean() * (1 - downturn) + lgds[is_bad].mean() * downturn)[:, None]
    lost[:, 0] = (owed[:, 0] - 0.9 * 3 * prices.repeat(3)[:24] / 200).clip(0)
    expected = 500 * (in_month * lost).reshape(2, -1).sum(axis=1)
    assert list(loss.by_period.index) == ["2026", "2027"]
    assert_allclose(loss.by_period["expected_loss"], expected, rtol=0.003)
    assert_within_error(loss.losses.mean(), expected.sum(), loss.losses.std() / np.sqrt(8192))


@pytest.mark.study
def test_the_fed_s_scenarios_and_2008_on_card_charge_offs(shared):
    rates, fed = pd.read_csv(shared / "data/us_bank_delinquency_quarterly.csv"), shared / "data/as_published"
    cards = pd.DataFrame({"period": rates["quarter"], "rate": rates["charge_off_credit_card"] / 100})
    model = jc.FrailtyModel(
        annualised=True, drivers={"Unemployment rate": 0}, exclude="2020Q2..2021Q4", replay="2007Q4"
    )
    fit = model.fit(cards, fed / "fed_2024_historic.csv")
    assert 0.8 <= fit.replay.attrs["share"] <= 1.25 and len(fit.replay) == 9
    baseline, severe = (
        fit.term_structure(9, scenario=fed / f"fed_2024_{name}.csv")
        for name in ("baseline", "severely_adverse")
    )
    assert 1.8 < severe.iloc[-1, 0] / baseline.iloc[-1, 0] < 2.2
    assert not any(warning.headline for each in (baseline, severe) for warning in each.attrs["warnings"])
