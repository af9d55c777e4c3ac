"""The frailty model: default counts and macro series in, a fitted credit cycle out."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from jaxcredit.arguments import plain_numbers
from jaxcredit.errors import (
    InputError,
    as_label_map,
    check_choice,
    check_flag,
    check_seed,
    check_whole,
)
from jaxcredit.inference.chains import ChainSettings
from jaxcredit.inference.precision import double_precision
from jaxcredit.models.frailty.assembly import fit_design
from jaxcredit.models.frailty.design import Design, build_design
from jaxcredit.models.frailty.estimation import KINDS
from jaxcredit.models.frailty.fit import FrailtyFit, filtered_state, smoothed_factors
from jaxcredit.models.frailty.influence import undone_links
from jaxcredit.models.frailty.posterior import sample_posterior
from jaxcredit.models.frailty.ranking import Candidates, candidates_of, rank_drivers
from jaxcredit.models.frailty.refits import refit_before, validate
from jaxcredit.models.frailty.replay import Window, replay_window, replayed
from jaxcredit.models.frailty.state import Data, Factors
from jaxcredit.models.frailty.validation import FIRST_FIT, forecast_periods
from jaxcredit.tables.default_rates import RateOptions, as_sizes
from jaxcredit.tables.drivers import as_lags, read_candidates, read_drivers
from jaxcredit.tables.exclusions import as_runs
from jaxcredit.tables.history import History, read_history
from jaxcredit.tables.lengths import check_length
from jaxcredit.tables.macro import Macro, other_panels, read_macro
from jaxcredit.tables.reading.pandas_periods import period_text
from jaxcredit.tables.reading.periods import PERIOD_MONTHS
from jaxcredit.tables.reading.reader import Columns, TableLike
from jaxcredit.tables.reading.source import with_options
from jaxcredit.tables.series import TRANSFORMS
from jaxcredit.warning import CodedWarning

_MOST_FACTORS = 40


@plain_numbers
@dataclass(frozen=True, kw_only=True)
class FrailtyModel(ChainSettings):
    """Default counts or rates whose logit moves with a frailty factor, other factors, and macro drivers.

    The model is Koopman, Lucas and Schwaab's (2011). Each factor is an AR(1) process of variance 1, and

        defaults[t, j] ~ Binomial(at_risk[t, j], logistic(intercept[j] + loading[j] · factors[t]))

    for each cell j, which is a rating with any industry and age. Drivers add slopes times macro series to
    the logit, and `noise` adds a normal term. A rate is that probability itself, with such noise.

    Attributes:
        loadings: "common" for one a factor or driver, or "additive" for an effect of each rating, industry
            and age.
        at_risk: For a history of rates, the number of obligors behind each, which turns them into counts.
            One number, or one for each rating. A rate of 0 needs it.
        annualised: Whether rates are quoted by the year, in a history of shorter periods. By default the
            heading tells, or else they are taken to be for one period, with a warning.
        delinquency: Whether the rates are of loans in arrears, which show the cycle but are no PDs. By
            default the heading tells.
        noise: Whether each cell's logit has noise of its own, as the counts of very large pools need. Rates
            without `at_risk` always have it.
        exclude: Periods whose defaults are treated as missing, singly or as runs such as "2020Q2..2021Q4".
        macro_factors: How many factors the macro table has. By default one, or none beside `drivers` or
            `rank_drivers`.
        series: The series to use, each with "level", "difference" or "growth". By default all, as levels.
        drivers: The series that move PDs directly, each with its lags in the history's periods, such as
            `{"unemployment": [0, 1]}`. One that `series` lacks is used as a level.
        rank_drivers: Whether to rank the macro series and their lags as drivers, by likelihood and by replay.
        industry_factors: Whether each industry has a factor of its own.
        as_of: The last period whose data are used. By default the history's last.
        period_length: "year", "half-year", "quarter" or "month". By default the periods tell it, and
            plain integers count years.
        importance_draws: The number of importance-sampling draws, in antithetic pairs.
        compare: Whether to fit the nested models too: static, then with macro, frailty and industry factors.
        compare_factors: Fit every number of macro factors from 1 to this too.
        compare_panels: Whether to refit with the macro series lagged, and with quarterly changes.
        validate: Whether to refit up to each of the last periods, and score the forecast of the next.
        replay: A past period, such as "2007Q4". The model is also fitted up to then, and predicts what
            followed from the macro series alone.
        replay_horizon: How far it predicts: a number of periods, or words such as "3 years". By default a
            job's horizon, or else nine quarters.
        posterior: Whether to sample the posterior too, by `draws`, `warmup`, `chains` and `thin`.
        draws: The draws that each chain keeps.
        warmup: Each chain's steps of warm-up.
        chains: The number of chains.
        thin: One step in this many is kept.
    """

    loadings: str = "common"
    at_risk: int | Mapping[str, int] | None = None
    annualised: bool | None = None
    delinquency: bool | None = None
    noise: bool = False
    exclude: Sequence[str] = ()
    macro_factors: int | None = None
    series: Mapping[str, str] = field(default_factory=dict)
    drivers: Mapping[str, Sequence[int]] = field(default_factory=dict)
    rank_drivers: bool = False
    industry_factors: bool = False
    as_of: Any = None
    period_length: str | None = None
    importance_draws: int = 2000
    compare: bool = False
    compare_factors: int = 0
    compare_panels: bool = False
    validate: bool = False
    replay: Any = None
    replay_horizon: int | str | None = None
    posterior: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "series", as_label_map("series", self.series))
        object.__setattr__(self, "as_of", None if self.as_of is None else period_text(self.as_of))
        object.__setattr__(self, "at_risk", as_sizes(self.at_risk))
        object.__setattr__(self, "exclude", as_runs(self.exclude))
        object.__setattr__(self, "drivers", as_lags(self.drivers))
        for name in ("annualised", "delinquency"):
            if getattr(self, name) is not None:
                check_flag(name, getattr(self, name))
        object.__setattr__(self, "replay", None if self.replay is None else period_text(self.replay))
        check_length("replay_horizon", self.replay_horizon)
        if self.replay is None and self.replay_horizon is not None:
            raise InputError("replay_horizon has no effect without replay. Give that, or remove it.")
        check_choice("loadings", self.loadings, ("common", "additive"))
        if self.macro_factors is not None:
            check_whole("macro_factors", self.macro_factors, 0, _MOST_FACTORS)
        for name, transform in self.series.items():
            check_choice(f"In series, the transformation of {name!r}", transform, TRANSFORMS)
        if self.period_length is not None:
            check_choice("period_length", self.period_length, PERIOD_MONTHS)
        check_whole("importance_draws", self.importance_draws, 100, 100_000)
        check_whole("compare_factors", self.compare_factors, 0, _MOST_FACTORS)
        for name in (
            "noise",
            "rank_drivers",
            "industry_factors",
            "compare",
            "compare_panels",
            "validate",
            "posterior",
        ):
            check_flag(name, getattr(self, name))

    @plain_numbers
    def fit(
        self,
        table: TableLike,
        macro: TableLike = None,
        *,
        seed: int = 0,
        columns: Columns = None,
        drop: Sequence[str] = (),
        macro_columns: Columns = None,
        macro_drop: Sequence[str] = (),
        devices: int | None = None,
        progress: bool = False,
        **reading: Any,
    ) -> FrailtyFit:
        """Estimate the credit cycle from default counts or rates, by maximum likelihood.

        Args:
            table: A table or file of `period`, `rating`, `at_risk` and `defaults`, both numbers of obligors.
                `industry` and `age` are optional. Or of `period`, `rate` and any `rating`; or of a period
                and a column of rates for each rating.
            macro: A table or file with a period and a column for each macro series.
            seed: Of the random numbers. The same seed gives the same result.
            columns: A map from jaxcredit's names of columns to yours.
            drop: Your columns to ignore.
            macro_columns: As `columns`, for the macro table.
            macro_drop: As `drop`, for the macro table.
            devices: How many of JAX's devices run the chains. By default all.
            progress: Whether to show a progress bar while sampling.
            **reading: Options of `Source` for the table, such as `where`, `join` and `units`.

        Returns:
            The fit, with any comparisons, validation and posterior that the model asks for.
        """
        check_seed(seed)
        problem = prepare_frailty(
            self, with_options(table, reading), columns, drop, macro, macro_columns, macro_drop
        )
        fit = estimate_frailty(problem, seed)
        if not self.posterior:
            return fit
        return sample_posterior(fit, **chain_options(self), seed=seed, devices=devices, progress=progress)


class FrailtyProblem(NamedTuple):
    """Data that have passed every check, and are ready to fit."""

    model: FrailtyModel
    data: Data
    design: Design
    warnings: list[CodedWarning]
    earlier: dict[int, tuple[Data, Design]]  # for validation: the data before each period
    candidates: Candidates | None = None  # for the ranking of drivers
    replay: Window | None = None

    def loss_inputs(self) -> "FrailtyProblem":
        """What a job can check before the fit, which is the `data`."""
        return self


def chain_options(settings: ChainSettings) -> dict[str, Any]:
    """The sampler's settings alone, as keyword arguments."""
    return {name: getattr(settings, name) for name in vars(ChainSettings())}


