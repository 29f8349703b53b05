"""Features that give a small network enough memory to track, computed from observations alone.

A complementary filter gives the attitude. Ahead of it, each vector sensor's bias is fitted to the
length of its readings: a bias b lengthens a reading along u by u · b, so running sums of that excess
against u reveal b as the body turns. The network gets the resulting errors and their averages.

The equations branch only through `select`, which lets the ONNX export trace them.
"""

from typing import Any, TypeVar, cast

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box
from gymnasium.vector import VectorEnv

from attitude_baselines.datasheet import DataSheet
from attitude_baselines.envs.stage import Stage, StageWrapper, VectorStageWrapper, widened
from attitude_baselines.estimators.mahony import (
    MAHONY_MEMORY,
    MahonyGains,
    correct_attitude,
    mahony_constants,
    mismatch,
    predict_attitude,
)
from attitude_baselines.geometry import tracking
from attitude_baselines.policy import ESTIMATE, carried
from attitude_gym.algebra import (
    ZERO,
    Mat,
    Vec,
    axis,
    clip,
    dot,
    inverse,
    mat,
    norm,
    put,
    put_mat,
    row,
    select,
    vec,
)  # fmt: skip
from attitude_gym.jit import Array, Record, equation, fields, pack, sized_kernel
from attitude_gym.observation import GYRO_AT, last_action_at, vector_at
from attitude_gym.rotations import Quat, log, to_body

FEATURES = (
    "attitude_error",
    "fine_attitude_error",
    "error_integral",
    "rate_error",
    "smooth_rate_error",
    "desired_rate",
    "last_action",
    "mean_action",
    "disturbance",
)
"""The features in order, three numbers each."""
SIZE = 3 * len(FEATURES)
BOUND = 10.0

# Stored agents depend on every number here: a change needs a new agent format version.
_FILTER = MahonyGains(k_p=1.1, k_i=0.3, warm_up=1.5)
_BIAS_MEMORY = 100.0  # s
_FINE_ERROR = 0.1  # rad
# Time constants in seconds for the paper's vehicle; they stretch with a slower one.
_INTEGRAL_TIME, _RATE_TIME, _ACTION_TIME, _DISTURBANCE_TIME = 1.0, 0.04, 0.03, 0.25

_Env = TypeVar("_Env", gym.Env[Any, Any], VectorEnv[Any, Any, Any])


def with_features(env: _Env) -> _Env:
    """A single or vector env that gives features in place of the raw observation.

    On a residual env, the base's action stays at the end.
    """
    if env.observation_space != env.unwrapped.observation_space:
        raise ValueError("features need the env's raw observation; apply them before other wrappers")
    if isinstance(env, VectorEnv):
        spaces = cast(Box, env.single_observation_space), cast(Box, env.single_action_space)
        return VectorStageWrapper(env, Features(DataSheet.of(env), *spaces))
    spaces = cast(Box, env.observation_space), cast(Box, env.action_space)
    return StageWrapper(env, Features(DataSheet.of(env), *spaces))


class Features(Stage):
    def __init__(self, sheet: DataSheet, observations: Box, actions: Box) -> None:
        self._raw_size, count = sheet.layout.size, len(sheet.vectors)
        own = Box(-BOUND, BOUND, (SIZE,), np.float32)
        self.observation_space = widened(
            own, observations.low[self._raw_size :], observations.high[self._raw_size :]
        )
        self.action_space = actions
        lengths = np.linalg.norm(sheet.directions, axis=1)
        noise = np.array([s.noise**2 + s.colored_noise**2 for s in sheet.vectors]) / lengths**2
        bias = np.array([s.bias**2 for s in sheet.vectors]) / lengths**2
        lasting = (
            np.array([2 * s.colored_noise**2 * s.colored_time / sheet.dt for s in sheet.vectors]) / lengths**2
        )
        self.constants = pack(
            **mahony_constants(sheet.directions, _FILTER),
            dt=sheet.dt,
            paced_dt=sheet.dt * sheet.pace,
            rate_unit=1 / sheet.pace,
            action_per_rate=sheet.inertia / sheet.torque_limit[:, None] / sheet.dt,
            lengthening=noise + bias,
            largest_excess=4 * np.sqrt(noise + bias),
            ridge=(noise + lasting + 1e-4) / (bias + 1e-9),
        )
        self.memory_dtype = fields(
            **MAHONY_MEMORY, moments=(count, 3, 3), excesses=(count, 3),
            error_integral=3, smooth_rate_error=3, mean_action=3, disturbance=3,
        )  # fmt: skip

    def observe(self, observations: Array, state: Any, starts: Array | None) -> tuple[Array, Any]:
        count, observations = len(observations), np.ascontiguousarray(observations, np.float32)
        (memory,) = state = carried(state, starts, count, lambda count: (np.zeros(count, self.memory_dtype),))
        features = np.empty((count, *self.observation_space.shape), np.float32)
        features[:, SIZE:] = observations[:, self._raw_size :]
        sized_kernel(_loop, self.constants.dtype)(self.constants, observations, memory, features)
        return features, state

    def estimate(self, state: Any) -> Array:
        estimates, (memory,) = np.zeros(len(state[0]), ESTIMATE), state
        estimates["quaternion"], estimates["rate"] = memory["attitude"], memory["last_gyro"] - memory["bias"]
        return estimates


