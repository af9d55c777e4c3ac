"""Run the workloads, each in a process of its own: python -m benchmarks [NAME ...] [--json FILE]."""

import argparse
import json
import os
import platform
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

WORKLOADS = (
    "reading",
    "loss_kernel",
    "loss_memory",
    "own_pds",
    "kalman",
    "beta_em",
    "large_panel",
    "cure",
    "migration",
    "histories",
    "hamilton",
    "recovery",
    "nowcast",
    "allocation",
    "demo",
)
STUDIES = (
    "standard_errors",
    "kills",
    "panel_recovery",
    "panel_scaling",
    "cure_coverage",
    "migration_coverage",
    "recovery_scaling",
    "recovery_study",
    "nowcast_coverage",
    "nowcast_gdp",
    "allocation_study",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {WORKLOADS + STUDIES}; by default all but the studies")
    parser.add_argument("--json", type=Path, help="also write the figures here")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - {*WORKLOADS, *STUDIES}:
        parser.error(f"unknown workload {sorted(unknown)}")

    machine = f"{platform.machine()}, {os.cpu_count()} cores, JAX {version('jax')}"
    print(f"{machine}\n\n| Workload | Figure | Target | Detail |\n| --- | --- | --- | --- |")
    rows = []
    for name in arguments.names or WORKLOADS:
        for row in _run(name):
            verdict = "" if row["met"] is None else " (met)" if row["met"] else " (MISSED)"
            print(
                f"| {row['workload']} | {row['figure']} | {row['target']}{verdict} | {row['detail']} |",
                flush=True,
            )
            rows.append(row)
    if arguments.json:
        arguments.json.write_text(json.dumps({"machine": machine, "rows": rows}, indent=2))


def _run(name: str) -> list[dict]:
    # Settings that hold OpenBLAS to an older processor would slow the peers.
    held_back = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")
    environment = {key: value for key, value in os.environ.items() if key not in held_back}
    environment.setdefault("JAX_NUM_CPU_DEVICES", str(os.cpu_count()))
    command = [sys.executable, "-m", f"benchmarks.{name}"]
    root = Path(__file__).parent.parent
    done = subprocess.run(command, env=environment, cwd=root, stdout=subprocess.PIPE, text=True, check=True)
    return [json.loads(line) for line in done.stdout.splitlines()]


main()
