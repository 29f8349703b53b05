"""What every policy has in common."""

from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

import numpy as np

from attitude_gym.jit import Array, fields

Memory: TypeAlias = tuple[Array, ...]
"""Arrays with one row for each env."""

ESTIMATE = fields(quaternion=4, rate=3, disturbance=3)
"""What an estimator tells a control law: attitude, body rate (rad/s) and outside torque (N·m)."""


class Policy(Protocol):
    """Stable-Baselines3's `predict`, for one observation or a batch.

    A policy may also have `estimate(state)`, which gives one `ESTIMATE` record for each env, or None.
    It may set `copies_state = True` to promise that `predict` never writes to the state it is given.
    """

    def predict(
        self,
        observation: Array,
        state: Any = None,
        episode_start: Array | None = None,
        deterministic: bool = True,
    ) -> tuple[Array, Any]: ...


def estimate_of(policy: Policy, state: Any) -> Array | None:
    read = getattr(policy, "estimate", None)
    return read(state) if read else None


def as_batch(observation: Array, size: int) -> Array:
    batch = np.ascontiguousarray(observation, np.float32)
    if batch.ndim not in (1, 2) or batch.shape[-1] != size:
        raise ValueError(
            f"expected observations of {size} numbers from the plain env, got shape {batch.shape}"
        )
    return batch.reshape(-1, size)


def carried(
    memory: Memory | None, starts: Array | None, count: int, fresh: Callable[[int], Memory]
) -> Memory:
    """A copy of `memory` that may be written to, with the rows in `starts` cleared."""
    if memory is None:
        return fresh(count)
    if len(memory[0]) != count:
        raise ValueError(f"the state is of {len(memory[0])} envs, the observations of {count}")
    # NumPy copies records field by field; as bytes it is ten times faster.
    copies = [
        part.view(np.uint8).copy().view(part.dtype) if part.dtype.names else part.copy() for part in memory
    ]
    if starts is not None and np.any(starts):
        rows = np.flatnonzero(np.broadcast_to(starts, count))
        for part, cleared in zip(copies, fresh(len(rows)), strict=True):
            part[rows] = cleared
    return tuple(copies)
