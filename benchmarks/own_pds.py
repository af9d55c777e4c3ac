"""A million loans with a million distinct PDs, against the same book by rating: the whole simulation."""

import numpy as np

import jaxcredit as jc
from benchmarks.measure import peak_gigabytes, race, report, report_ratio

if __name__ == "__main__":
    pd_fit, lgd_fit = (
        jc.FrailtyModel().fit(jc.simulate_defaults()),
        jc.DownturnModel().fit(jc.simulate_lgds()),
    )
    rated, random = jc.simulate_book(1_000_000), np.random.default_rng(0)
    usual = pd_fit.summary()["long_run_pd"][rated["rating"]].to_numpy()
    priced = rated.assign(pd=usual * random.uniform(0.2, 1.8, len(rated)))
    books = {
        "rated": rated,
        "own": priced,
        "maturing": priced.assign(maturity=random.uniform(0, 5, len(rated))),
    }
    runners = {
        name: lambda book=book: (
            jc.simulate_loss(book, pd_fit, lgd_fit, start="stationary", method="exact").expected
        )
        for name, book in books.items()
    }
    times = race(runners, rounds=1)
    exact = priced["pd"] @ priced["exposure"] * lgd_fit.fitted_mean_lgd
    assert abs(times["own"].answer - exact) < 4 * times["own"].answer.se
    report_ratio(
        "1,000,000 distinct PDs by 100,000 scenarios, exact, against ratings",
        times["own"],
        times["rated"].seconds,
        0.5,
    )
    report_ratio("The same with as many distinct maturities", times["maturing"], times["rated"].seconds, None)
    report("Their peak memory", f"{peak_gigabytes():.2f} GB", "2 GB", peak_gigabytes() < 2)
