"""The steps that every Kalman filter here shares.

A covariance is read from its upper triangle. Zeros in a transition or a measurement are left out of it,
so they cost nothing.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

from attitude_gym.algebra import Vec, axis, cross, select
from attitude_gym.jit import Array
from attitude_gym.lanes.records import scratch

Transition: TypeAlias = Mapping[tuple[int, int], Sequence[Vec]]
"""The 3×3 blocks of Φ − I that are not zero, as three columns each, by their first row and column."""
Slopes: TypeAlias = Sequence[tuple[Any, Any]]
"""A measured number as (state, factor) terms."""
Weighing: TypeAlias = Callable[[int, Any, Any], tuple[Any, Any]]


def entry(covariance: Array, i: Any, j: Any) -> Any:
    return covariance[j, i] if isinstance(i, int) and isinstance(j, int) and j < i else covariance[i, j]


def put_entry(covariance: Array, i: int, j: int, value: Any) -> None:
    covariance[i, j] = covariance[j, i] = value


def add_variance(covariance: Array, start: int, variance: Vec) -> None:
    for i in range(3):
        covariance[start + i, start + i] += variance[i]


def propagate(covariance: Array, change: Transition) -> None:
    """P ← Φ P Φᵀ."""
    size = len(covariance)
    rows: list[list[tuple[int, Any]]] = [[] for _ in range(size)]
    for (top, left), columns in change.items():
        for i in range(3):
            rows[top + i] += [(left + j, columns[j][i]) for j in range(3)]

    def moved(i: int, value: Callable[[int], Any]) -> Any:
        return sum((factor * value(k) for k, factor in rows[i]), value(i))

    changed = range(max(top for top, _ in change) + 3)
    left_product = [[moved(i, lambda k: entry(covariance, k, j)) for j in range(size)] for i in changed]  # noqa: B023
    for i in changed:
        for j in range(i, size):
            put_entry(covariance, i, j, moved(j, left_product[i].__getitem__))


def absorb(
    covariance: Array, error: Array, numbers: Sequence[tuple[Any, Slopes]], usable: Any, weigh: Weighing
) -> None:
    """Take in measured `numbers` one after the other, each a residual and its slopes, where `usable`.

    `weigh(index, surprise, spread)` gives the noise's variance, and any doubt to add to the first state in
    the slopes. The covariance is rewritten once for them all.
    """
    size = len(covariance)
    taken: list[tuple[Any, Any]] = []  # P Hᵀ, and that over the surprise's variance
    for index, (residual, slopes) in enumerate(numbers):
        gain, weighted = scratch(size), scratch(size)
        overlaps = [sum(slope * earlier[at] for at, slope in slopes) for earlier, _ in taken]
        for j in range(size):
            gain[j] = sum(slope * entry(covariance, at, j) for at, slope in slopes)
            for overlap, (_, earlier) in zip(overlaps, taken, strict=True):
                gain[j] -= overlap * earlier[j]
        surprise = residual - sum(slope * error[at] for at, slope in slopes)
        spread = sum(slope * gain[at] for at, slope in slopes)
        noise, doubt = weigh(index, surprise, spread)
        if doubt is not None:
            at, doubt = slopes[0][0], select(usable, doubt, 0.0)
            covariance[at, at] += doubt
            gain[at] += doubt
            spread = spread + doubt
        weight = select(usable, 1.0 / (spread + noise), 0.0)
        for j in range(size):
            weighted[j] = weight * gain[j]
            error[j] += weighted[j] * surprise
        taken.append((gain, weighted))
    for i in range(size):
        for j in range(i, size):
            value = covariance[i, j]
            for gain, weighted in taken:
                value = value - weighted[i] * gain[j]
            put_entry(covariance, i, j, value)


def zero_error(size: int) -> Array:
    error: Array = scratch(size)
    for i in range(size):
        error[i] = 0.0
    return error


def along(start: int, slope: Vec) -> Slopes:
    return [(start + i, slope[i]) for i in range(3)]


def vector_slope(expected: Vec, index: int) -> Vec:
    """How one axis of a body-frame vector changes with a small attitude error."""
    return cross(axis(index), expected)
