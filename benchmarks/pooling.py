"""Pooling beside drawing every default; a pooled scenario as the book grows; and pricing many proposals."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

import jaxcredit as jc
from benchmarks.measure import duration, race, report, report_ratio
from jaxcredit.inference.devices import device_mesh, one_blas_thread
from jaxcredit.inference.precision import double_precision
from jaxcredit.portfolio.prepare import PreparedModel
from jaxcredit.portfolio.simulation.sampling import Resources, plain_engine, run_scenarios, run_simulation
from jaxcredit.portfolio.simulation.split import split_book

RESOURCES = Resources(device_mesh(), lambda _: None)


@double_precision
def simulation(model: PreparedModel, method: str) -> jc.Estimate:
    """From the indexed book to the losses: the pass over the book, the pilot, and the shifted sample too."""
    inputs = replace(model.inputs, options=replace(model.inputs.options, method=method))
    with one_blas_thread():
        run = run_simulation(split_book(replace(model, inputs=inputs)), RESOURCES)
    assert (run.pooling is None) == (method == "exact")
    return run.sample.distribution.es(0.999)


def scenarios_of(model: PreparedModel) -> Callable[[], object]:
    book = double_precision(split_book)(model)
    return double_precision(lambda: run_scenarios(plain_engine(book, RESOURCES), book, RESOURCES))


if __name__ == "__main__":
    fits = jc.FrailtyModel().fit(jc.simulate_defaults()), jc.DownturnModel().fit(jc.simulate_lgds())
    book = jc.simulate_book(1_000_000)
    loss = jc.simulate_loss(book, *fits)
    methods = ("auto", "exact")
    times = race({method: lambda method=method: simulation(loss.model, method) for method in methods}, 2)
    pooled, exact = (times[method].answer for method in methods)
    assert abs(pooled - exact) < 4 * np.hypot(pooled.se, exact.se)
    title = "1,000,000 loans by 100,000 scenarios, pooled against exact"
    report_ratio(title, times["auto"], times["exact"].seconds, 30, f"ES {pooled:,.0f} against {exact:,.0f}")

    proposals = jc.simulate_book(10_000, seed=1)
    runners = {
        method: lambda method=method: jc.simulate_loss(book, *fits, method=method) for method in methods
    }
    times = race(runners | {"proposals": lambda: loss.what_if(proposals)}, 2)
    report_ratio("The same as whole calls, with contributions", times["auto"], times["exact"].seconds, None)
    report_ratio("10,000 proposals, against the pooled run", times["proposals"], times["auto"].seconds, 1)

    models = {loans: jc.simulate_loss(jc.simulate_book(loans), *fits) for loans in (100_000, 10_000_000)}
    assert all(each.method == "pooled" for each in models.values())
    with one_blas_thread():
        small, large = race(
            {str(loans): scenarios_of(each.model) for loans, each in models.items()}, 3
        ).values()
    growth = large.seconds / small.seconds
    detail = f"100,000 scenarios take {duration(large.seconds)} against {duration(small.seconds)}"
    report(
        "A pooled scenario of 10 million loans, over one of 100,000",
        f"{growth:.2f}×",
        "2×",
        growth <= 2,
        detail,
    )
