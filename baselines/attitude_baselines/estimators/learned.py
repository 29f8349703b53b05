"""The learned estimator as it flies: compiled, with no torch.

A slow network finds the attitude and the gyro's offset five times a second, and the gyro carries the
attitude between. A fast one runs at every step, for the rate and the disturbance.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from attitude_baselines.datasheet import DataSheet
from attitude_baselines.estimators.learned_inputs import (
    block_is_due,
    close_block,
    input_constants,
    input_memory,
    take_step,
)
from attitude_baselines.estimators.learned_network import Backend, LearnedShape, fast_network, slow_network
from attitude_baselines.estimators.learned_store import SHIPPED_ESTIMATOR, read_estimator
from attitude_baselines.geometry import best_directions, best_two
from attitude_baselines.parts import CompiledEstimator
from attitude_baselines.weights import Weights
from attitude_gym.algebra import Vec, mat, put, times, unit, vec
from attitude_gym.jit import Array, Record, fields, pack
from attitude_gym.lanes.loops import over_some_rows
from attitude_gym.lanes.records import each, scratch
from attitude_gym.rotations import IDENTITY, Quat, exp_small, put_quat, quat, to_body, triad


class OneStep(Backend):
    """Runs the networks for one update of one env. `turn` is how the body has turned since the last."""

    def __init__(self, constants: Record, memory: Record, turn: Quat = IDENTITY) -> None:
        self.constants, self.memory, self.turn = constants, memory, turn

    def channels(self, numbers: Any) -> Any:
        return np.array([*numbers], object)

    def numbers(self, channels: Any, count: int) -> Sequence[Any]:
        return list(channels)

    def join(self, *parts: Any) -> Any:
        return np.concatenate(parts)

    def linear(self, name: str, x: Any, outputs: int, start: float, bias: Any = None) -> Any:
        matrix, sums = getattr(self.constants, name), scratch(outputs)
        for j in each(outputs):
            terms = [matrix[j, i] * value for i, value in enumerate(x)]
            sums[j] = sum(terms[::2]) + sum(terms[1::2])
        if bias is None:
            return self.channels(sums)
        return self.channels(sums) + self.channels(getattr(self.constants, f"{name}_bias"))

    def average(self, name: str, values: Vec, count: int, keep: Any, weight: Any, turns: bool) -> Vec:
        stored = getattr(self.memory, name)  # three rows of sums, and one of weights
        *parts, total = (self.channels(part) for part in stored)
        sums = Vec(*parts)
        if turns:
            w, *v = (self.channels([part] * count) for part in (self.turn.w, *self.turn.v))
            sums = to_body(Quat(w, Vec(*v)), sums)
        sums, total = keep * sums + weight * values, keep * total + weight
        for part, channels in zip(stored, (*sums, total), strict=True):
            for k, number in enumerate(self.numbers(channels, count)):
                part[k] = number
        return 1.0 / total * sums  # type: ignore[no-any-return]

    def signal(self, vectors: Sequence[Vec]) -> Vec:
        return Vec(*map(self.channels, zip(*vectors, strict=True)))

    def vectors(self, signal: Vec, count: int) -> list[Vec]:
        return [Vec(*parts) for parts in zip(*(self.numbers(part, count) for part in signal), strict=True)]


class _Survey(Backend):
    """Runs the networks on zeros, to learn the shapes of their weights and memories."""

    def __init__(self, shape: LearnedShape, count: int) -> None:
        self.weights: dict[str, tuple[int, ...]] = {"spreads": (count,), "gyro_spread": (1,)}
        self.memories: dict[str, tuple[int, int]] = {}

        def zeros(size: int) -> Any:
            return Vec(*np.zeros((3, size)))

        fast_network(self, zeros(2), np.zeros(2))
        slow_network(self, shape, count, zeros(count), np.ones(count), zeros(1), np.zeros(2 + count))

    def join(self, *parts: Any) -> Any:
        return np.concatenate(parts)

    def linear(self, name: str, x: Any, outputs: int, start: float, bias: Any = None) -> Any:
        self.weights |= {name: (outputs, len(x))} | ({} if bias is None else {f"{name}_bias": (outputs,)})
        return np.zeros(outputs)

    def average(self, name: str, values: Vec, count: int, keep: Any, weight: Any, turns: bool) -> Vec:
        self.memories[name] = (4, count)
        return values


class LearnedEstimator(CompiledEstimator):
    """With no `weights`, the shipped one."""

    def __init__(self, sheet: DataSheet, gains: LearnedShape | None = None, weights: Weights | None = None):
        if not weights:
            shipped = read_estimator(SHIPPED_ESTIMATOR)
            gains, weights = shipped.spec.shape, shipped.weights
        self.gains, count = gains or LearnedShape(), len(sheet.vectors)
        if (trained := len(weights.get("spreads", sheet.vectors))) != count:
            raise ValueError(
                f"the learned estimator is for {trained} vector sensors, not {count}; it cannot run. "
                "Train one with attitude-gym train-estimator"
            )
        survey = _Survey(self.gains, count)
        if {name: value.shape for name, value in weights.items()} != survey.weights:
            raise ValueError("the learned estimator is damaged, its weights do not fit its shape")
        constants = pack(**input_constants(sheet), **dict(sorted(weights.items())))
        memory = fields(**input_memory(sheet), anchor=4, gyro_offset=3, **survey.memories)
        super().__init__(every_step, constants, memory, sheet.layout.size)
        self._block_steps = float(constants["block_steps"][0])

    def update(self, observations: Array, memory: Array, estimates: Array) -> None:
        self.run_on(observations, memory, estimates)
        if len(due := np.flatnonzero(block_is_due(memory["in_block"], memory["blocks"], self._block_steps))):
            loop = over_some_rows(every_block(self.gains), self.constants.dtype, self.memory_dtype)
            loop(due, self.constants, memory, estimates)


def every_step(
    constants: Record, observation: Array, memory: Record, estimate: Record, backend: Any = OneStep
) -> None:
    torques, scalars = take_step(constants, observation, memory)
    net, offset, full = backend(constants, memory), vec(memory.gyro_offset), vec(constants.full_torque)
    correction, disturbance = (
        times(full, net.vectors(signal, 1)[0])
        for signal in fast_network(net, net.signal(torques), net.channels(scalars))
    )
    rate = vec(memory.last_gyro) - offset + constants.dt * (mat(constants.inverse_inertia) @ correction)
    drift = exp_small(-(memory.in_block * constants.dt) * offset)
    put_quat(estimate.quaternion, quat(memory.anchor) * quat(memory.turn) * drift)
    put(estimate.rate, rate)
    put(estimate.disturbance, disturbance)


def evenly(first: Vec, second: Vec) -> tuple[Vec, Vec]:
    """Two perpendicular vectors that trust both directions alike."""
    return unit(first) + unit(second), unit(first) - unit(second)


@functools.cache
def every_block(shape: LearnedShape) -> Any:
    def equation(constants: Record, memory: Record, estimate: Record, backend: Any = OneStep) -> None:
        block = close_block(constants, memory)
        net, count = backend(constants, memory, block.turn), len(block.readings)
        inputs = net.signal(block.readings), net.channels(constants.spreads), net.signal([block.rate])
        directions, offset = slow_network(net, shape, count, *inputs, net.channels(block.scalars))
        seen = best_two(constants, net.vectors(directions, count))
        attitude = triad(*evenly(*seen), *evenly(*best_directions(constants)))
        put_quat(memory.anchor, attitude)
        put_quat(estimate.quaternion, attitude)
        put(memory.gyro_offset, constants.gyro_spread[0] * net.vectors(offset, 1)[0])

    return equation
