"""Inputs and outputs in the data sheet's units, so that one network can fly any vehicle.

The network sees the errors that a new action can still change, with time on each axis scaled so that the
acceleration it may use is 1. It asks for an acceleration, and the nominal model turns that into torque.
"""

import math
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from attitude_baselines.actuator import actuator_memory, arrived_torque
from attitude_baselines.agents.features import EstimatorLike, OnEstimator, put_features
from attitude_baselines.agents.stage import checked_actions
from attitude_baselines.datasheet import DataSheet
from attitude_baselines.laws.tracking import command, errors_ahead, law_constants
from attitude_baselines.parts import Compiled
from attitude_gym.algebra import TINY, ZERO, Vec, norm, put, smaller, times, vec
from attitude_gym.jit import Array, Record, fields, pack
from attitude_gym.observation import action_space
from attitude_gym.rotations import log

SIZE = 15
# Stored agents depend on every number here: a change needs a new agent format version.
_HEADROOM = 1.5  # so that an action can reach the limit against the disturbance's share of it
_FINE_ERROR, _FINE_RATE = 0.1, 0.3


class Scaled(OnEstimator):
    def __init__(self, sheet: DataSheet, observations: Box, estimator: EstimatorLike) -> None:
        constants = pack(
            **law_constants(sheet),
            time_unit=1 / np.sqrt(sheet.authority),
            torque_limit=sheet.torque_limit,
            # A larger error would invite a rate that the gyro or the wheels cannot take.
            largest_error=min(sheet.fastest**2 / (1.5 * np.max(sheet.authority)), math.pi),
        )
        view = Compiled(_view, constants, fields(steady_action=3, **actuator_memory(sheet)), sheet.layout.size)
        super().__init__(sheet, observations, estimator, view, SIZE)
        self.action_space = action_space()
        self.to_action = (_HEADROOM * sheet.inertia * sheet.authority / sheet.full_torque[:, None]).T

    def act(self, actions: Array, state: Any) -> Array:
        steady = state[2]["steady_action"]
        total = steady + checked_actions(actions, len(steady), self.action_space) @ self.to_action
        return np.minimum(np.maximum(total, -1), 1).astype(np.float32)


def _view(constants: Record, observation: Array, memory: Record, estimate: Record, features: Array) -> None:
    arrived_torque(constants, memory, observation)
    disturbance, time_unit = vec(estimate.disturbance), vec(constants.time_unit)
    errors = errors_ahead(constants, observation, memory, estimate, disturbance)
    steady = command(constants, errors, ZERO, disturbance)
    steady = Vec(*(torque / limit for torque, limit in zip(steady, constants.torque_limit, strict=True)))
    put(memory.steady_action, steady)

    error, rate = log(errors.offset), times(time_unit, errors.rate_error)
    error = smaller(constants.largest_error / (norm(error) + TINY), 1.0) * error
    fine_error, fine_rate = 2.0 / (_FINE_ERROR + norm(error)) * error, 2.0 / (_FINE_RATE + norm(rate)) * rate
    put_features(features, (error, fine_error, 1.5 * rate, fine_rate, steady))
