"""A fitted recovery model."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcredit.errors import InputError, check_between, check_whole
from jaxcredit.kernels._quantile_tables import mixture_quantiles, probit_normal_mean
from jaxcredit.kernels.recovery import Recovery
from jaxcredit.models.chains import Chains
from jaxcredit.models.lgd_inputs import (
    NO_DATES,
    LgdDraws,
    LgdInputs,
    LoanLgds,
    Mixture,
    mixture_lgds,
    stratified_choice,
)
from jaxcredit.models.recovery import predictive
from jaxcredit.models.recovery.predictive import Draws
from jaxcredit.models.recovery.priors import DEFAULT_PRIORS
from jaxcredit.models.recovery.problem import scores_of
from jaxcredit.models.recovery.rivals import RIVALS, Holdout, Rivals, score_table
from jaxcredit.models.regime_cycle import RegimeCycle
from jaxcredit.models.results import Estimate, Result, Status
from jaxcredit.tables.covariate_encoding import Encoding
from jaxcredit.tables.heaps import move_to_ends
from jaxcredit.tables.reading.periods import read_periods, with_period_column
from jaxcredit.tables.reading.reader import Columns, TableLike
from jaxcredit.tables.reading.table import Table
from jaxcredit.tables.recoveries import RECOVERY_COLUMNS, open_loans, read_recoveries
from jaxcredit.warning import CodedWarning

REGIMES = {1: ("static",), 2: ("downturn", "upturn")}
SCORE_EDGES = np.linspace(-6, 6, 61)


@dataclass(frozen=True, eq=False)
class Comparison:
    """The log marginal likelihoods of the loans up to each period, and their errors: each is (2, period)."""

    periods: tuple[str, ...]
    static: NDArray
    dynamic: NDArray


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RecoveryFit(Result):
    """The posterior of the recovery model. Each interval is the 95% one of highest density.

    Attributes:
        status: "not_converged" if the chains disagree, or the fitted mean misses the sample's.
        warnings: What to know before relying on the fit. Each has a `code`.
        n: The number of loans.
        mean_recovery: Their mean recovery, after clipping, and after moving any floor or cap to 0 or 1.
        posterior: The draws, with the coefficients in the covariates' own units.
    """

    status: Status
    warnings: tuple[CodedWarning, ...]
    n: int
    mean_recovery: float
    posterior: Chains
    _encoding: Encoding
    _weights: NDArray  # (draw, regime, component): over the sample's loans
    _histogram: NDArray  # of the normal scores
    _cycle: RegimeCycle | None
    _paths: NDArray | None  # (draw, period): whether each is a downturn
    _comparison: Comparison | None
    _stand_ins: tuple[float, ...] = ()  # the recoveries that were taken as 0 or 1
    _priors: dict[str, float] | None = None  # those that the user set
    _rivals: Rivals | None = None
    _holdout: Holdout | None = None

    @property
    def regimes(self) -> tuple[str, ...]:
        """The regimes' names: downturn and upturn, or static."""
        return REGIMES[self._weights.shape[1]]

    @property
    def covariates(self) -> list[str]:
        """The columns that a loan must have for a prediction."""
        return self._encoding.names

    @property
    def priors(self) -> dict[str, float]:
        """The priors that it was fitted with, by name."""
        return DEFAULT_PRIORS | (self._priors or {})

    @property
    def coefficients(self) -> pd.DataFrame:
        """The coefficients by regime and term, in the covariates' own units. A positive one raises recovery.

        The columns are the posterior's `mean` and `sd`, the interval's `lower` and `upper` ends, and
        whether it `excludes_zero`.
        """
        tables = {
            regime: _hpd_table(self._flat(f"coefficient_{regime}"), self._encoding.terms)
            for regime in self.regimes
        }
        table = pd.concat(tables, names=["regime", "term"])
        return table.assign(excludes_zero=(table["lower"] > 0) | (table["upper"] < 0))

    @property
    def components(self) -> pd.DataFrame:
        """Each component's posterior mean of its score's `mean` and `sd`, `weight` and `mean_recovery`."""
        means = {name: draws.mean(axis=0) for name, draws in self._components().items()}
        return pd.DataFrame(means, pd.RangeIndex(1, self._weights.shape[2] + 1, name="component"))

    @property
    def weights_by_regime(self) -> pd.DataFrame:
        """The components' weights if all the sample's loans were in each regime."""
        return pd.DataFrame(self._weights.mean(axis=0).T, self.components.index, self.regimes)

    @property
    def by_regime(self) -> pd.DataFrame:
        """Each regime's `mean_recovery` on the sample, its LASSO `penalty`, and its chance to `stay`."""
        recoveries = self._components()["mean_recovery"]
        draws = {"mean_recovery": np.sum(self._weights * recoveries[:, None], axis=2)}
        draws |= {name: self._flat(name) for name in ("penalty", "stay") if name in self.posterior.draws}
        tables = {name: _hpd_table(each, self.regimes) for name, each in draws.items()}
        return pd.concat(tables, names=["figure", "regime"])

    @property
    def cycle(self) -> pd.DataFrame | None:
        """Each period's `downturn_probability`, `loans` and `mean_lgd`. None for the static model."""
        return self._cycle.table if self._cycle else None

    def downturn_probability(self, ahead: int | None = 1) -> float:
        """Forecast the chance of a downturn. The static model has none, and raises `InputError`.

        Args:
            ahead: How many periods after the last fitted one: 0 for that one, and None for the long run.

        Returns:
            The probability, averaged over the posterior.
        """
        if self._cycle is None:
            raise InputError("The static model has no downturn. Fit the dynamic one.")
        if ahead is not None:
            check_whole("ahead", ahead, 0, 10**6)
        return float(self._cycle.ahead(np.inf if ahead is None else ahead).mean())

    @property
    def log_marginal_likelihood(self) -> dict[str, Estimate] | None:
        """With `compare`, the log marginal likelihood of the scores under `static` and `dynamic`."""
        if (both := self._comparison) is None:
            return None
        return {"static": Estimate(*both.static[:, -1]), "dynamic": Estimate(*both.dynamic[:, -1])}

    @property
    def bayes_factor(self) -> pd.DataFrame | None:
        """The cumulative log predictive Bayes factor of dynamic against static, by period, with `compare`."""
        if (both := self._comparison) is None:
            return None
        columns = {"value": both.dynamic[0] - both.static[0], "se": np.hypot(both.dynamic[1], both.static[1])}
        return pd.DataFrame(columns, pd.Index(both.periods, name="period"))

    @property
    def rival_coefficients(self) -> pd.DataFrame | None:
        """Those of `ols` and `fractional_logit` on the same loans and terms, with `value` and a robust `se`.

        It is None for a fit that was saved without them.
        """
        return self._rivals.table(self._encoding) if self._rivals else None

    @property
    def holdout_scores(self) -> pd.DataFrame | None:
        """With `rivals`, the table of `score` on the loans that were held out of a second fit."""
        return self._holdout.table if self._holdout else None

    def predict(
        self,
        loans: TableLike,
        *,
        levels: Sequence[float] = (0.05, 0.5, 0.95),
        columns: Columns = None,
        drop: Sequence[str] = (),
    ) -> pd.DataFrame:
        """Predict each new loan's distribution of recovery, if it defaults in the next period.

        Args:
            loans: A file or frame with a row for each loan, and the fit's covariates.
            levels: The probabilities of the quantiles to give, each between 0 and 1.
            columns: A map from the covariates' names to those of your columns.
            drop: Columns to ignore.

        Returns:
            A row for each loan, with the index of `loans` if that is a DataFrame. `recovery` is the mean as
            a fraction, `quantile_<level>` a quantile, and `weight_<component>` the chance of a component.
            The dynamic model has the same again given each regime, as `downturn_recovery` and so on.
        """
        for level in levels:
            check_between("A level", level, 0, 1, ends=False)
        draws = draws_of(self, 1)
        opened = open_loans(loans, self.covariates, columns, drop)
        design = self._encoding.design(opened)
        for warning in self._encoding.extrapolations(design):
            warnings.warn(warning, stacklevel=2)
        weights = predictive.loan_weights(draws, design)
        slices = predictive.component_slices(draws.models)
        downturn = draws.downturn.mean()
        mixtures = {"": downturn * weights[0] + (1 - downturn) * weights[-1]}
        if self._cycle:
            mixtures |= {f"{regime}_": each for regime, each in zip(self.regimes, weights, strict=True)}
        table = {}
        for prefix, mixture in mixtures.items():
            table[f"{prefix}recovery"] = slices.mean(axis=1) @ mixture
            for level in levels:
                table[f"{prefix}quantile_{level:g}"] = mixture_quantiles(mixture, slices, level)
            for component, chances in enumerate(mixture, 1):
                table[f"{prefix}weight_{component}"] = chances.astype(float)
        return pd.DataFrame(table, opened.index)

    def log_score(self, loans: TableLike, *, columns: Columns = None, drop: Sequence[str] = ()) -> Estimate:
        """Score the fit on loans whose recoveries are known, such as a held-out sample. Higher is better.

        Args:
            loans: A table like the fitted one. For the dynamic model each loan needs its period, which may
                be one of the fit's or a later one.
            columns: A map from our column names to yours.
            drop: Columns to ignore.

        Returns:
            The mean log predictive density of the loans' normal scores, with its standard error.
        """
        table = open_loans(loans, self.covariates, columns, drop)
        score = scores_of(move_to_ends(read_recoveries(table, []), self._stand_ins))
        design = self._encoding.design(table)
        logs = np.empty(len(table))
        for rows, draws in self._by_period(table):
            logs[rows] = predictive.log_densities(draws, design[:, rows], score[rows])
        return Estimate(logs.mean(), logs.std() / np.sqrt(max(len(logs) - 1, 1)))

    def score(self, loans: TableLike, *, columns: Columns = None, drop: Sequence[str] = ()) -> pd.DataFrame:
        """Score the mean recoveries of the model and of its rivals, on loans that the fit has not seen.

        Args:
            loans: A table like the fitted one, as for `log_score`.
            columns: A map from our column names to yours.
            drop: Columns to ignore.

        Returns:
            A row for this model (`mixture`), `ols`, `fractional_logit`, and the fitted loans' `average`.
            `rmse`, `mae` and `bias` are of predicted less actual recovery, as fractions, and `r2` is against
            the average. `excess_mse` is the mean squared error above the mixture's, with its `excess_mse_se`.
        """
        table = open_loans(loans, self.covariates, columns, drop)
        recovery = move_to_ends(read_recoveries(table, []), self._stand_ins)
        design = self._encoding.design(table)
        predicted = np.empty(len(table))
        for rows, draws in self._by_period(table):
            predicted[rows] = predictive.mean_recoveries(draws, design[:, rows])
        if self._rivals is None:
            text = "This fit was saved without OLS and the fractional logit. Fit it again to score them."
            warnings.warn(text, stacklevel=2)
        return score_table(recovery, design, predicted, self._rivals, self.mean_recovery)

    def _by_period(self, table: Table) -> Iterator[tuple[NDArray, Draws]]:
        """The rows of each period, with the draws that predict it."""
        places = self._places(table)
        draws = draws_of(self, 1)
        for period in np.unique(places):
            if self._cycle and self._paths is not None:
                ahead = period + 1 - self._cycle.timeline.size
                downturn = self._cycle.ahead(ahead) if ahead > 0 else self._paths[:, period].astype(float)
                draws = draws._replace(downturn=downturn)
            yield places == period, draws

    def summary(self) -> pd.DataFrame:
        """Tabulate the main figures.

        Returns:
            The table of `coefficients`.
        """
        return self.coefficients

    def to_arviz(self) -> Any:
        """Hand the draws to ArviZ, for its plots and diagnostics. This needs the extra `arviz`.

        Returns:
            The posterior in ArviZ's form.
        """
        return self.posterior.to_arviz()

    def _places(self, table: Table) -> NDArray:
        if self._cycle is None:
            return np.zeros(len(table), int)
        table = with_period_column(table, (*RECOVERY_COLUMNS, *self.covariates))
        timeline = self._cycle.timeline
        codes, periods = read_periods(table)
        places = np.array(
            [(timeline.months_of(period) or (-np.inf,))[0] / timeline.months for period in periods]
        )
        if timeline.dated and periods[0].months > timeline.months:
            raise InputError(
                f"{table.name}: its periods are {periods[0].kind}s, but the fit's are {timeline.unit}s. Give "
                "those."
            )
        early = (places < timeline.first)[codes]
        problem = f"is not one of the fit's periods ({timeline.span}), nor later"
        table.refuse(early, "period", problem, "Remove the row.")
        return (places.astype(int) - timeline.first)[codes]

    def _flat(self, name: str) -> NDArray:
        draws = self.posterior.draws[name]
        return draws.reshape(draws.shape[0] * draws.shape[1], -1)

    def _components(self) -> dict[str, NDArray]:
        mean, sd = self._flat("mean"), self._flat("sd")
        share = np.ones((len(mean), 1))
        if self._cycle and self._paths is not None:
            share = (self._paths @ self._cycle.loans / self.n)[:, None]
        weight = share * self._weights[:, 0] + (1 - share) * self._weights[:, -1]
        return {"mean": mean, "sd": sd, "weight": weight, "mean_recovery": probit_normal_mean(mean, sd)}

    def loss_inputs(self) -> LgdInputs:
        """Hand the loss model what it needs. `simulate_loss` calls this, and the content may change.

        Returns:
            Each loan's distribution from its covariates, and the chain of regimes unless the model is static.
        """
        chain = self._cycle
        dated = chain.dated if chain else NO_DATES
        return LgdInputs(
            self._loan_lgds,
            dated,
            chain,
            has_regimes=bool(chain),
            encoding=self._encoding,
            draws=self._lgd_draws,
        )

    def _lgd_draws(self, count: int, seed: int) -> LgdDraws:
        draws = draws_of(self, 1)
        by_regime = np.sum(self._weights * self._components()["mean_recovery"][:, None], axis=2)
        recoveries = draws.downturn * by_regime[:, 0] + (1 - draws.downturn) * by_regime[:, -1]
        chosen = stratified_choice(1 - recoveries, count, np.random.default_rng(seed))
        return predictive.lgd_draws(draws, chosen, self._cycle)

    def _loan_lgds(self, design: NDArray | None, steps_ahead: NDArray) -> LoanLgds:
        draws = draws_of(self, steps_ahead)
        weights = predictive.loan_weights(draws, np.ones((1, 1)) if design is None else design)
        upturn_first = weights[[-1, 0]]
        mixture = Mixture(upturn_first, 1 - predictive.component_slices(draws.models))
        return mixture_lgds(mixture, self._cycle, steps_ahead)

    def _figures(self) -> dict[str, Any]:
        parts = {name: _hpd_table(draws).to_dict("records") for name, draws in self._components().items()}
        coefficients, by_regime = self.coefficients, self.by_regime
        figures = {
            "n": self.n,
            "mean_recovery": self.mean_recovery,
            "components": [dict(zip(parts, each, strict=True)) for each in zip(*parts.values(), strict=True)],
            "coefficients": {regime: coefficients.loc[regime].to_dict("index") for regime in self.regimes},
            "baselines": {each.name: each.levels[0] for each in self._encoding.covariates if each.levels},
            "regimes": {regime: by_regime.xs(regime, level=1).to_dict("index") for regime in self.regimes},
        }
        figures["priors"] = self.priors
        figures["assumed"] = {each.name: each.value for each in self._encoding.shared}
        if self._holdout and (rivals := self.rival_coefficients) is not None:
            figures["rivals"] = {
                "held_out": self._holdout.loans,
                "holdout_from": self._holdout.first_period,
                "scores": self._holdout.table.to_dict("index"),
                "coefficients": {name: rivals.loc[name].to_dict("index") for name in RIVALS},
            }
        figures |= self._cycle.figures() if self._cycle else {"cycle": None}
        if (factor := self.bayes_factor) is not None:
            figures |= {
                "log_marginal_likelihood": self.log_marginal_likelihood,
                "bayes_factor": factor.reset_index(),
            }
        return figures | self.posterior._figures()


