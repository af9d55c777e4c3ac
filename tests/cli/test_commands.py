import json
import subprocess
import sys

import pytest
from typer.main import get_command

import jaxcredit as jc
from jaxcredit.cli.app import app


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


@pytest.mark.parametrize("arguments", [["--help"], ["--version"], ["downturn", "--help"]])
def test_help_and_version_do_not_import_jax(arguments):
    line = [sys.executable, "-X", "importtime", "-m", "jaxcredit", *arguments]
    done = subprocess.run(line, capture_output=True, text=True, check=True)
    imported = {row.split("|")[-1].strip() for row in done.stderr.splitlines()}
    assert "jaxcredit" in done.stdout and "typer" in imported and not imported & {"jax", "pandas"}


@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("frailty", jc.FrailtyModel),
        ("downturn", jc.DownturnModel),
        ("cure", jc.CureModel),
        ("recovery", jc.RecoveryModel),
        ("migration", jc.MigrationModel),
        ("nowcast", jc.NowcastModel),
    ],
)
def test_every_option_is_a_flag_with_the_same_default(name, model):
    flags = {flag.name: flag.default for flag in get_command(app).commands[name].params}
    flags |= {"withdrawn": tuple(flags["withdrawn"].split(","))} if "withdrawn" in flags else {}
    assert {key: flags[key] or None for key in vars(model())} == {
        key: value or None for key, value in vars(model()).items()
    }


@pytest.mark.parametrize("name", ["allocate", "backtest"])
def test_every_option_of_a_strategy_is_a_flag_with_the_same_default(name):
    flags = {flag.name: flag.default for flag in get_command(app).commands[name].params} | {"name": "trp"}
    assert vars(jc.Strategy()).items() <= flags.items()


@pytest.mark.study
def test_run_prints_one_json_object_and_progress_apart(command, bank, tmp_path):
    done = command("run", bank(), "--json", "--out", tmp_path / "out", "--devices", 3, "--seed", 3)
    assert done.returncode == 0 and "Simulating" in done.stderr
    assert done.stdout == (tmp_path / "out/results.json").read_text()
    found = strict(done.stdout)
    assert (found["format"], found["status"], found["warnings"]) == (1, "converged", [])
    # Also in a new process: this one compiles the fit with less optimisation, which moves its last digits.
    script = "import jaxcredit as jc; jc.run('job.toml', seed=3, out='from_python')"
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert found["loss"] == strict((tmp_path / "from_python/results.json").read_text())["loss"]
    assert len(strict((tmp_path / "out/manifest.json").read_text())["devices"]) == 3


def test_run_prints_a_table_and_quiet_is_quiet(command, bank):
    done = command("run", bank("[variants.'[bold]x']\nlgd.value = 1"), "--quiet")
    assert (done.returncode, done.stderr) == (0, "")
    assert "ES 99%" in done.stdout and "[bold]x" in done.stdout


def test_frailty(command, bank, tmp_path, pd_fit):
    text = (tmp_path / "history.csv").read_text()
    (tmp_path / "mine.csv").write_text(text.replace("at_risk", "n").replace("true_frailty", "age"))
    done = command(
        "frailty", "mine.csv", "--column", "at_risk=n", "--drop", "age", "--out", "out", cwd=tmp_path
    )
    assert done.returncode == 0 and "PD 2026" in done.stdout
    found = strict((tmp_path / "out/results.json").read_text())
    assert found == pd_fit.to_dict() == jc.load(tmp_path / "out/frailty.zip").to_dict()
    assert {"rating", "industry", "age", "intercept", "frailty_loading", "next_pd"} <= found["cells"][
        0
    ].keys()


