"""The two halves of a controller, and the policy that joins any two."""

import math
from abc import ABC, abstractmethod
from dataclasses import asdict
from typing import Any

import numpy as np

from attitude_baselines.datasheet import DataSheet
from attitude_baselines.policy import (
    ESTIMATE,
    Memory,
    Stateful,
    carried,
    checked_numbers,
    checked_records,
    starting_rows,
)
from attitude_gym.algebra import clamp
from attitude_gym.jit import Array, kernel
from attitude_gym.lanes.loops import Equation, over_rows, over_rows_into, over_time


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


class Compiled:
    """An `equation` for one env that runs in lanes, with its constants and a memory that starts at zero."""

    def __init__(self, equation: Equation, constants: Array, memory: np.dtype[np.void], width: int) -> None:
        self.equation, self.constants, self.memory_dtype, self._width = equation, constants, memory, width

    def memory(self, count: int) -> Array:
        return np.zeros(count, self.memory_dtype)

    def _checked(self, observations: Array, memory: Array, estimates: Array) -> Array:
        observations = checked_numbers("observations", observations, self._width)
        checked_records("memory", memory, self.memory_dtype, len(observations))
        checked_records("estimates", estimates, ESTIMATE, len(observations))
        return observations

    def run_on(self, observations: Array, memory: Array, estimates: Array, *outputs: Array) -> None:
        observations = self._checked(observations, memory, estimates)
        loop = over_rows(self.equation, self.constants.dtype, self.memory_dtype)
        loop(self.constants, observations, memory, estimates, *outputs)


class CompiledEstimator(Compiled, Estimator):
    """Its equation takes the constants, an observation, a memory and an estimate."""

    def update(self, observations: Array, memory: Array, estimates: Array) -> None:
        self.update_into(observations, memory, estimates, memory)

    def update_into(self, observations: Array, memory: Array, estimates: Array, new_memory: Array) -> None:
        observations = self._checked(observations, new_memory, estimates)
        if memory is not new_memory:
            checked_records("memory", memory, self.memory_dtype, len(observations), written=False)
        loop = over_rows_into(self.equation, self.constants.dtype, self.memory_dtype)
        loop(self.constants, observations, memory, estimates, new_memory)


class Filter(CompiledEstimator):
    """An estimator that needs only the gyro and the vectors, so it can also run over a recording."""

    def __init__(self, equation: Equation, constants: Array, memory: np.dtype[np.void]) -> None:
        super().__init__(equation, constants, memory, 3 + constants["directions"][0].size)

    def run(self, gyro: Array, vectors: Array, dt: Array | None = None, memory: Array | None = None) -> Array:
        """The `ESTIMATE` at each sample of a recording: `gyro` is (T, 3) and `vectors` (T, N, 3).

        `dt` gives each sample's time step, where they are uneven. A `memory(1)` carries on between calls.
        """
        readings = np.hstack([gyro, np.reshape(vectors, (len(gyro), -1))], dtype=np.float32)
        if readings.shape[1] != self._width or (dt is not None and np.shape(dt) != (len(gyro),)):
            raise ValueError(f"expected a gyro, {self._width // 3 - 1} vectors and one dt for each sample")
        dts = np.full(len(gyro), self.constants["dt"][0]) if dt is None else np.array(dt, float)
        estimates, loop = (
            np.zeros(len(gyro), ESTIMATE),
            over_time(self.equation, self.constants.dtype, self.memory_dtype),
        )
        memory = self.memory(1) if memory is None else memory
        checked_records("memory", memory, self.memory_dtype, 1)
        loop(self.constants.copy(), dts, np.ascontiguousarray(readings), memory, estimates)
        return estimates


def filter_arguments(source: Any, dt: Any, gains: Any) -> tuple[Array, float, Any]:
    """A filter takes `(sheet, gains)` as every estimator does, or `(directions, dt, gains)`."""
    if isinstance(source, DataSheet):
        return source.directions, source.dt, gains or dt
    if not isinstance(dt, int | float | np.number) or not 0 < dt < math.inf:
        raise ValueError(f"give a data sheet, or directions and a positive dt; got the dt {dt!r}")
    return source, float(dt), gains


class CompiledLaw(Compiled, ControlLaw):
    """Its equation takes the constants, an observation, a memory, an estimate and room for the torque."""

    def torque(self, observations: Array, estimates: Array, memory: Array) -> Array:
        torques = np.empty((len(observations), 3))
        self.run_on(observations, memory, estimates, torques)
        return torques


@kernel
def _to_actions(torques: Array, limit: Array, actions: Array) -> None:
    for row in range(len(torques)):
        for k in range(3):
            actions[row, k] = clamp(torques[row, k] / limit[k], -1.0, 1.0)


class Controller(Stateful):
    """An estimator and a control law as a policy. Its state is (estimates, their memory, the law's)."""

    def __init__(self, sheet: DataSheet, estimator: Estimator, law: ControlLaw) -> None:
        super().__init__(sheet.layout.size)
        self.sheet, self.estimator, self.law = sheet, estimator, law
        self._limit = np.array(np.broadcast_to(sheet.torque_limit, 3), float)

    def _fresh(self, count: int) -> Memory:
        return np.zeros(count, ESTIMATE), self.estimator.memory(count), self.law.memory(count)

    def _estimated(self, observations: Array, state: Any, starts: Array | None, copy: bool) -> Memory:
        """A compiled estimator writes its new memory afresh, since copying a covariance takes long."""
        count, estimator = len(observations), self.estimator
        if not copy or state is None or type(estimator).update is not CompiledEstimator.update:
            state = carried(state, starts, count, self._fresh, copy)
            estimator.update(observations, state[1], state[0])
            return state  # type: ignore[no-any-return]
        estimates, law_memory = carried(state[::2], starts, count, lambda rows: self._fresh(rows)[::2])
        memory = np.empty(count, estimator.memory_dtype)  # type: ignore[attr-defined]
        estimator.update_into(observations, state[1], estimates, memory)  # type: ignore[attr-defined]
        if (rows := starting_rows(starts, count)) is not None:
            estimates[rows], memory[rows], _ = self._estimated(observations[rows], None, None, False)
        return estimates, memory, law_memory

    def advance(
        self, observations: Array, state: Any, starts: Array | None, copy: bool
    ) -> tuple[Array, Memory]:
        count = len(observations)
        estimates, _, law_memory = state = self._estimated(observations, state, starts, copy)
        torques = np.asarray(self.law.torque(observations, estimates, law_memory), float)
        if torques.shape != (count, 3):
            raise ValueError(f"the law must give torques of shape {count, 3}, got {torques.shape}")
        actions = np.empty((count, 3), np.float32)
        _to_actions(torques, self._limit, actions)
        return actions, state

    def estimate(self, state: Memory) -> Array:
        """Each env's `quaternion`, `rate` and `disturbance`, as of the call that returned `state`."""
        return state[0]


def check_gains(gains: Any) -> None:
    for name, value in asdict(gains).items():
        if isinstance(value, int | float) and not 0 <= value < math.inf:
            raise ValueError(f"{name} must be finite and not negative, got {value}")
