"""The migration model: shares, rating histories, counts or a published matrix in, a matrix out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jax.sharding import Mesh

from jaxcredit.arguments import plain_numbers
from jaxcredit.errors import check_seed
from jaxcredit.inference.devices import device_mesh
from jaxcredit.inference.precision import double_precision
from jaxcredit.inference.progress import progress_bar
from jaxcredit.models.migration import forecast, from_moves, from_shares, least_squares
from jaxcredit.models.migration.diagnostics import flag_warnings, missed_shares, share_warnings
from jaxcredit.models.migration.estimate import Found
from jaxcredit.models.migration.fit import Arrays, MigrationFit
from jaxcredit.models.migration.problem import NEVER_VISITED, MigrationProblem, prepare_migration
from jaxcredit.models.migration.settings import MigrationSettings
from jaxcredit.models.migration.waves import with_waves
from jaxcredit.models.results import status_of
from jaxcredit.tables.class_order import default_classes
from jaxcredit.tables.reading.reader import Columns, TableLike
from jaxcredit.tables.reading.source import with_options
from jaxcredit.tables.shares import Shares


@plain_numbers
@dataclass(frozen=True, kw_only=True)
class MigrationModel(MigrationSettings):
    """A Markov chain over classes, with one matrix for all periods.

    From shares it is Kunovac's regression, share[t] = share[t−1] · matrix + error. From histories or counts
    it is the cohort method, or the exponential of a generator. A matrix that is already estimated is read as
    it is. The sampler's settings serve "bayes" alone.

    Attributes:
        method: For shares "bayes" (the default), "icls" or "ols". For histories "cohort" (the default) or
            "duration". For counts "cohort". For a matrix of chances "given".
        noise: For shares, "multinomial" (the default of "bayes") or "equal" (that of the other two).
        prior: For "bayes": "ordered", which learns that far moves are rare; "uniform" over valid matrices; or
            the "paper"'s. By default "ordered" if the classes have an order, and else "uniform".
        prior_matrix: For "bayes" or "cohort", a matrix of your own as the prior: a file, a frame or an array.
        prior_strength: How many obligors each row of `prior_matrix` is worth. By default 100.
        compare: For "bayes", whether to fit "ols" and "icls" too, and show the three side by side.
        waves: For "cohort", on histories or dated counts of 8 periods or more: whether to estimate the
            correlation of moves and each period's factor, and widen the intervals to allow for them.
        absorbing: A class that is never left.
        zeros: Pairs of classes, from and to, between which there is no move.
        classes: The classes, in order from best to worst. For shares, the columns to use.
        ratings: A map from your labels to classes, which merges them.
        fold: Whether to fold notches onto their letter grades, and SD onto D.
        withdrawn: The ratings that mean none, and so censor.
        records: For histories: "actions", whose ratings hold until the next; "snapshots", whose ids leave
            when they are no longer listed; or "auto", to tell from the dates.
        as_of: For histories, the day on which the data end; by default, their last date.
        period_length: "year", "half-year", "quarter" or "month". By default that of the shares, or a year.
        horizon: How many periods to forecast.
        draws: The draws that each chain keeps.
        warmup: Each chain's steps of warm-up.
        chains: The number of chains.
        thin: One step in this many is kept.
    """

    @plain_numbers
    def fit(
        self,
        table: TableLike,
        *,
        seed: int = 0,
        columns: Columns = None,
        drop: Sequence[str] = (),
        devices: int | None = None,
        progress: bool = False,
        **reading: Any,
    ) -> MigrationFit:
        """Estimate the migration matrix, and forecast each class's share.

        Args:
            table: A table or file of shares (`period`, then a column for each class), histories (`id`,
                `date`, `rating`) or counts (`from_rating`, `to_rating`, `count`, and for `waves` a
                `period`); or a matrix with labelled rows and columns, in fractions, percent or counts.
            seed: Of the random numbers. The same seed gives the same result.
            columns: A map from jaxcredit's names of columns to yours.
            drop: Your columns to ignore.
            devices: How many of JAX's devices run the chains. By default all.
            progress: Whether to show a progress bar while sampling.
            **reading: Options of `Source` for the table, such as `where`, `join` and `units`.

        Returns:
            The matrix, with its intervals and forecasts.
        """
        check_seed(seed)
        problem = prepare_migration(self, with_options(table, reading), columns, drop)
        with progress_bar("Fitting", sampler_steps(problem), progress) as advance:
            return estimate_migration(problem, seed, device_mesh(devices), advance)


def sampler_steps(problem: MigrationProblem) -> int | None:
    """The steps that each chain will take; None if the method has no sampler."""
    return problem.model.steps if problem.model.method == "bayes" else None


@double_precision
def estimate_migration(
    problem: MigrationProblem, seed: int, mesh: Mesh, advance: Callable[[int], None]
) -> MigrationFit:
    """Fit a checked problem. Any chains run on `mesh`, and `advance` is told of their steps."""
    model, data = problem.model, problem.data
    found = _find_matrix(problem, seed, mesh, advance)
    unseen = np.flatnonzero(~problem.seen & problem.has_choice)
    by_row = dict.fromkeys(unseen.tolist(), NEVER_VISITED) | found.flags
    flags = {data.classes[row]: by_row[row] for row in sorted(by_row)}
    warnings = [*problem.warnings, *found.warnings, *flag_warnings(flags)]
    missed, arrays = [], _arrays(problem, found, seed)
    if isinstance(data, Shares):
        missed = missed_shares(data, found.matrix)
        warnings += share_warnings(data, found.matrix)
        if model.compare:
            rivals, doubts = from_shares.rivals(problem, data)
            arrays, warnings = replace(arrays, rivals=rivals), warnings + doubts
    return MigrationFit(
        status=status_of(found.converged and not missed),
        warnings=(*missed, *warnings),
        kind=problem.kind,
        method=str(model.method),
        noise=model.noise,
        prior=_prior_name(problem),
        prior_strength=None if problem.prior_matrix is None else problem.prior_strength,
        classes=data.classes,
        order=None if problem.order is None else tuple(data.classes[at] for at in problem.order),
        absorbing=None if problem.absorbing is None else data.classes[problem.absorbing],
        flags=flags,
        horizon=int(model.horizon),
        posterior=found.posterior,
        _timeline=data.timeline,
        _arrays=arrays,
        _waves=found.waves,
    )


def _prior_name(problem: MigrationProblem) -> str | None:
    if problem.prior_matrix is not None:
        return "matrix"
    return problem.model.prior if problem.model.method == "bayes" else None


def _find_matrix(problem: MigrationProblem, seed: int, mesh: Mesh, advance: Callable[[int], None]) -> Found:
    method, data = problem.model.method, problem.data
    if not isinstance(data, Shares):
        methods = {"cohort": from_moves.cohort, "duration": from_moves.duration, "given": from_moves.given}
        found = methods[str(method)](problem, data, np.random.default_rng(seed))
        return (
            with_waves(problem, data, found, np.random.default_rng([seed, 1]))
            if problem.model.waves
            else found
        )
    if method == "bayes":
        return from_shares.bayes(problem, data, seed, mesh, advance)
    solve = least_squares.icls if method == "icls" else least_squares.ols
    return solve(problem, data)


def _arrays(problem: MigrationProblem, found: Found, seed: int) -> Arrays:
    model, data, matrix = problem.model, problem.data, found.matrix
    interval = np.full((2, *matrix.shape), np.nan)
    if found.interval is not None:
        # In continuous time, a move that is not allowed is still made by way of another class.
        free = problem.estimated
        if model.method == "duration":
            free = np.asarray(free.any(axis=1, keepdims=True))
        interval = np.where(free, found.interval, matrix)
        unknown = problem.allowed & (~problem.seen & problem.has_choice)[:, None]
        interval[:, unknown] = [[0], [1]]
    if isinstance(data, Shares):
        observed = data.values[~np.isnan(data.values[:, 0])]
        sizes, latest, shares, counts = observed.sum(axis=0), observed[-1], data.values, None
    else:
        sizes, latest, shares, counts = data.exposure, data.latest, None, data.counts
        counts = None if problem.kind == "matrix" else counts
    ends = default_classes(data.classes) & (matrix.diagonal() == 1)
    if problem.absorbing is not None:
        ends = np.arange(len(matrix)) == problem.absorbing
    ahead = None
    if latest.any():
        ahead = forecast.future_shares(
            found, latest / latest.sum(), model.horizon, model.noise != "equal", seed, problem.order
        )
    times = forecast.absorption(found, ends) if ends.any() and matrix.min() >= -1e-9 else None
    return Arrays(np.stack([matrix, *interval]), sizes, ahead, times, shares, counts, found.generator)