def _hpd_table(draws: NDArray, names: Sequence[str] | None = None) -> pd.DataFrame:
    """A row for each column of draws."""
    from numpyro.diagnostics import hpdi

    lower, upper = hpdi(draws, 0.95)
    return pd.DataFrame(
        {"mean": draws.mean(axis=0), "sd": draws.std(axis=0, ddof=1), "lower": lower, "upper": upper}, names
    )


def draws_of(fit: RecoveryFit, ahead: Any) -> Draws:
    """The posterior draws for predicting a period so many steps ahead; see `RegimeCycle.ahead`."""
    coefficients = np.stack([fit._flat(f"coefficient_{regime}") for regime in fit.regimes], axis=1)
    cuts = fit._flat("cut") if "cut" in fit.posterior.draws else np.zeros((len(coefficients), 0))
    models = Recovery(
        fit._encoding.standardised(coefficients),
        np.log(np.diff(cuts, prepend=0)),
        fit._flat("mean"),
        2 * np.log(fit._flat("sd")),
    )
    return Draws(models, fit._cycle.ahead(ahead) if fit._cycle else np.ones(len(coefficients)))


def encoding_of(fit: RecoveryFit) -> Encoding:
    """How the fit turns a loan's covariates into standardised terms."""
    return fit._encoding


def standardised_coefficients(fit: RecoveryFit) -> dict[str, pd.DataFrame]:
    """By regime, the slopes' intervals for one deviation of each term; for a product, of its own part."""
    slopes = draws_of(fit, 1).models.coefficients[..., 1:]
    return {
        regime: _hpd_table(slopes[:, at], fit._encoding.terms[1:]) for at, regime in enumerate(fit.regimes)
    }


def holdout_of(fit: RecoveryFit) -> Holdout | None:
    """The loans that `rivals` held out, and the scores on them."""
    return fit._holdout


def recovery_cycle(fit: RecoveryFit) -> RegimeCycle | None:
    """The fitted chain of regimes, or None for the static model."""
    return fit._cycle


def score_histogram(fit: RecoveryFit) -> NDArray:
    """The counts of the fitted loans' normal scores between `SCORE_EDGES`."""
    return fit._histogram
