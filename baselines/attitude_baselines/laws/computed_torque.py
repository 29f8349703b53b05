"""Two control laws on SO(3). Gains are for the paper's vehicle, and are scaled to any other."""

import math
from dataclasses import dataclass

import numpy as np

from attitude_baselines.datasheet import DataSheet
from attitude_baselines.geometry import geometry_constants, tracking
from attitude_baselines.parts import CompiledLaw, check_gains
from attitude_gym.algebra import TINY, Mat, Vec, clamp, clip, cross, mat, norm, put, unit, vec
from attitude_gym.jit import Array, equation, fields, pack
from attitude_gym.rotations import log, quat


@dataclass(frozen=True)
class PIDGains:
    """Angular acceleration for each unit of error."""

    k_p: float = 200.0
    """1/s²."""
    k_d: float = 30.0
    """1/s."""
    k_i: float = 400.0
    """1/s³."""
    integral_zone: float = 0.1
    """rad: a larger error is integrated as if it were this, which limits wind-up."""

    def __post_init__(self) -> None:
        check_gains(self)


class GeometricPID(CompiledLaw):
    """PID on the error 2 sin(θ/2) about the shortest axis, with the reference fed forward."""

    def __init__(self, sheet: DataSheet, gains: PIDGains | None = None) -> None:
        self.gains = gains = gains or PIDGains()
        constants = pack(
            **geometry_constants(sheet.directions),
            dt=sheet.dt,
            inertia=sheet.inertia,
            torque_limit=sheet.torque_limit,
            k_p=gains.k_p * sheet.pace**2,
            k_d=gains.k_d * sheet.pace,
            k_i=gains.k_i * sheet.pace**3,
            integral_zone=gains.integral_zone,
        )
        super().__init__(_pid_loop, constants)

    def memory(self, count: int) -> Array:
        return np.zeros(count, fields(integral=3))


@dataclass(frozen=True)
class ComputedTorqueGains:
    k_attitude: float = 10.0
    """1/s: the closing rate asked for each radian of a small error."""
    k_rate: float = 40.0
    """1/s: how fast the body is brought to that rate."""
    braking: float = 0.7
    """The share of the torque left over by the disturbance that a large slew counts on to stop."""

    def __post_init__(self) -> None:
        check_gains(self)


class ComputedTorque(CompiledLaw):
    """Cancels the known dynamics and the estimated disturbance, and closes no faster than it can brake."""

    def __init__(self, sheet: DataSheet, gains: ComputedTorqueGains | None = None) -> None:
        self.gains = gains = gains or ComputedTorqueGains()
        wheels_allow = sheet.momentum_limit / np.max(sheet.inertia) if sheet.momentum_limit else math.inf
        constants = pack(
            **geometry_constants(sheet.directions),
            inertia=sheet.inertia,
            k_attitude=gains.k_attitude * sheet.pace,
            k_rate=gains.k_rate * sheet.pace,
            braking=gains.braking,
            torque_limit=sheet.torque_limit,
            fastest=0.6 * min(sheet.gyro_range, wheels_allow),
        )
        super().__init__(_computed_torque_loop, constants)


@equation
def _torque_for(inertia: Mat, rate: Vec, target_rate: Vec, target_acceleration: Vec, closing: Vec) -> Vec:
    """The torque that makes the rate error change at `closing`."""
    acceleration = target_acceleration - cross(rate, target_rate) + closing
    return inertia @ acceleration + cross(rate, inertia @ rate)


@equation
def _reach(direction: Vec, limit: Vec, disturbance: Vec) -> float:
    """The largest multiple of `direction` that torque and disturbance together can give."""
    reach = 1.0 / TINY
    for i in range(3):
        spare = max(limit[i] + math.copysign(1.0, direction[i]) * disturbance[i], 0.1 * limit[i])
        reach = min(reach, spare / (abs(direction[i]) + TINY))
    return reach


def _pid_loop(
    all_constants: Array, observations: Array, estimates: Array, memories: Array, torques: Array
) -> None:
    constants = all_constants[0]
    inertia = mat(constants.inertia)
    for k in range(len(observations)):
        estimate, integral = estimates[k], memories[k].integral
        offset, target_rate, target_acceleration = tracking(
            constants, quat(estimate.quaternion), observations[k]
        )
        error, rate = math.copysign(2.0, offset.w) * offset.v, vec(estimate.rate)
        gathered = inertia @ (constants.dt * constants.k_i * clip(error, constants.integral_zone))
        for i in range(3):
            integral[i] = clamp(
                integral[i] + gathered[i], -constants.torque_limit[i], constants.torque_limit[i]
            )
        closing = -constants.k_p * error - constants.k_d * (rate - target_rate)
        put(torques[k], _torque_for(inertia, rate, target_rate, target_acceleration, closing) - vec(integral))


def _computed_torque_loop(
    all_constants: Array, observations: Array, estimates: Array, memories: Array, torques: Array
) -> None:
    constants = all_constants[0]
    inertia = mat(constants.inertia)
    for k in range(len(observations)):
        estimate = estimates[k]
        offset, target_rate, target_acceleration = tracking(
            constants, quat(estimate.quaternion), observations[k]
        )
        error, rate = log(offset), vec(estimate.rate)
        stopping = _reach(inertia @ unit(error), vec(constants.torque_limit), vec(estimate.disturbance))
        can_stop_from = math.sqrt(2.0 * constants.braking * stopping * norm(error))
        speed = min(constants.k_attitude * norm(error), can_stop_from, constants.fastest)
        closing = constants.k_rate * (target_rate - speed * unit(error) - rate)
        torque = _torque_for(inertia, rate, target_rate, target_acceleration, closing)
        put(torques[k], torque - vec(estimate.disturbance))
