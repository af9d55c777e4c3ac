"""The figures as JSON, as a table and as a plot."""

import json
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import StrMethodFormatter


def describe(machine: dict) -> str:
    devices = f"{len(machine['devices'])} × {machine['devices'][0]}"
    return (
        f"{machine['processor']}, {machine['cores']} cores, {machine['memory_gb']} GB; JAX "
        f"{machine['versions']['jax']} on {devices}"
    )


def head(machine: dict) -> str:
    titles = "| Workload | Figure | Target | With compiling, wins from | Detail |"
    return f"{describe(machine)}\n\n{titles}\n{'| --- ' * 5}|"


def line(row: dict) -> str:
    verdict = {None: "", True: " (met)", False: " (MISSED)"}[row["met"]]
    cells = (row["workload"], row["figure"], row["target"] + verdict, row.get("wins_from", ""), row["detail"])
    return f"| {' | '.join(cells)} |"


def write(folder: Path, machine: dict, rows: list[dict]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "results.json").write_text(json.dumps({"machine": machine, "rows": rows}, indent=2))
    (folder / "table.md").write_text("\n".join([head(machine), *map(line, rows), ""]), encoding="utf-8")
    if raced := [row for row in rows if "ratio" in row]:
        plot(raced, describe(machine)).savefig(folder / "ratios.png", dpi=110)


def plot(rows: list[dict], title: str) -> Figure:
    figure = Figure(figsize=(12, 1.3 + 0.25 * len(rows)), layout="constrained")
    axes, ratios, places = figure.add_subplot(), [row["ratio"] for row in rows], range(len(rows))
    colours = ["#b5402a" if row["met"] is False or row["ratio"] < 1 else "#1f4e79" for row in rows]
    axes.barh(places, [ratio - 1 for ratio in ratios], 0.65, left=1, color=colours)
    axes.plot(
        [row["goal"] or float("nan") for row in rows],
        places,
        "|",
        color="#e0a030",
        ms=12,
        mew=2,
        label="Target",
    )
    for place, row in zip(places, rows, strict=True):
        axes.text(
            1.08 * max(row["ratio"], row["goal"] or 1, 1), place, row["figure"], va="center", fontsize=8
        )
    axes.set_yticks(places, [row["workload"] for row in rows], fontsize=8)
    axes.set(xscale="log", xlim=(0.9 * min(1, *ratios), 3 * max(1, *ratios)), ylim=(len(rows) - 0.4, -0.6))
    axes.set_xlabel("Times as fast as the peer, once compiled")
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}×"))
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="upper right", frameon=False)
    figure.suptitle(title, fontsize=10)
    return figure
