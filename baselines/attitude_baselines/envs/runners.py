"""Running a stage beside a single or a vector env, through resets and changes of scenario."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv

from attitude_baselines.agents.stage import Stage
from attitude_gym import EnvState, Scenario
from attitude_gym.jit import Array
from attitude_gym.options import reset_mask
from attitude_gym.vector_env import final_observations

Step = tuple[Array, Any, Any, Any, dict[str, Any]]
StageMaker = Callable[[Scenario], Stage]


@dataclass
class _Group:
    """The slots whose episodes are of one scenario. Its stage runs on every slot, and the rest is ignored.

    A user's policy may keep any kind of state, so one slot's cannot be cut out. To treat some slots
    differently, the last call is repeated from the state `before` it.
    """

    scenario: Scenario
    stage: Stage
    members: Array
    before: Any = None
    state: Any = None


class Runner:
    """Holds a stage's state. `scenarios` gives that of the episodes to come, or one for each slot."""

    def __init__(self, make: StageMaker, scenarios: Callable[[], tuple[Scenario, ...]], count: int) -> None:
        self._make, self._scenarios, self._count = make, scenarios, count
        first = scenarios()[0]
        self.stage = make(first)
        self._groups = [_Group(first, self.stage, np.ones(count, bool))]
        self._last_call: tuple[Array, Array] | None = None

    def _regroup(self, starts: Array, scenarios: tuple[Scenario, ...]) -> None:
        if len(self._groups) == len(scenarios) == 1 and self._groups[0].scenario is scenarios[0]:
            return
        for slot in np.flatnonzero(starts):
            scenario = scenarios[slot % len(scenarios)]
            if not any(group.scenario is scenario or group.scenario == scenario for group in self._groups):
                self._groups.append(_Group(scenario, self._make(scenario), np.zeros(self._count, bool)))
            for group in self._groups:
                group.members[slot] = group.scenario is scenario or group.scenario == scenario
        self._groups = [group for group in self._groups if group.members.any()]

    def _merged(self, parts: list[Array]) -> Array:
        for group, part in zip(self._groups[1:], parts[1:], strict=True):
            parts[0] = np.where(group.members[:, None], part, parts[0])
        return parts[0]

    def observe(self, observations: Array, starts: Array) -> Array:
        if np.count_nonzero(starts):
            self._regroup(starts, self._scenarios())
        for group in self._groups:
            group.before = group.state
        return self._repeat(observations, starts)

    def act(self, actions: Array) -> Array:
        if self._last_call is None:
            raise gym.error.ResetNeeded("call reset before step")
        return self._merged([group.stage.act(actions, group.state) for group in self._groups])

    def restart(self, observations: Array, mask: Array) -> Array:
        if mask.all() or self._last_call is None:
            for group in self._groups:
                group.state = None
            return self.observe(observations, mask)
        before, starts = self._last_call
        # The others' episodes began under the scenarios that they have, so only `mask` regroups.
        self._regroup(mask, self._scenarios())
        return self._repeat(np.where(mask[:, None], observations, before), starts | mask)

    def _repeat(self, observations: Array, starts: Array) -> Array:
        self._last_call, parts = (observations, starts), []
        for group in self._groups:
            seen, group.state = group.stage.observe(observations, group.before, starts)
            parts.append(seen)
        return self._merged(parts)

    def save(self, state: EnvState) -> EnvState:
        """The env's state with this stage's added."""
        if self._last_call is None:
            raise gym.error.ResetNeeded("call reset before get_state")
        groups = tuple((group.members, group.before) for group in self._groups)
        return replace(state, stages=(*state.stages, (self._last_call[1], groups))).spread(self._count)

    def restore(self, state: EnvState, restore_below: Callable[[EnvState], Array]) -> Array:
        if not isinstance(state, EnvState) or not state.stages:
            raise ValueError("expected what get_state gave on an env with the same features and base")
        state = state.spread(self._count)
        starts, saved = state.stages[-1]
        observations = restore_below(replace(state, stages=state.stages[:-1]))
        stages, self._groups = {group.scenario: group.stage for group in self._groups}, []
        for members, before in saved:
            if members.any():
                scenario = state.scenarios[np.argmax(members)]
                self._groups.append(
                    _Group(scenario, stages.get(scenario) or self._make(scenario), members, before)
                )
        return self._repeat(observations.reshape(self._count, -1), starts)


class SingleRunner(Runner):
    def __init__(self, make: StageMaker, scenarios: Callable[[], tuple[Scenario, ...]]) -> None:
        super().__init__(make, scenarios, 1)
        self._going = np.zeros(1, bool)

    def reset(self, observation: Array, info: dict[str, Any]) -> tuple[Array, dict[str, Any]]:
        return self.restart(observation[None], np.ones(1, bool))[0], info

    def step(self, step: Callable[[Array], Step], action: Array) -> Step:
        observation, reward, terminated, truncated, info = step(self.act(np.asarray(action)[None])[0])
        return self.observe(observation[None], self._going)[0], reward, terminated, truncated, info


class VectorRunner(Runner):
    """In any autoreset mode."""

    def __init__(
        self, make: StageMaker, scenarios: Callable[[], tuple[Scenario, ...]], env: VectorEnv[Any, Any, Any]
    ):
        super().__init__(make, scenarios, env.num_envs)
        self._mode, self._ended = env.metadata["autoreset_mode"], np.zeros(env.num_envs, bool)

    def reset(
        self, reset: Callable[..., Any], seed: Any, options: dict[str, Any] | None
    ) -> tuple[Array, Any]:
        mask = reset_mask(options, self._count)
        # SyncVectorEnv would take the mask out of the caller's options.
        observations, infos = reset(seed=seed, options=options and dict(options))
        self._ended = self._ended & ~mask
        return self.restart(observations, mask), infos

    def step(self, step: Callable[[Array], Step], actions: Array) -> Step:
        observations, rewards, terminated, truncated, infos = step(self.act(np.asarray(actions)))
        starts, ended = self._ended, terminated | truncated
        if self._mode is not AutoresetMode.SAME_STEP:
            self._ended = ended
        elif ended.any():
            last = observations.copy()
            last[ended] = np.stack(infos["final_obs"][ended])
            infos = infos | {"final_obs": final_observations(self.observe(last, starts)[ended], ended)}
            return self.restart(observations, ended), rewards, terminated, truncated, infos
        return self.observe(observations, starts), rewards, terminated, truncated, infos

    def restore(self, state: EnvState, restore_below: Callable[[EnvState], Array]) -> Array:
        seen = super().restore(state, restore_below)
        self._ended = np.broadcast_to(state.ended, self._count) & (self._mode is not AutoresetMode.SAME_STEP)
        return seen
