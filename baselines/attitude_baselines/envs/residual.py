"""Learning a correction to another policy."""

import copy
import math
import os
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from attitude_baselines.envs.stage import SingleRunner, Stage, Step, VectorRunner, adopt_spaces, widened
from attitude_baselines.policy import Policy, estimate_of
from attitude_gym import AttitudeEnv, AttitudeVectorEnv, Scenario
from attitude_gym.jit import Array
from attitude_gym.observation import action_space, observation_space
from attitude_gym.scenario_file import ScenarioLike

PolicyLike: TypeAlias = str | os.PathLike[str] | Policy


class Residual(Stage):
    """Appends the base's action to the observation, and mixes the agent's action into it."""

    def __init__(self, scenario: Scenario, base: PolicyLike, scale: float, gate: bool) -> None:
        from attitude_baselines.loading import load_policy  # an agent can itself be residual

        if not 0 <= scale < math.inf:
            raise ValueError(f"scale must be finite and not negative, got {scale}")
        self.base = load_policy(base, scenario) if isinstance(base, str | os.PathLike) else base
        if not hasattr(self.base, "predict"):
            raise ValueError(
                f"base must be a policy's name, its folder or an object with predict, got {base!r}"
            )
        self.scale, self.gate = scale, gate
        self.observation_space = widened(observation_space(scenario), -np.ones(3), np.ones(3))
        self.action_space = action_space(4 if gate else 3)

    def observe(self, observations: Array, state: Any, starts: Array | None) -> tuple[Array, Any]:
        memory = None if state is None else state[1]
        if not getattr(self.base, "copies_state", False):
            memory = copy.deepcopy(memory)
        actions, memory = self.base.predict(
            observations, state=memory, episode_start=starts, deterministic=True
        )
        if np.shape(actions) != (len(observations), 3) or not np.isfinite(actions).all():
            raise ValueError(f"the base policy must give finite actions of shape {len(observations), 3}")
        actions = np.clip(actions, -1, 1)
        return np.hstack([observations, actions], dtype=np.float32), (actions, memory)

    def act(self, actions: Array, state: Any) -> Array:
        base: Array = state[0]
        if actions.shape != (len(base), *self.action_space.shape):
            raise ValueError(
                f"each env's action must have shape {self.action_space.shape}, got {actions.shape[1:]}"
            )
        if not np.isfinite(actions).all():
            raise ValueError("the action must be finite, but holds NaN or infinity")
        actions = np.clip(actions, -1, 1)
        if self.gate:
            base = (1 - np.maximum(actions[:, 3:], 0)) * base
        return np.clip(base + self.scale * actions[:, :3], -1, 1)

    def estimate(self, state: Any) -> Array | None:
        return estimate_of(self.base, state[1])


class ResidualEnv(AttitudeEnv):
    """`AttitudeEnv` with a `base` policy already flying it: a name, a run folder or an object.

    **Observation**: that of `AttitudeEnv`, then the action that the base proposes (3).

    **Action**: a torque, of which `scale` times is added to the base's. With `gate` there is a fourth
    number g, and the base's torque is first multiplied by 1 − max(g, 0). Zeros reproduce the base.
    """

    def __init__(
        self,
        scenario: ScenarioLike = "random",
        base: PolicyLike = "nn-filter",
        scale: float = 1.0,
        gate: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(scenario, **options)
        stage = Residual(self.scenario, base, scale, gate)
        self.observation_space, self.action_space = stage.observation_space, stage.action_space
        self._runner = SingleRunner(stage)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        return self._runner.reset(*super().reset(seed=seed, options=options))

    def step(self, action: Array) -> Step:
        return self._runner.step(super().step, action)


class ResidualVectorEnv(AttitudeVectorEnv):
    """Many `ResidualEnv`s, with one call to the base for the whole batch."""

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike = "random",
        base: PolicyLike = "nn-filter",
        scale: float = 1.0,
        gate: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(num_envs, scenario, **options)
        stage = Residual(self.scenario, base, scale, gate)
        adopt_spaces(self, stage)
        self._runner = VectorRunner(stage, self)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        return self._runner.reset(super().reset, seed, options)

    def step(self, actions: Array) -> Step:
        return self._runner.step(super().step, actions)
