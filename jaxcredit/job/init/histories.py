"""The sections for the histories that models are fitted to. Each is read as a job would read it."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import numpy as np

from jaxcredit.errors import InputError, listing
from jaxcredit.job.init.draft import Draft, Section
from jaxcredit.job.init.headings import words_of
from jaxcredit.job.init.roles import ROLES, last_month, series_of
from jaxcredit.job.init.rows import DEFAULTED, WRITTEN_OFF, days_of, labels_like
from jaxcredit.job.init.sample import Sample, condition, is_numeric, set_fraction_unit, use
from jaxcredit.tables.default_rates import RateOptions, looks_annualised, names_default_rates, names_stock
from jaxcredit.tables.drivers import read_drivers
from jaxcredit.tables.history import History, read_history
from jaxcredit.tables.lgds import read_lgds
from jaxcredit.tables.macro import read_macro, read_scenario
from jaxcredit.tables.reading.text import plain_name
from jaxcredit.tables.series import usual_transform
from jaxcredit.tables.workouts import read_workouts

Read = TypeVar("Read")

_ANY_SIZE = 1000  # to read a history whose number at risk the user has yet to give


def attempt(section: Section, read: Callable[[], Read]) -> Read | None:
    """What `read` gives; or None, with its fault marked in the section."""
    try:
        return read()
    except InputError as error:
        section.fault(str(error))
        return None


def start(draft: Draft, name: str, sample: Sample, role: str) -> Section:
    """The section that reads a file in its role."""
    section = draft.section(name)
    sample.describe(section)
    section.guess("file", sample.path, f"{sample.path.name} is {ROLES[role]}.")
    return section


def use_history(draft: Draft, sample: Sample) -> History | None:
    """Write `[defaults]`, and give the history unless it has a fault."""
    section = start(draft, "defaults", sample, "history")
    use(section, sample, "rating", sample.candidates("rating"))
    for name in ("at_risk", "defaults"):
        use(section, sample, name, sample.candidates(name, is_numeric))
    return attempt(section, lambda: read_history(*sample.as_drafted(section))[0])


def use_rates(draft: Draft, sample: Sample) -> History | None:
    """Write `[defaults]` for a history of rates, and give the history unless it has a fault."""
    section = start(draft, "defaults", sample, "rates")
    rating = use(section, sample, "rating", sample.candidates("rating"))
    sizes = use(section, sample, "at_risk", sample.candidates("at_risk", is_numeric))
    fields = [
        each
        for each in series_of(sample)
        if each.place not in (rating and rating.place, sizes and sizes.place)
    ]
    if "rate" in sample.table.renamed:
        fields = sample.candidates("rate")
    elif len(fields) > 1 and all(names_default_rates(each.heading) for each in fields):
        by_kind = sorted(fields, key=lambda each: names_stock(each.heading))
        fields = [use(section, sample, "rate", by_kind) or by_kind[0]]
    largest = max(fields, key=lambda each: np.nanmax(each.numbers, initial=0))
    set_fraction_unit(section, sample, "rate", largest)

    def read(at_risk: int | None) -> History:
        options = RateOptions(at_risk, section.get("annualised"))
        return read_history(*sample.as_drafted(section), options=options)[0]

    needs_size = not sizes and any(np.any(each.numbers == 0) for each in fields)
    if needs_size:
        section.ask(["at_risk"], "the rough number of obligors behind each rate, which a rate of 0 needs.")
    history = attempt(section, partial(read, _ANY_SIZE if needs_size else None))
    if history and history.timeline.per_year > 1 and not history.is_stock:
        is_yearly = all(looks_annualised(each.heading) for each in fields)
        quoted = "by the year" if is_yearly else f"for one {history.timeline.unit}, and not by the year"
        section.guess(
            "annualised", is_yearly, f"The rates of {sample.path.name} are taken to be quoted {quoted}."
        )
    if history and history.is_stock:
        section.remark(
            "Delinquency is a stock, so these rates give the cycle, and the book must have its own PDs."
        )
    return history


def use_lgds(draft: Draft, sample: Sample) -> None:
    """Write `[lgd]`, for the defaulted loans of the file if it has others too."""
    section = start(draft, "lgd", sample, "lgds")
    for status in sample.candidates("status"):
        labels = labels_like(status, WRITTEN_OFF) + labels_like(status, DEFAULTED)
        if labels and len(labels) < len(status.labels) and not sample.source.where:
            text = condition(status, "=", *labels)
            section.guess("where", [text], f"Only the defaulted loans of {sample.path.name} count: {text}.")
            break
    if lgd := use(section, sample, "lgd", sample.candidates("lgd", is_numeric)):
        set_fraction_unit(section, sample, "lgd", lgd)
    else:
        for name in ("loss", "exposure"):
            use(section, sample, name, sample.candidates(name, is_numeric))
    attempt(section, lambda: read_lgds(*sample.as_drafted(section)))


def use_workouts(draft: Draft, sample: Sample) -> None:
    """Write `[workouts]`."""
    section = start(draft, "workouts", sample, "workouts")
    dates = [each for each in sample.fields if plain_name(each.heading) in ("defaultdate", "enddate")]
    if not sample.table.has("months") and any(each.rows_with([""]).any() for each in dates):
        last = [np.nanmax(days) for days in map(days_of, dates) if days is not None]
        for day in sorted(last)[-1:]:
            section.guess(
                "as_of", str(day), f"The open workouts were last seen on {day}, the file's last date."
            )
    as_of = section.get("as_of")
    attempt(section, lambda: read_workouts(*sample.as_drafted(section), outcomes={}, as_of=as_of, by=None))


def use_series(draft: Draft, samples: Sequence[Sample], history: History | None) -> None:
    """Write `[macro]` from the longest table, and a variant for each that carries its series forward."""
    past, *others = sorted(samples, key=lambda sample: -len(sample.table))
    section, fields = start(draft, "macro", past, "series"), series_of(past)
    series = {
        each.heading: usual_transform(words_of(each.heading), each.numbers)
        for each in fields
        if len(each.labels) > 2
    }
    if trending := [name for name, transform in series.items() if transform != "level"]:
        verb = "has a trend, so its change is" if len(trending) == 1 else "have trends, so their changes are"
        section.remark(f"{', '.join(map(repr, trending))} {verb} used.")
    for name, transform in series.items() if trending or len(series) < len(fields) else ():
        section.set(("series", name), transform)
    macro = None
    if history:
        source, columns, drop = past.as_drafted(section)
        macro = attempt(section, partial(read_macro, source, history, series, None, columns, drop))
        # A few series of rates give a macro factor too little to go by, so they follow a driver.
        driver = next((name for name in series if re.search("unemploy|unrate", name.casefold())), None)
        if macro and driver and not history.is_counted:
            lags = {driver: [0]}
            section.guess(
                "drivers", lags, f"PDs follow {driver!r}. To weigh others, add rank_drivers = true."
            )
            found = attempt(
                section, partial(read_drivers, source, history, series, lags, None, columns, drop)
            )
            if found and found[1].timeline != history.timeline:
                last = found[1].timeline.label(found[1].timeline.size - 1)
                section.guess(
                    "as_of", last, f"{past.path.name} ends with {last}, so the forecast starts after it."
                )
            macro, history = (found[0].macro, found[1]) if found else (None, history)
    names = {plain_name(each.heading) for each in fields}
    for other in others:
        is_ahead = (last_month(other) or 0) > (history.timeline.end_month if history else 0)
        if not (is_ahead and names & {plain_name(each.heading) for each in series_of(other)}):
            section.remark(f"{other.path.name} is not used: a job has one table of macro series.")
            continue
        name = "_".join(words_of(other.path.stem)) or "scenario"
        while draft.section("variants", name, "scenario").entries:
            name += "_"
        variant = draft.section("variants", name, "scenario")
        other.describe(variant)
        variant.guess(
            "file", other.path, f"{other.path.name} is a scenario, and is run as the variant {name}."
        )
        if extra := [each.heading for each in series_of(other) if plain_name(each.heading) not in names]:
            reason = f"{past.path.name} lacks its {listing(map(repr, extra), 5)}, so {name} does without."
            variant.guess("drop", [*other.drop, *extra], reason)
        if macro:
            source, columns, drop = other.as_drafted(variant)
            attempt(variant, partial(read_scenario, source, macro, columns, drop, macro.timeline.per_year))
