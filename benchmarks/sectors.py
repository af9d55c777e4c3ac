"""100,000 obligors in 20 sectors with a t copula, and 100,000 bonds on 8 ratings, drawn exactly."""

from collections.abc import Callable
from dataclasses import replace

import numba
import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

import jaxcredit as jc
from benchmarks.measure import peak_gigabytes, race, report, report_ratio
from benchmarks.pooling import RESOURCES
from benchmarks.reading import alone
from jaxcredit.inference.devices import one_blas_thread
from jaxcredit.inference.precision import double_precision
from jaxcredit.portfolio.prepare import PreparedModel
from jaxcredit.portfolio.simulation.sampling import plain_engine, run_scenarios, run_simulation
from jaxcredit.portfolio.simulation.split import split_book

OBLIGORS, SECTORS, SCENARIOS, DENSE = 100_000, 20, 65_536, 1024
RHO, BETWEEN, DEGREES, LGD = 0.2, 0.5, 8, 0.45
RATINGS = ["AAA", "AA", "A", "BBB", "BB", "B", "CCC"]
PDS = np.array([0.0001, 0.0003, 0.001, 0.003, 0.01, 0.04, 0.15])
MIX = np.array([0.02, 0.08, 0.2, 0.3, 0.22, 0.15, 0.03])


def corporate_book(size: int) -> pd.DataFrame:
    """In order of sector and rating, which the peers need."""
    random = np.random.default_rng(0)
    book = {
        "sector": random.choice(SECTORS, size, p=random.dirichlet(np.full(SECTORS, 4))),
        "grade": random.choice(len(PDS), size, p=MIX),
        "exposure": random.lognormal(0, 1, size),
        "maturity": random.integers(2, 21, size).astype(float),
        "coupon": random.uniform(0.02, 0.07, size),
    }
    return pd.DataFrame(book).sort_values(["sector", "grade"], ignore_index=True)


def exactly(model: PreparedModel) -> Callable[[], NDArray]:
    """From the packed book to its losses. The factors and the conditional PDs count, as for the peers."""
    book = double_precision(split_book)(model)
    engine = replace(plain_engine(book, RESOURCES), parts=double_precision(book.parts)(None, None))
    return double_precision(lambda: run_scenarios(engine, book, RESOURCES).distribution.losses)


def states(scenarios: int, random: np.random.Generator) -> tuple[NDArray, NDArray]:
    """The [scenario, sector] factors, and the t copula's [scenario] scale."""
    normals = random.standard_normal((scenarios, 1 + SECTORS))
    factors = np.sqrt(BETWEEN) * normals[:, :1] + np.sqrt(1 - BETWEEN) * normals[:, 1:]
    return factors, np.sqrt(random.chisquare(DEGREES, scenarios) / DEGREES)


def cell_pds(scenarios: int, random: np.random.Generator) -> NDArray:
    factors, scale = states(scenarios, random)
    shifted = special.stdtrit(DEGREES, PDS) * scale[:, None, None] + np.sqrt(RHO) * factors[..., None]
    return special.ndtr(shifted / np.sqrt(1 - RHO)).reshape(scenarios, -1)


def dense_defaults(sizes: NDArray, amounts: NDArray) -> NDArray:
    """A float32 uniform for each obligor against its cell's PD, which is quicker than its asset value."""
    random = np.random.default_rng(0)
    pds = cell_pds(DENSE, random).astype(np.float32)
    return np.array([amounts[random.random(len(amounts), np.float32) < pd.repeat(sizes)].sum() for pd in pds])


@numba.njit(parallel=True, fastmath=True)
def skipping(pd: NDArray, edges: NDArray, amounts: NDArray) -> NDArray:
    losses = np.zeros(len(pd))
    for scenario in numba.prange(len(pd)):
        for cell in range(len(edges) - 1):
            scale, loan, end = 1 / np.log1p(-max(pd[scenario, cell], 1e-15)), edges[cell] - 1, edges[cell + 1]
            while True:
                loan += 1 + int(scale * np.log(1 - np.random.random()))
                if loan >= end:
                    break
                losses[scenario] += amounts[loan]
    return losses


def check(answers: dict[str, NDArray], expected: float) -> None:
    """Each has the exact mean, and ours' share of losses beyond its 95% quantile."""
    var = np.quantile(answers["ours"], 0.95)
    for name, losses in answers.items():
        for values, wanted in ((losses, expected), (losses > var, 0.05)):
            assert abs(values.mean() - wanted) < 5 * values.std() / np.sqrt(len(values)), f"{name} disagrees"


