"""The peak memory of a whole process: both fits, then a million loans by 100,000 scenarios."""

import time

import numpy as np

import jaxcredit as jc
from benchmarks.measure import peak_gigabytes, report

if __name__ == "__main__":
    pd_fit = jc.FrailtyModel().fit(jc.simulate_defaults())
    lgd_fit = jc.DownturnModel().fit(jc.simulate_lgds())
    book = jc.simulate_book(1_000_000)
    began = time.perf_counter()
    loss = jc.simulate_loss(book, pd_fit, lgd_fit, scenarios=100_000)
    seconds = time.perf_counter() - began
    np.testing.assert_allclose(
        loss.contributions[["expected_loss", "es"]].sum(), [loss.expected, loss.es(0.999)]
    )
    peak = peak_gigabytes()
    workload = "1,000,000 loans by 100,000 scenarios, with contributions"
    report(workload, f"{peak:.2f} GB", "2 GB", peak < 2, f"{seconds:.0f} s, compiling included")
