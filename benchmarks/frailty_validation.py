"""`jaxcredit frailty --validate` on 70 years against one fit, as whole processes."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jaxcredit as jc
from benchmarks.measure import report

TARGET = 2.5


def seconds(history: Path, cache: Path, *flags: str) -> float:
    command = [sys.executable, "-m", "jaxcredit", "frailty", str(history), "--quiet", *flags]
    settings = {"JAX_COMPILATION_CACHE_DIR": str(cache), "PYTHONDONTWRITEBYTECODE": ""}
    began = time.perf_counter()
    subprocess.run(command, env=os.environ | settings, capture_output=True, check=True)
    return time.perf_counter() - began


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        history = Path(folder, "history.csv")
        jc.simulate_defaults(70).drop(columns="true_frailty").to_csv(history, index=False)
        rounds = [
            (seconds(history, Path(folder, "one")), seconds(history, Path(folder, "all"), "--validate"))
            for _ in range(4)
        ]
    warm = map(min, zip(*rounds[1:], strict=True))
    for name, (one, validated) in {"an empty cache": rounds[0], "a warm cache": warm}.items():
        ratio, detail = validated / one, f"{validated:.1f} s against {one:.1f} s"
        title = f"Frailty validation of 70 years over one fit, with {name}"
        report(title, f"{ratio:.1f}×", f"at most {TARGET}×", ratio <= TARGET, detail)
