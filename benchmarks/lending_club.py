"""The provision of the Lending Club loans that were open at the end of 2010, beside what they then lost.

PDs and prepayment come from what had happened by then. So does the choice of the defaults whose LGDs are
used, though some of their recoveries came later.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxcredit as jc
from benchmarks.measure import report

DATA = Path(__file__).parent.parent.parent / "shared" / "data"
TODAY = 12 * 2010 + 11  # December 2010, in months


class Comparison(NamedTuple):
    """The `provision`, and by loan the loss that followed: `in_year` and `in_life`, both discounted."""

    provision: jc.ProvisionResult
    in_year: pd.Series
    in_life: pd.Series


def _month(labels: pd.Series) -> pd.Series:
    return 12 * labels.str[:4].astype(int) + labels.str[5:].astype(int) - 1


def with_losses(data: Path) -> pd.DataFrame:
    """Every loan, with the month in which it ended and any loss."""
    loans, lgds = pd.read_csv(data / "lending_club_loans.csv"), pd.read_csv(data / "lending_club_lgd.csv")
    lost, shared = loans["outcome"] == "charged_off", list(loans.columns[:10])
    keyed = [each.assign(twin=each.groupby(shared).cumcount()) for each in (loans[lost], lgds)]
    matched = keyed[0].reset_index().merge(keyed[1], on=[*shared, "twin"], validate="1:1").set_index("index")
    assert len(matched) == lost.sum()
    issued = _month(loans["issue_month"])
    return loans.assign(
        issued=issued, ended=issued + loans["duration_months"], lgd=matched["lgd"], ead=matched["ead"]
    )


def compare(data: Path = DATA) -> Comparison:
    loans = with_losses(data)
    is_past = loans["ended"] <= TODAY
    years_seen = (loans["ended"].clip(upper=TODAY) - loans["issued"]) / 12
    defaulted = is_past & (loans["outcome"] == "charged_off")
    hazards = defaulted.groupby(loans["grade"]).sum() / years_seen.groupby(loans["grade"]).sum()
    prepayment = -np.expm1(-np.sum(is_past & (loans["outcome"] == "prepaid")) / years_seen.sum())

    book = loans[~is_past]
    growth, term, age = 1 + book["interest_rate"] / 12, book["term_months"], TODAY - book["issued"]
    left = (term - age).clip(lower=1)
    tape = book[["grade", "interest_rate"]].assign(
        exposure=book["funded_amount"] * (1 - growth**-left) / (1 - growth**-term), maturity=left / 12
    )
    provision = jc.provision(
        tape,
        lgd=np.average(loans["lgd"][defaulted], weights=loans["ead"][defaulted]),
        standard="cecl",
        schedule=jc.Schedule(repayment="annuity", prepayment=prepayment),
        columns={"rating": "grade"},
        pds=-np.expm1(-hazards),
    )
    lost = (book["ead"] * book["lgd"] / growth ** (book["ended"] - TODAY)).fillna(0)
    return Comparison(provision, lost.where(book["ended"] <= TODAY + 12, 0), lost)


if __name__ == "__main__":
    provision, in_year, in_life = compare()
    table = provision.loans.assign(loans=1, in_year=in_year, in_life=in_life)
    sums = table.groupby("rating", observed=True)[
        ["loans", "exposure", "ecl_12m", "in_year", "ecl_lifetime", "in_life"]
    ].sum()
    for grade, row in (*sums.iterrows(), ("all", sums.sum())):
        millions = row / 1e6
        detail = (
            f"{row['loans']:,.0f} loans, {millions['exposure']:.1f}m; "
            f"12-month ECL {millions['ecl_12m']:.2f}m, lost {millions['in_year']:.2f}m"
        )
        figure = f"{millions['ecl_lifetime']:.2f}m, lost {millions['in_life']:.2f}m"
        report(f"Lending Club at the end of 2010, lifetime ECL, grade {grade}", figure, detail=detail)
