"""Timing and reporting that the workloads share."""

import json
import resource
import sys
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple


class Timing(NamedTuple):
    seconds: float
    first_call: float
    answer: Any

    @property
    def compiling(self) -> float:
        return max(self.first_call - self.seconds, 0)


def race(runners: Mapping[str, Callable[[], Any]], rounds: int, turn: float = 0) -> dict[str, Timing]:
    """The best time of each runner. They take turns, so that a noisy machine slows them alike.

    A quick runner is called again and again for `turn` seconds, so that it is timed with warm caches.
    """
    times: dict[str, list[float]] = {name: [] for name in runners}
    answers = {}
    for _ in range(rounds + 1):
        for name, runner in runners.items():
            spent = 0.0
            while spent <= turn:
                began = time.perf_counter()
                answers[name] = runner()
                times[name].append(time.perf_counter() - began)
                spent += times[name][-1]
    return {name: Timing(min(taken[1:]), taken[0], answers[name]) for name, taken in times.items()}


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


def report(workload: str, figure: str, target: str = "", met: bool | None = None, detail: str = "") -> None:
    row = {"workload": workload, "figure": figure, "target": target, "detail": detail}
    print(json.dumps(row | {"met": None if met is None else bool(met)}), flush=True)


def report_ratio(
    workload: str, ours: Timing, peer_seconds: float, target: float | None, note: str = ""
) -> None:
    ratio = peer_seconds / ours.seconds
    detail = f"{duration(ours.seconds)} against {duration(peer_seconds)}; compiling {ours.compiling:.1f} s"
    goal = ("", None) if target is None else (f"{target:g}×", ratio >= target)
    report(workload, f"{ratio:.1f}×", *goal, f"{detail}; {note}" if note else detail)


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"


def peak_gigabytes() -> float:
    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    )
