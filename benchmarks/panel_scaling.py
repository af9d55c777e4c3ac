"""The whole fit's time at ten times the large panel's periods, and at ten times its cells."""

import time

import jaxcredit as jc
from benchmarks.measure import peak_gigabytes, report

MODEL = jc.FrailtyModel(macro_factors=4, industry_factors=True)


def seconds(**size: int) -> float:
    panel, began = jc.simulate_panel(**size), time.perf_counter()
    assert MODEL.fit(panel.history, panel.macro).status == "converged"
    return time.perf_counter() - began


if __name__ == "__main__":
    usual = seconds()
    for name, size in {"cells": {"ages": 40}, "periods": {"periods": 1530}}.items():
        larger = seconds(**size)
        detail = f"{larger:.0f} s against {usual:.0f} s, compiling included; {peak_gigabytes():.1f} GB"
        report(
            f"Large panel, ten times the {name}",
            f"{larger / usual:.1f}× the time",
            "10×",
            larger <= 10 * usual,
            detail,
        )
