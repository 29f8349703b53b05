"""A multiplicative Kalman filter that knows the vehicle's dynamics and estimates every sensor's bias.

The error state is attitude (body frame), rate, disturbance, the gyro's bias and each vector sensor's:
18 numbers with two sensors. It takes the last action as the applied torque, so it models neither
delay nor lag. Vectors are used raw, because their length tells of their bias.
"""

import math
from dataclasses import dataclass

import numpy as np

from attitude_baselines.datasheet import DataSheet
from attitude_baselines.estimators.kalman import (
    absorb,
    add_variance,
    expect,
    fold_in,
    propagate,
    put_column,
    vector_slope,
)
from attitude_baselines.geometry import geometry_constants, measured_attitude, shows_attitude
from attitude_baselines.parts import Estimator, check_gains
from attitude_gym.algebra import ZERO, Vec, axis, clip, cross, dot, mat, put, row, times, vec
from attitude_gym.jit import Array, Record, equation, fields, pack, sized_kernel
from attitude_gym.observation import GYRO_AT, last_action_at, vector_at
from attitude_gym.physics.actuator import wheel_torque
from attitude_gym.physics.plant import advance, substeps
from attitude_gym.rotations import IDENTITY, exp, put_quat, quat, to_body, turned
from attitude_gym.scenario import best_pair

ATTITUDE, RATE, DISTURBANCE, BIASES = 0, 3, 6, 9  # where each part of the error state starts
_NOISE_FLOOR = 1e-4  # of a reading's scale, so that a perfect sensor leaves the filter well conditioned
_GATE = 4.0  # standard deviations


@dataclass(frozen=True)
class MEKFGains:
    """How far the model is trusted. The sensors' noise and bias levels come from the data sheet."""

    disturbance: float = 0.3
    """The disturbance's standard deviation at the start, as a fraction of the torque limit."""
    disturbance_walk: float = 2e-4
    """Its drift with an exact inertia, as a fraction of the torque limit per √s."""
    inertia_walk: float = 0.01
    """Further drift for each unit of inertia tolerance: a wrong inertia looks like a disturbance."""
    inertia_noise: float = 2.0
    """The error of a predicted change in rate, as a multiple of that change times the tolerance."""

    def __post_init__(self) -> None:
        check_gains(self)


class MEKF(Estimator):
    """Its memory has the fields `attitude`, `rate`, `disturbance`, `biases` (gyro first) and `covariance`."""

    def __init__(self, sheet: DataSheet, gains: MEKFGains | None = None) -> None:
        self.gains = gains = gains or MEKFGains()
        sensors, geometry = (sheet.gyro, *sheet.vectors), geometry_constants(sheet.directions)
        scales = np.array([1.0, *geometry["lengths"]])
        noise = np.maximum([sensor.noise for sensor in sensors], _NOISE_FLOOR * scales) ** 2
        bias = np.array([sensor.bias**2 for sensor in sensors]) + (_NOISE_FLOOR * scales) ** 2
        walk = np.array([sensor.bias_walk**2 for sensor in sensors])
        # Coloured noise is a wandering bias to the gyro; to a vector it is white noise of equal power.
        walk[0] += 2 * sheet.gyro.colored_noise**2 / sheet.gyro.colored_time
        noise[1:] += [s.colored_noise**2 * max(2 * s.colored_time / sheet.dt, 1) for s in sheet.vectors]
        drift = (gains.disturbance_walk + gains.inertia_walk * sheet.inertia_tolerance) * sheet.torque_limit
        triad = 9 * np.max((noise + bias)[1:] / scales[1:] ** 2) / best_pair(sheet.directions)[0] ** 2
        self._constants = pack(
            **geometry,
            dt=sheet.dt,
            substeps=substeps(sheet.dt),
            inertia=sheet.inertia,
            inverse_inertia=np.linalg.inv(sheet.inertia),
            torque_limit=sheet.torque_limit,
            momentum_limit=sheet.momentum_limit,
            initial_momentum=sheet.initial_momentum,
            fastest=2 * sheet.gyro_range,
            inertia_noise=gains.inertia_noise * sheet.inertia_tolerance,
            noise=noise,
            repeats_are_stale=[sensor.repeats_are_stale for sensor in sensors],
            first_variance=np.hstack(
                [
                    np.repeat([min(triad, 1.0), 100 * (noise[0] + bias[0])], 3),
                    (gains.disturbance * sheet.torque_limit) ** 2,
                    np.repeat(bias, 3),
                ]
            ),
            step_variance=sheet.dt
            * np.hstack([np.zeros(6), drift**2 * sheet.pace + sheet.disturbance_walk**2, np.repeat(walk, 3)]),
        )
        size, readings = BIASES + 3 * len(sensors), (len(sensors), 3)
        self._memory = fields(
            started=(), attitude=4, rate=3, disturbance=3, biases=readings, momentum=3,
            last_readings=readings, covariance=(size, size),
        )  # fmt: skip
        self._workspace = fields(change=(6, 9), scratch=(6, size), error=size, gain=size)

    def memory(self, count: int) -> Array:
        memory = np.zeros(count, self._memory)
        memory["momentum"] = self._constants["initial_momentum"]
        return memory

    def update(self, observations: Array, memory: Array, estimates: Array) -> None:
        loop = sized_kernel(_loop, self._constants.dtype)
        loop(self._constants, observations, memory, estimates, np.zeros(1, self._workspace))


