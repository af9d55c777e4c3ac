"""Devices, processes and a resume change no bit of any loss."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
import traceback

import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxcredit as jc
from jaxcredit.job import checkpoints
from jaxcredit.portfolio.simulation import engine

SHARP = "importance_sampling = true\nscenarios = 20_001\nlevels = [0.99]"
QUICK = {"defaults": "correlation = 0.2", "lgd": "value = 0.5", "book": 'file = "graded.csv"'}


@pytest.fixture
def job(bank, tmp_path):
    jc.simulate_book(3000).assign(pd=[0.01, 0.02, 0.05] * 1000).to_csv(tmp_path / "graded.csv", index=False)
    return lambda simulation=SHARP, more="": bank(more, simulation=simulation, **QUICK)


@pytest.fixture
def launch(tmp_path):
    """Starts `jaxcredit run`; with a rank, as one of two on loopback."""
    started = []
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"

    def start(*arguments, rank=None, environment=None):
        launch = [] if rank is None else ["--coordinator", address, "--processes", 2, "--rank", rank]
        line = map(
            str, [sys.executable, "-m", "jaxcredit", "run", "job.toml", "--quiet", *arguments, *launch]
        )
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        started.append(subprocess.Popen(line, cwd=tmp_path, env=os.environ | (environment or {}), **pipes))
        return started[-1]

    start.address = address
    yield start
    for process in started:
        process.kill()
        process.communicate()


def ended(process):
    out, errors = process.communicate(timeout=240)
    return process.returncode, out, errors


def outputs(folder):
    return [
        (folder / name).read_bytes() for name in ("results.json", "losses.parquet", "contributions.parquet")
    ]


@pytest.mark.study
def test_one_two_and_four_devices_and_two_processes(job, launch, tmp_path):
    job()
    for devices in (1, 2, 4):
        assert ended(launch("--out", devices, "--devices", devices))[0] == 0
        assert len(json.loads((tmp_path / f"{devices}/manifest.json").read_text())["devices"]) == devices
    slurm = {
        "SLURM_JOB_ID": "1",
        "SLURM_STEP_NODELIST": "127.0.0.1",
        "SLURM_NTASKS": "2",
        "SLURM_LOCALID": "0",
    }
    slurm |= {"SLURM_PROCID": "1", "SLURM_STEP_NUM_NODES": "1"}
    pair = [
        launch("--out", "first", "--devices", 1, rank=0),
        launch("--out", "second", "--cluster", "slurm", "--coordinator", launch.address, environment=slurm),
    ]
    (first, table, _), (second, silence, _) = map(ended, pair)
    assert (first, second, silence) == (0, 0, "") and "Expected loss" in table
    assert (
        not (tmp_path / "second").exists()
        and '"processes": 2' in (tmp_path / "first/manifest.json").read_text()
    )
    assert (
        outputs(tmp_path / "1")
        == outputs(tmp_path / "2")
        == outputs(tmp_path / "4")
        == outputs(tmp_path / "first")
    )


def wait_for_a_checkpoint(folder, process):
    while not any(path.stat().st_size for path in folder.glob(f"{checkpoints.FOLDER}/*/1-*")):
        assert process.poll() is None, process.communicate()
        time.sleep(0.02)


@pytest.mark.parametrize("lost", [0, 1])
@pytest.mark.study
def test_a_lost_process_ends_the_other_with_a_clear_error(job, launch, tmp_path, lost):
    job("scenarios = 50_000_000")
    pair = [launch("--out", "out", "--devices", 1, "--timeout", 8, rank=rank) for rank in (0, 1)]
    wait_for_a_checkpoint(tmp_path / "out", pair[0])
    pair[lost].send_signal(signal.SIGKILL)
    code, _, errors = ended(pair[1 - lost])
    assert code == 4 and errors.splitlines()[-1].startswith("Error: ") and "lost" in errors.splitlines()[-1]
    assert not (tmp_path / "out/results.json").exists()


def test_one_process_tells_the_other_its_fault(job, launch, tmp_path):
    job()
    (tmp_path / "out").write_text("a file")
    (code, _, own), (other, _, told) = map(ended, [launch("--out", "out", rank=rank) for rank in (0, 1)])
    assert (
        (code, other) == (2, 4) and "is a file" in own and "Process 0 stopped" in told and "is a file" in told
    )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--rank 0", "Give all of"),
        ("--coordinator 127.0.0.1:9 --processes 2 --rank 2", "numbered from 0"),
        ("--coordinator node --processes 2 --rank 0", "HOST:PORT"),
        ("--cluster mpi", "no such launch"),
    ],
)
def test_bad_flags(job, launch, flags, message):
    job()
    code, _, errors = ended(launch(*flags.split()))
    assert code == 2 and message in errors


@pytest.mark.parametrize(
    "simulation", [SHARP, "precision = 0.01\nlevels = [0.99]"], ids=["sharp", "precision"]
)
def test_a_resumed_run_is_the_same_and_skips_what_was_done(job, tmp_path, monkeypatch, simulation):
    path, out, blocks = job(simulation, "[variants.other]\nlgd.value = 0.6"), tmp_path / "out", []
    real = engine.Engine._others

    def counted(*arguments):
        """Blocks whose defaults are drawn for the reported sample, and not for the pilot or the tail."""
        if any(frame.name == "run_scenarios" for frame in traceback.extract_stack()):
            blocks.append(None)
            if len(blocks) == limit:
                raise KeyboardInterrupt
        return real(*arguments)

    monkeypatch.setattr(engine.Engine, "_others", counted)
    limit = 0
    whole = jc.run(path, out=tmp_path / "whole")
    total = limit = len(blocks)
    blocks.clear()
    with pytest.raises(KeyboardInterrupt):
        jc.run(path, out=out)
    with next(out.glob(f"{checkpoints.FOLDER}/*/1-*")).open("r+b") as file:
        file.truncate(file.seek(-5, os.SEEK_END))  # as a kill may tear the last block

    book = (tmp_path / "graded.csv").read_text()
    with pytest.raises(jc.InputError, match="the seed changed"):
        jc.run(path, out=out, resume=True, seed=5)
    (tmp_path / "graded.csv").write_text(book.replace("0.05", "0.06", 1))
    with pytest.raises(jc.InputError, match=r"graded\.csv changed"):
        jc.run(path, out=out, resume=True)
    (tmp_path / "graded.csv").write_text(book)

    limit, blocks[:] = 0, []
    jc.run(path, out=out, resume=True)
    # The torn block, and the one that was cut short.
    assert len(blocks) == 2 < total and outputs(out) == outputs(tmp_path / "whole")
    assert_array_equal(pd.read_parquet(out / "losses.parquet")["loss"], whole.loss.losses)
    assert not (out / checkpoints.FOLDER).exists()


@pytest.mark.study
def test_two_processes_resume_what_one_was_killed_in(job, launch, tmp_path):
    job("scenarios = 400_000")
    wait_for_a_checkpoint(tmp_path / "out", killed := launch("--out", "out"))
    killed.kill()
    ended(killed)
    (code, _, notes), (other, _, _) = map(
        ended, [launch("--out", "out", "--resume", rank=rank) for rank in (0, 1)]
    )
    assert (code, other) == (0, 0) and "Resuming after" in notes
    jc.run(tmp_path / "job.toml", out=tmp_path / "whole")
    assert outputs(tmp_path / "out") == outputs(tmp_path / "whole")


def test_a_port_in_use_is_named(job, launch):
    job()
    with socket.create_server(("127.0.0.1", int(launch.address.split(":")[1]))):
        code, _, errors = ended(launch(rank=0))
    assert code == 2 and "Choose another" in errors


def test_what_resume_and_distributed_need(job):
    for options, message in (({"resume": True}, "output folder"), ({"distributed": True}, "initialize")):
        with pytest.raises(jc.InputError, match=message):
            jc.run(job(), **options)
