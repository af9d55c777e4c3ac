"""Paths of the credit cycle, and the default probabilities that they give.

A scenario's random numbers depend on the key and its own number alone, so any subset of scenarios
can be drawn, or drawn again, in any order.
"""

from jaxcredit.kernels._path_pds import (
    Cells,
    horizon_pd,
    migrating_pd,
    migrating_term_structure,
    next_pd,
    of_draws,
    shifted_pd,
    term_structure,
    weighted_pd,
)
from jaxcredit.kernels._paths import (
    Cycle,
    Proposal,
    Tilt,
    draw_from_proposal,
    draw_regimes,
    draw_shocks,
    draw_tilted,
    factor_paths,
)

__all__ = [
    "Cells",
    "Cycle",
    "Proposal",
    "Tilt",
    "draw_from_proposal",
    "draw_regimes",
    "draw_shocks",
    "draw_tilted",
    "factor_paths",
    "horizon_pd",
    "migrating_pd",
    "migrating_term_structure",
    "next_pd",
    "of_draws",
    "shifted_pd",
    "term_structure",
    "weighted_pd",
]