@equation
def _start(constants: Record, memory: Record, observation: Array) -> None:
    memory.started = 1.0
    put_quat(memory.attitude, measured_attitude(constants, observation))
    put(memory.rate, vec(observation, GYRO_AT))
    for i in range(len(constants.first_variance)):
        memory.covariance[i, i] = constants.first_variance[i]


@equation
def _linearise(constants: Record, rate: Vec, momentum: Vec, change: Array) -> None:
    """The rows of Φ − I for attitude and rate."""
    dt, inertia, inverse_inertia = constants.dt, mat(constants.inertia), mat(constants.inverse_inertia)
    turn = exp(dt * rate)
    for j in range(3):
        e = axis(j)
        gyroscopic = dt * (inverse_inertia @ (cross(inertia @ rate + momentum, e) + cross(inertia @ e, rate)))
        pushed = dt * (inverse_inertia @ e)
        put_column(change, ATTITUDE, ATTITUDE + j, to_body(turn, e) - e)
        put_column(change, ATTITUDE, RATE + j, 0.5 * dt * (to_body(turn, e) + e + gyroscopic))
        put_column(change, ATTITUDE, DISTURBANCE + j, 0.5 * dt * pushed)
        put_column(change, RATE, RATE + j, gyroscopic)
        put_column(change, RATE, DISTURBANCE + j, pushed)


@equation
def _predict(constants: Record, memory: Record, work: Record, torque: Vec, momentum: Vec) -> None:
    dt, before, covariance = constants.dt, vec(memory.rate), memory.covariance
    inertia, inverse_inertia = mat(constants.inertia), mat(constants.inverse_inertia)
    attitude, rate, h = quat(memory.attitude), before, dt / constants.substeps
    net_torque, momentum_rate = torque + vec(memory.disturbance), 1.0 / dt * (vec(memory.momentum) - momentum)
    for k in range(int(constants.substeps)):
        stored = momentum + k * h * momentum_rate
        rate, rotation = advance(rate, inertia, inverse_inertia, net_torque, stored, momentum_rate, h)
        attitude = turned(attitude, rotation)
    put_quat(memory.attitude, attitude)
    put(memory.rate, rate)
    _linearise(constants, 0.5 * (before + rate), momentum, work.change)
    propagate(covariance, work.change, work.scratch)
    for i in range(len(covariance)):
        covariance[i, i] += constants.step_variance[i]
    doubt = constants.inertia_noise * (rate - before)
    add_variance(covariance, RATE, times(doubt, doubt))


