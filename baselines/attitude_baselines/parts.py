"""The two halves of a classical controller, and the policy that joins any two."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np

from attitude_baselines.datasheet import DataSheet
from attitude_baselines.policy import ESTIMATE, Memory, as_batch, carried
from attitude_gym.algebra import clamp
from attitude_gym.jit import Array, kernel, sized_kernel


class Estimator(ABC):
    """Turns observations into attitude, rate and disturbance."""

    @abstractmethod
    def memory(self, count: int) -> Array:
        """What it remembers at the start of an episode, one row for each env."""

    @abstractmethod
    def update(self, observations: Array, memory: Array, estimates: Array) -> None:
        """Take one batch of observations; change `memory` and the `ESTIMATE` records in place."""


class ControlLaw(ABC):
    """Turns an estimate and the target into torque."""

    def memory(self, count: int) -> Array:
        """What it remembers at the start of an episode, one row for each env."""
        return np.zeros((count, 0))

    @abstractmethod
    def torque(self, observations: Array, estimates: Array, memory: Array) -> Array:
        """N·m, of shape (envs, 3) and not yet limited. May change `memory` in place."""


class Filter(Estimator):
    """A compiled estimator that needs only the gyro and the vectors, so it can also run over a recording.

    Its loop serves both uses: row k goes with memory and time step k, or with the last if they run out.
    """

    def __init__(self, loop: Callable[..., None], constants: Array, memory: np.dtype[np.void], dt: float):
        self._loop, self._constants, self._memory, self._dt = loop, constants, memory, np.array([dt], float)
        self._width = 3 + constants["directions"][0].size

    def memory(self, count: int) -> Array:
        return np.zeros(count, self._memory)

    def update(self, observations: Array, memory: Array, estimates: Array) -> None:
        if observations.shape[1] < self._width or not len(observations) == len(memory) == len(estimates):
            raise ValueError(f"expected {len(memory)} rows of at least {self._width} numbers")
        self._run(observations, self._dt, memory, estimates)

    def run(self, gyro: Array, vectors: Array, dt: Array | None = None) -> Array:
        """The `ESTIMATE` at each sample of a recording: `gyro` is (T, 3) and `vectors` (T, N, 3).

        `dt` gives each sample's time step, where they are uneven.
        """
        readings = np.hstack([gyro, np.reshape(vectors, (len(gyro), -1))], dtype=np.float32)
        if readings.shape[1] != self._width or (dt is not None and np.shape(dt) != (len(gyro),)):
            raise ValueError(f"expected a gyro, {self._width // 3 - 1} vectors and one dt for each sample")
        estimates = np.zeros(len(readings), ESTIMATE)
        self._run(readings, self._dt if dt is None else np.array(dt, float), self.memory(1), estimates)
        return estimates

    def _run(self, *arrays: Array) -> None:
        sized_kernel(self._loop, self._constants.dtype)(self._constants, *arrays)


class CompiledLaw(ControlLaw):
    def __init__(self, loop: Callable[..., None], constants: Array) -> None:
        self._loop, self._constants = loop, constants

    def torque(self, observations: Array, estimates: Array, memory: Array) -> Array:
        torques = np.empty((len(observations), 3))
        sized_kernel(self._loop, self._constants.dtype)(
            self._constants, observations, estimates, memory, torques
        )
        return torques


@kernel
def _to_actions(torques: Array, limit: Array, actions: Array) -> None:
    for row in range(len(torques)):
        for k in range(3):
            actions[row, k] = clamp(torques[row, k] / limit[k], -1.0, 1.0)


class Controller:
    """An estimator and a control law as a policy. Its state is (estimates, their memory, the law's)."""

    copies_state = True

    def __init__(self, sheet: DataSheet, estimator: Estimator, law: ControlLaw) -> None:
        self.sheet, self.estimator, self.law = sheet, estimator, law
        self._size = sheet.layout.size

    def _fresh(self, count: int) -> Memory:
        return np.zeros(count, ESTIMATE), self.estimator.memory(count), self.law.memory(count)

    def predict(
        self,
        observation: Array,
        state: Any = None,
        episode_start: Array | None = None,
        deterministic: bool = True,
    ) -> tuple[Array, Memory]:
        observations = as_batch(observation, self._size)
        estimates, estimator_memory, law_memory = state = carried(
            state, episode_start, len(observations), self._fresh
        )
        self.estimator.update(observations, estimator_memory, estimates)
        torques = np.asarray(self.law.torque(observations, estimates, law_memory), float)
        if torques.shape != (len(observations), 3):
            raise ValueError(
                f"the law must give torques of shape {len(observations), 3}, got {torques.shape}"
            )
        actions = np.empty(torques.shape, np.float32)
        _to_actions(torques, self.sheet.torque_limit, actions)
        return (actions[0] if np.ndim(observation) == 1 else actions), state

    def estimate(self, state: Memory) -> Array:
        """Each env's `quaternion`, `rate` and `disturbance`, as of the call that returned `state`."""
        return state[0]


def check_gains(gains: Any) -> None:
    for name, value in asdict(gains).items():
        if isinstance(value, int | float) and not 0 <= value < math.inf:
            raise ValueError(f"{name} must be finite and not negative, got {value}")


def unit_rows(directions: Array) -> Array:
    directions = np.asarray(directions, float)
    if directions.ndim != 2 or directions.shape[1] != 3 or len(directions) < 2:
        raise ValueError(f"expected at least two directions of three numbers, got shape {directions.shape}")
    lengths = np.linalg.norm(directions, axis=1, keepdims=True)
    if not np.all((lengths > 0) & np.isfinite(lengths)):
        raise ValueError("every direction must be finite and not zero")
    return np.asarray(directions / lengths)
