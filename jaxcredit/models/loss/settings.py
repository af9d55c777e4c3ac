"""What to simulate."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from jaxcredit.errors import InputError, check_between, check_choice, check_seed, check_whole
from jaxcredit.models.frailty.forecast import STARTS
from jaxcredit.tables.periods import Timeline

SCENARIOS = 100_000
LEVELS = (0.99, 0.999)
LINKS = ("independent", "downturn", "cycle")


@dataclass(frozen=True, kw_only=True)
class Simulation:
    """The arguments of `simulate_loss` of the same names."""

    scenarios: int = SCENARIOS
    horizon: int | None = None
    levels: Sequence[float] = LEVELS
    seed: int = 0
    parameters: str = "fitted"
    start: str = "today"

    def __post_init__(self) -> None:
        check_whole("scenarios", self.scenarios, 2, 100_000_000)
        if self.horizon is not None:
            check_whole("horizon", self.horizon, 1, 600)
        levels = list(self.levels) if isinstance(self.levels, Iterable) else [self.levels]
        if not levels:
            raise InputError("levels is empty. Give at least one, such as 0.999.")
        for level in levels:
            check_between("A level", level, 0, 1, ends=False)
        object.__setattr__(self, "levels", tuple(sorted(set(map(float, levels)))))
        check_seed(self.seed)
        check_choice("parameters", self.parameters, ("fitted", "uncertain"))
        check_choice("start", self.start, STARTS)

    def periods(self, timeline: Timeline) -> int:
        """The horizon, which by default is a year."""
        return int(self.horizon or timeline.per_year)

    def check_scenario(self) -> None:
        if self.start != "today":
            raise InputError("A macro scenario follows on from today, so it cannot have start 'stationary'.")


def check_link(link: str, correlation: float | None, has_law: bool) -> None:
    check_choice("link", link, LINKS)
    if link != "independent" and not has_law:
        raise InputError(
            f"link {link!r} needs an LGD law with a recession regime, but the LGD is one number. Fit "
            "realised LGDs, or use the link 'independent'."
        )
    if correlation is not None:
        check_between("correlation", correlation, -1, 1, ends=False)
