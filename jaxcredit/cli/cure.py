"""`jaxcredit cure`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import jaxcredit
from jaxcredit.cli.flags import FitFlags, RunFlags, TableFlags
from jaxcredit.cli.options import comma_list, name_map, number_list
from jaxcredit.cli.running import fit_model
from jaxcredit.cli.startup import start_jax


def cure(
    file: Annotated[
        Path,
        Argument(metavar="WORKOUTS", help="A table of outcome, and months or default_date and end_date."),
    ],
    horizon: Annotated[
        int | None,
        Option(metavar="MONTHS", help="The month by which a loan must end. By default the last observed."),
    ] = None,
    dependence: Annotated[
        str | None,
        Option(
            metavar="P",
            help="For the release rate: 0, the default, is Aalen-Johansen and 1 Kaplan-Meier. With commas, "
            "one for each month.",
        ),
    ] = None,
    by: Annotated[
        str | None, Option(metavar="COLUMN", help="Give each of its labels its own curves.")
    ] = None,
    as_of: Annotated[
        str | None, Option(metavar="DATE", help="The day on which the data end. Later events are hidden.")
    ] = None,
    outcomes: Annotated[
        list[str] | None,
        Option(
            "--outcome",
            metavar="YOURS=OURS",
            help="Read a label as cured, liquidated_no_loss, liquidated_loss or open. Repeatable.",
        ),
    ] = None,
    complete_months: Annotated[
        bool, Option("--complete-months", help="Leave out the month that is unfinished on --as-of.")
    ] = False,
    estimator: Annotated[
        str, Option(metavar="open|paper", help="For loans still open; or the paper's, to compare.")
    ] = "open",
    interval: Annotated[str, Option(metavar="log-log|plain", help="The kind of 95% interval.")] = "log-log",
    adverse_periods: Annotated[
        str | None,
        Option(
            metavar="A,B", help="Past crises, in which the hazards may differ, such as 2001,2008Q3..2009."
        ),
    ] = None,
    adverse_months: Annotated[
        int | None,
        Option(
            metavar="N", help="Value the open loans as if the next N months are adverse, and then normal."
        ),
    ] = None,
    cycle: Annotated[
        bool, Option("--cycle", help="In a job that uses the saved fit, let the hazards follow the cycle.")
    ] = False,
    adjust_lgd: Annotated[
        bool,
        Option("--adjust-lgd", help="In such a job, take the release rate as the LGD's mass at 0."),
    ] = False,
    *,
    table: TableFlags,
    fit: FitFlags,
    run: RunFlags,
) -> None:
    """Give the chances that a loan in default cures, or ends without loss."""
    start_jax(run.devices)
    model = jaxcredit.CureModel(
        horizon=horizon,
        dependence=number_list("--dependence", dependence) or 0.0,
        by=by,
        as_of=as_of,
        outcomes=name_map("--outcome", "YOURS=OURS, such as emerged=cured", outcomes, blank=True),
        complete_months=complete_months,
        estimator=estimator,
        interval=interval,
        adverse_periods=comma_list(adverse_periods),
        adverse_months=adverse_months,
        cycle=cycle,
        adjust_lgd=adjust_lgd,
    )
    fit_model("cure", model, [file], table, fit, run)
