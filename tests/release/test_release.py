"""What a release offered is still there. Each folder beside this file was written by the release it names."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import jaxcredit as jc
from tests.release.commands import LINES, key_paths, written
from tests.release.surface import surface

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/surface.json"))
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD", "VAR_POSITIONAL")
# Defaults that were changed on purpose. Each has its line in docs/how-to/upgrading.md.
NEW_DEFAULTS = {("jaxcredit.MigrationModel", "prior has another default")}


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


@pytest.fixture(scope="module")
def today():
    return surface()


def stored(release, name):
    return json.loads((release / name).read_text(encoding="utf-8"))


def broken_calls(old, new):
    """The ways in which a call that the arguments `old` took would fail, or mean something else."""
    kinds = {name: kind for name, kind, _ in new}
    defaults = {name: default for name, _, default in new}
    places = [name for name, kind, _ in new if kind in POSITIONAL]
    for place, (name, kind, default) in enumerate(old):
        if name not in kinds:
            yield f"{name} is gone"
        elif kind in POSITIONAL and places[place : place + 1] != [name]:
            yield f"{name} has moved"
        elif kind != "POSITIONAL_ONLY" and kinds[name] == "POSITIONAL_ONLY":
            yield f"{name} is no keyword"
        elif default not in ("required", defaults[name]):
            yield f"{name} has another default"
    for name, kind, default in new:
        if default == "required" and not kind.startswith("VAR") and name not in [each[0] for each in old]:
            yield f"{name} is new, and required"


def broken_uses(old, new):
    yield from broken_calls(old.get("arguments", []), new.get("arguments", [])) if "arguments" in old else ()
    if old.get("fields") not in (None, new.get("fields")):
        yield "its fields have changed"
    for name, arguments in old.get("members", {}).items():
        if name not in new.get("members", {}):
            yield f"{name} is gone"
        elif arguments is not None:
            yield from (f"{name}: {fault}" for fault in broken_calls(arguments, new["members"][name] or []))


@pytest.mark.parametrize(
    ("new", "fault"),
    [
        ([["a", "POSITIONAL_OR_KEYWORD", "required"]], "b is gone"),
        ([["a", "POSITIONAL_OR_KEYWORD", "required"], ["b", "KEYWORD_ONLY", "1"]], "b has moved"),
        (
            [["a", "POSITIONAL_OR_KEYWORD", "required"], ["b", "POSITIONAL_OR_KEYWORD", "2"]],
            "another default",
        ),
    ],
)
def test_a_break_is_seen(new, fault):
    old = [["a", "POSITIONAL_OR_KEYWORD", "required"], ["b", "POSITIONAL_OR_KEYWORD", "1"]]
    assert not list(broken_calls(old, [*old, ["c", "KEYWORD_ONLY", "None"]]))
    assert list(broken_calls(old, [*old, ["c", "KEYWORD_ONLY", "required"]]))
    assert fault in " ".join(broken_calls(old, new))


def test_public_names_keep_their_arguments_and_fields(release, today):
    names = stored(release, "surface.json")["names"]
    assert names.keys() - today["names"].keys() == set()
    faults = {(name, fault) for name in names for fault in broken_uses(names[name], today["names"][name])}
    assert faults - NEW_DEFAULTS == set()


def test_commands_keep_their_flags(release, today):
    for name, command in stored(release, "surface.json")["commands"].items():
        assert command["flags"].items() - today["commands"][name]["flags"].items() == set(), name
        assert command["arguments"] == today["commands"][name]["arguments"], name


def test_saved_fits_keep_their_fields(release, today):
    assert set(stored(release, "surface.json")["saved"]) - set(today["saved"]) == set()


def test_job_files_keep_their_keys(release, tmp_path):
    """A value that no key takes is refused for what it is, and never as an unknown key."""
    keys = stored(release, "job_keys.json")
    for section, names in keys.items():
        heading, _, model = section.partition(":")
        for name in [*names, "no_such_key"]:
            lines = {"model": f'"{model}"'} if model else {}
            text = "".join(f"{key} = {value}\n" for key, value in (lines | {name: "[[[]]]"}).items())
            (tmp_path / "job.toml").write_text(f"[{heading}]\n{text}")
            with pytest.raises(jc.InputError) as refused:
                jc.run(tmp_path / "job.toml")
            assert ("unknown key" in str(refused.value)) == (name not in names), (section, name)


def assert_keeps(out, pinned):
    found = written(out)
    assert {name: set(keys) - set(found[name]) for name, keys in pinned.items()} == {
        name: set() for name in pinned
    }


def test_the_job_gives_its_results_again(release, command, tmp_path):
    done = command(*LINES["run"].split(), "--out", tmp_path, cwd=release / "job")
    assert done.returncode == 0, done.stderr
    assert_keeps(tmp_path, stored(release, "outputs.json")["run"])
    then, now = stored(release, "results/results.json"), stored(tmp_path, "results.json")
    assert now["frailty"]["loglik"] == pytest.approx(then["frailty"]["loglik"], abs=1e-3)
    assert now["defaulted_book"]["expected_loss"] == pytest.approx(then["defaulted_book"]["expected_loss"])
    # The release gave two years one systematic factor. tests/portfolio/test_periods.py has the right values.
    kept = {name: variant for name, variant in then["variants"].items() if name != "basel"}
    assert now["variants"].keys() == then["variants"].keys()
    pairs = [(then, now), *((variant, now["variants"][name]) for name, variant in kept.items())]
    for old, new in ((old["loss"], new["loss"]) for old, new in pairs):
        for before, after in [(old["expected"], new["expected"]), (old["es"]["0.99"], new["es"]["0.99"])]:
            assert abs(after["value"] - before["value"]) < 4 * (before["se"] ** 2 + after["se"] ** 2) ** 0.5
    ids = [pd.read_parquet(each / "contributions.parquet")["id"] for each in (release / "results", tmp_path)]
    assert list(ids[0]) == list(ids[1])


def test_the_saved_fits_open_and_serve_a_job(release, tmp_path):
    then = stored(release, "results/results.json")
    fits = {path.stem: jc.load(path) for path in (release / "results").glob("*.zip")}
    for name, fit in fits.items():
        assert set(key_paths(then[name])) <= set(key_paths(fit.to_dict()))
        assert list(fit.warnings) == then[name]["warnings"]
    assert fits["frailty"].loglik == then["frailty"]["loglik"]
    assert fits["downturn"].downturn_lgd == then["downturn"]["downturn_lgd"]["value"]
    for name in ("results/frailty.zip", "results/downturn.zip", "job/book.csv"):
        shutil.copy(release / name, tmp_path)
    text = 'defaults.fit = "frailty.zip"\nlgd.fit = "downturn.zip"\nbook = { file = "book.csv", ccf = 0.5 }'
    (tmp_path / "job.toml").write_text(text)
    assert jc.check(tmp_path / "job.toml").ok


def test_check_keeps_its_keys(release, command):
    done = command("check", "job.toml", "--json", cwd=release / "job")
    assert set(stored(release, "outputs.json")["check"]) <= set(key_paths(json.loads(done.stdout)))


SAMPLED = ("frailty", "recovery", "nowcast")


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.study] * (name in SAMPLED)) for name in LINES if name != "run"],
)
def test_a_command_keeps_its_files_keys_and_columns(release, name, command, tmp_path):
    done = command(*LINES[name].split(), "--out", tmp_path, cwd=release / "job")
    assert done.returncode in (0, 3), done.stderr
    assert_keeps(tmp_path, stored(release, "outputs.json")[name])
