"""The multiplicative Kalman filter for a real IMU, where no torque is known and the gyro drives it.

An accelerometer shows gravity plus motion. The filter integrates it to a velocity and assumes only that
this stays small, as it does in a hand, on a limb or in a hover. In motion a gyro errs mostly by its scale
and alignment, and a magnetometer by arriving late, so both are estimated. At rest the gyro reads its bias.
The magnetometer corrects heading alone, and counts for less while the field is unlike the one it knows.
"""

import math
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np

from attitude_baselines.datasheet import DataSheet
from attitude_baselines.estimators.kalman import (
    Slopes,
    absorb,
    add_variance,
    along,
    propagate,
    restart,
    zero_error,
)
from attitude_baselines.geometry import geometry_constants, measured_attitude, shows_attitude
from attitude_baselines.parts import Filter, check_gains, filter_arguments
from attitude_gym.algebra import (
    TINY,
    ZERO,
    Vec,
    axis,
    cross,
    dot,
    larger,
    mat,
    mostly,
    norm,
    put,
    select,
    smaller,
    smooth,
    transpose,
    vec,
)
from attitude_gym.jit import Array, Record, fields, pack
from attitude_gym.lanes.records import if_any
from attitude_gym.observation import GYRO_AT, vector_at
from attitude_gym.rotations import IDENTITY, exp, put_quat, quat, to_body, to_inertial, turned

ATTITUDE, VELOCITY, BIAS, SCALE, DELAY, SIZE = 0, 3, 6, 9, 18, 19  # where each part of the error state starts
_ONES = Vec(1.0, 1.0, 1.0)
_REST_RATE, _REST_ACCELERATION, _REST_TIME = math.radians(2), 0.5, 1.5  # rad/s, m/s², s
_HAND_ACCELERATION = 5.0  # rad/s²
_FIELD_SMOOTHING, _DISTURBANCE_MEMORY, _FIELD_MEMORY, _NEW_FIELD_TIME = 0.1, 2.0, 20.0, 20.0  # s


@dataclass(frozen=True)
class InertialGains:
    """Round figures for a consumer MEMS IMU that is moved by hand. Densities are per √Hz."""

    gyro_density: float = 3e-4
    """rad/s."""
    gyro_density_per_rate: float = 5e-4
    """What the estimated scale and alignment leave, as a share of the rate."""
    bias: float = 0.01
    """rad/s, at the start."""
    bias_walk: float = 2e-5
    """rad/s per √s."""
    scale: float = 0.005
    """The gyro's scale and alignment errors."""
    delay: float = 0.01
    """s by which the magnetometer may be late."""
    acceleration_density: float = 0.02
    """m/s²."""
    velocity_density: float = 0.5
    """m/s: about half a metre a second, for about half a second at a time."""
    heading_density: float = 0.15
    """rad: indoors, a few degrees for a few seconds at a time."""
    field_tolerance: float = 0.1
    """The change in the field, as a share of it, that doubles the heading's noise."""
    rest_density: float = 2e-3
    """rad/s."""

    def __post_init__(self) -> None:
        check_gains(self)


class InertialMEKF(Filter):
    """For an accelerometer in m/s² and a magnetometer. `directions` serve only its first attitude."""

    def __init__(
        self,
        directions: DataSheet | Array,
        dt: float | InertialGains | None = None,
        gains: InertialGains | None = None,
    ) -> None:
        directions, dt, gains = filter_arguments(directions, dt, gains)
        self.gains = gains = gains or InertialGains()
        memory = fields(
            started=(), attitude=4, velocity=3, bias=3, scale=(3, 3), delay=(), mean_acceleration=3,
            rested=(), field_age=(), field=3, known_field=3, other_field=3, other_age=(),
            disturbance=(), covariance=(SIZE, SIZE),
        )  # fmt: skip
        first_variance = np.repeat([0.3, 1.0, gains.bias, gains.scale, gains.delay], [3, 3, 3, 9, 1]) ** 2
        constants = pack(
            **geometry_constants(directions), **asdict(gains), dt=dt, period=dt, first_variance=first_variance
        )
        super().__init__(_update, constants, memory)


def _predict(constants: Record, memory: Record, unbiased: Vec, rate: Vec, acceleration: Vec) -> None:
    dt, covariance, axes = constants.dt, memory.covariance, [axis(j) for j in range(3)]
    turn = exp(dt * rate)
    attitude = turned(quat(memory.attitude), dt * rate)
    put_quat(memory.attitude, attitude)
    put(memory.velocity, vec(memory.velocity) + dt * _level(to_inertial(attitude, acceleration)))
    change = {
        (ATTITUDE, ATTITUDE): [to_body(turn, e) - e for e in axes],
        (ATTITUDE, BIAS): [-dt * e for e in axes],
        (VELOCITY, ATTITUDE): [dt * _level(to_inertial(attitude, cross(e, acceleration))) for e in axes],
    } | {(ATTITUDE, SCALE + 3 * j): [-dt * unbiased[j] * e for e in axes] for j in range(3)}
    propagate(covariance, change)
    per_rate = constants.gyro_density_per_rate * rate
    add_variance(
        covariance, ATTITUDE, dt * (_squared(constants.gyro_density) + dot(per_rate, per_rate)) * _ONES
    )
    unseen = 0.5 * _HAND_ACCELERATION * dt * larger(dt - 2.5 * constants.period, 0.0)  # the turn in a dropout
    add_variance(covariance, ATTITUDE, _squared(unseen) * _ONES)
    add_variance(covariance, VELOCITY, dt * _squared(constants.acceleration_density) * _level(_ONES))
    add_variance(covariance, BIAS, dt * _squared(constants.bias_walk) * _ONES)


