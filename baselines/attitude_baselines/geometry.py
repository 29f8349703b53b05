"""Attitudes read from an observation's vectors, and how the body stands to its target."""

from typing import Any

import numpy as np

from attitude_baselines.parts import unit_rows
from attitude_gym.algebra import Vec, cross, dot, row, unit, vec
from attitude_gym.jit import Array, Record, equation
from attitude_gym.observation import desired_acceleration_at, desired_rate_at, target_at, vector_at
from attitude_gym.rotations import Quat, conjugate, to_body, triad
from attitude_gym.scenario import best_pair

_LEAST_SINE = 0.01


def geometry_constants(directions: Array) -> dict[str, Any]:
    """What the equations below need among a kernel's constants."""
    units = unit_rows(directions)
    _, first, second = best_pair(units)
    lengths = np.linalg.norm(directions, axis=1)
    return {"directions": units, "lengths": lengths, "first": first, "second": second}


@equation
def _best_two(constants: Record, observation: Array, start: int) -> tuple[Vec, Vec]:
    return (
        vec(observation, start + 3 * int(constants.first)),
        vec(observation, start + 3 * int(constants.second)),
    )


@equation
def _attitude_at(constants: Record, observation: Array, start: int) -> Quat:
    first, second = _best_two(constants, observation, start)
    directions = constants.directions
    return triad(first, second, row(directions, int(constants.first)), row(directions, int(constants.second)))


@equation
def shows_attitude(constants: Record, observation: Array) -> bool:
    """Whether the readings are neither zero nor collinear."""
    first, second = _best_two(constants, observation, vector_at(0))
    normal = cross(unit(first), unit(second))
    return dot(normal, normal) > _LEAST_SINE * _LEAST_SINE


@equation
def measured_attitude(constants: Record, observation: Array) -> Quat:
    return _attitude_at(constants, observation, vector_at(0))


@equation
def tracking(constants: Record, attitude: Quat, observation: Array) -> tuple[Quat, Vec, Vec]:
    """R_dᵀ R, and Ω_d and Ω̇_d as seen from the body."""
    count = len(constants.directions)
    error = conjugate(_attitude_at(constants, observation, target_at(count, 0))) * attitude
    rate = to_body(error, vec(observation, desired_rate_at(count)))
    return error, rate, to_body(error, vec(observation, desired_acceleration_at(count)))