@equation
def _without_bias(constants: Record, memory: Record, attitude: Quat, reading: Vec, index: int) -> Vec:
    """Add this reading to its sensor's sums, and take off the bias that fits them best."""
    reading = 1.0 / constants.lengths[index] * reading
    # Noise and sideways bias lengthen a reading on average. The filter's direction, unlike the
    # reading's own, shares no noise with the length.
    excess = norm(reading) - 1.0 - constants.lengthening[index]
    u = select(abs(excess) < constants.largest_excess[index], 1.0, 0.0) * to_body(
        attitude, row(constants.directions, index)
    )
    kept, old = 1.0 - constants.dt / _BIAS_MEMORY, mat(memory.moments[index])
    moments = Mat(kept * old.x + u.x * u, kept * old.y + u.y * u, kept * old.z + u.z * u)
    excesses = kept * row(memory.excesses, index) + excess * u
    put_mat(memory.moments[index], moments)
    put(memory.excesses[index], excesses)

    ridge = constants.ridge[index]
    damped = Mat(moments.x + ridge * axis(0), moments.y + ridge * axis(1), moments.z + ridge * axis(2))
    return select(dot(reading, reading) > 0.0, reading - inverse(damped) @ excesses, ZERO)


@equation
def _smooth(average: Array, value: Vec, share: float) -> Vec:
    smoothed = vec(average) + share * (value - vec(average))
    put(average, smoothed)
    return smoothed


@equation
def compute_features(constants: Record, memory: Record, observation: Array, features: Array) -> None:
    count, dt, paced_dt = len(constants.directions), constants.dt, constants.paced_dt
    gyro, action = vec(observation, GYRO_AT), vec(observation, last_action_at(count))
    # What the action does not explain of the change in rate is the disturbance, as an action.
    unexplained = mat(constants.action_per_rate) @ (gyro - vec(memory.last_gyro)) - action
    unexplained = select(memory.age > 0.0, unexplained, ZERO)

    attitude, mismatches = predict_attitude(constants, memory, observation, dt), ZERO
    for i in range(count):
        reading = _without_bias(constants, memory, attitude, vec(observation, vector_at(i)), i)
        mismatches = mismatches + mismatch(attitude, reading, row(constants.directions, i))
    attitude = correct_attitude(constants, memory, attitude, mismatches, dt)

    offset, target_rate, _ = tracking(constants, attitude, observation)
    error = log(offset)
    fine_error = 1.0 / (_FINE_ERROR + norm(error)) * error
    rate_error = constants.rate_unit * (gyro - vec(memory.bias) - target_rate)
    values = (
        error,
        3.0 * fine_error,
        3.0 * _smooth(memory.error_integral, fine_error, paced_dt / _INTEGRAL_TIME),
        0.25 * rate_error,
        0.5 * _smooth(memory.smooth_rate_error, rate_error, paced_dt / _RATE_TIME),
        0.5 * constants.rate_unit * target_rate,
        action,
        _smooth(memory.mean_action, action, paced_dt / _ACTION_TIME),
        2.0 * _smooth(memory.disturbance, unexplained, paced_dt / _DISTURBANCE_TIME),
    )
    for i in range(len(values)):
        put(features, clip(values[i], BOUND), 3 * i)


def _loop(all_constants: Array, observations: Array, memories: Array, features: Array) -> None:
    for k in range(len(observations)):
        compute_features(all_constants[0], memories[k], observations[k], features[k])