@pytest.mark.study
def test_frailty_with_macro_series(command, tmp_path, panel):
    panel.history.rename(columns={"at_risk": "n"}).to_csv(tmp_path / "history.csv", index=False)
    panel.macro.rename(columns={"period": "when"}).assign(note="x").to_csv(
        tmp_path / "macro.csv", index=False
    )
    options = (
        "--column at_risk=n --column period=when --drop note --as-of 2025Q2 --industry-factors --compare"
    )
    done = command(
        "frailty", "history.csv", "--macro", "macro.csv", *options.split(), "--out", "out", cwd=tmp_path
    )
    assert done.returncode == 0 and "+ frailty" in done.stdout
    found = strict((tmp_path / "out/results.json").read_text())
    assert (found["next_period"], len(found["series"])) == ("2025Q3", 4)
    assert found["macro_factors"][0]["path"][-1]["period"] == "2025Q2"


@pytest.mark.study
def test_unmixed_chains_exit_3(command, bank, tmp_path):
    done = command("frailty", tmp_path / "history.csv", "--posterior", "--draws", 5, "--warmup", 0, "--json")
    assert done.returncode == 3 and "R-hat is" in done.stderr
    assert strict(done.stdout)["diagnostics"]["draws"] == 20


def test_downturn(command, bank, tmp_path):
    done = command(
        "downturn",
        tmp_path / "lgds.csv",
        "--json",
        "--shapes",
        "free",
        "--default-rates",
        "0.01,0.03",
        "--pd",
        0.02,
    )
    model = jc.DownturnModel(shapes="free", default_rates=[0.01, 0.03], pd=0.02)
    assert strict(done.stdout) == model.fit(tmp_path / "lgds.csv").to_dict()


def test_cure(command, tmp_path):
    workouts = jc.simulate_workouts(300, as_of="2025-12-31").assign(kind=["a/b", ""] * 150)
    theirs = workouts["outcome"].cat.rename_categories({"cured": "healed", "open": ""})
    workouts.assign(outcome=theirs).to_csv(tmp_path / "workouts.csv", index=False)
    options = "--outcome healed=cured --outcome =open --by kind --dependence 0,0.5 --horizon 24 --out out"
    done = command("cure", "workouts.csv", *options.split(), cwd=tmp_path)
    assert done.returncode == 2 and "--as-of" in done.stderr and "row " in done.stderr
    done = command("cure", "workouts.csv", *options.split(), "--as-of", "2025-12", cwd=tmp_path)
    assert done.returncode == 0 and "Release rate" in done.stdout and "a/b" in done.stdout
    fit = jc.CureModel(by="kind", dependence=[0, 0.5], horizon=24, as_of=2025).fit(workouts)
    found = strict((tmp_path / "out/results.json").read_text())
    assert found == fit.to_dict() == jc.load(tmp_path / "out/cure.zip").to_dict()
    assert found["curve"][0]["cure_rate"].keys() == {"value", "se", "lower", "upper"}


@pytest.mark.usefixtures("unoptimised")
def test_migration(command, tmp_path):
    shares = jc.simulate_shares(40, matrix=[[0.9, 0.1, 0], [0.2, 0.7, 0.1], [0, 0, 1]], start=[1, 0, 0])
    shares.assign(note="x").to_csv(tmp_path / "shares.csv", index=False)
    options = "--classes class_1,class_2,class_3 --absorbing class_3 --zero class_1=class_3 --out out"
    done = command("migration", "shares.csv", *options.split(), cwd=tmp_path)
    assert done.returncode == 0 and "Years to absorption" in done.stdout
    found = strict((tmp_path / "out/results.json").read_text())
    fit = jc.MigrationModel(absorbing="class_3", zeros=[("class_1", "class_3")]).fit(shares, devices=1)
    assert found == fit.to_dict() == jc.load(tmp_path / "out/migration.zip").to_dict()
    assert found["diagnostics"]["draws"] == 4000 and found["upper"][0][2] == 0


