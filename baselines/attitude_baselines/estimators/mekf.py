"""A multiplicative Kalman filter that knows the vehicle's dynamics and estimates every sensor's bias.

The error state is attitude (body frame), rate, disturbance, the gyro's bias and each vector sensor's:
18 numbers with two sensors. It predicts with the torque that arrives by the data sheet's delay, lag
and effectiveness. Vectors are used raw, because their length tells of their bias.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from attitude_baselines.actuator import actuator_memory, arrived_torque, vehicle_constants
from attitude_baselines.datasheet import DataSheet
from attitude_baselines.estimators.kalman import (
    Transition,
    absorb,
    add_variance,
    along,
    propagate,
    restart,
    vector_slope,
    zero_error,
)
from attitude_baselines.geometry import geometry_constants, measured_attitude, shows_attitude
from attitude_baselines.parts import CompiledEstimator, check_gains
from attitude_gym.algebra import (
    ZERO,
    Vec,
    axis,
    clip,
    cross,
    dot,
    larger,
    mat,
    mostly,
    put,
    row,
    select,
    times,
    vec,
)
from attitude_gym.jit import Array, Record, fields, pack
from attitude_gym.lanes.records import each, scratch
from attitude_gym.observation import GYRO_AT, vector_at
from attitude_gym.physics.actuator import wheel_torque
from attitude_gym.physics.disturbance import passive_torque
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
    lag_noise: float = 1.0
    """The error of a late actuator's torque, as a multiple of its gap to the last command."""
    vector_noise: float = 1.0
    """The vector sensors' noise, as a multiple of the data sheet's."""
    vector_bias: float = 1.0
    """The size of their biases, likewise."""

    def __post_init__(self) -> None:
        check_gains(self)


