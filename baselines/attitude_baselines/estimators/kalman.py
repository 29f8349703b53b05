"""The steps that every Kalman filter here shares. All work in place on small dense arrays."""

from attitude_gym.algebra import Vec, axis, cross, dot, put, vec
from attitude_gym.jit import Array, equation, rare


@equation
def put_column(matrix: Array, first_row: int, column: int, v: Vec) -> None:
    matrix[first_row, column], matrix[first_row + 1, column], matrix[first_row + 2, column] = v


@equation
def add_variance(covariance: Array, start: int, variance: Vec) -> None:
    for i in range(3):
        covariance[start + i, start + i] += variance[i]


@rare
def propagate(covariance: Array, change: Array, scratch: Array) -> None:
    """P ← Φ P Φᵀ for Φ = I + `change`, where `change` is the top left corner and the rest is zero."""
    size, (rows, columns) = len(covariance), change.shape
    for i in range(rows):
        for j in range(size):
            scratch[i, j] = covariance[i, j]
        for k in range(columns):
            for j in range(size):
                scratch[i, j] += change[i, k] * covariance[k, j]
    for i in range(rows):
        for j in range(i, size):
            value = scratch[i, j]
            if j < rows:
                for k in range(columns):
                    value += scratch[i, k] * change[j, k]
            covariance[i, j] = covariance[j, i] = value


@rare
def expect(
    covariance: Array, error: Array, gain: Array, at: int, slope: Vec, bias_at: int
) -> tuple[float, float]:
    """Mean and variance of slope · x[at:at+3] + x[bias_at], or without the last term if `bias_at` < 0.

    Leaves P Hᵀ in `gain` for `absorb`.
    """
    for j in range(len(gain)):
        gain[j] = dot(slope, vec(covariance[j], at)) + (covariance[j, bias_at] if bias_at >= 0 else 0.0)
    mean, variance = dot(slope, vec(error, at)), dot(slope, vec(gain, at))
    return (mean + error[bias_at], variance + gain[bias_at]) if bias_at >= 0 else (mean, variance)


@rare
def absorb(covariance: Array, error: Array, gain: Array, surprise: float, variance: float) -> None:
    """Take in one number that is `surprise` off what was expected with this total `variance`."""
    weight = 1.0 / variance
    for i in range(len(gain)):
        own = gain[i]
        error[i] += weight * own * surprise
        for j in range(len(gain)):
            covariance[i, j] -= weight * (own * gain[j])


@equation
def vector_slope(expected: Vec, index: int) -> Vec:
    """How one axis of a body-frame vector changes with a small attitude error."""
    return cross(axis(index), expected)


@equation
def fold_in(state: Array, error: Array, at: int) -> None:
    put(state, vec(state) + vec(error, at))