def _level(vector: Vec) -> Vec:
    """Only the level part of an acceleration tells of tilt, and it needs no value for gravity."""
    return Vec(vector.x, vector.y, 0.0)


def _squared(value: float) -> float:
    return value * value


def _start_unless_started(constants: Record, memory: Record, reading: Array) -> None:
    started = memory.started > 0.0
    put_quat(
        memory.attitude,
        mostly(started, quat(memory.attitude), partial(measured_attitude, constants), reading),
    )
    put(memory.velocity, select(started, vec(memory.velocity), ZERO))
    restart(memory.covariance, constants.first_variance, memory.started <= 0.0)
    memory.started = select(started | shows_attitude(constants, reading), 1.0, 0.0)


def _is_resting(memory: Record, rate: Vec, acceleration: Vec, dt: float) -> Any:
    shake = acceleration - smooth(memory.mean_acceleration, acceleration, smaller(2.0 * dt, 1.0))
    calm = (norm(rate) < _REST_RATE) & (norm(shake) < _REST_ACCELERATION)
    memory.rested = select(calm, memory.rested + dt, 0.0)
    return memory.rested > _REST_TIME


def _field_disturbance(constants: Record, memory: Record, field: Vec, dt: float) -> float:
    """How far strength and dip are from the known field's, as a share of it. `dt` is zero with no reading.

    The known field follows small changes, as from lifting the sensor off a desk. It gives way to another
    that has stayed steady for long.
    """
    memory.field_age += dt

    def share(time: float) -> float:
        return smaller(dt / smaller(time, memory.field_age + TINY), 1.0)

    def gap(reference: Array) -> float:
        return norm(now - vec(reference)) / (norm(vec(reference)) + TINY)

    now = smooth(memory.field, Vec(0.0, norm(_level(field)), field.z), share(_FIELD_SMOOTHING))
    like_known = (gap(memory.known_field) < constants.field_tolerance) | (memory.field_age < 1.0)
    smooth(memory.known_field, now, select(like_known, share(_FIELD_MEMORY), 0.0))
    memory.other_age = select(gap(memory.other_field) < constants.field_tolerance, memory.other_age, 0.0) + dt
    smooth(memory.other_field, now, dt / (smaller(memory.other_age, _FIELD_MEMORY) + TINY))
    put(
        memory.known_field,
        select(memory.other_age > _NEW_FIELD_TIME, vec(memory.other_field), vec(memory.known_field)),
    )
    # A disturbance can pass through the right strength and dip, so it is remembered for a while.
    memory.disturbance = larger(
        smaller(gap(memory.known_field), 1.0), (1.0 - share(_DISTURBANCE_MEMORY)) * memory.disturbance
    )
    return memory.disturbance  # type: ignore[no-any-return]


def _heading(
    constants: Record, memory: Record, rate: Vec, reading: Vec, usable: Any
) -> tuple[Any, Slopes, Any]:
    """The field's angle from north, its slopes and its noise density."""
    attitude = quat(memory.attitude)
    field = to_inertial(attitude, to_body(exp(memory.delay * rate), reading))
    level, spin = norm(_level(field)) + TINY, to_inertial(attitude, rate)
    angle = 2.0 * np.arctan(field.x / (level + field.y))
    by_delay = -(spin.z - field.z * (field.x * spin.x + field.y * spin.y) / (level * level))
    disturbance = _field_disturbance(constants, memory, field, select(usable, constants.dt, 0.0))
    density = constants.heading_density * (1.0 + _squared(_squared(disturbance / constants.field_tolerance)))
    return angle, [*along(ATTITUDE, to_body(attitude, axis(2))), (DELAY, by_delay)], density


def _update(constants: Record, reading: Array, memory: Record, estimate: Record) -> None:
    acceleration, field, dt = vec(reading, vector_at(0)), vec(reading, vector_at(1)), constants.dt
    unbiased = vec(reading, GYRO_AT) - vec(memory.bias)
    rate = unbiased - transpose(mat(memory.scale)) @ unbiased
    _predict(constants, memory, unbiased, rate, acceleration)
    _start_unless_started(constants, memory, reading)
    started, error = memory.started > 0.0, zero_error(SIZE)

    def measure(numbers: list[tuple[Any, Slopes]], density: float, usable: Any) -> None:
        noise = density * density / dt, None
        for _ in if_any(usable):
            absorb(memory.covariance, error, numbers, started & usable, lambda *_: noise)

    measure(
        [(-memory.velocity[i], [(VELOCITY + i, 1.0)]) for i in range(2)], constants.velocity_density, started
    )
    resting = _is_resting(memory, rate, acceleration, dt)
    measure([(unbiased[i], [(BIAS + i, 1.0)]) for i in range(3)], constants.rest_density, resting)
    has_field = started & (dot(field, field) > 0.0)
    angle, slopes, density = _heading(constants, memory, rate, field, has_field)
    measure([(angle, slopes)], density, has_field)

    put_quat(memory.attitude, turned(quat(memory.attitude), vec(error, ATTITUDE)))
    for state, at in (
        (memory.velocity, VELOCITY),
        (memory.bias, BIAS),
        *((memory.scale[j], SCALE + 3 * j) for j in range(3)),
    ):
        put(state, vec(state) + vec(error, at))
    memory.delay += error[DELAY]
    put_quat(estimate.quaternion, select(started, quat(memory.attitude), IDENTITY))
    put(estimate.rate, rate)
