"""A length of time that the user gives: a number of periods, or words such as "9 quarters"."""

import re

from jaxcredit.errors import InputError, check_whole
from jaxcredit.tables.reading.periods import PERIOD_MONTHS

LONGEST = 600

_IN_WORDS = re.compile(r"\s*(\d{1,9})\s*(year|half[- ]?year|quarter|month)s?\s*", re.IGNORECASE)


def check_length(option: str, given: int | str | None) -> None:
    """Refuse anything but None, a number of periods, or a length in words."""
    if isinstance(given, str):
        from_words(option, given)
    elif given is not None:
        check_whole(option, given, 1, LONGEST)


def from_words(option: str, text: str) -> tuple[int, int]:
    """The number of steps, and the months in each."""
    if match := _IN_WORDS.fullmatch(text):
        unit = "half-year" if match[2].lower().startswith("half") else match[2].lower()
        steps, months = int(match[1]), PERIOD_MONTHS[unit]
        if 1 <= steps * months <= LONGEST:
            return steps, months
    raise InputError(
        f"{option} is {text!r}, but must be a whole number of months, quarters, half-years or years, up to "
        f'{LONGEST // 12} years, such as "9 quarters"; or a number of periods, without quotation marks.'
    )
