"""Timing and reporting that the workloads share."""

import json
import resource
import sys
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple


class Timing(NamedTuple):
    seconds: float
    compiling: float
    answer: Any


def race(runners: Mapping[str, Callable[[], Any]], rounds: int, turn: float = 0) -> dict[str, Timing]:
    """The best time of each runner. They take turns, so that a noisy machine slows them alike.

    A quick runner is called again and again for `turn` seconds, so that it is timed with warm caches.
    """
    import jax

    jax.clear_caches()  # So that the first call shows the compiling.
    compiling = {name: timed(runner)[2] for name, runner in runners.items()}
    times: dict[str, list[float]] = {name: [] for name in runners}
    answers = {}
    for _ in range(rounds):
        for name, runner in runners.items():
            spent = 0.0
            while spent <= turn:
                began = time.perf_counter()
                answers[name] = runner()
                times[name].append(time.perf_counter() - began)
                spent += times[name][-1]
    return {name: Timing(min(taken), compiling[name], answers[name]) for name, taken in times.items()}


def timed(work: Callable[[], Any]) -> tuple[Any, float, float]:
    """The answer, the time without tracing and compiling, and the time of those."""
    import jax

    spans = []

    def listen(event: str, start: float, end: float, **_: Any) -> None:
        spans.extend([(start, end)] if "/compile/" in event else [])

    jax.monitoring.register_event_time_span_listener(listen)
    began = time.time()
    answer = work()
    seconds, compiling, reached = time.time() - began, 0.0, began
    jax.monitoring.unregister_event_time_span_listener(listen)
    for start, end in sorted(spans):
        compiling, reached = compiling + max(end - max(start, reached), 0), max(end, reached)
    return answer, seconds - compiling, compiling


def report(
    workload: str, figure: str, target: str = "", met: bool | None = None, detail: str = "", **more: Any
) -> None:
    row = {"workload": workload, "figure": figure, "target": target, "detail": detail}
    print(json.dumps(row | {"met": None if met is None else bool(met)} | more), flush=True)


def report_ratio(
    workload: str,
    ours: Timing,
    peer_seconds: float,
    target: float | None,
    note: str = "",
    work: tuple[float, str] | None = None,
) -> None:
    """`work` is how much both did, and of what. Without it the other is no peer, but a run of our own."""
    ratio = peer_seconds / ours.seconds
    detail = f"{duration(ours.seconds)} against {duration(peer_seconds)}; compiling {ours.compiling:.1f} s"
    goal = ("", None) if target is None else (f"{target:g}×", ratio >= target)
    figures = {"seconds": ours.seconds, "peer_seconds": peer_seconds, "compiling": ours.compiling}
    if work:
        # Both times grow with the work, and the peer is charged for no compiling of its own.
        size = work[0] * ours.compiling / (peer_seconds - ours.seconds) if ratio > 1 else None
        wins = "never" if size is None else f"{max(float(f'{size:.2g}'), 1):,.0f} {work[1]}"
        figures |= {"ratio": ratio, "goal": target, "wins_from": wins}
    report(workload, f"{ratio:.1f}×", *goal, f"{detail}; {note}" if note else detail, **figures)


def report_draws(
    workload: str, speed: float, peer_speed: float, compiling: float, target: float | None, note: str = ""
) -> None:
    """Of samplers, by their draws a second."""
    ours = Timing(1000 / speed, compiling, None)
    report_ratio(
        workload, ours, 1000 / peer_speed, target, f"for 1,000 draws; {note}".rstrip("; "), (1000, "draws")
    )


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"


def peak_gigabytes() -> float:
    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    )
