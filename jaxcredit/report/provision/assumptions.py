"""The rules behind a provision, in plain words, for the first page of its report."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from jaxcredit.portfolio.inputs import LossInputs
from jaxcredit.portfolio.moving_matrix import moving_matrix
from jaxcredit.portfolio.provisions.result import ProvisionResult
from jaxcredit.report.numbers import plural
from jaxcredit.report.views import page_of
from jaxcredit.tables.provision_rules import ProvisionRules


def assumptions(result: ProvisionResult) -> dict[str, str]:
    """Sentences by topic. What each fit says of itself comes before what the provision makes of it."""
    inputs, rules = result._inputs.base, result._inputs.rules
    topics = {
        "Stages": [*_stages(rules)],
        "Defaults": [*_defaults(inputs)],
        "LGD": [*_lgd(inputs)],
        "Exposures": [*_exposures(inputs, rules)],
        "Loans in default": [*_defaulted(inputs)],
    }
    for fit in result.fits.values():
        for topic, text in page_of(fit).assumptions.items():
            topics.setdefault(topic, []).insert(0, text)
    if not inputs.book.in_default.any():
        del topics["Loans in default"]
    topics["Scope"] = [
        "This is a calculation under the rules stated here, and no accounting opinion. Loans that were "
        "bought credit-impaired are not covered."
    ]
    return {topic: " ".join(sentences) for topic, sentences in topics.items()}


def _stages(rules: ProvisionRules) -> Iterator[str]:
    tested = "PD for the next year" if rules.pd_test == "12_month" else "yearly PD over its remaining life"
    yield (
        f"A stage that the book gives is kept. Otherwise a loan is in stage 3 if it is in default or over "
        f"{rules.stage_3_days} days past due. It is in stage 2 if it is over {rules.stage_2_days} days "
        f"past due, or if its {tested} is over {rules.pd_multiple:g} times that at origination and "
        f"over {100 * rules.low_risk_pd:g}%."
    )
    if rules.is_cecl:
        yield "Under CECL every performing loan takes its lifetime loss, whether it is in stage 1 or 2."
    else:
        yield "Stage 1 takes the loss from defaults within 12 months, and stage 2 that over the loan's life."


def _defaults(inputs: LossInputs) -> Iterator[str]:
    book = inputs.book
    is_own = np.zeros((), bool) if book.pd is None else ~np.isnan(book.pd) & ~book.in_default
    own = _count(is_own if book.curve is None else is_own & (book.curve < 0))
    source = "The book's own PD" if book.options.pds is None else "The book's own PD, or its master scale's,"
    if inputs.models.history:
        start = "where the cycle last stood" if inputs.options.start == "today" else "any point of the cycle"
        yield f"PDs are averaged over the cycle's paths from {start}, and month 1 is in {inputs.periods[0]}."
        yield "After a scenario ends, the cycle reverts to its mean."
        if own:
            yield f"{source} is the long-run PD of {plural(own, 'loan')}."
    elif book.curve is not None:
        matrix = "the powers of the transition matrix"
        curves = (
            matrix if book.classes else "the cumulative PDs that were given, with the last hazard carried on"
        )
        yield f"Ratings follow {curves}."
    if (moving := moving_matrix(inputs)) and (inputs.models.history or inputs.dependence.asset_correlation):
        yield f"The migration matrix moves with the cycle, at a correlation of {moving.correlation:.3g}."
    if own and not inputs.models.history:
        yield f"{source} holds in every year for {plural(own, 'loan')}."


def _lgd(inputs: LossInputs) -> Iterator[str]:
    book, lgd = inputs.book, inputs.models.lgd
    if collateral := book.asked.collateral:
        price = f"follows {collateral.series}" if collateral.series else "stays as it is today"
        secured = plural(_count(~np.isnan(book.terms.collateral)), "secured loan")
        yield (
            f"For {secured} it is what the collateral leaves after its haircut, and at least "
            f"{100 * collateral.floor:g}%. The collateral's price {price}."
        )
    if book.lgd is not None:
        yield f"The book gives the LGD of {plural(_count(~np.isnan(book.lgd)), 'loan')}."
    if isinstance(lgd, float | int) and not book.asked.own_lgds:
        yield f"{'Any other' if collateral or book.lgd is not None else 'Every'} default loses {lgd:.1%}."
    if inputs.dependence.link == "downturn":
        yield "Every default to come has the downturn LGD, which overstates an unbiased ECL."
    elif inputs.dependence.link == "cycle" and (inputs.models.history or inputs.models.lgd_inputs().chain):
        yield "A downturn LGD is more likely in the years with many defaults."


def _exposures(inputs: LossInputs, rules: ProvisionRules) -> Iterator[str]:
    yield "They run off by each loan's schedule and prepayment, until its maturity or the end of its life."
    if inputs.book.terms.commitment.ndim:
        left_out = " Commitments that can be cancelled are left out." * rules.is_cecl
        yield f"They include what is expected to be drawn before default.{left_out}"
    yield (
        "Losses are discounted at each loan's effective rate." if rules.discount else "Nothing is discounted."
    )


def _defaulted(inputs: LossInputs) -> Iterator[str]:
    if inputs.models.workouts:
        yield "If not, it loses its drawn exposure times the mean LGD among losses above 0."
    else:
        yield "Each loses its drawn exposure times its LGD."
    yield "The book's own provisions have no part in that."


def _count(flags: NDArray) -> int:
    return int(np.count_nonzero(flags))
