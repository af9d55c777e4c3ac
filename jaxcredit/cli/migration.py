"""`jaxcredit migration`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import jaxcredit
from jaxcredit.cli.flags import ChainFlags, FitFlags, RunFlags, TableFlags
from jaxcredit.cli.options import PeriodLength, Thin, comma_list, name_map, name_pairs
from jaxcredit.cli.running import fit_model
from jaxcredit.cli.startup import start_jax


def migration(
    file: Annotated[
        Path,
        Argument(
            metavar="FILE",
            help="Shares (period, then a column for each class), rating histories (id, date, rating), "
            "counts (from_rating, to_rating, count), or a matrix in fractions, percent or counts.",
        ),
    ],
    method: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="For shares bayes, icls or ols; for histories cohort or duration. By default the first.",
        ),
    ] = None,
    noise: Annotated[
        str | None,
        Option(
            metavar="multinomial|equal",
            help="That of the shares. By default multinomial for bayes, else equal.",
        ),
    ] = None,
    prior: Annotated[
        str | None,
        Option(
            metavar="ordered|uniform|paper",
            help="That of bayes. By default ordered if the classes have an order, else uniform.",
        ),
    ] = None,
    prior_matrix: Annotated[
        str | None, Option(metavar="FILE", help="A matrix of your own as the prior of bayes or cohort.")
    ] = None,
    prior_strength: Annotated[
        float | None, Option(metavar="N", help="The obligors that each of its rows is worth. By default 100.")
    ] = None,
    compare: Annotated[bool, Option("--compare", help="Show ols and icls beside bayes.")] = False,
    waves: Annotated[
        bool,
        Option(
            "--waves",
            help="Estimate the correlation of moves from dated ones, and allow for it in intervals.",
        ),
    ] = False,
    absorbing: Annotated[str | None, Option(metavar="CLASS", help="A class that is never left.")] = None,
    zeros: Annotated[
        list[str] | None, Option("--zero", metavar="FROM=TO", help="A move that never happens. Repeatable.")
    ] = None,
    classes: Annotated[
        str | None, Option(metavar="A,B", help="The classes, best first. For shares, the columns to use.")
    ] = None,
    ratings: Annotated[
        list[str] | None,
        Option("--rating", metavar="YOURS=CLASS", help="Merge a label into a class. Repeatable."),
    ] = None,
    fold: Annotated[bool, Option("--fold", help="Fold notches onto letter grades, and SD onto D.")] = False,
    withdrawn: Annotated[str, Option(metavar="A,B", help="The ratings that mean none.")] = "NR,WR,WD",
    records: Annotated[
        str,
        Option(
            metavar="auto|actions|snapshots", help="Whether an id's last rating holds on, or the id has left."
        ),
    ] = "auto",
    as_of: Annotated[
        str | None, Option(metavar="DATE", help="The day on which histories end. By default their last date.")
    ] = None,
    period_length: PeriodLength = None,
    horizon: Annotated[int, Option(metavar="H", help="The periods to forecast.")] = 8,
    thin: Thin = 1,
    *,
    sampling: ChainFlags,
    table: TableFlags,
    fit: FitFlags,
    run: RunFlags,
) -> None:
    """Estimate a migration matrix from shares, histories or counts, or read one."""
    start_jax(run.devices)
    model = jaxcredit.MigrationModel(
        method=method,
        noise=noise,
        prior=prior,
        prior_matrix=prior_matrix,
        prior_strength=prior_strength,
        compare=compare,
        waves=waves,
        absorbing=absorbing,
        zeros=name_pairs("--zero", "FROM=TO, such as A=CCC", zeros),
        classes=comma_list(classes),
        ratings=name_map("--rating", "YOURS=CLASS, such as AAA=A", ratings, blank=True),
        fold=fold,
        withdrawn=comma_list(withdrawn),
        records=records,
        as_of=as_of,
        period_length=period_length,
        horizon=horizon,
        **vars(sampling),
        thin=thin,
    )
    fit_model("migration", model, [file], table, fit, run, also=[Path(prior_matrix)] if prior_matrix else [])
