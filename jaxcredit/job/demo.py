"""A simulated bank: its history, its realised LGDs, its book, and a job that joins them."""

from pathlib import Path

import numpy as np
import pandas as pd

from jaxcredit.job.outputs import Writer, check_folder, text_writer, write_files
from jaxcredit.models.downturn.simulator import simulate_lgds
from jaxcredit.models.frailty.simulator import simulate_defaults
from jaxcredit.models.loss.simulator import simulate_book

_LOANS = 20_000
_AT_RISK = {"A": 1500, "BBB": 2700, "BB": 2100, "B": 1050, "CCC": 150}
_INDUSTRIES = ("Construction", "Energy", "Manufacturing", "Retail", "Services", "Transport")

_JOB = """\
# A simulated bank. Put your own files in its place, and run: jaxcredit run job.toml --out results

[defaults]
file = "history.csv"        # period, rating, at_risk, defaults

[lgd]
file = "lgds.csv"           # lgd; or give one number: value = 0.45
link = "independent"

[book]
file = "book.csv"           # exposure and rating; the other columns are optional

[simulation]
scenarios = 200_000
levels = [0.99, 0.999]
seed = 0

[variants.cycle]            # LGD is worse in the years with many defaults
lgd.link = "cycle"
lgd.correlation = 0.4

[variants.downturn]         # every default meets the recession LGD
lgd.link = "downturn"
"""


def write_demo(folder: Path) -> list[str]:
    """Write the bank's files. One that is already there may have been edited, so it is kept.

    Returns the names of those kept that differ from the demo's own.
    """
    history = simulate_defaults(30, at_risk=_AT_RISK, seed=1).drop(columns="true_frailty")
    tables = {"history.csv": history, "lgds.csv": simulate_lgds(5000).round(6), "book.csv": _book()}
    texts = {name: table.to_csv(index=False, lineterminator="\n") for name, table in tables.items()}
    texts["job.toml"] = _JOB
    check_folder(folder, texts, [])
    missing: dict[str, Writer] = {
        name: text_writer(text) for name, text in texts.items() if not (folder / name).exists()
    }
    write_files(folder, missing)
    return [name for name, text in texts.items() if (folder / name).read_bytes() != text.encode()]


def _book() -> pd.DataFrame:
    book, random = (simulate_book(_LOANS, loans_per_obligor=1.5, dispersion=1.7), np.random.default_rng(1))
    obligor = book["obligor"].to_numpy() - 1
    months = np.where(random.random(_LOANS) < 0.012, random.integers(1, 36, _LOANS), 0)
    return book.assign(
        id=[f"L{number:05}" for number in book["id"]],
        obligor=[f"C{number:05}" for number in book["obligor"]],
        industry=random.choice(_INDUSTRIES, _LOANS)[obligor],
        months_in_default=months[obligor],
    )
