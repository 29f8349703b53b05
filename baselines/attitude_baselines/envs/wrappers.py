"""Features, or any other stage, as a wrapper."""

import os
from functools import partial
from typing import Any, TypeVar

import gymnasium as gym
from gymnasium.spaces import Box
from gymnasium.vector import VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from attitude_baselines.agents.features import EstimatorLike, Features
from attitude_baselines.agents.stage import Stage
from attitude_baselines.agents.wiring_record import Entry, entry_of, tell_learner, with_record
from attitude_baselines.datasheet import DataSheet, scenarios_of
from attitude_baselines.envs.order import check_nothing_intervenes
from attitude_baselines.envs.runners import SingleRunner, StageMaker, Step, VectorRunner
from attitude_gym import EnvState, Scenario
from attitude_gym.jit import Array
from attitude_gym.scenario_file import ScenarioLike

_Env = TypeVar("_Env", gym.Env[Any, Any], VectorEnv[Any, Any, Any])


def with_features(env: _Env, estimator: EstimatorLike = "bias-fit") -> _Env:
    """A single or vector env that gives features in place of the raw observation.

    `estimator` is a name, a learned estimator's folder or an `Estimator`. On a residual env, the base's
    action stays at the end.
    """
    if isinstance(env, VectorEnv):
        return VectorStageWrapper(env, _features_for(env, estimator))
    return FeatureWrapper(env, os.fspath(estimator) if isinstance(estimator, os.PathLike) else estimator)


def _features_for(env: Any, estimator: EstimatorLike) -> StageMaker:
    scenarios_of(env)
    check_nothing_intervenes(env)
    return partial(_features, *single_spaces(env), estimator)


def _features(observations: Box, actions: Box, estimator: EstimatorLike, scenario: Scenario) -> Stage:
    return Features(DataSheet.of(scenario), observations, actions, estimator)


def _the_same(stage: Stage, scenario: Scenario) -> Stage:
    return stage


def _maker(stage: Stage | StageMaker) -> StageMaker:
    return partial(_the_same, stage) if isinstance(stage, Stage) else stage


def single_spaces(env: Any) -> tuple[Box, Box]:
    if isinstance(env, VectorEnv):
        return env.single_observation_space, env.single_action_space  # type: ignore[return-value]
    return env.observation_space, env.action_space


def adopt_spaces(env: Any, stage: Stage, more: Entry | None = None) -> None:
    """Give a single or vector env the stage's spaces, with the stage added to the record of the wiring."""
    seen, acted = with_record(
        (stage.observation_space, stage.action_space), single_spaces(env), entry_of(stage) | (more or {})
    )
    if isinstance(env, VectorEnv):
        env.single_observation_space, env.single_action_space = seen, acted
        seen, acted = batch_space(seen, env.num_envs), batch_space(acted, env.num_envs)  # type: ignore[assignment]
    env.observation_space, env.action_space = seen, acted


class StageWrapper(gym.Wrapper[Array, Array, Array, Array], gym.utils.RecordConstructorArgs):
    """`stage` may be a function that makes one for a scenario, and then follows a change of scenario."""

    def __init__(self, env: gym.Env[Array, Array], stage: Stage | StageMaker) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, stage=stage)
        super().__init__(env)
        self._runner = SingleRunner(_maker(stage), partial(scenarios_of, env))
        adopt_spaces(self, self._runner.stage)

    @property
    def scenario(self) -> Scenario:
        return scenarios_of(self.env)[0]

    @scenario.setter
    def scenario(self, scenario: ScenarioLike) -> None:
        self.unwrapped.scenario = scenario  # type: ignore[attr-defined]

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        result = self._runner.reset(*self.env.reset(seed=seed, options=options))
        tell_learner(self.action_space)  # last, so that the outermost record is the one that stays
        return result

    def step(self, action: Array) -> Step:
        return self._runner.step(self.env.step, action)

    def get_state(self) -> EnvState:
        return self._runner.save(self.env.get_wrapper_attr("get_state")())

    def set_state(self, state: EnvState) -> Array:
        return self._runner.restore(state, self.env.get_wrapper_attr("set_state"))[0]  # type: ignore[no-any-return]


class FeatureWrapper(StageWrapper):
    """Its place and its arguments are written in saved specs."""

    def __init__(self, env: gym.Env[Array, Array], estimator: EstimatorLike = "bias-fit") -> None:
        gym.utils.RecordConstructorArgs.__init__(self, estimator=estimator)
        super().__init__(env, _features_for(env, estimator))


class VectorStageWrapper(VectorWrapper):
    def __init__(self, env: VectorEnv[Any, Any, Any], stage: Stage | StageMaker) -> None:
        super().__init__(env)
        self._runner = VectorRunner(_maker(stage), partial(scenarios_of, env), env)
        adopt_spaces(self, self._runner.stage)

    @property
    def autoreset_mode(self) -> Any:
        return self.metadata["autoreset_mode"]

    @property
    def scenario(self) -> Scenario:
        return scenarios_of(self.env)[0]

    @scenario.setter
    def scenario(self, scenario: ScenarioLike) -> None:
        inner: Any = self.unwrapped
        if hasattr(inner, "scenario"):
            inner.scenario = scenario
        else:
            inner.set_attr("scenario", scenario)

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        return self._runner.reset(self.env.reset, seed, options)

    def step(self, actions: Array) -> Step:
        return self._runner.step(self.env.step, actions)

    def get_state(self) -> EnvState:
        return self._runner.save(holder(self.env, "get_state").get_state())

    def set_state(self, state: EnvState) -> Array:
        return self._runner.restore(state, holder(self.env, "set_state").set_state)


def holder(env: VectorEnv[Any, Any, Any], name: str) -> Any:
    """The outermost layer of a vector env that has this attribute, or else the innermost."""
    layer: Any = env
    while not hasattr(layer, name) and layer is not layer.unwrapped:
        layer = layer.env
    return layer