def history_for(
    model: FrailtyModel, table: TableLike, columns: Columns, drop: Sequence[str]
) -> tuple[History, str, list[CodedWarning]]:
    """The history as this model reads it, with its name and any warnings."""
    options = RateOptions(model.at_risk, model.annualised, model.delinquency)
    return read_history(table, columns, drop, model.period_length, model.as_of, options, model.exclude)


def prepare_frailty(
    model: FrailtyModel,
    table: TableLike,
    columns: Columns,
    drop: Sequence[str],
    macro_table: TableLike = None,
    macro_columns: Columns = None,
    macro_drop: Sequence[str] = (),
) -> FrailtyProblem:
    """Read the tables and make every check, without fitting.

    Args:
        model: The options.
        table: The default history.
        columns: A map from jaxcredit's names of columns to yours.
        drop: Your columns to ignore.
        macro_table: The macro series, if there are any.
        macro_columns: As `columns`, for the macro table.
        macro_drop: As `drop`, for the macro table.

    Returns:
        The problem, for `estimate_frailty`.
    """
    history, name, warnings = history_for(model, table, columns, drop)
    model = _with_usual_factors(model, macro_table is not None)
    drivers, candidates, reading = None, None, (model.as_of, macro_columns, macro_drop)
    if model.drivers:
        drivers, history = read_drivers(
            macro_table, history, model.series, model.drivers, *reading, warnings, model.exclude
        )
    if model.rank_drivers:
        series = read_candidates(macro_table, history, model.series, model.drivers, *reading)
        candidates = candidates_of(history, series, warnings)

    def with_factors(model: FrailtyModel, history: History, warnings: list[CodedWarning]) -> Data:
        macro = None
        if macro_table is not None and model.macro_factors != 0:
            macro = read_macro(
                macro_table, history, model.series, model.as_of, macro_columns, macro_drop, warnings
            )
        factors = Factors(_macro_factors(model, macro), _industries(model, history, name))
        has_noise = model.noise or not history.is_counted
        return Data(history, macro, factors, drivers and drivers.centred_on(history), has_noise)

    data = with_factors(model, history, warnings)
    known = history.at_risk.sum(axis=1) > 0
    if data.macro:
        known |= ~np.isnan(data.macro.values[-len(known) :]).all(axis=1)
    if not known[-1]:
        last = history.timeline.label(int(np.flatnonzero(known)[-1]))
        text = f"There are no data after {last}, so the forecast starts from a vaguer view of the cycle."
        warnings.append(CodedWarning("no_recent_data", text))
    design, design_warnings = build_design(data, name, model.loadings)
    earlier = {}
    if model.validate:
        plain = replace(model, as_of=None, compare_factors=0)
        for period in forecast_periods(history).tolist():
            # Early data may hold no default yet, or no macro values. Those periods are not forecast.
            with suppress(InputError):
                before = with_factors(plain, history.before(period), [])
                earlier[period] = before, build_design(before, name, model.loadings)[0]
        if len(earlier) < 2:
            raise InputError(
                f"{name}: validate needs {FIRST_FIT} periods that can be fitted, and 2 more to forecast. "
                "Give a longer history, or leave it out."
            )
    window = None
    if model.replay is not None:
        window = replay_window(data, model.replay, model.replay_horizon, name, model.loadings)
    return FrailtyProblem(
        model, data, design, list(dict.fromkeys(warnings + design_warnings)), earlier, candidates, window
    )


