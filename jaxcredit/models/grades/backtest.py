"""`validate`: whether approved PDs were high enough, whether they rank, and whether the grades are stable."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy  # Its statistics take half a second to load, and do so on first use.
from numpy.typing import NDArray

from jaxcredit.arguments import plain_numbers
from jaxcredit.errors import InputError, check_between, check_choice, check_seed, check_whole, listing
from jaxcredit.inference.precision import double_precision
from jaxcredit.kernels.basel import basel_correlation
from jaxcredit.models.discrimination import auc_of
from jaxcredit.models.grades import chances
from jaxcredit.models.grades.result import AMBER, RED, ValidationResult
from jaxcredit.tables.grades import Grades, read_grades
from jaxcredit.tables.reading.reader import Columns, TableLike
from jaxcredit.tables.reading.source import with_options
from jaxcredit.tables.terms import BASEL_CLASSES
from jaxcredit.warning import CodedWarning

_MOST_DRAWS = 2 * 10**9  # of scenarios times cells
_FAR_TOO_HIGH = 30  # times the defaults seen


class _Cells(NamedTuple):
    """Each as [period, grade], with the grades from the lowest PD. `expected` sums the obligors' PDs."""

    at_risk: NDArray
    defaults: NDArray
    expected: NDArray

    @property
    def pd(self) -> NDArray:
        return self.expected / np.maximum(self.at_risk, 1)

    def summed(self, axis: int | None) -> "_Cells":
        return _Cells._make(np.atleast_1d(part.sum(axis=axis)) for part in self)


@plain_numbers
@double_precision
def validate(
    table: TableLike,
    correlation: float | str | Mapping[str, float] | None = None,
    *,
    basel_class: str = "corporate",
    scenarios: int = 100_000,
    seed: int = 0,
    columns: Columns = None,
    drop: Sequence[str] = (),
    **reading: Any,
) -> ValidationResult:
    """Test approved PDs against the defaults that followed: by Jeffreys' test, the binomial, and Vasicek's.

    Args:
        table: A table or file of `rating`, `pd`, `at_risk` and `defaults`; or with a row for each obligor,
            of `pd`, `default` as 0 or 1, and any `rating`. `period` is optional. A PD is for one period.
        correlation: The asset correlation for the correlated test, from 0 to below 1; a map from each grade
            to one; or "basel". Without it, the lights go by Jeffreys' test.
        basel_class: For "basel": "corporate", "mortgage", "revolving" or "other_retail".
        scenarios: How many to simulate, for the correlated test over several periods or grades.
        seed: Of that simulation.
        columns: A map from jaxcredit's names of columns to yours.
        drop: Your columns to ignore.
        **reading: Options of `Source` for the table, such as `where`, `join` and `units`.

    Returns:
        The tests of each grade and of the whole book, the AUC, and the stability of the grades.
    """
    check_choice("basel_class", basel_class, BASEL_CLASSES)
    check_whole("scenarios", scenarios, 1000, 10**7)
    check_seed(seed)
    if basel_class != BASEL_CLASSES[0] and correlation != "basel":
        raise InputError(
            "basel_class has no effect unless correlation is 'basel'. Give that, or leave it out."
        )
    rows = read_grades(with_options(table, reading), columns, drop)
    cells, names = _by_cell(rows)
    grades, periods, total = (_independent_tests(cells.summed(axis)) for axis in (0, 1, None))
    if correlation is not None:
        correlations = _correlations(correlation, basel_class, cells, names)
        _add_correlated_tests((grades, periods, total), cells, correlations, scenarios, seed)
    for tests in (grades, periods, total):
        p_values = tests["jeffreys_p" if correlation is None else "correlated_p"]
        tests["light"] = np.select([p_values < RED, p_values < AMBER], ["red", "amber"], "green")
    grades.index, periods.index = pd.Index(names, name="rating"), pd.Index(rows.period.names, name="period")
    shares = pd.DataFrame(
        cells.at_risk / cells.at_risk.sum(axis=1, keepdims=True), periods.index, grades.index
    )
    return ValidationResult(
        status="converged",
        warnings=(*rows.warnings, *_doubts(grades)),
        grades=grades,
        total=total.to_dict("records")[0],
        periods=periods.assign(**_stability(cells.at_risk)) if len(periods) > 1 else None,
        shares=shares if len(periods) > 1 else None,
        auc=auc_of(rows.pd, rows.defaults, rows.at_risk - rows.defaults),
        inversions=_inversions(grades),
    )


def _by_cell(rows: Grades) -> tuple[_Cells, list[str]]:
    shape = len(rows.period.names), len(rows.grade.names)
    cell = np.ravel_multi_index((rows.period.codes, rows.grade.codes), shape)
    sums = (rows.at_risk, rows.defaults, rows.at_risk * rows.pd)
    cells = _Cells._make(np.bincount(cell, each, shape[0] * shape[1]).reshape(shape) for each in sums)
    # Rounding must not part grades that have the same PD.
    order = np.argsort(cells.summed(0).pd.astype(np.float32), kind="stable")
    return _Cells._make(part[:, order] for part in cells), [rows.grade.names[at] for at in order]


def _independent_tests(pools: _Cells) -> pd.DataFrame:
    """Each pool is tested at its mean PD."""
    arguments = pools.at_risk, pools.defaults, pools.pd
    table = {
        "at_risk": pools.at_risk.astype(np.int64),
        "defaults": pools.defaults.astype(np.int64),
        "pd": pools.pd,
        "observed": pools.defaults / pools.at_risk,
        "jeffreys_p": chances.jeffreys(*arguments),
        "binomial_p": chances.binomial(*arguments),
    }
    return pd.DataFrame(table | dict.fromkeys(("correlated_p", "correlated_se", "correlation"), np.nan))


