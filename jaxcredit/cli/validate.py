"""`jaxcredit validate`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from jaxcredit.cli.flags import FitFlags, RunFlags, TableFlags
from jaxcredit.cli.options import comma_list, number_map
from jaxcredit.cli.running import finish
from jaxcredit.cli.startup import start_jax
from jaxcredit.errors import InputError


def validate(
    file: Annotated[
        Path,
        Argument(metavar="GRADES", help="A table of rating, pd, at_risk and defaults; or of pd and default."),
    ],
    correlation: Annotated[
        str | None,
        Option(metavar="X|basel", help="The asset correlation, for the correlated test. Or GRADE=X,GRADE=X."),
    ] = None,
    basel_class: Annotated[
        str, Option(metavar="CLASS", help="For basel: corporate, mortgage, revolving or other_retail.")
    ] = "corporate",
    scenarios: Annotated[
        int, Option(metavar="N", help="For the correlated test over several periods or grades.")
    ] = 100_000,
    *,
    table: TableFlags,
    fit: FitFlags,
    run: RunFlags,
) -> None:
    """Test approved PDs against the defaults that followed."""
    settings = {"correlation": _correlation(correlation), "basel_class": basel_class, "scenarios": scenarios}
    start_jax(run.devices)
    from jaxcredit.job.record import recording
    from jaxcredit.job.validation import run_validation

    with recording("validate", run.devices, not run.quiet) as record:
        (source,) = table.sources([file])
        result = run_validation(
            record, source, fit.out, settings | table.columns | {"seed": fit.seed}, fit.title
        )
    finish(result, fit.out, run)


def _correlation(text: str | None) -> float | str | dict[str, float] | None:
    if text is None or text.casefold() == "basel":
        return text and "basel"
    if "=" in text:
        return number_map("--correlation", "GRADE=X, such as A=0.2", comma_list(text))
    try:
        return float(text)
    except ValueError:
        raise InputError(
            f"--correlation is {text!r}. Give a number such as 0.12, basel, or A=0.2,B=0.1."
        ) from None
