"""Leaving out readings that no sensor can have given, so that they never reach a policy's memory."""

import numpy as np

from attitude_gym.algebra import ZERO, Vec, put, select, vec
from attitude_gym.jit import Array, equation, kernel
from attitude_gym.observation import GYRO_AT

_LARGEST = 1e9  # far past any number of an observation, and its square fits a float32


def screen_limits(ranges: Array, size: int) -> Array:
    """For each of an observation's numbers. A reading at its sensor's range is sound, rounded or not."""
    limits = np.full(size, _LARGEST, np.float32)
    limits[: 3 * len(ranges)] = np.repeat(np.minimum(1.00001 * ranges, _LARGEST), 3)
    return limits


@equation
def within(value: Vec, limit: float) -> bool:
    """False for a NaN too."""
    return (abs(value.x) <= limit) & (abs(value.y) <= limit) & (abs(value.z) <= limit)


@equation
def screen_one(limits: Array, observation: Array, last: Array) -> None:
    """As in a dropout, the gyro then repeats its `last` reading and a vector sensor reads zero."""
    for at in range(0, len(limits), 3):
        value, instead = vec(observation, at), vec(last, at) if at == GYRO_AT else ZERO
        put(observation, select(within(value, limits[at]), value, instead), at)


@kernel
def screen(limits: Array, observations: Array, last: Array) -> None:
    """In place. Most rows need only the first loop, which has no branches."""
    for row in range(len(observations)):
        sound = True
        for k in range(len(limits)):
            sound &= abs(observations[row, k]) <= limits[k]
        if not sound:
            screen_one(limits, observations[row], last[row])