@double_precision
def estimate_frailty(problem: FrailtyProblem, seed: int) -> FrailtyFit:
    """The maximum-likelihood fit, with the comparisons that its model asks for."""
    model, data, design, warnings, *_ = problem

    def fitted(data: Data, driving: Sequence[str] = KINDS) -> FrailtyFit:
        own = design if data is problem.data else build_design(data, "", model.loadings)[0]
        return fit_design(data, own, model.loadings, model.importance_draws, seed, driving)

    fit = fitted(data)
    comparisons: dict[str, dict[str, FrailtyFit]] = {}
    for kind, name, other in _comparisons(model, data, fit, fitted):
        comparisons.setdefault(kind, {})[name] = other
    warnings = [*warnings, *fit.warnings]
    if math.isfinite(fit.loglik):
        warnings += undone_links(data, design, filtered_state(fit).parameters, smoothed_factors(fit))
    replay_from = problem.replay.first if problem.replay else None
    ranking = problem.candidates and rank_drivers(
        problem.candidates, data.has_noise, model.loadings, replay_from
    )
    for kind, others in comparisons.items():
        for name, other in others.items():
            if other.status != "converged" and other is not fit:
                models = kind.replace("_", " ")
                text = f"In the comparison of {models} models, the fit {name!r} did not converge."
                warnings.append(CodedWarning("comparison_not_converged", text))
    validation = None
    if problem.earlier:
        validation = validate(data, problem.earlier, model.loadings, model.importance_draws, seed)
        warnings += validation.warnings(data.history)
    if window := problem.replay:
        early = refit_before(data, window.first, "", model.loadings, model.importance_draws, seed)
        replay = replayed(data, early.loss_inputs(), window.size, early.status == "converged", seed)
        fit, warnings = replace(fit, _replay=replay), [*warnings, *replay.warnings()]
    if fit.status != "converged":  # The reason comes first.
        warnings = [*fit.warnings, *warnings]
    return replace(
        fit, warnings=tuple(warnings), comparisons=comparisons, _validation=validation, _ranking=ranking
    )


