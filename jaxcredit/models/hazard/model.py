"""The hazard model: loan records and macro series in, each loan's PD and the credit cycle out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from jax.sharding import Mesh

from jaxcredit.arguments import plain_numbers
from jaxcredit.errors import check_seed
from jaxcredit.inference.devices import device_mesh
from jaxcredit.inference.precision import double_precision
from jaxcredit.models.frailty.state import Data
from jaxcredit.models.hazard.estimation import estimate
from jaxcredit.models.hazard.fit import HazardFit
from jaxcredit.models.hazard.passes import Rows
from jaxcredit.models.hazard.problem import HazardProblem, prepare_hazard
from jaxcredit.models.hazard.settings import HazardSettings
from jaxcredit.models.hazard.validation import validate
from jaxcredit.models.results import status_of
from jaxcredit.tables.loan_spells import DEFAULT, PREPAID
from jaxcredit.tables.reading.reader import Columns, TableLike
from jaxcredit.tables.reading.source import with_options


@plain_numbers
@dataclass(frozen=True, kw_only=True)
class HazardModel(HazardSettings):
    """Each loan's chance of default in a period, from its covariates, its age and the credit cycle.

    The model is Duffie, Eckner, Horel and Saita's (2009), in discrete time. For a loan that is open,

        logit PD = covariates · coefficients + baseline(age) + drivers · slopes + loadings · factors

    The factors are the frailty model's: a frailty, and any macro factors. Prepayment is a second such hazard.

    Attributes:
        covariates: The columns that describe a loan, with any `x^2`, `a:b` or `a*b`. They may change over
            time. `age` is the baseline in the loan's age.
        categorical: Those that are categories, though written as numbers.
        outcomes: A map from your labels to "default", "prepaid", "matured" or "open". "*" is all others.
        static: Whether to leave the frailty out. With no macro factors, the model is then a plain logit.
        prepayment: Whether to fit the hazard of prepayment too, if the records have prepayments.
        age_knots: The most knots of the baseline's spline. With 2 it is a straight line.
        macro_factors: How many factors the macro table has. By default one, or none if there are drivers.
        series: The series to use, each with "level", "difference" or "growth". By default all, as levels.
        drivers: The macro series that move PDs directly, each with its lags in periods.
        exclude: Periods to leave out, or runs of them such as "2020Q2..2021Q4".
        as_of: The last period whose data are used. By default the records' last.
        period_length: "year", "half-year", "quarter" or "month". By default the periods tell it, and plain
            integers count years.
        importance_draws: The number of importance-sampling draws, in antithetic pairs.
        validate: Whether to fit the earlier periods alone too, and score their forecasts of the later ones.
        holdout_from: For `validate`, the first period to forecast. By default 30% of the rows are held out.
    """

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
        **reading: Any,
    ) -> HazardFit:
        """Estimate the hazard from loan records, by maximum likelihood.

        Args:
            table: A table or file with the covariates. With a row for each loan and period it has `id`,
                `period`, and `default` and any `prepaid` as 0 or 1, or else a `status`. With a row for each
                loan it has `start`, `duration` in periods, and `outcome`.
            macro: A table or file with a period and a column for each macro series.
            seed: Of the random numbers. The same seed gives the same result.
            columns: A map from jaxcredit's names of columns to yours.
            drop: Your columns to ignore.
            macro_columns: As `columns`, for the macro table.
            macro_drop: As `drop`, for the macro table.
            devices: How many of JAX's devices share the rows. By default all.
            **reading: Options of `Source` for the table, such as `where`, `join` and `units`.

        Returns:
            The fit, with that of prepayment and any validation.
        """
        check_seed(seed)
        mesh = device_mesh(devices)
        tables = with_options(table, reading), columns, drop, macro, macro_columns, macro_drop
        return estimate_hazard(prepare_hazard(self, *tables), seed, mesh)


@double_precision
def estimate_hazard(problem: HazardProblem, seed: int, mesh: Mesh) -> HazardFit:
    """The fit of defaults, with that of prepayments and the validation."""
    model, data = problem.model, problem.data
    rows = Rows(problem.design, DEFAULT, data.history.is_observed, list(mesh.devices))
    fit = _fitted(problem, rows, data, seed)
    warnings, converged = [*fit.warnings, *problem.warnings], fit.status == "converged"
    if problem.prepayments is not None:
        prepayment = _fitted(
            problem, replace(rows, outcome=PREPAID), replace(data, history=problem.prepayments), seed
        )
        warnings += [warning.about("Prepayment") for warning in prepayment.warnings]
        converged &= prepayment.status == "converged"
        fit = replace(fit, prepayment=prepayment)
    if problem.held_out is not None:
        validation, doubts = validate(rows, data, problem.held_out, model, seed)
        warnings += doubts
        fit = replace(fit, _validation=validation)
    return replace(fit, status=status_of(converged), warnings=tuple(warnings))


def _fitted(problem: HazardProblem, rows: Rows, data: Data, seed: int) -> HazardFit:
    found = estimate(rows, data, problem.model, seed)
    return HazardFit(
        status=status_of(found.converged),
        warnings=tuple(found.warnings),
        loglik=found.loglik,
        static_loglik=found.static_loglik,
        parameters=found.parameters,
        loans=problem.loans,
        _terms=problem.design.terms,
        _data=data,
        _hazard=found.hazard,
    )
