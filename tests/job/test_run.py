import hashlib
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcredit as jc
from jaxcredit.job import fitting
from jaxcredit.job.demo import write_demo
from tests.oracles import assert_within_error

OUTPUTS = {"results.json", "report.html", "results.xlsx", "manifest.json", "frailty.zip", "downturn.zip"}
OUTPUTS |= {"contributions.parquet", "losses.parquet"}


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def test_the_sp_cohort_matches_its_exact_answer(shared):
    """The fit's own Monte Carlo error moves the figures by under 0.1%."""
    loss = jc.run(shared / "jobs/sp_cohort.toml").loss
    found = [loss.expected, loss.var(0.99), loss.es(0.99), loss.var(0.999), loss.es(0.999)]
    exact = np.array([86.055, 217, 249.71, 293, 326.26])
    assert_within_error(found, exact, np.array([each.se for each in found]) + 0.001 * exact / 3, errors=3)


@pytest.mark.study
def test_the_sp_cohorts_errors_match_the_spread_over_seeds(shared):
    fit = jc.FrailtyModel().fit(shared / "data/sp_defaults_by_rating.csv", columns={"at_risk": "obligors"})
    book = jc.read_table(shared / "jobs/sp_cohort_book.csv")
    runs = [jc.simulate_loss(book, fit, 1.0, scenarios=100_000, seed=seed).summary() for seed in range(60)]
    values, errors = np.array(runs).transpose(2, 0, 1)
    assert_within_error(
        np.sqrt(np.mean(errors**2, axis=0)) / values.std(axis=0, ddof=1), 1, 118**-0.5, errors=3.5
    )


@pytest.mark.study
def test_the_ibrd_job_runs_and_adds_up(shared, tmp_path):
    result = jc.run(shared / "jobs/ibrd.toml", out=tmp_path)
    found, book = (
        pd.read_parquet(tmp_path / "contributions.parquet"),
        pd.read_csv(shared / "data/ibrd_loan_book.csv"),
    )
    assert_array_equal(found["id"], book["country"])
    assert_allclose(
        found[["expected_loss", "es"]].sum(), [result.loss.expected, result.loss.es(0.999)], rtol=1e-10
    )
    assert result.loss.defaulted_book.exposure == book["exposure"][book["sp_rating"].isin(["D", "SD"])].sum()
    tails = [each.loss.es(0.999) for each in (result, result.variants["cycle"], result.variants["downturn"])]
    assert tails == sorted(tails)


def test_outputs_are_whole_repeatable_and_those_of_the_python_calls(bank, tmp_path, pd_fit, lgd_fit):
    job = bank('[variants.worse]\nlgd.link = "downturn"\n')
    result = jc.run(job, out=tmp_path / "a")
    jc.run(job, out=tmp_path / "b", devices=1)
    first, second = contents(tmp_path / "a"), contents(tmp_path / "b")
    assert set(first) == OUTPUTS
    assert {name for name in first if first[name] != second[name]} == {"manifest.json"}

    saved, manifest = json.loads(first["results.json"]), json.loads(first["manifest.json"])
    assert (
        saved == result.to_dict()
        and str(tmp_path) not in first["results.json"].decode() + first["report.html"].decode()
    )
    assert saved["frailty"].items() <= pd_fit.to_dict().items() and saved["downturn"] == lgd_fit.to_dict()
    assert saved["variants"]["worse"]["loss"]["es"]["0.99"]["value"] > saved["loss"]["es"]["0.99"]["value"]
    assert hashlib.sha256((tmp_path / "book.csv").read_bytes()).hexdigest() in str(manifest["inputs"])
    assert manifest["settings"]["simulation"]["scenarios"] == 10_000 and len(manifest["devices"]) == 3
    direct = jc.simulate_loss(tmp_path / "book.csv", pd_fit, lgd_fit, scenarios=10_000)
    assert_array_equal(pd.read_parquet(tmp_path / "a/losses.parquet")["loss"], direct.losses)


def test_variants_share_fits_and_random_numbers(bank):
    changes = {
        "worse": 'lgd.link = "downturn"',
        "all": "lgd.value = 1",
        "finer": 'defaults.loadings = "additive"',
    }
    result = jc.run(
        bank("".join(f"[variants.{name}]\n{change}\n" for name, change in changes.items())), seed=7
    )
    worse, everything, finer = result.variants.values()
    assert worse.frailty is result.frailty and worse.downturn is finer.downturn is result.downturn
    assert finer.frailty.loadings == "additive" and everything.downturn is None
    assert np.all(result.loss.losses <= worse.loss.losses) and np.all(
        worse.loss.losses <= everything.loss.losses
    )
    assert worse.loss.seed == 7 and list(result.summary()) == ["value", "se", *changes]
    assert ["frailty" in each for each in result.to_dict()["variants"].values()] == [False, False, True]


