"""A stage changes what an agent sees and what its action means.

The same stage serves a single env, a vector env and a trained agent, so the three cannot disagree.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from attitude_gym.jit import Array
from attitude_gym.vector_env import final_observations, reset_mask

Step = tuple[Array, Any, Any, Any, dict[str, Any]]


class Stage(ABC):
    observation_space: Box
    action_space: Box

    @abstractmethod
    def observe(self, observations: Array, state: Any, starts: Array | None) -> tuple[Array, Any]:
        """A batch of new observations and the next state. The given state is left as it is."""

    def act(self, actions: Array, state: Any) -> Array:
        """The actions for the env below."""
        return actions

    def estimate(self, state: Any) -> Array | None:
        return None


class SingleRunner:
    """Holds a stage's state for one env."""

    def __init__(self, stage: Stage) -> None:
        self.stage = stage
        self._state: Any = None

    def reset(self, observation: Array, info: dict[str, Any]) -> tuple[Array, dict[str, Any]]:
        seen, self._state = self.stage.observe(observation[None], None, np.ones(1, bool))
        return seen[0], info

    def step(self, step: Callable[[Array], Step], action: Array) -> Step:
        if self._state is None:
            raise gym.error.ResetNeeded("call reset before step")
        observation, reward, terminated, truncated, info = step(
            self.stage.act(np.asarray(action)[None], self._state)[0]
        )
        seen, self._state = self.stage.observe(observation[None], self._state, np.zeros(1, bool))
        return seen[0], reward, terminated, truncated, info


class VectorRunner:
    """Holds a stage's state for a vector env, in any autoreset mode.

    A user's policy may keep any kind of state, so one slot's cannot be cut out. To treat some slots
    differently, the runner repeats its last call from the state before it.
    """

    def __init__(self, stage: Stage, env: VectorEnv[Any, Any, Any]) -> None:
        self.stage, self._count = stage, env.num_envs
        self._mode = env.metadata["autoreset_mode"]
        self._state: Any = None
        self._last_call: tuple[Array, Any, Array] | None = None
        self._ended = np.zeros(self._count, bool)

    def _observe(self, observations: Array, state: Any, starts: Array) -> Array:
        self._last_call = observations, state, starts
        seen, self._state = self.stage.observe(observations, state, starts)
        return seen

    def reset(
        self, reset: Callable[..., Any], seed: Any, options: dict[str, Any] | None
    ) -> tuple[Array, Any]:
        mask = reset_mask(options, self._count)
        # SyncVectorEnv would take the mask out of the caller's options.
        observations, infos = reset(seed=seed, options=options and dict(options))
        self._ended = self._ended & ~mask
        if mask.all() or self._last_call is None:
            return self._observe(observations, None, mask), infos
        before, state, starts = self._last_call
        return self._observe(np.where(mask[:, None], observations, before), state, starts | mask), infos

    def step(self, step: Callable[[Array], Step], actions: Array) -> Step:
        if self._last_call is None:
            raise gym.error.ResetNeeded("call reset before step")
        observations, rewards, terminated, truncated, infos = step(
            self.stage.act(np.asarray(actions), self._state)
        )
        starts, ended = self._ended, terminated | truncated
        if self._mode is not AutoresetMode.SAME_STEP:
            self._ended = ended
        elif ended.any():
            last = observations.copy()
            last[ended] = np.stack(infos["final_obs"][ended])
            seen, _ = self.stage.observe(last, self._state, starts)
            infos, starts = infos | {"final_obs": final_observations(seen[ended], ended)}, ended
        return self._observe(observations, self._state, starts), rewards, terminated, truncated, infos


def adopt_spaces(env: VectorEnv[Any, Any, Any], stage: Stage) -> None:
    env.single_observation_space, env.single_action_space = stage.observation_space, stage.action_space
    env.observation_space = batch_space(stage.observation_space, env.num_envs)
    env.action_space = batch_space(stage.action_space, env.num_envs)


class StageWrapper(gym.Wrapper[Array, Array, Array, Array], gym.utils.RecordConstructorArgs):
    def __init__(self, env: gym.Env[Array, Array], stage: Stage) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, stage=stage)
        super().__init__(env)
        self.observation_space, self.action_space = stage.observation_space, stage.action_space
        self._runner = SingleRunner(stage)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        return self._runner.reset(*self.env.reset(seed=seed, options=options))

    def step(self, action: Array) -> Step:
        return self._runner.step(self.env.step, action)


class VectorStageWrapper(VectorWrapper):
    def __init__(self, env: VectorEnv[Any, Any, Any], stage: Stage) -> None:
        super().__init__(env)
        adopt_spaces(self, stage)
        self._runner = VectorRunner(stage, env)

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        return self._runner.reset(self.env.reset, seed, options)

    def step(self, actions: Array) -> Step:
        return self._runner.step(self.env.step, actions)


def widened(space: Box, low: Array, high: Array) -> Box:
    """`space` with more numbers at its end."""
    return Box(np.hstack([space.low, low], dtype=np.float32), np.hstack([space.high, high], dtype=np.float32))
