"""The explicit complementary filter of Mahony, Hamel and Pflimlin (2008), started from TRIAD."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from attitude_baselines.geometry import geometry_constants, measured_attitude, shows_attitude
from attitude_baselines.parts import Filter, check_gains, unit_rows
from attitude_gym.algebra import ZERO, Vec, clamp, cross, mat, put, row, select, unit, vec
from attitude_gym.jit import Array, Record, equation, fields, pack
from attitude_gym.observation import GYRO_AT, vector_at
from attitude_gym.rotations import Quat, exp_small, normalised, put_quat, quat, to_body, to_inertial

MAHONY_MEMORY: dict[str, Any] = {"age": (), "attitude": 4, "bias": 3, "last_gyro": 3}


@dataclass(frozen=True)
class MahonyGains:
    k_p: float = 1.0
    """1/s: how fast the vectors correct the attitude."""
    k_i: float = 0.1
    """1/s²: how fast they correct the gyro's bias."""
    warm_up: float = 1.0
    """k_p starts higher by this over the time since the start. At 1 the first readings are averaged."""

    def __post_init__(self) -> None:
        check_gains(self)


def mahony_constants(directions: Array, gains: MahonyGains) -> dict[str, Any]:
    units = unit_rows(directions)
    # Turns Σ y × ŷ into the least-squares attitude error, so that every axis converges alike.
    evening = np.linalg.pinv(len(units) * np.eye(3) - units.T @ units)
    return geometry_constants(directions) | vars(gains) | {"evening": evening}


class MahonyFilter(Filter):
    """Its memory has the fields `attitude` and `bias`."""

    def __init__(self, directions: Array, dt: float, gains: MahonyGains | None = None) -> None:
        self.gains = gains or MahonyGains()
        super().__init__(_loop, pack(**mahony_constants(directions, self.gains)), fields(**MAHONY_MEMORY), dt)


@equation
def predict_attitude(constants: Record, memory: Record, observation: Array, dt: float) -> Quat:
    """Carry the attitude to now by the gyro, or start it from the first readings that show one."""
    gyro = vec(observation, GYRO_AT)
    turn = dt * (0.5 * (gyro + vec(memory.last_gyro)) - vec(memory.bias))
    put(memory.last_gyro, gyro)
    started = memory.age > 0.0
    memory.age = memory.age + select(started, dt, select(shows_attitude(constants, observation), dt, 0.0))
    return select(started, quat(memory.attitude) * exp_small(turn), measured_attitude(constants, observation))


@equation
def mismatch(attitude: Quat, reading: Vec, direction: Vec) -> Vec:
    """One sensor's share of the correction, in the inertial frame."""
    return cross(to_inertial(attitude, unit(reading)), direction)


@equation
def correct_attitude(constants: Record, memory: Record, attitude: Quat, mismatches: Vec, dt: float) -> Quat:
    error = to_body(attitude, mat(constants.evening) @ mismatches)
    share = clamp(dt * (constants.k_p + constants.warm_up / (memory.age + dt)), 0.0, 0.5)
    corrected = normalised(attitude * exp_small(share * error))
    put_quat(memory.attitude, corrected)
    put(memory.bias, vec(memory.bias) - clamp(dt * constants.k_i, 0.0, 0.1 / dt) * error)
    return corrected


def _loop(all_constants: Array, observations: Array, dts: Array, memories: Array, estimates: Array) -> None:
    constants = all_constants[0]
    for k in range(len(observations)):
        observation, estimate = observations[k], estimates[k]
        memory, dt = memories[min(k, len(memories) - 1)], dts[min(k, len(dts) - 1)]
        attitude, mismatches = predict_attitude(constants, memory, observation, dt), ZERO
        for i in range(len(constants.directions)):
            reading = vec(observation, vector_at(i))
            mismatches = mismatches + mismatch(attitude, reading, row(constants.directions, i))
        put_quat(estimate.quaternion, correct_attitude(constants, memory, attitude, mismatches, dt))
        put(estimate.rate, vec(observation, GYRO_AT) - vec(memory.bias))
