"""`jaxcredit provision`."""

from typing import Annotated

from typer import Option

from jaxcredit.cli.flags import BookFlags, Currency, JobFile, Out, RunFlags, Texts, Title
from jaxcredit.cli.options import name_map
from jaxcredit.cli.running import finish
from jaxcredit.cli.startup import start_jax
from jaxcredit.errors import InputError


def provision(
    job: JobFile,
    out: Out = None,
    loan: Annotated[
        str | None, Option(metavar="ID", help="Print this loan's calculation, month by month.")
    ] = None,
    standard: Annotated[str | None, Option(metavar="ifrs9|cecl", help="In place of the job's.")] = None,
    weight: Annotated[
        Texts, Option(metavar="VARIANT=0.3", help="The variants' weights, in place of the job's. Repeatable.")
    ] = None,
    pd_multiple: Annotated[
        float | None, Option(metavar="X", help="Stage 2 starts above this multiple of the PD at origination.")
    ] = None,
    low_risk_pd: Annotated[
        float | None, Option(metavar="PD", help="Up to this PD, a rise does not move a loan to stage 2.")
    ] = None,
    pd_test: Annotated[str | None, Option(metavar="12_month|lifetime", help="The PD that is tested.")] = None,
    stage_2_days: Annotated[
        int | None, Option("--stage-2-days", metavar="N", help="Stage 2 starts after so many days past due.")
    ] = None,
    stage_3_days: Annotated[
        int | None, Option("--stage-3-days", metavar="N", help="Stage 3 starts after so many days past due.")
    ] = None,
    discount: Annotated[bool | None, Option(help="Whether losses are discounted.")] = None,
    seed: Annotated[
        int | None, Option(metavar="N", help="That of the paths over which a fitted cycle is averaged.")
    ] = None,
    title: Title = None,
    currency: Currency = None,
    *,
    book: BookFlags,
    flags: RunFlags,
) -> None:
    """Stage each loan, and work out its expected credit loss under IFRS 9 or CECL."""
    start_jax(flags.devices)
    from jaxcredit.job.provisions import provision_job
    from jaxcredit.job.record import recording

    rules = {
        "standard": standard,
        "weights": _weights(weight) if weight else None,
        "pd_multiple": pd_multiple,
        "low_risk_pd": low_risk_pd,
        "pd_test": pd_test,
        "stage_2_days": stage_2_days,
        "stage_3_days": stage_3_days,
        "discount": discount,
    }
    rules = {key: value for key, value in rules.items() if value is not None}
    report = {"title": title, "currency": currency}
    with recording("provision", flags.devices, not flags.quiet) as record:
        result = provision_job(
            job, out, record, seed=seed, book=book.keys, rules=rules, report=report, loan=loan
        )
    finish(result if loan is None else result.loan(loan), out, flags)


def _weights(given: list[str]) -> dict[str, float]:
    form, weights = "VARIANT=WEIGHT, such as adverse=0.3", {}
    for name, text in name_map("--weight", form, given).items():
        try:
            weights[name] = float(text)
        except ValueError:
            raise InputError(f"--weight gives {name} the weight {text!r}. Write {form}.") from None
    return weights
