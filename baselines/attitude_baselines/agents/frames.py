"""Frame stacking: memory for an agent that gets no features."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box

from attitude_baselines.envs.stage import Stage
from attitude_baselines.policy import carried
from attitude_gym.jit import Array


class FrameStack(Stage):
    """The last `frames` observations, oldest first, with zeros before the start, as SB3 stacks them."""

    def __init__(self, observations: Box, actions: Box, frames: int) -> None:
        self.observation_space = Box(np.tile(observations.low, frames), np.tile(observations.high, frames))
        self.action_space = actions

    def observe(self, observations: Array, state: Any, starts: Array | None) -> tuple[Array, Any]:
        size = self.observation_space.shape[0]
        (stack,) = carried(
            state, starts, len(observations), lambda count: (np.zeros((count, size), np.float32),)
        )
        stack = np.hstack([stack[:, observations.shape[1] :], observations], dtype=np.float32)
        return stack.copy(), (stack,)
