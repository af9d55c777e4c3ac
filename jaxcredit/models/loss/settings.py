"""What to simulate."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from jaxcredit.errors import InputError, check_between, check_choice, check_seed, check_whole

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

    def __post_init__(self) -> None:
        check_whole("scenarios", self.scenarios, 2, 100_000_000)
        if self.horizon is not None:
            check_whole("horizon", self.horizon, 1, 600)
        levels = list(self.levels) if isinstance(self.levels, Iterable) else [self.levels]
        if not levels:
            raise InputError("levels is empty. Give at least one, such as 0.999.")
        for level in levels:
            check_level(level)
        object.__setattr__(self, "levels", tuple(sorted(set(map(float, levels)))))
        check_seed(self.seed)


def check_level(level: object) -> None:
    check_between("A level", level, 0, 1, ends=False)


def check_link(link: str, correlation: float | None, has_law: bool) -> None:
    check_choice("link", link, LINKS)
    if link != "independent" and not has_law:
        raise InputError(
            f"link {link!r} needs an LGD law with a recession regime, but the LGD is one number. Fit "
            "realised LGDs, or use the link 'independent'."
        )
    if link == "cycle" and correlation is None:
        raise InputError(
            "link 'cycle' needs a correlation between the credit cycle and the LGD regime. Give "
            "correlation, such as 0.3."
        )
    if correlation is not None:
        check_between("correlation", correlation, -1, 1, ends=False)
