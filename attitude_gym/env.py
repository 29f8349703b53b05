"""The Gymnasium environment."""

import inspect
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np

from attitude_gym.jit import Array
from attitude_gym.observation import ObservationLayout, action_space, observation_space
from attitude_gym.scenario import Scenario
from attitude_gym.scenario_file import ScenarioLike, load_scenario
from attitude_gym.simulator import Simulator, seed_bits

if TYPE_CHECKING:
    from attitude_gym.rendering import Viewer


class AttitudeEnv(gym.Env[Array, Array]):
    """A rigid body must track a moving attitude by torque, from a noisy gyro and vector sensors.

    **Observation** (float32; `layout` names the slices): the gyro (3), each vector sensor (3N), each
    target vector R_dᵀr_i (3N), Ω_d (3), Ω̇_d (3) and the last action (3). One observation does not
    determine the state: train on `attitude_baselines.with_features(env)`, or give the agent memory.

    **Action**: torque as a fraction of the limit, within ±1 on each axis, held for one step.

    **Reward**: within [0, 1]; it falls with the true attitude error, rate error and torque jitter.

    **Start**: drawn as the scenario says, from the seed alone.

    **End**: truncated at the scenario's duration, or at `max_episode_steps` if that is given;
    terminated when the body rate passes the gyro's range.

    **Info**: `attitude_error` (rad), `rate_error` (rad/s), `quaternion`, `angular_velocity` and
    `desired_quaternion`. Quaternions are scalar first, body to inertial.
    """

    metadata: dict[str, Any] = {"render_modes": ["rgb_array", "human"], "render_fps": 100}  # noqa: RUF012

    def __init__(
        self,
        scenario: ScenarioLike = "random",
        render_mode: str | None = None,
        max_episode_steps: int | None = None,
    ) -> None:
        self.scenario = load_scenario(scenario)
        self.layout = ObservationLayout(len(self.scenario.vectors))
        self.observation_space = observation_space(self.scenario)
        self.action_space = action_space()
        self.metadata = {**self.metadata, "render_fps": max(round(1 / self.scenario.dt), 1)}
        self.render_mode = render_mode
        if max_episode_steps is None:
            max_episode_steps = _limit_given_to_make(type(self))
        self.simulator = Simulator(self.scenario, 1, max_episode_steps)
        self.viewer = make_viewer(self.scenario, render_mode)
        self._report = self.simulator.new_report()
        self._started = False

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        slots = self.simulator.slots
        if seed is not None:
            self.simulator.seed(slots, np.array([seed_bits(seed)], np.uint64))
            super().reset(seed=int(seed))
        elif not self._started:
            self.simulator.seed(slots, self.np_random.integers(2**64, size=1, dtype=np.uint64))
        self._started = True
        self.simulator.reset(slots, self._report)
        observation, _, _, _, info = self._result()
        return observation, info

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        if not self._started:
            raise gym.error.ResetNeeded("call reset before step")
        self.simulator.step_one(action, self._report)
        return self._result()

    def _result(self) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        observations, rewards, terminated, truncated, infos = self._report
        if self.viewer is not None:
            self.viewer.record(self.simulator.bodies[0], infos[0])
        attitude_error, rate_error, attitude, rate, desired = infos.item()
        info = {
            "attitude_error": attitude_error,
            "rate_error": rate_error,
            "quaternion": attitude.copy(),
            "angular_velocity": rate.copy(),
            "desired_quaternion": desired.copy(),
        }
        return observations[0].copy(), rewards.item(), terminated.item(), truncated.item(), info

    def render(self) -> Any:
        return None if self.viewer is None else self.viewer.render()

    def close(self) -> None:
        if self.viewer is not None:
            self.viewer.close()


def make_viewer(scenario: Scenario, render_mode: str | None) -> "Viewer | None":
    if render_mode is None:
        return None
    if render_mode not in AttitudeEnv.metadata["render_modes"]:
        raise ValueError(f"render_mode must be 'rgb_array', 'human' or None, got {render_mode!r}")
    from attitude_gym.rendering import Viewer

    return Viewer(scenario, window=render_mode == "human")


def _limit_given_to_make(creator: type) -> int | None:
    """The `max_episode_steps` of the `gym.make` call that is building this env, if there is one.

    `gym.make` gives that argument only to a wrapper, which can shorten an episode but not lengthen it,
    and a limit in the registry cannot follow the scenario. So the env reads it from the caller.
    """
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not gym.make.__code__:
        frame = frame.f_back
    if frame is None or frame.f_locals.get("env_creator") is not creator:
        return None
    limit: int | None = frame.f_locals.get("max_episode_steps")
    return getattr(frame.f_locals.get("env_spec"), "max_episode_steps", None) if limit is None else limit