def test_a_variant_that_changes_nothing_is_the_job_and_an_idle_key_is_named(bank):
    result = jc.run(bank("[variants.a.simulation]\n[variants.b]\nlgd.correlation = 0.3\n"))
    assert_array_equal(result.variants["a"].loss.losses, result.loss.losses)
    assert "correlation 0.3 is not used" in result.warnings[0]


def test_saved_fits_stand_in_for_files(bank, tmp_path):
    first = jc.run(bank(), out=tmp_path / "out")
    again = jc.run(
        bank(defaults='fit = "out/frailty.zip"', lgd='fit = "out/downturn.zip"'), out=tmp_path / "out"
    )
    assert again.to_dict() == first.to_dict()
    with pytest.raises(jc.InputError, match="holds a DownturnFit, but this section needs a FrailtyFit"):
        jc.run(bank(defaults='fit = "out/downturn.zip"'))


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        (
            {"simulation": "scenarioes = 5"},
            r"job.toml, \[simulation\]: unknown key 'scenarioes'. Did you mean 'scenarios'",
        ),
        ({"boook": ""}, "unknown key 'boook'. Did you mean 'book'"),
        (
            {"more": "[variants.x]\nlgd.lnk = 1"},
            r"variant 'x', \[lgd\]: unknown key 'lnk'. Did you mean 'link'",
        ),
        ({"more": '[variants.x]\nbook.file = "gone.csv"'}, "Variant 'x'.*gone.csv: there is no such file"),
        ({"more": "[variants.x]\nvariants.y.lgd.value = 1"}, "cannot have variants"),
        ({"more": "[variants.x]\nlgd = 3"}, "must be a table"),
        ({"book": None}, r"\[book\]: the section is missing"),
        ({"book": ""}, "the key 'file' is missing"),
        ({"book": "file = 3"}, "file is 3. It should be a valid string"),
        ({"book": 'file = "lgds.csv"'}, "lgds.csv has no column 'exposure'"),
        ({"book": "file = book.csv"}, "not valid TOML.*line 6"),
        ({"lgd": 'file = "lgds.csv"\nvalue = 0.4'}, "exactly one of file, fit, value"),
        ({"lgd": 'value = 0.4\nshapes = "free"'}, "shapes has no effect"),
        ({"lgd": "value = 45"}, "not in percent"),
        ({"lgd": 'file = "lgds.csv"\nlink = "cycle"'}, "needs a correlation"),
        ({"defaults": 'file = "history.csv"\nloadings = "each"'}, r"\[defaults\]: loadings is 'each'"),
        ({"simulation": 'scenarios = "many"'}, "scenarios is 'many'"),
        ({"macro": 'file = "m.csv"\nseries = { x = "log" }'}, r"\[macro\].*transformation of 'x'"),
        ({"macro": 'file = "m.csv"', "defaults": 'fit = "f.zip"'}, "no effect beside a saved fit"),
        ({"scenario": 'file = "book.csv"'}, "has no macro factors"),
        ({"scenario": 'file = "s.csv"', "simulation": 'start = "stationary"'}, "cannot have start"),
        ({"simulation": "levels = [99]"}, "not in percent"),
    ],
)
def test_a_bad_job_is_refused_before_any_fit(bank, tmp_path, monkeypatch, sections, message):
    monkeypatch.setattr(fitting.Fitter, "fitted", lambda *_: pytest.fail("A fit began."))
    with pytest.raises(jc.InputError, match=message):
        jc.run(bank(**sections), out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_failure_while_writing_leaves_earlier_outputs_whole(bank, tmp_path, monkeypatch):
    jc.run(bank(), out=tmp_path / "out")
    before = contents(tmp_path / "out")

    def full_disk(*_, **__):
        raise OSError(28, "No space left on device")

    job = bank()
    monkeypatch.setattr("pathlib.Path.write_text", full_disk)
    with pytest.raises(jc.InputError, match="No space left"):
        jc.run(job, out=tmp_path / "out", seed=1)
    assert contents(tmp_path / "out") == before and (tmp_path / "out/.jaxcredit-checkpoint").is_dir()


def test_an_output_never_replaces_an_input(bank, tmp_path):
    jc.simulate_book(10).to_parquet(tmp_path / "losses.parquet")
    with pytest.raises(jc.InputError, match="would replace an input"):
        jc.run(bank(book='file = "losses.parquet"'), out=tmp_path)
    with pytest.raises(jc.InputError, match="is a file"):
        jc.run(bank(), out=tmp_path / "book.csv" / "out")


def test_the_demo_keeps_an_edited_file(tmp_path):
    assert write_demo(tmp_path) == []
    (tmp_path / "job.toml").write_text("# mine")
    assert write_demo(tmp_path) == ["job.toml"] and (tmp_path / "job.toml").read_text() == "# mine"


def test_workouts_release_part_of_the_defaulted_book_and_change_no_other_loss(bank, tmp_path):
    jc.simulate_workouts(500).to_csv(tmp_path / "workouts.csv", index=False)
    jc.simulate_book(300).assign(months_in_default=[0, 0, 12] * 100).to_csv(
        tmp_path / "book.csv", index=False
    )
    fit = jc.CureModel(horizon=48).fit(tmp_path / "workouts.csv")
    jc.save(fit, tmp_path / "saved.zip")
    variants = "[variants.fitted]\nworkouts = { file = 'workouts.csv', horizon = 48 }\n"
    variants += "[variants.saved]\nworkouts.fit = 'saved.zip'"
    found = jc.run(bank(variants, lgd="value = 0.5")).to_dict()
    for variant in found["variants"].values():
        assert variant["loss"] == found["loss"] and variant["cure"] == fit.to_dict()
        expected = found["defaulted_book"]["expected_loss"] * (1 - fit.release_rate(12))
        assert variant["defaulted_book"]["expected_loss"] == pytest.approx(expected)


@pytest.mark.study
def test_every_optional_model_at_once(shared, tmp_path):
    text = (shared / "jobs/ibrd_full.toml").read_text().replace("../data", (shared / "data").as_posix())
    text = text.replace("1_000_000", "100_000").replace(
        'simulation.parameters = "uncertain"', "simulation.horizon = 1"
    )
    (tmp_path / "job.toml").write_text(text)
    result = jc.run(tmp_path / "job.toml", out=tmp_path / "out")
    assert result.status == "converged" and list(result.loss.migration_matrix) == [
        "A",
        "BBB",
        "BB",
        "B",
        "CCC",
    ]
    # Of the 110 rated C in the counts, 19 defaulted and 13 rose to B.
    assert result.loss.migration_matrix.at["CCC", "B"] == pytest.approx(13 / 91)
    assert any("the horizon is one period" in text for text in result.warnings)
    assert 0 < result.loss.defaulted_book.expected_release < result.loss.defaulted_book.exposure
    assert "As simulated" in (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert jc.load(tmp_path / "out/migration.zip").to_dict() == result.to_dict()["migration"]


def test_a_job_takes_a_published_matrix_as_it_is_or_as_a_prior(bank, tmp_path):
    (tmp_path / "matrix.csv").write_text("Rating,A,B,D,NR\nB,9%,72%,9%,10%\nA,76%,19%,0%,5%\n")
    (tmp_path / "moves.csv").write_text("Rating,A,B,D\nA,45,5,0\nB,10,70,0\n")
    variant = "[variants.own.migration]\nfile = 'moves.csv'\nprior_matrix = 'matrix.csv'\nprior_strength = 50"
    result = jc.run(bank(variant, migration="file = 'matrix.csv'", simulation="horizon = 2"))
    assert result.to_dict()["migration"]["classes"] == ["A", "B", "D"]
    for each, expected in ((result, [0.2, 8 / 9]), (result.variants["own"], [0.15, 110 / 125])):
        assert each.loss.migration_matrix.loc[["A", "B"], "B"].tolist() == pytest.approx(expected)


def test_a_saved_matrix_is_mapped_as_its_table_would_be(bank, tmp_path):
    counts = "from_rating,to_rating,count\n" + "x,x,8\nx,y,1\nx,z,3\ny,y,30\ny,z,2\nz,x,1\nz,z,9\nz,bad,4\n"
    (tmp_path / "moves.csv").write_text(counts)
    jc.save(jc.MigrationModel().fit(tmp_path / "moves.csv"), tmp_path / "moves.zip")
    section = "file = 'moves.csv'\nratings = { x = 'A', y = 'A', z = 'B', bad = 'D' }"
    job = bank("[variants.saved]\nmigration.fit = 'moves.zip'", migration=section, simulation="horizon = 2")
    result = jc.run(job)
    for each in (result, result.variants["saved"]):
        assert each.loss.migration_matrix.loc[["A", "B"], "B"].tolist() == pytest.approx([5 / 44, 0.9])
    with pytest.raises(jc.InputError, match="classes 'bad', 'x', 'y', 'z' have no match"):
        jc.run(bank(migration="file = 'moves.csv'"))