def test_a_prior_matrix_is_among_the_inputs(command, tmp_path):
    (tmp_path / "moves.csv").write_text("from_rating,to_rating,count\nA,A,9\nA,B,1\nB,A,2\nB,B,8\n")
    (tmp_path / "prior.csv").write_text("from,A,B\nA,0.8,0.2\nB,0.1,0.9\n")
    done = command("migration", "moves.csv", "--prior-matrix", "prior.csv", "--out", "out", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    inputs = strict((tmp_path / "out/manifest.json").read_text())["inputs"]
    assert [each["path"] for each in inputs if each["sha256"]] == ["moves.csv", "prior.csv"]


def test_recovery(command, tmp_path):
    loans = jc.simulate_recoveries(500, covariates=2, periods=10).rename(columns={"recovery": "back"})
    loans.to_parquet(tmp_path / "loans.parquet")
    loans[["x2", "x1"]][:7].to_csv(tmp_path / "new.csv", index=False)
    options = "--covariates x1,x2 --column recovery=back --predict new.csv --draws 400 --warmup 200 --out out"
    done = command("recovery", "loans.parquet", *options.split(), cwd=tmp_path)
    assert done.returncode == 0 and "Chance to stay" in done.stdout, done.stderr
    found, fit = strict((tmp_path / "out/results.json").read_text()), jc.load(tmp_path / "out/recovery.zip")
    assert found == fit.to_dict() and found["coefficients"]["upturn"]["x1"].keys() >= {
        "mean",
        "sd",
        "lower",
        "upper",
    }
    assert jc.read_table(tmp_path / "out/predictions.parquet").equals(fit.predict(tmp_path / "new.csv"))
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert all(
        words in page for words in ("Probability of a downturn", "Effect of one standard", "Weights over all")
    )


def test_a_failed_fit_exits_3_and_still_writes(command, bank, tmp_path):
    jc.simulate_defaults(20).assign(defaults=[1, 2, 9, 45, 200] * 20).to_csv(
        tmp_path / "history.csv", index=False
    )
    done = command("run", bank(), "--json", "--out", tmp_path / "out")
    assert done.returncode == 3 and "no common cycle" in done.stderr
    assert strict(done.stdout)["status"] == "not_converged" and (tmp_path / "out/report.html").exists()


@pytest.mark.parametrize(
    ("file", "content", "phrases"),
    [
        ("book.csv", None, ["no such file"]),
        ("book.csv", "amount,rating\n1,A\n", ["no column 'exposure'", "YOURS"]),
        ("book.csv", "exposure,rating\n1,A\n-2,A\n", ["row 2", "'exposure'", "negative"]),
        ("book.csv", "exposure,rating\n1,ZZ\n", ["row 1", "'ZZ'", "ratings ="]),
        ("lgds.csv", "lgd\n0.1\nhigh\n", ["row 2", "'high' is not a number"]),
        ("lgds.csv", "lgd\n", ["is empty"]),
        ("history.csv", "year,rating,at_risk,defaults\n2001,A,5,6\n", ["row 1", "more than at_risk"]),
        ("history.csv", "year,rating,at_risk,defaults\n2001,A,5,1\n2001,A,5,1\n", ["row 2", "repeated"]),
        ("job.toml", "[simulaton]\n", ["Did you mean 'simulation'"]),
    ],
)
def test_bad_input_exits_2_with_one_message(command, bank, tmp_path, file, content, phrases):
    job = bank()
    (tmp_path / file).unlink()
    if content is not None:
        (tmp_path / file).write_text(content)
    done = command("run", job, "--json", "--quiet")
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert all(phrase in done.stderr for phrase in [file, *phrases])


@pytest.mark.parametrize(
    "arguments", [["--column", "oops"], ["--loadings", "each"], ["--devices", "0"], ["--nope"]]
)
def test_bad_usage_exits_2(command, bank, tmp_path, arguments):
    done = command("frailty", tmp_path / "history.csv", *arguments)
    assert done.returncode == 2 and arguments[0].strip("-") in done.stderr and "Traceback" not in done.stderr
