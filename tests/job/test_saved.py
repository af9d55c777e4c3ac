import io
import json
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcredit as jc

SAVED = Path(__file__).parent / "saved"


def assert_holds(found, stored):
    """Whatever was stored is still there. Later versions may add keys."""
    if isinstance(stored, dict):
        for key, value in stored.items():
            assert_holds(found[key], value)
    elif isinstance(stored, list):
        for pair in zip(found, stored, strict=True):
            assert_holds(*pair)
    else:
        assert found == (pytest.approx(stored, rel=1e-9) if isinstance(stored, float) else stored)


def without_wrong_cure_rates(stored, found):
    """The first release let `dependence` raise the cure rate too, and so lower the LGD that follows."""
    for label, group in stored["groups"].items():
        without_wrong_cure_rates(group, found["groups"][label])
    for then, now in zip(
        [*stored["curve"], stored["open_book"]], [*found["curve"], found["open_book"]], strict=True
    ):
        assert now["cure_rate"]["value"] <= then.pop("cure_rate")["value"] + 1e-12
    assert found["lgd"]["value"] > stored.pop("lgd")["value"]


def altered(path, member, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, change(content) if name == member else content)


def test_fits_come_back_whole_and_give_the_same_losses(pd_fit, lgd_fit, tmp_path):
    unsure = jc.DownturnModel(bootstrap=0).fit(jc.simulate_lgds(100))
    loaded = []
    for fit in (pd_fit, lgd_fit, unsure):
        jc.save(fit, tmp_path / "fit.zip")
        loaded.append(jc.load(tmp_path / "fit.zip"))
        assert loaded[-1].to_dict() == fit.to_dict() and repr(loaded[-1]) == repr(fit)
    before, after = (
        jc.simulate_loss(jc.simulate_book(300), *fits, link="cycle", correlation=0.3).losses
        for fits in ((pd_fit, lgd_fit), loaded[:2])
    )
    assert_array_equal(after, before)
    assert [path.name for path in tmp_path.iterdir()] == ["fit.zip"]


@pytest.mark.parametrize("name", sorted(path.stem for path in SAVED.glob("*.zip")))
def test_a_file_of_each_format_opens(name, tmp_path):
    fit = jc.load(SAVED / f"{name}.zip")
    stored = json.loads((SAVED / f"{name}.json").read_text())
    if name == "cure-1":
        without_wrong_cure_rates(stored, fit.to_dict())
    assert_holds(fit.to_dict(), stored)
    assert jc.plot(fit).axes[0].has_data()
    jc.save(fit, tmp_path / "again.zip")
    assert jc.load(tmp_path / "again.zip").to_dict() == fit.to_dict()
    whole = (tmp_path / "again.zip").read_bytes()
    for size in range(0, len(whole), len(whole) // 9):
        (tmp_path / "cut.zip").write_bytes(whole[:size])
        with pytest.raises(jc.InputError, match="cut short"):
            jc.load(tmp_path / "cut.zip")


def test_a_full_fit_comes_back_with_its_comparisons_and_draws(full_fit, tmp_path):
    jc.save(full_fit, tmp_path / "fit.zip")
    loaded = jc.load(tmp_path / "fit.zip")
    assert loaded.to_dict() == full_fit.to_dict()
    book, scenario = (
        {"rating": ["B"], "industry": "oil", "exposure": 1},
        {"period": ["2026Q1"], "series_1": 2},
    )
    before, after = (
        jc.simulate_loss(book, fit, 1.0, parameters="uncertain", scenario=scenario)
        for fit in (full_fit, loaded)
    )
    assert_array_equal(after.conditional_means, before.conditional_means)


def test_stored_fits_still_simulate():
    pd_fit, lgd_fit = jc.load(SAVED / "frailty-1.zip"), jc.load(SAVED / "downturn-1.zip")
    loss = jc.simulate_loss({"rating": ["B"], "exposure": [1]}, pd_fit, lgd_fit)
    assert_allclose(
        loss.expected, pd_fit.summary()["next_pd"]["B"] * lgd_fit.fitted_mean_lgd, atol=4 * loss.expected.se
    )


def boastful(_):
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    np.lib.format.write_array_header_1_0(buffer := io.BytesIO(), header)
    return buffer.getvalue()


def test_a_saved_fit_has_limits_too(tmp_path, monkeypatch):
    (path := tmp_path / "fit.zip").write_bytes((SAVED / "migration-shares-1.zip").read_bytes())
    altered(path, "fit.json", lambda text: text.replace(b'"horizon": ', b'"horizon": 99999'))
    with pytest.raises(jc.InputError, match=r"fit\.zip: its horizon.*limit"):
        jc.load(path)
    monkeypatch.setattr("jaxcredit.job.saved.MAX_FIT_BYTES", 999)
    with pytest.raises(jc.InputError, match="unpacks to over the limit of 999"):
        jc.load(path)


def pickled(_):
    np.save(buffer := io.BytesIO(), np.array([{}]), allow_pickle=True)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.unlink(), "No such file"),
        (lambda path: path.write_bytes(path.read_bytes()[:-40]), "damaged"),
        (lambda path: zipfile.ZipFile(path, "w").close(), "not a saved fit"),
        (lambda path: altered(path, "fit.json", lambda _: b"[]"), "not a saved fit"),
        (lambda path: altered(path, "fit.json", lambda text: text.replace(b'"converged"', b"3")), "damaged"),
        (
            lambda path: altered(path, "fit.json", lambda text: text.replace(b'"format": ', b'"format": 9')),
            "upgrade",
        ),
        (lambda path: altered(path, "fit.histogram.npy", pickled), "damaged"),
        (lambda path: altered(path, "fit.histogram.npy", boastful), "not of the size"),
        (lambda path: altered(path, "fit.json", lambda _: b"[" * 10**5), "damaged"),
    ],
)
def test_a_bad_file_gets_a_clear_error(lgd_fit, tmp_path, damage, message):
    jc.save(lgd_fit, tmp_path / "fit.zip")
    damage(tmp_path / "fit.zip")
    with pytest.raises(jc.InputError, match=message):
        jc.load(tmp_path / "fit.zip")


