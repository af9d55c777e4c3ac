"""A migration matrix brought to the default history: its ratings, its period, and given no default."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm, fractional_matrix_power

from jaxcredit.errors import InputError, listing
from jaxcredit.models.migration.estimate import valid
from jaxcredit.models.migration.fit import MigrationInputs
from jaxcredit.tables.ratings import IN_DEFAULT, RatingScale
from jaxcredit.tables.reading.periods import Timeline
from jaxcredit.warning import CodedWarning

_CLOSE_ENOUGH = 0.01


def match_classes(
    classes: Sequence[str], absorbing: str | None, scales: Sequence[RatingScale]
) -> tuple[NDArray, list[CodedWarning]]:
    """Each class's place among the history's ratings, or IN_DEFAULT; and any warnings.

    Of the `scales`, the first that knows a class decides. An absorbing class that none knows is default.
    """
    ratings = scales[0].history
    scales = [scale.among(classes) for scale in scales]
    places: dict[str, int] = {}
    folded = []
    for name in classes:
        matches = (scale.match(name) for scale in scales)
        place, was_folded = next((match for match in matches if match[0] is not None), (None, False))
        if place is None and name == absorbing:
            place = IN_DEFAULT
        if place is not None:
            places[name] = place
        if was_folded and place not in (None, IN_DEFAULT):
            folded.append(f"{name} to {ratings[places[name]]}")
    if unknown := [repr(name) for name in classes if name not in places]:
        raise InputError(
            f"The migration classes {listing(unknown, 30)} have no match in the default history. Map each to "
            f'one of its ratings ({listing(ratings, 30)}) with ratings = {{ "YOURS" = "{ratings[-1]}" }}, '
            'or to "D" if it means default.'
        )
    if set(places.values()) == {IN_DEFAULT}:
        raise InputError(
            f"Every migration class means default. Map them to the history's: {listing(ratings, 30)}."
        )

    warnings = []
    if folded:
        text = f"Migration classes were folded onto their letter grades: {listing(folded, 30)}."
        warnings.append(CodedWarning("migration_classes_folded", text))
    if absent := [rating for place, rating in enumerate(ratings) if place not in places.values()]:
        text = f"The migration matrix lacks the ratings {listing(absent, 30)}, so those do not migrate."
        warnings.append(CodedWarning("migration_lacks_ratings", text))
    return np.array(list(places.values())), warnings


def survivors_matrix(
    migration: MigrationInputs, timeline: Timeline, scales: Sequence[RatingScale]
) -> tuple[NDArray, list[CodedWarning]]:
    """How survivors move between the history's ratings in one period of its `timeline`; and any warnings."""
    places, warnings = match_classes(migration.classes, migration.absorbing, scales)
    matrix, method = over_one_period(migration, places == IN_DEFAULT, timeline)
    if timeline.months != migration.timeline.months:
        text = (
            f"The migration matrix is for a {migration.timeline.unit}, and was converted to the default "
            f"history's {timeline.unit} {method}."
        )
        warnings.append(CodedWarning("migration_converted", text))

    flows = _flows(matrix, migration.sizes, places, len(scales[0].history))[:, :-1]
    return _scaled(flows), warnings


def merged_matrix(matrix: NDArray, sizes: NDArray, places: NDArray, ratings: int) -> NDArray:
    """[rating, rating + 1] From classes with these `places` among the ratings. Default is last."""
    return _scaled(_flows(matrix, sizes, places, ratings))


def _flows(matrix: NDArray, sizes: NDArray, places: NDArray, ratings: int) -> NDArray:
    """Classes that share a rating count by their sizes in the data."""
    members = (places[:, None] == np.arange(ratings)).astype(float)
    by_class = members.T * (sizes + 1e-12 * sizes.max()) @ matrix
    return np.column_stack([by_class @ members, by_class @ (places == IN_DEFAULT)])


def _scaled(flows: NDArray) -> NDArray:
    """A rating that nothing leaves stays put."""
    return valid(np.where(flows.sum(axis=1, keepdims=True) > 0, flows, np.eye(*flows.shape)))


def over_one_period(
    migration: MigrationInputs, is_default: NDArray, timeline: Timeline
) -> tuple[NDArray, str]:
    """The matrix over one of the history's periods, in which no default is undone; and how it was found."""
    if migration.matrix.min() < -1e-9:
        raise InputError(
            "The migration matrix has negative entries. Use the method 'bayes' or 'icls', not 'ols'."
        )
    periods = timeline.months / migration.timeline.months
    if migration.generator is not None:
        generator = np.where(is_default[:, None], 0, migration.generator)
        return valid(expm(periods * generator)), "through its generator"
    matrix = np.where(is_default[:, None], np.eye(len(is_default)), valid(migration.matrix))
    if periods >= 1:
        return np.linalg.matrix_power(matrix, int(periods)), f"as its power {periods:g}"
    root, miss = _root(matrix, round(1 / periods))
    if miss <= _CLOSE_ENOUGH:
        return root, f"by a root, whose power gives it back to within {miss:.1g}"
    reason = "it has no real logarithm"
    if np.isfinite(miss):
        reason = f"its nearest valid root misses it by {miss:.2g}"
    raise InputError(
        f"The migration matrix is for a {migration.timeline.unit}, and cannot be converted to the period "
        f"that is simulated, a {timeline.unit}: {reason}. Estimate it by {timeline.unit}, or with the method "
        "'duration'; or correct its period_length."
    )


def _root(matrix: NDArray, parts: int) -> tuple[NDArray, float]:
    """The principal root without its negative entries, and by how much its power misses the matrix."""
    values = np.linalg.eigvals(matrix)
    if np.any((np.abs(values.imag) < 1e-9) & (values.real < 1e-9)):
        return matrix, np.inf
    root = valid(fractional_matrix_power(matrix, 1 / parts).real)
    return root, float(np.abs(np.linalg.matrix_power(root, parts) - matrix).max())
