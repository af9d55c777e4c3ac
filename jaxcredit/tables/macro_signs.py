"""Which way a macro series moves in bad times, as far as its name tells."""

import re

# The first that matches decides: "unemployment" holds "employ".
_SIGNS = (
    (1, r"unemploy|unrate|jobless|claims|spread|volatil|\bvix|bankrupt|insolven|delinquen|uncertain"),
    (0, r"inflation|consumer price|producer price|deflator|\bcpi|\boil|\bdebt"),
    (-1, r"gdp|gnp|output|production|income|employ|payroll|earnings|profit|sales|confidence|sentiment"),
    (-1, r"hous|home|\bhpi|propert|real estate|stock|equit|share price|dow jones|s&p|\bsp ?500"),
)


def usual_sign(name: str) -> int:
    """1 for a series that rises with defaults, as unemployment does; −1 for one that falls; 0 if unknown."""
    words = name.casefold().replace("_", " ")
    return next((sign for sign, pattern in _SIGNS if re.search(pattern, words)), 0)
