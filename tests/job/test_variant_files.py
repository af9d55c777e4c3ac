import json
import mmap

import numpy as np
import pandas as pd
import pytest

import jaxcredit as jc
from jaxcredit.job import spill
from jaxcredit.job.job_files import variant_folders


def is_mapped(array):
    while not isinstance(array, mmap.mmap | None):
        array = array.obj if isinstance(array, memoryview) else getattr(array, "base", None)
    return array is not None


def test_each_variant_has_its_own_files_also_once_it_has_left_memory(bank, tmp_path, monkeypatch):
    job = bank('[variants.low]\nlgd.value = 0.2\n[variants."../refit"]\nlgd.seed = 1\n')
    out, in_memory = tmp_path / "out", jc.run(job)
    monkeypatch.setattr(spill, "LEAST_BYTES", 1)
    result = jc.run(job, out=out)
    assert result.to_dict() == in_memory.to_dict()
    manifest = json.loads((out / "manifest.json").read_text())
    assert manifest["settings"]["folders"] == {"low": "variants/low", "../refit": "variants/__refit"}
    assert manifest["outputs"] == sorted(p.relative_to(out).as_posix() for p in out.rglob("*") if p.is_file())
    for name, folder in manifest["settings"]["folders"].items():
        loss, usual = result.variants[name].loss, in_memory.variants[name].loss
        assert is_mapped(loss.losses) and is_mapped(loss.contributions["es"].to_numpy())
        pd.testing.assert_frame_equal(loss.contributions, usual.contributions)
        assert pd.read_parquet(out / folder / "contributions.parquet")["es"].equals(usual.contributions["es"])
        assert np.array_equal(pd.read_parquet(out / folder / "losses.parquet")["loss"], usual.losses)
    assert [path.relative_to(out).as_posix() for path in out.glob("variants/*/*.zip")] == [
        "variants/__refit/downturn.zip"
    ]
    assert (
        jc.load(out / "variants/__refit/downturn.zip").to_dict()
        == result.variants["../refit"].downturn.to_dict()
    )

    jc.run(bank(), out=out)
    assert not (out / "variants").exists() and (out / "superseded/1/variants/low/losses.parquet").exists()
    (out / "variants").symlink_to(out / "superseded")
    with pytest.raises(jc.InputError, match="must be a folder, and no link"):
        jc.run(bank("[variants.low]\nlgd.value = 0.2\n"), out=out)


def test_folders_are_safe_and_distinct_on_every_system():
    names = [
        "a/b",
        "a_b",
        "A_B",
        "..",
        "",
        "CON",
        "nul.txt",
        "end.",
        "C:\\x",
        "LGD +10%",
        "é",
        "e\u0301",
        "x" * 300,
    ]
    folders = [variant_folders(names)[name].removeprefix("variants/") for name in names]
    assert folders[:10] == [
        "a_b_3",
        "a_b",
        "A_B_2",
        "_",
        "__2",
        "_CON",
        "_nul.txt",
        "end_",
        "C__x",
        "LGD +10%",
    ]
    assert folders[10:] == ["é", "é_2", "x" * 60]