class MEKF(CompiledEstimator):
    """Its memory has the fields `attitude`, `rate`, `disturbance`, `biases` (gyro first) and `covariance`."""

    def __init__(self, sheet: DataSheet, gains: MEKFGains | None = None) -> None:
        self.gains = gains = gains or MEKFGains()
        sensors, geometry = sheet.sensors, geometry_constants(sheet.directions)
        scales = np.array([1.0, *geometry["lengths"]])
        noise = np.maximum([sensor.noise for sensor in sensors], _NOISE_FLOOR * scales) ** 2
        bias = np.array([sensor.bias**2 for sensor in sensors]) + (_NOISE_FLOOR * scales) ** 2
        walk = np.array([sensor.bias_walk**2 for sensor in sensors])
        # Coloured noise is a wandering bias to the gyro; to a vector it is white noise of equal power.
        walk[0] += 2 * sheet.gyro.colored_noise**2 / sheet.gyro.colored_time
        noise[1:] += [s.colored_noise**2 * max(2 * s.colored_time / sheet.dt, 1) for s in sheet.vectors]
        noise[1:] *= max(gains.vector_noise, 0.01) ** 2
        bias[1:] *= gains.vector_bias**2
        drift = (gains.disturbance_walk + gains.inertia_walk * sheet.inertia_tolerance) * sheet.torque_limit
        triad = (
            9 * np.max((noise + bias)[1:] / scales[1:] ** 2) / (best_pair(sheet.directions)[0] or 1.0) ** 2
        )
        constants = pack(
            **geometry,
            **vehicle_constants(sheet),
            substeps=substeps(sheet.dt),
            **{
                key: getattr(sheet, key)
                for key in ("drag", "quadratic_drag", "righting_force", "righting_offset")
            },
            momentum_limit=sheet.momentum_limit,
            initial_momentum=sheet.initial_momentum,
            fastest=2 * sheet.gyro_range,
            inertia_noise=gains.inertia_noise * sheet.inertia_tolerance,
            lag_noise=gains.lag_noise * (sheet.lateness > 0),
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
        memory = fields(
            started=(), attitude=4, rate=3, disturbance=3, biases=readings, momentum=3,
            last_readings=readings, **actuator_memory(sheet), covariance=(size, size),
        )  # fmt: skip
        super().__init__(_update, constants, memory, sheet.layout.size)

    def memory(self, count: int) -> Array:
        memory = super().memory(count)
        memory["momentum"] = self.constants["initial_momentum"]
        return memory


def _transition(constants: Record, rate: Vec, momentum: Vec) -> Transition:
    dt, inertia, inverse_inertia = constants.dt, mat(constants.inertia), mat(constants.inverse_inertia)
    turn, axes = exp(dt * rate), [axis(j) for j in range(3)]
    turned_axes = [to_body(turn, e) for e in axes]
    pushed = [dt * (inverse_inertia @ e) for e in axes]
    gyroscopic = [
        dt * (inverse_inertia @ (cross(inertia @ rate + momentum, e) + cross(inertia @ e, rate)))
        for e in axes
    ]
    return {
        (ATTITUDE, ATTITUDE): [turned_axes[j] - axes[j] for j in range(3)],
        (ATTITUDE, RATE): [0.5 * dt * (turned_axes[j] + axes[j] + gyroscopic[j]) for j in range(3)],
        (ATTITUDE, DISTURBANCE): [0.5 * dt * column for column in pushed],
        (RATE, RATE): gyroscopic,
        (RATE, DISTURBANCE): pushed,
    }


def _predict(constants: Record, memory: Record, observation: Array) -> None:
    dt, before, covariance = constants.dt, vec(memory.rate), memory.covariance
    inertia, inverse_inertia = mat(constants.inertia), mat(constants.inverse_inertia)
    torque, momentum = arrived_torque(constants, memory, observation), vec(memory.momentum)
    still_to_come = times(vec(constants.full_torque), row(memory.queue, len(memory.queue) - 1)) - torque
    from_wheels = wheel_torque(torque, momentum, constants.momentum_limit, dt)
    torque = select(constants.momentum_limit > 0.0, from_wheels, torque) + vec(memory.disturbance)

    h = dt / constants.substeps
    for _ in each(constants.substeps):
        attitude, rate, stored = quat(memory.attitude), vec(memory.rate), vec(memory.momentum)
        net_torque = torque + passive_torque(constants, attitude, rate)
        rate, rotation = advance(rate, inertia, inverse_inertia, net_torque, stored, -from_wheels, h)
        put_quat(memory.attitude, turned(attitude, rotation))
        put(memory.rate, rate)
        put(memory.momentum, stored - h * from_wheels)

    propagate(covariance, _transition(constants, 0.5 * (before + vec(memory.rate)), momentum))
    for i in range(len(covariance)):
        covariance[i, i] += constants.step_variance[i]
    for doubt in (
        constants.inertia_noise * (vec(memory.rate) - before),
        constants.lag_noise * dt * (inverse_inertia @ still_to_come),
    ):
        add_variance(covariance, RATE, times(doubt, doubt))


def _start_unless_started(constants: Record, memory: Record, observation: Array) -> None:
    started = memory.started > 0.0
    put_quat(
        memory.attitude,
        mostly(started, quat(memory.attitude), partial(measured_attitude, constants), observation),
    )
    put(memory.rate, select(started, vec(memory.rate), vec(observation, GYRO_AT)))
    put(memory.disturbance, select(started, vec(memory.disturbance), ZERO))
    for k in range(len(memory.biases)):
        put(memory.biases[k], select(started, row(memory.biases, k), ZERO))
    restart(memory.covariance, constants.first_variance, memory.started <= 0.0)
    memory.started = select(started | shows_attitude(constants, observation), 1.0, 0.0)


def _take_gyro(constants: Record, memory: Record, error: Array, is_new: Any) -> None:
    def weigh(_: int, surprise: Any, spread: Any) -> tuple[Any, Any]:
        # The gyro is the surer of the two, so a large surprise means that the model was wrong.
        square, variance = surprise * surprise, spread + constants.noise[0]
        return constants.noise[0], select(square > _GATE * _GATE * variance, square - variance, 0.0)

    residual = row(memory.last_readings, 0) - vec(memory.rate) - row(memory.biases, 0)
    numbers = [(residual[i], [(RATE + i, 1.0), (BIASES + i, 1.0)]) for i in range(3)]
    absorb(memory.covariance, error, numbers, is_new, weigh)


def _take_vector(constants: Record, memory: Record, error: Array, is_new: Any, index: int) -> None:
    def weigh(_: int, surprise: Any, spread: Any) -> tuple[Any, Any]:
        # An outlier counts for less, but never for nothing, so that a lost filter still comes back.
        return larger(constants.noise[index + 1], surprise * surprise * (1 / _GATE**2) - spread), None

    reading, bias_at = row(memory.last_readings, index + 1), BIASES + 3 * (index + 1)
    expected = to_body(quat(memory.attitude), constants.lengths[index] * row(constants.directions, index))
    residual = reading - expected - row(memory.biases, index + 1)
    numbers = [
        (residual[i], [*along(ATTITUDE, vector_slope(expected, i)), (bias_at + i, 1.0)]) for i in range(3)
    ]
    absorb(memory.covariance, error, numbers, is_new & (dot(reading, reading) > 0.0), weigh)


def _correct(constants: Record, memory: Record, observation: Array) -> None:
    error, is_new = zero_error(len(memory.covariance)), scratch(len(memory.biases))
    for k in range(len(memory.biases)):
        reading = vec(observation, vector_at(k - 1) if k else GYRO_AT)
        news = reading - row(memory.last_readings, k)
        put(memory.last_readings[k], reading)
        is_new[k] = select(dot(news, news) > 0.0, 1.0, 1.0 - constants.repeats_are_stale[k])
    _take_gyro(constants, memory, error, is_new[0] > 0.0)
    for k in each(len(constants.directions)):
        _take_vector(constants, memory, error, is_new[k + 1] > 0.0, k)
    put_quat(memory.attitude, turned(quat(memory.attitude), vec(error, ATTITUDE)))
    put(memory.rate, clip(vec(memory.rate) + vec(error, RATE), constants.fastest))
    put(memory.disturbance, vec(memory.disturbance) + vec(error, DISTURBANCE))
    for k in range(len(memory.biases)):
        put(memory.biases[k], row(memory.biases, k) + vec(error, BIASES + 3 * k))


def _is_sound(memory: Record) -> Any:
    """Readings that no body could give can drive the numbers past any bound, or a variance below zero."""
    sound = abs(memory.attitude[0] + dot(vec(memory.rate), vec(memory.disturbance))) < 1e12
    for i in range(len(memory.covariance)):
        sound = sound & (memory.covariance[i, i] >= 0.0) & (memory.covariance[i, i] < 1e24)
    return sound


def _update(constants: Record, observation: Array, memory: Record, estimate: Record) -> None:
    _predict(constants, memory, observation)
    _start_unless_started(constants, memory, observation)
    _correct(constants, memory, observation)
    known = (memory.started > 0.0) & _is_sound(memory)
    memory.started = select(known, 1.0, 0.0)

    attitude = select(known, quat(memory.attitude), IDENTITY)
    rate = select(known, vec(memory.rate), vec(observation, GYRO_AT))
    modelled = cross(vec(memory.momentum), rate) + passive_torque(constants, attitude, rate)
    put_quat(estimate.quaternion, attitude)
    put(estimate.rate, rate)
    put(estimate.disturbance, select(known, vec(memory.disturbance), ZERO) + modelled)
