"""What a job's figures rest on, in plain words, for the first page of its report."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from jaxcredit.portfolio.exposures import EVERY
from jaxcredit.portfolio.job_result import JobResult
from jaxcredit.portfolio.lgd import loss_on_default
from jaxcredit.portfolio.result import LossResult
from jaxcredit.report.loss import sectors_and_causes
from jaxcredit.report.numbers import Grid, Money, amount, in_currency, percentage, plural, ratio, with_error
from jaxcredit.report.provenance import RatingMatch
from jaxcredit.report.views import page_of

_MOST_NAMED = 3


def assumptions(job: JobResult) -> dict[str, str]:
    """Sentences by topic. What each fit says of itself comes before what the job makes of it."""
    loss = job.loss
    own = {
        "Defaults": _defaults(loss),
        "Sectors": _sectors(loss),
        "LGD": _lgd(loss),
        "Ratings": _ratings(job),
        "Exposures": _exposures(loss),
        "Loans in default": _defaulted(job),
        "Uncertainty": _uncertainty(loss),
    }
    topics = {topic: list(sentences) for topic, sentences in own.items()}
    # Under a valuation the matrix moves with the asset values, whatever it says of itself.
    for fit in (fit for fit in job.fits.values() if fit is not job.migration or loss.by_cause is None):
        for topic, text in page_of(fit).assumptions.items():
            topics.setdefault(topic, []).insert(0, text)
    if loss.by_sector is None:
        del topics["Sectors"]
    if not loss.defaulted_book.loans:
        del topics["Loans in default"]
    return {topic: " ".join(sentences) for topic, sentences in topics.items()}


def ratings_text(job: JobResult, matches: Sequence[RatingMatch]) -> str:
    """Which performing loans were given another rating: the unrated first, then the largest of the map."""

    def size(group: Sequence[RatingMatch]) -> str:
        loans, exposure = sum(each.loans for each in group), sum(each.exposure for each in group)
        share = percentage(ratio(exposure, job.loss.exposure), 2)
        return (
            f"{plural(loans, 'loan')}, {in_currency(amount(exposure), job.currency)}, {share} of the exposure"
        )

    performing = [match for match in matches if match.rating is not None]
    mapped = [match for match in performing if match.is_mapped]
    mapped.sort(key=lambda match: (bool(match.label), -match.exposure))
    sentences = []
    for match in mapped[:_MOST_NAMED]:
        who = f"Borrowers rated {match.label}" if match.label else "Unrated borrowers"
        sentences.append(f"{who} were mapped to {match.rating} ({size([match])}).")
    if rest := mapped[_MOST_NAMED:]:
        sentences.append(f"The job's map also changes {plural(len(rest), 'other rating')} ({size(rest)}).")
    if folded := [match for match in performing if not match.is_mapped]:
        largest = max(folded, key=lambda match: match.exposure)
        sentences.append(
            f"Ratings that the history lacks ({size(folded)}) were taken as their letter grades, such as "
            f"{largest.label} as {largest.rating}."
        )
    if sentences and job.loss.by_cause is not None:
        sentences.append("A rating that the migration matrix has still moves and is valued as itself.")
    if sentences and job.loss.own_pds:
        sentences.append("A loan with its own PD keeps it.")
    return " ".join(sentences)


def ratings_grid(matches: Sequence[RatingMatch]) -> Grid:
    """Each rating of the book that was taken as another, or as default."""
    money, rows = Money.fitting(max(match.exposure for match in matches)), []
    for label, rating, is_mapped, loans, exposure in matches:
        unmapped = "Its letter grade" if rating else "A mark of default"
        reason = "The job's map" if is_mapped else unmapped
        rows.append([label or "(unrated)", rating or "In default", reason, f"{loans:,}", money(exposure)])
    return Grid(["In the book", "Taken as", "By", "Loans", "Exposure"], rows, labels=3)


def _defaults(loss: LossResult) -> Iterator[str]:
    if loss.periods:
        start = "where the cycle last stood" if loss.start == "today" else "any point of the cycle"
        given = ", and follow the job's macro scenario" if loss.has_scenario else ""
        yield f"Scenarios start from {start}{given}. The book is taken to behave as that history did."
    book = loss.model.inputs.book
    by_curve = 0 if book.curve is None else int(np.sum((book.curve >= 0) & ~book.in_default))
    if by_curve:
        source = "The migration matrix gives" if book.classes else "The ratings' cumulative PDs give"
        yield f"{source} the PD of {plural(by_curve, 'loan')}."
    if own := loss.own_pds - by_curve:
        yield f"The book's own PD is used for {plural(own, 'loan')}, as a long-run one-year PD."
    correlation = loss.asset_correlation
    if correlation is None:
        return
    if isinstance(correlation, Mapping):
        values = correlation.values()
        words = f"asset correlations by rating, from {min(values):.3g} to {max(values):.3g}"
    elif correlation == "basel":
        words = "Basel's asset correlation"
    elif correlation == "book":
        words = "each loan's own asset correlation"
    else:
        words = f"an asset correlation of {correlation:.3g}"
    yield f"Defaults move together as in the Vasicek model, with {words}."
    if loss.degrees_of_freedom is not None:
        yield (
            f"A t copula with {loss.degrees_of_freedom:g} degrees of freedom makes very bad years likelier, "
            "and leaves each PD as it is."
        )


def _sectors(loss: LossResult) -> Iterator[str]:
    inputs = loss.model.inputs
    if loss.by_sector is None or inputs.sectors is None or (asked := inputs.book.asked.sectors) is None:
        return
    names, correlation = inputs.sectors.names, inputs.sectors.correlation
    if asked.by:
        count = plural(len(loss.by_sector), "sector")
        yield f"The column “{asked.by}” gives {count}, each with a factor of its own."
    else:
        yield f"Each obligor follows a weighted sum of {plural(len(names), 'sector factor')}."
    if len(pairs := correlation[np.triu_indices(len(names), 1)]):
        size = f"{pairs[0]:z.2f}" if np.ptp(pairs) < 0.005 else f"{pairs.min():z.2f} to {pairs.max():z.2f}"
        yield f"Any two factors have a correlation of {size}."
    if loss.periods:
        yield "Together they make up the fitted cycle."


def _ratings(job: JobResult) -> Iterator[str]:
    valuation = job.loss.model.inputs.book.asked.valuation
    if valuation:
        yield (
            "They move by the migration matrix, with more downgrades in bad years: one asset value decides "
            "both an obligor's default and its rating at the horizon. Each loan is then valued on its "
            f"rating's {valuation.kind} curve. The curves themselves do not move."
        )
    elif not job.migration:
        yield "They stay as they are over the horizon."
    elif (correlation := job.loss.migration_correlation) is None:
        yield "It is the same in good times and bad."
    else:
        yield f"It moves with the cycle, at a correlation of {correlation:.3g}."
        if not job.loss.periods:
            yield "Each year draws its own factor, for defaults too."


def _lgd(loss: LossResult) -> Iterator[str]:
    prepared = loss.model
    exposures, own = prepared.exposures, prepared.inputs.book.lgd
    lgd = np.asarray(prepared.parameters.lgd)
    if not loss.exposure:
        yield "No performing loan has an exposure."
        return
    # A book whose loans all have one LGD needs no pass over them.
    shares = exposures.amount / loss.exposure if lgd.ndim else np.ones(1)
    mean = f"{np.sum(shares * lgd):.1%}"
    if prepared.has_collateral:
        yield f"At today's prices, the mean LGD is {mean}, with each loan weighted by its exposure."
        yield _collateral(loss)
    elif lgd.ndim:
        yield f"The long-run mean LGD is {mean}, with each loan weighted by its exposure."
    elif loss.value_unchanged is not None:
        yield f"The mean LGD is {mean}: a loan in default is worth the rest of its face value."
    elif prepared.lgds.quantiles is None:
        yield f"Every default loses {mean} of its exposure."
    else:
        yield f"The long-run mean LGD is {mean}: a default loses that share of its exposure on average."
    if own is not None:
        yield f"The book gives the LGD of {plural(int(np.isfinite(own[exposures.rows]).sum()), 'loan')}."
    if loss.link != "independent" or loss.downturn_probability is not None:
        if prepared.has_collateral:
            recession = prepared.downturn_losses(EVERY) / loss.exposure
        else:
            _, recession = loss_on_default(shares, lgd, prepared.lgds.of_rows(exposures.rows)).means
        yield f"In a downturn the mean is {recession.sum():.1%}."
    yield from _link(loss)


def _collateral(loss: LossResult) -> str:
    prepared = loss.model
    book, rows = prepared.inputs.book, prepared.exposures.rows
    secured = plural(int(np.isfinite(book.terms.collateral[rows]).sum()), "loan")
    prices = prepared.inputs.collateral_prices(prepared.inputs.span.months).values
    text = f"Collateral sets the LGD of {secured}, and its price"
    if (prices == 1).all():
        return f"{text} stays as it is."
    return f"{text} follows the scenario, to {prices[-1]:.0%} of today's at the horizon."


def _link(loss: LossResult) -> Iterator[str]:
    if loss.link == "downturn":
        yield "Every default has the downturn LGD, in good years too, which overstates the expected loss."
        return
    if loss.downturn_probability is not None:
        unit = "year of a scenario" if len(loss.model.recession_share) > 1 else "scenario"
        yield f"Each {unit} is wholly a downturn or not, and {percentage(loss.downturn_probability)} are."
    if (correlation := loss.correlation) is None:
        yield "LGD does not rise with the number of defaults, which understates the tail."
    else:
        source = "estimated from the dated LGDs" if correlation.se >= 0 else "as given"
        yield (
            "A downturn LGD goes with the number of defaults, at a correlation of "
            f"{with_error(correlation, correlation.se, 2)} ({source})."
        )


def _exposures(loss: LossResult) -> Iterator[str]:
    if loss.model.inputs.book.asked.schedule:
        yield "They run off by each loan's schedule and any prepayment, with no new lending."
    else:
        yield "They stay as they are, with no new lending."
    if loss.maturing:
        yield f"Loans that mature within the horizon ({loss.maturing:,}) are not renewed."
    if shorts := sectors_and_causes.shorts(loss):
        yield f"A short position or bought protection has the opposite loss: the book has {shorts}."
    if loss.value_unchanged is None:
        yield "Losses come from default alone, and are not discounted."
    else:
        yield "A loss is the fall in value at the horizon, from a default or a change of rating."


def _defaulted(job: JobResult) -> Iterator[str]:
    if job.cure:
        yield "If not, it loses its provision, or else its exposure times the mean LGD among losses above 0."
    else:
        yield "Each is expected to lose its provision, or else its exposure times the mean LGD."


def _uncertainty(loss: LossResult) -> Iterator[str]:
    yield f"± is one Monte Carlo standard error, from {plural(loss.scenarios, 'scenario')}."
    if loss.parameters == "fitted":
        yield "It covers the simulation alone: allowing for the error in the parameters would widen the tail."
    else:
        yield "The figures allow for the error in the default model's parameters, but not in those of LGD."
