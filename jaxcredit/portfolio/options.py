"""What to simulate, and how the models are joined."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real

from jaxcredit.arguments import plain_numbers
from jaxcredit.errors import InputError, check_between, check_choice, check_flag, check_seed, check_whole
from jaxcredit.models.frailty.forecast import STARTS
from jaxcredit.portfolio.horizon import check_horizon, horizon_of
from jaxcredit.tables.reading.periods import Timeline

SCENARIOS, MAX_SCENARIOS = 100_000, 100_000_000
LEVELS = (0.99, 0.999)
LINKS = ("independent", "downturn", "cycle")

AssetCorrelation = float | str | Mapping[str, float] | None


@plain_numbers
@dataclass(frozen=True, kw_only=True)
class SimulationOptions:
    """A job's `[simulation]`, and the arguments of `simulate_loss` of the same names."""

    scenarios: int | None = None
    horizon: int | str | None = None
    levels: Sequence[float] = LEVELS
    seed: int = 0
    parameters: str = "fitted"
    start: str = "today"
    importance_sampling: bool = False
    precision: float | None = None
    max_scenarios: int = MAX_SCENARIOS
    method: str = "auto"

    def __post_init__(self) -> None:
        check_whole("max_scenarios", self.max_scenarios, 2, MAX_SCENARIOS)
        check_flag("importance_sampling", self.importance_sampling)
        if self.precision is not None:
            check_between("precision", self.precision, 0, 0.5, ends=False)
        elif self.max_scenarios != MAX_SCENARIOS:
            raise InputError("max_scenarios has no effect without precision. Give that, or scenarios.")
        elif self.scenarios is None:
            object.__setattr__(self, "scenarios", SCENARIOS)
        if self.scenarios is not None:
            check_whole("scenarios", self.scenarios, 2, self.max_scenarios)
        check_horizon(self.horizon)
        levels = list(self.levels) if isinstance(self.levels, Iterable) else [self.levels]
        if not levels:
            raise InputError("levels is empty. Give at least one, such as 0.999.")
        for level in levels:
            check_between("A level", level, 0, 1, ends=False)
        object.__setattr__(self, "levels", tuple(sorted(set(map(float, levels)))))
        check_seed(self.seed)
        check_choice("parameters", self.parameters, ("fitted", "uncertain"))
        check_choice("method", self.method, ("auto", "exact"))
        check_choice("start", self.start, STARTS)

    @property
    def fewest(self) -> int:
        """The least number of scenarios to simulate."""
        return int(self.scenarios or 2)

    @property
    def total(self) -> int | None:
        """The number of scenarios, if it is known beforehand."""
        return None if self.precision else self.fewest

    def periods(self, timeline: Timeline) -> int:
        """How many periods of the timeline begin within the horizon, which by default is a year."""
        return horizon_of(self.horizon, timeline).periods

    def check_scenario(self) -> None:
        """Refuse the options that cannot go with a macro scenario."""
        if self.start != "today":
            raise InputError("A macro scenario follows on from today, so it cannot have start 'stationary'.")


@dataclass(frozen=True)
class Dependence:
    """How defaults move with one another, and LGD with them.

    Attributes:
        asset_correlation: If given, defaults follow Vasicek's model in place of the fitted loadings.
        link: One of LINKS.
        lgd_correlation: For the link "cycle". If None, it is estimated from dated LGDs.
        degrees_of_freedom: Those of a t copula; None for the Gaussian one, which infinity is taken as.
        migration_correlation: That of rating moves, or "estimate" for the migration fit's own.
    """

    asset_correlation: AssetCorrelation
    link: str
    lgd_correlation: float | None
    degrees_of_freedom: float | None = None
    migration_correlation: float | str | None = None

    def __post_init__(self) -> None:
        check_moves_correlation("migration_correlation", self.migration_correlation)
        check_degrees_of_freedom(self.degrees_of_freedom, self.asset_correlation)
        if self.degrees_of_freedom is not None:
            finite = float(self.degrees_of_freedom) if self.degrees_of_freedom < math.inf else None
            object.__setattr__(self, "degrees_of_freedom", finite)

    @property
    def by_loan(self) -> bool:
        """Whether each loan has its own asset correlation, in the book."""
        return isinstance(self.asset_correlation, str) and self.asset_correlation == "book"


def require_asset_correlation(subject: str, given: AssetCorrelation) -> None:
    """Refuse something that works on asset values, if the fitted loadings are used in their place."""
    if given is None:
        raise InputError(
            f'{subject} needs an asset correlation. Give one, such as 0.2 or "basel": correlation in a '
            "job's [defaults], or asset_correlation in Python."
        )


def check_degrees_of_freedom(given: object, asset_correlation: AssetCorrelation) -> None:
    """Refuse anything but None, or a number from 1 beside an asset correlation."""
    if given is None:
        return
    if isinstance(given, bool) or not isinstance(given, Real) or not float(given) >= 1:
        raise InputError(
            f"degrees_of_freedom is {given!r}, but must be a number of at least 1, such as 8. Fewer give "
            "fatter tails, and inf gives the Gaussian copula."
        )
    if float(given) < math.inf:
        require_asset_correlation("A t copula (degrees_of_freedom)", asset_correlation)


def check_moves_correlation(name: str, given: object) -> None:
    """Refuse anything but None, "estimate" or a correlation."""
    if given is None or (isinstance(given, str) and given == "estimate"):
        return
    if isinstance(given, bool) or not isinstance(given, Real) or not 0 <= float(given) < 1:
        raise InputError(
            f'{name} is {given!r}, but must be a number from 0 to below 1, such as 0.1; or "estimate", '
            "to take it from dated rating histories or counts."
        )


def check_link(link: str, correlation: float | None, has_distribution: bool) -> None:
    """Refuse an unknown link, a correlation out of range, and a link for an LGD that is one number."""
    check_choice("link", link, LINKS)
    if link != "independent" and not has_distribution:
        raise InputError(
            f"link {link!r} needs an LGD distribution with a recession regime, but the LGD is one number. "
            "Fit realised LGDs, or use the link 'independent'."
        )
    if correlation is not None:
        check_between("correlation", correlation, -1, 1, ends=False)


def check_asset_correlation(name: str, given: object) -> None:
    """Refuse anything but None, "basel", "book", a correlation or a table of them, called `name`."""
    if given is None or (isinstance(given, str) and given in ("basel", "book")):
        return
    values = {name: given}
    if isinstance(given, Mapping) and given:
        values = {f"{name} for {rating!r}": value for rating, value in given.items()}
    for subject, value in values.items():
        if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < 1:
            raise InputError(
                f"{subject} is {value!r}, but must be a number from 0 to below 1, such as 0.12; a table of "
                'those by rating; "basel"; or "book", for the book\'s column asset_correlation.'
            )


def check_without_history(
    inputs: Mapping[str, object], options: SimulationOptions, dependence: Dependence, has_lgd_fit: bool
) -> None:
    """Refuse what needs a default history. `inputs` are such inputs by name, None where they are absent."""
    needs = {name: given is not None for name, given in inputs.items()}
    needs["parameters 'uncertain', with no LGD fit either,"] = (
        options.parameters == "uncertain" and not has_lgd_fit
    )
    needs["link 'cycle' without its correlation"] = (
        dependence.link == "cycle" and dependence.lgd_correlation is None
    )
    for name in filter(needs.get, needs):
        raise InputError(f"{name} needs a default history. Give one, or leave that out.")