def defaults() -> None:
    book = corporate_book(OBLIGORS)
    options = {"asset_correlation": RHO, "degrees_of_freedom": DEGREES, "scenarios": SCENARIOS}
    options |= {"sectors": jc.Sectors(by="sector", correlation=BETWEEN), "levels": [0.999]}
    loans = book[["sector", "exposure"]].assign(pd=PDS[book["grade"]])
    loss = jc.simulate_loss(loans, None, LGD, **options)
    sizes = np.bincount(book["sector"] * len(PDS) + book["grade"], minlength=SECTORS * len(PDS))
    amounts, edges = (LGD * book["exposure"]).to_numpy(np.float32), np.cumsum([0, *sizes])
    runners = {
        "ours": exactly(loss.model),
        "numba": lambda: skipping(cell_pds(SCENARIOS, np.random.default_rng(0)), edges, amounts),
        "dense": lambda: dense_defaults(sizes, amounts),
    }
    times = race(runners, 3)
    check({name: each.answer for name, each in times.items()}, loss.expected)
    title, work = "100,000 obligors in 20 sectors with a t copula, exact, against", (SCENARIOS, "scenarios")
    report_ratio(
        f"{title} dense NumPy", times["ours"], times["dense"].seconds * SCENARIOS / DENSE, 20, "", work
    )
    report_ratio(f"{title} Numba", times["ours"], times["numba"].seconds, 2, "", work)

    for method in ("auto", "exact"):
        models = {}
        for is_shifted in (False, True):
            settings = replace(loss.model.inputs.options, importance_sampling=is_shifted)
            models[str(is_shifted)] = replace(loss.model, inputs=replace(loss.model.inputs, options=settings))
        runners = {
            name: lambda model=model, method=method: shortfall(model, method)
            for name, model in models.items()
        }
        plain, shifted = race(runners, 1 if method == "exact" else 2).values()
        assert abs(plain.answer - shifted.answer) < 4 * np.hypot(plain.answer.se, shifted.answer.se)
        gain = (plain.answer.se / shifted.answer.se) ** 2 * plain.seconds / shifted.seconds
        detail = f"errors of {shifted.answer.se / shifted.answer:.2%} in {shifted.seconds:.1f} s, "
        detail += f"and {plain.answer.se / plain.answer:.2%} in {plain.seconds:.1f} s"
        report(
            f"Importance sampling there, {method}: variance of ES 99.9% for equal time",
            f"{gain:.0f}×",
            "30×",
            gain >= 30,
            detail,
        )


@double_precision
def shortfall(model: PreparedModel, method: str) -> jc.Estimate:
    """From the indexed book to the losses, with the search for the proposal."""
    inputs = replace(model.inputs, options=replace(model.inputs.options, method=method))
    return run_simulation(split_book(replace(model, inputs=inputs)), RESOURCES).sample.distribution.es(0.999)


def transitions() -> pd.DataFrame:
    """One obligor in eight changes its rating in a year, mostly by one grade."""
    apart = np.abs(np.subtract.outer(np.arange(len(PDS)), np.arange(len(PDS))))
    moves = np.where(apart > 0, 0.06 * 0.15 ** (apart - 1.0), 0)
    live = moves + np.diag(1 - PDS - moves.sum(axis=1))
    return pd.DataFrame(np.column_stack([live, PDS]), RATINGS, [*RATINGS, "D"])


def bond_loss(size: int, **options: object) -> tuple[jc.LossResult, pd.DataFrame]:
    book = corporate_book(size).sort_values("grade", ignore_index=True)
    curves = pd.DataFrame({"years": [1, 30]} | dict(zip(RATINGS, 0.03 + PDS**0.75 / 2, strict=True)))
    loans = book[["exposure", "maturity", "coupon"]].assign(rating=np.array(RATINGS)[book["grade"]])
    matrix, valuation = jc.MigrationModel().fit(transitions()), jc.Valuation(curves)
    return jc.simulate_loss(
        loans, None, LGD, asset_correlation=RHO, migration=matrix, valuation=valuation, **options
    ), book


def dense_bonds(book: pd.DataFrame) -> Callable[[], NDArray]:
    """A float32 uniform for each bond. Only those that leave their rating are looked up."""
    discount = 1 / (1.03 + PDS**0.75 / 2)
    left, face = book[["maturity"]].to_numpy() - 1, book[["exposure"]].to_numpy()
    values = face * (
        book[["coupon"]].to_numpy() * (1 - discount ** (left + 1)) / (1 - discount) + discount**left
    )
    grade, outcomes = book["grade"].to_numpy(), np.hstack([(1 - LGD) * face, values[:, ::-1]])
    losses = (values[np.arange(len(book)), grade, None] - outcomes).astype(np.float32)
    cuts = special.ndtri(transitions().to_numpy()[:, ::-1].cumsum(axis=1).clip(0, 1))
    edges = np.cumsum([0, *np.bincount(grade)])

    def run() -> NDArray:
        random, found = np.random.default_rng(0), np.zeros(DENSE)
        for scenario, factor in enumerate(random.standard_normal(DENSE)):
            chances = special.ndtr((cuts + np.sqrt(RHO) * factor) / np.sqrt(1 - RHO)).astype(np.float32)
            for own, start, stop in zip(range(len(PDS)), edges[:-1], edges[1:], strict=True):
                level, stays = random.random(stop - start, np.float32), chances[own, len(PDS) - own - 1 :]
                moved = np.flatnonzero((level < stays[0]) | (level >= stays[1]))
                found[scenario] += losses[
                    start + moved, np.searchsorted(chances[own, :-1], level[moved], "right")
                ].sum()
        return found

    return run


def bonds() -> None:
    loss, book = bond_loss(OBLIGORS, scenarios=SCENARIOS // 4)
    times = race({"ours": exactly(loss.model), "dense": dense_bonds(book)}, 3)
    check({name: each.answer for name, each in times.items()}, loss.expected)
    peer, work = times["dense"].seconds * loss.scenarios / DENSE, (loss.scenarios, "scenarios")
    report_ratio("100,000 bonds on 8 ratings, exact, against dense NumPy", times["ours"], peer, 5, "", work)


def peak_of_a_million() -> float:
    loss, _ = bond_loss(1_000_000)
    np.testing.assert_allclose(loss.contributions["es"].sum(), loss.es(0.999))
    return peak_gigabytes()


if __name__ == "__main__":
    peak = alone(peak_of_a_million)
    report("1 million bonds, with contributions, peak memory", f"{peak:.2f} GB", "2 GB", peak < 2)
    with one_blas_thread():
        defaults()
        bonds()
