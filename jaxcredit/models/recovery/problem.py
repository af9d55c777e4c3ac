"""The recovery model's options, and every check before a fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from jaxcredit.errors import (
    InputError,
    as_labels,
    check_between,
    check_choice,
    check_flag,
    check_whole,
    did_you_mean,
)
from jaxcredit.inference.chains import ChainSettings
from jaxcredit.inference.shapes import pad_rows, padded_size
from jaxcredit.kernels.recovery import Loans
from jaxcredit.models.lgd_inputs import LgdOutline
from jaxcredit.models.recovery.priors import checked_priors
from jaxcredit.models.regime_cycle import periods_of
from jaxcredit.tables.covariate_encoding import Encoding, SharedValue
from jaxcredit.tables.covariate_terms import has_signs, possible_columns, read_terms
from jaxcredit.tables.covariates import learn_encoding
from jaxcredit.tables.heaps import settle_heaps
from jaxcredit.tables.lgds import read_default_periods
from jaxcredit.tables.reading.periods import PERIOD_MONTHS, Timeline
from jaxcredit.tables.reading.reader import Columns, TableLike
from jaxcredit.tables.reading.text import plain_name
from jaxcredit.tables.recoveries import (
    RECOVERY_COLUMNS,
    open_loans,
    read_recoveries,
    refuse_answer_as_covariate,
)
from jaxcredit.warning import CodedWarning

CLIP = 1e-8

_BLOCK = 2048
_HELD_OUT, _FEWEST_HELD_OUT = 0.2, 10


@dataclass(frozen=True, kw_only=True)
class RecoverySettings(ChainSettings):
    """The options of `RecoveryModel`, which documents them, and their checks."""

    covariates: Sequence[str] = ()
    categorical: Sequence[str] = ()
    components: int = 4
    static: bool = False
    compare: bool = False
    period_length: str | None = None
    priors: Mapping[str, float] = field(default_factory=dict, hash=False)
    assume: Mapping[str, float] = field(default_factory=dict, hash=False)
    rivals: bool = False
    holdout_from: str | int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("covariates", "categorical"):
            object.__setattr__(self, name, tuple(as_labels(name, getattr(self, name))))
        check_whole("components", self.components, 2, 12)
        check_flag("static", self.static)
        check_flag("compare", self.compare)
        if self.period_length is not None:
            check_choice("period_length", self.period_length, PERIOD_MONTHS)
        object.__setattr__(self, "priors", checked_priors(self.priors))
        object.__setattr__(self, "assume", _checked_assumptions(self.assume))
        check_flag("rivals", self.rivals)
        if self.holdout_from is not None and not self.rivals:
            raise InputError("holdout_from has no effect without rivals. Add that, or leave it out.")
        columns = [name for name in self.covariates if not has_signs(name)]
        plain = list(map(plain_name, columns))
        for name in columns:
            if plain.count(plain_name(name)) > 1 or plain_name(name) == "intercept":
                raise InputError(
                    f"covariates has a duplicate: {name!r}. Name each once; the intercept is built in."
                )
        for name in self.categorical:
            if plain_name(name) not in map(plain_name, possible_columns(self.covariates)):
                raise InputError(
                    f"categorical names {name!r}, which is not among the covariates. Add it there."
                )
        if self.compare and self.draws < 200:
            raise InputError(f"compare needs at least 200 draws, not {self.draws}. Raise draws.")


class LaterLoans(NamedTuple):
    """The loans that defaulted in a period or after it."""

    label: str
    rows: NDArray


class RecoveryProblem(NamedTuple):
    """Loans that have passed every check, in order of period. Without a timeline, all are in period 0."""

    model: RecoverySettings
    encoding: Encoding
    timeline: Timeline | None
    loans: Loans
    recovery: NDArray
    period: NDArray
    warnings: list[CodedWarning]
    stand_ins: tuple[float, ...]  # the recoveries that were taken as 0 or 1
    later: LaterLoans | None = None  # those to hold out, with `holdout_from`

    @property
    def design(self) -> NDArray:
        """The standardised terms, as (term, loan)."""
        return np.hstack(list(self.loans.design))[:, : len(self.recovery)]

    def held_out(self, seed: int) -> NDArray:
        """Which loans the second fit of `rivals` does not see."""
        if self.later:
            return self.later.rows
        size = len(self.recovery)
        held = np.random.default_rng([seed, size]).permutation(size) < round(_HELD_OUT * size)
        # A term that no fitted loan has would be left to its prior, where the chains mix badly.
        for term in self.design:
            if np.ptp(fitted := term[~held]) == 0:
                held[np.argmax(term != fitted[0])] = False
        return held

    @property
    def periods(self) -> int:
        """The number of periods, padded to one of a few sizes."""
        return padded_size(self.timeline.size, 32) if self.timeline else 1

    def loss_inputs(self) -> LgdOutline:
        """What a job can check before the fit."""
        if self.model.static or self.timeline is None:
            return LgdOutline((), "the model is static.", has_regimes=False, encoding=self.encoding)
        return LgdOutline(periods_of(self.timeline, self.period), "", encoding=self.encoding)


def prepare_recovery(
    model: RecoverySettings, source: TableLike, columns: Columns, drop: Sequence[str]
) -> RecoveryProblem:
    """Read and check the loans, without fitting. The arguments are those of `RecoveryModel.fit`."""
    table = open_loans(source, model.covariates, columns, drop)
    warnings: list[CodedWarning] = []
    settled = settle_heaps(read_recoveries(table, warnings), "recoveries")
    warnings += settled.warnings
    recovery = settled.values
    names = list(dict.fromkeys(chain(*read_terms(table, model.covariates))))
    refuse_answer_as_covariate(table, names)
    dynamic = model.compare or not model.static
    timeline, period = None, np.zeros(len(table), np.intp)
    others = (*RECOVERY_COLUMNS, *names)
    if dynamic:
        timeline, period = read_default_periods(
            table, others, model.period_length, "the static model (--static)", warnings
        )
    later = None
    if model.holdout_from is not None:
        if timeline is None:
            dates = read_default_periods(
                table, others, model.period_length, "rivals without holdout_from", []
            )
        else:
            dates = (timeline, period)
        later = _later_loans(table.name, str(model.holdout_from), *dates)
    _check_size(model, table.name, len(table), len(model.covariates), dynamic)
    encoding, design = learn_encoding(table, model.covariates, model.categorical, warnings)
    _check_size(model, table.name, len(table), len(encoding.terms) - 1, dynamic)
    encoding = encoding.sharing(_assumed_values(model.assume, encoding))
    if model.rivals:
        held = int(later.rows.sum()) if later else round(_HELD_OUT * len(table))
        if held < _FEWEST_HELD_OUT:
            raise InputError(
                f"{table.name}: only {held} loans would be held out, and rivals needs {_FEWEST_HELD_OUT} to "
                "score. Give more loans or an earlier holdout_from, or leave rivals out."
            )
        subject = f"{table.name}, less the {held:,} loans that rivals holds out,"
        _check_size(model, subject, len(table) - held, len(encoding.terms) - 1, dynamic)
    if np.ptp(scores_of(recovery)) == 0:
        raise InputError(
            f"{table.name}: every recovery is {recovery[0]:g}, so there is nothing to fit. Use one LGD."
        )
    # Sorted in full, so that the order of the rows changes no draw.
    order = np.lexsort((np.cos(np.arange(len(design))) @ design, recovery, period))
    recovery, period = recovery[order], period[order]
    loans = in_blocks(design[:, order], scores_of(recovery), period)
    later = later._replace(rows=later.rows[order]) if later else None
    return RecoveryProblem(
        model, encoding, timeline, loans, recovery, period, warnings, settled.stand_ins, later
    )


def scores_of(recovery: NDArray) -> NDArray:
    """The normal score Φ⁻¹ of each recovery, which is first kept just inside (0, 1)."""
    return ndtri(np.clip(recovery, CLIP, 1 - CLIP))


def in_blocks(design: NDArray, score: NDArray, period: NDArray) -> Loans:
    """Pad the loans and cut them into equal blocks for the kernels. `design` is (term, loan)."""
    rows = padded_size(len(score), 256)
    size = min(_BLOCK, rows // 4)
    columns = (score, period.astype(np.int32), np.ones_like(score))
    blocks = np.ascontiguousarray(pad_rows(design.T, rows).reshape(-1, size, len(design)).swapaxes(1, 2))
    return Loans(blocks, *(pad_rows(column, rows).reshape(-1, size) for column in columns))


def _checked_assumptions(assume: object) -> dict[str, float]:
    if not isinstance(assume, Mapping | None):
        raise InputError(f"assume is {assume!r}, but must be a dict, such as {{'unemployment': 5.0}}.")
    for name, value in (assume or {}).items():
        check_between(f"The value assumed for {name!r}", value, -np.inf, np.inf, ends=False)
    return {str(name): float(value) for name, value in (assume or {}).items()}


def _assumed_values(assume: Mapping[str, float], encoding: Encoding) -> list[SharedValue]:
    numeric = {plain_name(each.name): each.name for each in encoding.covariates if not each.levels}
    for name in assume:
        if plain_name(name) not in numeric:
            raise InputError(
                f"assume names {name!r}, which is not a numeric covariate."
                f"{did_you_mean(name, numeric.values())} Name one that is, or leave it out."
            )
    return [
        SharedValue(numeric[plain_name(name)], value, "what assume gives") for name, value in assume.items()
    ]


def _later_loans(name: str, first: str, timeline: Timeline, period: NDArray) -> LaterLoans:
    labels = list(map(plain_name, timeline.labels))
    if plain_name(first) not in labels[1:]:
        raise InputError(
            f"{name}: holdout_from is {first!r}, but must be one of its periods after the first, written "
            f"like these: {timeline.span}."
        )
    place = labels.index(plain_name(first))
    return LaterLoans(timeline.label(place), period >= place)


def _check_size(model: RecoverySettings, name: str, loans: int, slopes: int, dynamic: bool) -> None:
    regimes = 2 if dynamic else 1
    parameters = regimes * (slopes + 1) + 3 * model.components - 2 + regimes * (regimes - 1)
    if loans < parameters:
        alternative = ", or fit the static model" if dynamic else ""
        raise InputError(
            f"{name} has fewer loans than parameters: {loans:,} against {parameters}. Give more loans, or "
            f"fewer covariates or components{alternative}."
        )