def _correlations(given: Any, basel_class: str, cells: _Cells, names: Sequence[str]) -> NDArray:
    """[period, grade] The asset correlations."""
    if isinstance(given, str):
        check_choice("correlation", given, ["basel"])
        return np.asarray(basel_correlation(cells.pd, np.array(BASEL_CLASSES.index(basel_class))))
    by_grade = (
        {str(name).casefold(): value for name, value in given.items()} if isinstance(given, Mapping) else None
    )
    if by_grade is not None and (absent := [repr(name) for name in names if name.casefold() not in by_grade]):
        raise InputError(f"correlation has no value for the grades {listing(absent)}. Give each one.")
    values = [given if by_grade is None else by_grade[name.casefold()] for name in names]
    for value in values:
        check_between("correlation", value, 0, 1, ends=True)
        if value == 1:
            raise InputError("correlation is 1, but must be below that.")
    return np.broadcast_to(np.array(values, float), cells.at_risk.shape)


def _add_correlated_tests(
    tables: tuple[pd.DataFrame, ...], cells: _Cells, correlations: NDArray, scenarios: int, seed: int
) -> None:
    """To those of the grades, the periods and the total. A pool that is one cell is exact."""
    if scenarios * cells.at_risk.size > _MOST_DRAWS:
        raise InputError(
            f"{scenarios:,} scenarios are too many for {cells.at_risk.size:,} grades and periods. Give at "
            f"most {_MOST_DRAWS // cells.at_risk.size:,}."
        )
    random, by_period = np.random.default_rng(seed), []
    by_grade = np.zeros((cells.at_risk.shape[1], scenarios), np.int64)
    for at_risk, pds, correlation, seen in zip(
        cells.at_risk, cells.pd, correlations, cells.defaults, strict=True
    ):
        defaults = chances.simulated_defaults(at_risk, pds, correlation, scenarios, random)
        by_grade += defaults
        by_period.append(np.sum(defaults.sum(axis=0) >= seen.sum()))
    reached = (
        np.sum(by_grade >= cells.defaults.sum(axis=0)[:, None], axis=1),
        np.array(by_period),
        np.array([np.sum(by_grade.sum(axis=0) >= cells.defaults.sum())]),
    )
    by_cell = np.stack([cells.at_risk, cells.defaults, cells.pd, correlations], axis=-1)
    pools = by_cell.swapaxes(0, 1), by_cell, by_cell.reshape(1, -1, 4)
    for table, counts, own in zip(tables, reached, pools, strict=True):
        # What happened counts as one more scenario, so that a simulated p-value is never 0.
        simulated = (counts + 1) / (scenarios + 1)
        errors = np.sqrt(simulated * (1 - simulated) / scenarios)
        for at, pool in enumerate(own):
            if len(present := pool[pool[:, 0] > 0]) == 1:
                simulated[at], errors[at] = chances.correlated(*present[0]), 0
        table["correlated_p"], table["correlated_se"] = simulated, errors
        table["correlation"] = np.average(own[..., 3], axis=1, weights=own[..., 0])


def _stability(at_risk: NDArray) -> dict[str, NDArray]:
    """A grade that is empty in a period counts as half an obligor."""
    shares = np.maximum(at_risk, 0.5) / at_risk.sum(axis=1, keepdims=True)

    def index(earlier: NDArray) -> NDArray:
        return np.append(np.nan, np.sum((shares[1:] - earlier) * np.log(shares[1:] / earlier), axis=1))

    return {"psi": index(shares[:-1]), "psi_from_first": index(shares[0])}


def _inversions(grades: pd.DataFrame) -> pd.DataFrame:
    at_risk, defaults, names = grades["at_risk"].to_numpy(), grades["defaults"].to_numpy(), grades.index
    worse = 1 + np.flatnonzero(np.diff(grades["observed"]) < 0)
    both = at_risk[worse - 1] + at_risk[worse], defaults[worse - 1] + defaults[worse]
    p_values = scipy.stats.hypergeom.cdf(defaults[worse], *both, at_risk[worse]) if len(worse) else []
    return pd.DataFrame({"grade": names[worse], "better": names[worse - 1], "p": p_values})


def _doubts(grades: pd.DataFrame) -> Iterator[CodedWarning]:
    """The tests are one-sided, so PDs in the wrong unit would pass them all."""
    expected, seen = grades["pd"] @ grades["at_risk"], grades["defaults"].sum()
    if expected > _FAR_TOO_HIGH * max(seen, 1):
        text = (
            f"The PDs expect {expected:,.0f} defaults, and there were {seen:,}. They pass only because the "
            "tests ask whether PDs are too low. If they are in percent, give --unit pd=percent."
        )
        yield CodedWarning("pds_far_too_high", text, headline=True)
    if len(names := grades.index[(grades["light"] != "green") & (grades["defaults"] == 0)]):
        text = (
            f"Nobody defaulted in {listing(names)}, yet the light is not green. That comes from Jeffreys' "
            "prior, where a grade expects next to no default. Go by the binomial test there."
        )
        yield CodedWarning("light_without_defaults", text)
    if not 0 < seen < grades["at_risk"].sum():
        text = f"{'Every' if seen else 'No'} obligor defaulted, so there is no AUC."
        yield CodedWarning("no_auc", text)
