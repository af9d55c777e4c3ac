"""The wall time of `jaxcredit demo`, with an empty compilation cache and with a warm one."""

import os
import statistics
import subprocess
import sys
import tempfile
import time

from benchmarks.measure import report


def seconds(cache: str) -> float:
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "jaxcredit", "demo", "--quiet", "--out", out]
        began = time.perf_counter()
        # An installed package has its bytecode.
        settings = {"JAX_COMPILATION_CACHE_DIR": cache, "PYTHONDONTWRITEBYTECODE": ""}
        subprocess.run(command, env=os.environ | settings, capture_output=True, check=True)
        return time.perf_counter() - began


if __name__ == "__main__":
    runs = []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as cache:
            runs.append((seconds(cache), seconds(cache)))
    for name, times, target in zip(
        ("cold start", "warm cache"), zip(*runs, strict=True), (30, 10), strict=True
    ):
        median, detail = statistics.median(times), f"median of 3, from {min(times):.1f} to {max(times):.1f} s"
        report(f"Demo, {name}", f"{median:.1f} s", f"{target} s", median < target, detail)