def _comparisons(
    model: FrailtyModel, data: Data, fit: FrailtyFit, fitted: Callable[..., FrailtyFit]
) -> Iterator[tuple[str, str, FrailtyFit]]:
    if model.compare:
        kinds = [kind for kind in KINDS if kind in data.factors.kinds or (kind == "drivers" and data.drivers)]
        for count, name in enumerate(["static", *kinds]):
            yield "nested", name, fit if count == len(kinds) else fitted(data, kinds[:count])
    for count in range(1, model.compare_factors + 1):
        factors = replace(data.factors, macros=count)
        other = fit if factors == data.factors else fitted(replace(data, factors=factors))
        yield "macro_factors", str(count), other
    if model.compare_panels and data.macro:
        yield "panels", "as_given", fit
        for name, panel in other_panels(data.macro).items():
            yield "panels", name, fitted(replace(data, macro=panel))


def _with_usual_factors(model: FrailtyModel, has_macro: bool) -> FrailtyModel:
    """Beside drivers, or their ranking, there are no macro factors unless some are asked for."""
    asked = [option for option in ("drivers", "rank_drivers") if getattr(model, option)]
    if asked and not has_macro:
        raise InputError(f"{asked[0]} needs a table of macro series. Give one, or leave it out.")
    return replace(model, macro_factors=0) if asked and model.macro_factors is None else model


def _macro_factors(model: FrailtyModel, macro: Macro | None) -> int:
    if macro is None:
        needy = ["macro_factors", "compare_factors", "compare_panels"]
        if model.macro_factors != 0:
            needy.append("series")
        if asked := [name for name in needy if getattr(model, name)]:
            raise InputError(
                f"{asked[0]} needs a macro table with at least one factor. Give one, or leave it out."
            )
        return 0
    count, series = model.macro_factors or 1, len(macro.names)
    most = max(count, model.compare_factors)
    if most > min(series, macro.timeline.size - 2):
        raise InputError(
            f"{most} macro factors are more than {series} series over {macro.timeline.size} periods can "
            "support. Ask for no more factors than series, or add series."
        )
    return count


def _industries(model: FrailtyModel, history: History, name: str) -> int:
    count = len(history.categories.get("industry", ()))
    if model.industry_factors and not 2 <= count <= _MOST_FACTORS:
        raise InputError(
            f"{name}: industry factors need a column 'industry' with 2 to {_MOST_FACTORS} industries, but "
            f"it has {count}. Name that column, or leave industry_factors out."
        )
    return count if model.industry_factors else 0