@equation
def _take_gyro(constants: Record, memory: Record, work: Record, reading: Vec) -> None:
    residual = reading - vec(memory.rate) - row(memory.biases, 0)
    for i in range(3):
        mean, spread = expect(memory.covariance, work.error, work.gain, RATE, axis(i), BIASES + i)
        surprise, variance = residual[i] - mean, spread + constants.noise[0]
        if surprise * surprise > _GATE * _GATE * variance:
            # The gyro is the surer of the two, so a large surprise means that the model was wrong.
            excess = surprise * surprise - variance
            memory.covariance[RATE + i, RATE + i] += excess
            work.gain[RATE + i] += excess
            variance += excess
        absorb(memory.covariance, work.error, work.gain, surprise, variance)


@equation
def _take_vector(constants: Record, memory: Record, work: Record, reading: Vec, index: int) -> None:
    expected = to_body(quat(memory.attitude), constants.lengths[index] * row(constants.directions, index))
    residual = reading - expected - row(memory.biases, index + 1)
    for i in range(3):
        slope, bias_at = vector_slope(expected, i), BIASES + 3 * (index + 1) + i
        mean, spread = expect(memory.covariance, work.error, work.gain, ATTITUDE, slope, bias_at)
        surprise, variance = residual[i] - mean, spread + constants.noise[index + 1]
        # An outlier counts for less, but never for nothing, so that a lost filter still comes back.
        variance = max(variance, surprise * surprise / (_GATE * _GATE))
        absorb(memory.covariance, work.error, work.gain, surprise, variance)


@equation
def _correct(constants: Record, memory: Record, work: Record, observation: Array) -> None:
    for i in range(len(work.error)):
        work.error[i] = 0.0
    for k in range(len(memory.biases)):
        reading = vec(observation, vector_at(k - 1) if k else GYRO_AT)
        news = reading - row(memory.last_readings, k)
        put(memory.last_readings[k], reading)
        if constants.repeats_are_stale[k] and dot(news, news) == 0.0:
            continue
        if k == 0:
            _take_gyro(constants, memory, work, reading)
        elif dot(reading, reading) > 0.0:
            _take_vector(constants, memory, work, reading, k - 1)
    put_quat(memory.attitude, turned(quat(memory.attitude), vec(work.error, ATTITUDE)))
    put(memory.rate, clip(vec(memory.rate) + vec(work.error, RATE), constants.fastest))
    fold_in(memory.disturbance, work.error, DISTURBANCE)
    for k in range(len(memory.biases)):
        fold_in(memory.biases[k], work.error, BIASES + 3 * k)


@equation
def _is_sound(memory: Record) -> bool:
    """Readings that no body could give can drive the numbers past any bound."""
    total = memory.attitude[0] + dot(vec(memory.rate), vec(memory.disturbance))
    for i in range(len(memory.covariance)):
        total += math.sqrt(memory.covariance[i, i])
    return bool(abs(total) < 1e12)


@equation
def _forget(memory: Record) -> None:
    memory.started = 0.0
    put(memory.disturbance, ZERO)
    for k in range(len(memory.biases)):
        put(memory.biases[k], ZERO)
    for i in range(len(memory.covariance)):
        for j in range(len(memory.covariance)):
            memory.covariance[i, j] = 0.0


def _loop(all_constants: Array, observations: Array, memories: Array, estimates: Array, works: Array) -> None:
    constants, work = all_constants[0], works[0]
    for k in range(len(observations)):
        observation, memory, estimate = observations[k], memories[k], estimates[k]
        torque = times(
            vec(constants.torque_limit), vec(observation, last_action_at(len(constants.directions)))
        )
        momentum = vec(memory.momentum)
        if constants.momentum_limit > 0.0:
            torque = wheel_torque(torque, momentum, constants.momentum_limit, constants.dt)
            put(memory.momentum, momentum - constants.dt * torque)

        if memory.started:
            _predict(constants, memory, work, torque, momentum)
        elif shows_attitude(constants, observation):
            _start(constants, memory, observation)
        if memory.started:
            _correct(constants, memory, work, observation)
            if not _is_sound(memory):
                _forget(memory)
        if not memory.started:
            put_quat(memory.attitude, IDENTITY)
            put(memory.rate, vec(observation, GYRO_AT))

        put_quat(estimate.quaternion, quat(memory.attitude))
        put(estimate.rate, vec(memory.rate))
        put(estimate.disturbance, vec(memory.disturbance) + cross(vec(memory.momentum), vec(memory.rate)))
