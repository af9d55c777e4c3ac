"""Real runs into one folder, killed at random moments: 20 at any time, and 20 while they write."""

import hashlib
import json
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np

import jaxcredit as jc
from benchmarks.measure import report

JOB = '[defaults]\ncorrelation = 0.15\n[lgd]\nvalue = 0.45\n[book]\nfile = "book.csv"\n'


def start(folder: Path, seed: int) -> subprocess.Popen:
    line = [
        sys.executable,
        "-m",
        "jaxcredit",
        "run",
        "job.toml",
        "--out",
        "out",
        "--seed",
        str(seed),
        "--quiet",
    ]
    return subprocess.Popen(line, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def state(out: Path) -> tuple:
    manifest = json.loads((out / "manifest.json").read_text())
    files = sorted(
        path for path in out.iterdir() if path.is_file() and not path.name.startswith((".", "manifest"))
    )
    return manifest["settings"]["simulation"]["seed"], *(
        hashlib.sha256(path.read_bytes()).digest() for path in files
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        folder, random, whole = Path(name), np.random.default_rng(0), []
        jc.simulate_book(2000).assign(pd=0.01).to_csv(folder / "book.csv", index=False)
        (folder / "job.toml").write_text(JOB)
        for seed in (0, 1):
            began = time.perf_counter()
            start(folder, seed).wait()
            whole.append(state(folder / "out"))
        seconds, fresh = time.perf_counter() - began, folder / "out" / ".jaxcredit-writing" / "new"
        for moment in ("at any time", "while writing"):
            found = Counter[str]()
            for _ in range(20):
                before = state(folder / "out")
                run = start(folder, 1 - before[0])
                if moment == "while writing":
                    while fresh.exists() and run.poll() is None:  # What the last kill left is cleared first.
                        time.sleep(0.01)
                    while not (fresh / "losses.parquet").exists() and run.poll() is None:
                        time.sleep(0.0002)
                time.sleep(random.uniform(0, seconds if moment == "at any time" else 0.03))
                run.kill()
                run.wait()
                after = state(folder / "out")
                found["broken" if after not in whole else "earlier" if after == before else "new"] += 1
            detail = f"{found['earlier']} left the earlier set, and {found['new']} the new one"
            report(
                f"20 runs killed {moment}",
                f"{found['broken']} partial or mixed",
                "0",
                not found["broken"],
                detail,
            )