def reshaped(array):
    """The array with each axis one shorter and one longer, and with one axis more and one fewer."""
    for axis, size in enumerate(array.shape):
        yield axis, np.pad(array, [(0, int(each == axis)) for each in range(array.ndim)])
        if size:
            yield axis, np.delete(array, -1, axis)
    yield None, array[..., None]
    yield None, array.ravel() if array.ndim > 1 else np.zeros(())


@pytest.mark.parametrize("path", sorted(SAVED.glob("*.zip")), ids=lambda path: path.stem)
def test_any_array_of_another_shape_is_refused_on_opening(path, tmp_path):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    # The fits that one was compared with go through the same code as itself, so one of them will do.
    names = [name for name in members if name.endswith(".npy")]
    names = [name for name in names if "comparisons" not in name or ".static.errors" in name]
    opened = []
    for name in names:
        for axis, array in reshaped(np.load(io.BytesIO(members[name]))):
            if name.endswith(("macro.raw.values.npy", "macro.others.values.npy")) and axis == 0:
                continue  # Nothing else depends on how many months the macro file had.
            np.save(buffer := io.BytesIO(), array)
            with zipfile.ZipFile(tmp_path / "fit.zip", "w") as archive:
                for member, content in (members | {name: buffer.getvalue()}).items():
                    archive.writestr(member, content)
            with suppress(jc.InputError):
                jc.load(tmp_path / "fit.zip")
                opened.append((name, array.shape))
    assert names and not opened


@pytest.mark.parametrize(
    ("name", "member", "change", "message"),
    [
        ("frailty-1", "fit.data.history.cells.npy", lambda array: array + 1, "cells points outside"),
        ("nowcast-1", "fit.linear.npy", lambda array: array * 1.0, "linear points outside"),
        ("nowcast-1", "fit.hidden.npy", lambda array: array * 1, "true and false"),
        ("downturn-1", "fit.histogram.npy", lambda array: array.astype(str), "does not hold numbers"),
        ("downturn-1", "fit.histogram.npy", lambda array: array[1:], r"histogram has the shape \(39,\)"),
    ],
)
def test_the_array_at_fault_is_named(name, member, change, message, tmp_path):
    def changed(content):
        np.save(buffer := io.BytesIO(), change(np.load(io.BytesIO(content))))
        return buffer.getvalue()

    (path := tmp_path / "fit.zip").write_bytes((SAVED / f"{name}.zip").read_bytes())
    altered(path, member, changed)
    with pytest.raises(jc.InputError, match=message):
        jc.load(path)


def test_only_fits_are_saved(tmp_path):
    with pytest.raises(jc.InputError, match="cannot be saved"):
        jc.save("fit.zip", tmp_path / "fit.zip")
