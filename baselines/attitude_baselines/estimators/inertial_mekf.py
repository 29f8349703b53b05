"""The multiplicative Kalman filter for a real IMU, where no torque is known and the gyro drives it.

An accelerometer shows gravity plus motion. The filter integrates it to a velocity and assumes only
that this stays small, as it does in a hand, on a limb or in a hover. The magnetometer corrects heading
alone, and counts for less as its strength or dip leaves the reference. At rest the gyro reads its bias.
"""

import math

import numpy as np

from attitude_baselines.estimators.kalman import absorb, add_variance, expect, fold_in, propagate, put_column
from attitude_baselines.geometry import geometry_constants, measured_attitude, shows_attitude
from attitude_baselines.parts import Filter
from attitude_gym.algebra import Vec, axis, cross, dot, norm, put, row, vec
from attitude_gym.jit import Array, Record, equation, fields, pack
from attitude_gym.observation import GYRO_AT, vector_at
from attitude_gym.rotations import IDENTITY, exp, put_quat, quat, to_body, to_inertial, turned

ATTITUDE, VELOCITY, BIAS = 0, 3, 6  # where each part of the error state starts
_ONES = Vec(1.0, 1.0, 1.0)

# Round figures for a consumer MEMS IMU that is moved by hand. Densities are per √Hz.
_GYRO_DENSITY = 3e-4  # rad/s
_GYRO_DENSITY_PER_RATE = 5e-4  # of the rate, for scale and alignment errors
_BIAS_AT_START, _BIAS_WALK = 0.01, 2e-5  # rad/s, rad/s per √s
_ACCELERATION_DENSITY = 0.02  # m/s²
_VELOCITY_DENSITY = 0.5  # m/s: about half a metre a second, for about half a second at a time
_HEADING_DENSITY = 0.05  # rad
_FIELD_TOLERANCE = 0.05  # the change in the field, as a fraction, that doubles the heading's noise
_REST_RATE, _REST_ACCELERATION, _REST_TIME = math.radians(2), 0.5, 1.5  # rad/s, m/s², s
_REST_DENSITY = 2e-3  # rad/s


class InertialMEKF(Filter):
    """`directions` are gravity's reaction and the magnetic field, east-north-up, at their measured sizes."""

    def __init__(self, directions: Array, dt: float) -> None:
        memory = fields(
            started=(), attitude=4, velocity=3, bias=3, covariance=(9, 9), mean_acceleration=3, rested=(),
            disturbance=(), change=(6, 9), scratch=(6, 9), error=9, gain=9,
        )  # fmt: skip
        first_variance = np.repeat([0.3, 1.0, _BIAS_AT_START], 3) ** 2
        super().__init__(
            _loop, pack(**geometry_constants(directions), first_variance=first_variance), memory, dt
        )


@equation
def _predict(constants: Record, memory: Record, rate: Vec, acceleration: Vec, dt: float) -> None:
    attitude, turn = turned(quat(memory.attitude), dt * rate), exp(dt * rate)
    put_quat(memory.attitude, attitude)
    if dot(acceleration, acceleration) > 0.0:
        motion = to_inertial(attitude, acceleration) - constants.lengths[0] * axis(2)
        put(memory.velocity, vec(memory.velocity) + dt * motion)
    for j in range(3):
        e = axis(j)
        put_column(memory.change, ATTITUDE, ATTITUDE + j, to_body(turn, e) - e)
        put_column(memory.change, ATTITUDE, BIAS + j, -dt * e)
        put_column(memory.change, VELOCITY, ATTITUDE + j, dt * to_inertial(attitude, cross(e, acceleration)))
    propagate(memory.covariance, memory.change, memory.scratch)
    gyro_noise = _GYRO_DENSITY**2 + _GYRO_DENSITY_PER_RATE**2 * dot(rate, rate)
    add_variance(memory.covariance, ATTITUDE, dt * gyro_noise * _ONES)
    add_variance(memory.covariance, VELOCITY, dt * _ACCELERATION_DENSITY**2 * _ONES)
    add_variance(memory.covariance, BIAS, dt * _BIAS_WALK**2 * _ONES)


@equation
def _measure(memory: Record, at: int, slope: Vec, residual: float, density: float, dt: float) -> None:
    mean, spread = expect(memory.covariance, memory.error, memory.gain, at, slope, -1)
    absorb(memory.covariance, memory.error, memory.gain, residual - mean, spread + density * density / dt)


@equation
def _take_heading(constants: Record, memory: Record, reading: Vec, dt: float) -> None:
    attitude, reference = quat(memory.attitude), row(constants.directions, 1)
    field = 1.0 / constants.lengths[1] * to_inertial(attitude, reading)
    change = math.hypot(math.hypot(field.x, field.y) - reference.y, field.z - reference.z)
    # A disturbance can pass through the right strength and dip, so it is remembered for a second.
    memory.disturbance += min(dt * (10.0 if change > memory.disturbance else 1.0), 1.0) * (
        change - memory.disturbance
    )
    density = _HEADING_DENSITY * (1.0 + (memory.disturbance / _FIELD_TOLERANCE) ** 4)
    _measure(memory, ATTITUDE, to_body(attitude, axis(2)), math.atan2(field.x, field.y), density, dt)


@equation
def _is_resting(memory: Record, rate: Vec, acceleration: Vec, dt: float) -> bool:
    shake = acceleration - vec(memory.mean_acceleration)
    put(memory.mean_acceleration, vec(memory.mean_acceleration) + min(2.0 * dt, 1.0) * shake)
    calm = norm(rate) < _REST_RATE and norm(shake) < _REST_ACCELERATION
    memory.rested = memory.rested + dt if calm else 0.0
    return bool(memory.rested > _REST_TIME)


def _loop(all_constants: Array, readings: Array, dts: Array, memories: Array, estimates: Array) -> None:
    constants = all_constants[0]
    for k in range(len(readings)):
        reading, memory, dt = readings[k], memories[min(k, len(memories) - 1)], dts[min(k, len(dts) - 1)]
        acceleration, field = vec(reading, vector_at(0)), vec(reading, vector_at(1))
        rate = vec(reading, GYRO_AT) - vec(memory.bias)
        if memory.started:
            _predict(constants, memory, rate, acceleration, dt)
            resting = _is_resting(memory, rate, acceleration, dt)
            for i in range(9):
                memory.error[i] = 0.0
            for i in range(3):
                _measure(memory, VELOCITY, axis(i), -memory.velocity[i], _VELOCITY_DENSITY, dt)
                if resting:
                    _measure(memory, BIAS, axis(i), rate[i], _REST_DENSITY, dt)
            if dot(field, field) > 0.0:
                _take_heading(constants, memory, field, dt)
            put_quat(memory.attitude, turned(quat(memory.attitude), vec(memory.error, ATTITUDE)))
            fold_in(memory.velocity, memory.error, VELOCITY)
            fold_in(memory.bias, memory.error, BIAS)
        elif shows_attitude(constants, reading):
            memory.started = 1.0
            put_quat(memory.attitude, measured_attitude(constants, reading))
            for i in range(9):
                memory.covariance[i, i] = constants.first_variance[i]
        put_quat(estimates[k].quaternion, quat(memory.attitude) if memory.started else IDENTITY)
        put(estimates[k].rate, rate)
