"""The native vector environment."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from attitude_gym.env import make_viewer
from attitude_gym.jit import Array
from attitude_gym.observation import ObservationLayout, action_space, observation_space
from attitude_gym.physics.state import INFO_KEYS, Report
from attitude_gym.scenario_file import ScenarioLike, load_scenario
from attitude_gym.simulator import Simulator, seed_bits


class AttitudeVectorEnv(VectorEnv[Array, Array, Array]):
    """Many `AttitudeEnv`s in one compiled loop, step for step the same as `SyncVectorEnv` over them.

    `threads` splits the batch and never changes a result. It pays from about a thousand envs.
    """

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike = "random",
        max_episode_steps: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        threads: int = 1,
        render_mode: str | None = None,
    ) -> None:
        self.scenario = load_scenario(scenario)
        self.layout = ObservationLayout(len(self.scenario.vectors))
        self.simulator = Simulator(self.scenario, num_envs, max_episode_steps, threads)
        self.num_envs = int(num_envs)
        self.single_observation_space = observation_space(self.scenario)
        self.single_action_space = action_space()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = {
            "autoreset_mode": self.autoreset_mode,
            "render_modes": ["rgb_array"],
            "render_fps": max(round(1 / self.scenario.dt), 1),
        }
        if render_mode == "human":
            raise ValueError("a vector env renders only to 'rgb_array'")
        self.render_mode = render_mode
        self._viewers = [
            make_viewer(self.scenario, render_mode) for _ in range(num_envs if render_mode else 0)
        ]
        self._observations: Array | None = None
        self._ended = np.zeros(self.num_envs, bool)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        mask = reset_mask(options, self.num_envs)
        seeds, seeded = self._seeds(seed)
        report = self.simulator.new_report()
        report.infos.view(np.uint8).fill(0)
        if self._observations is None:
            if not mask.all():
                raise gym.error.ResetNeeded("the first reset must reset every env")
            seeds[~seeded] = self.np_random.integers(2**64, size=np.sum(~seeded), dtype=np.uint64)
            seeded = mask
        else:
            report.observations[:] = self._observations
        self.simulator.seed(np.flatnonzero(mask & seeded), seeds[mask & seeded])
        self.simulator.reset(np.flatnonzero(mask), report)
        self._ended = self._ended & ~mask
        self._keep(report, mask)
        return report.observations, _infos(report.infos, mask)

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        if self._observations is None:
            raise gym.error.ResetNeeded("call reset before step")
        if self.autoreset_mode is AutoresetMode.DISABLED and self._ended.any():
            raise gym.error.ResetNeeded(f"reset the envs that have ended: {np.flatnonzero(self._ended)}")
        report = self.simulator.new_report()
        self.simulator.step(actions, self._ended, report)
        observations, rewards, terminated, truncated, records = report
        ended, everyone = terminated | truncated, np.ones(self.num_envs, bool)
        infos = _infos(records, everyone)
        if self.autoreset_mode is not AutoresetMode.SAME_STEP:
            self._ended = ended
        elif ended.any():
            slots = np.flatnonzero(ended)
            final = np.zeros(self.num_envs, records.dtype)
            final[slots] = records[slots]
            infos["final_obs"], infos["_final_obs"] = final_observations(observations[slots], ended), ended
            infos["final_info"], infos["_final_info"] = _infos(final, ended), ended.copy()
            rewards, terminated, truncated = rewards.copy(), terminated.copy(), truncated.copy()
            self.simulator.reset(slots, report)
        self._keep(report, everyone)
        return observations, rewards, terminated, truncated, infos

    def _keep(self, report: Report, mask: Array) -> None:
        self._observations = report.observations  # a masked reset repeats the other slots' rows
        for slot, viewer in enumerate(self._viewers):
            if viewer is not None and mask[slot]:
                viewer.record(self.simulator.bodies[slot], report.infos[slot])

    def _seeds(self, seed: Any) -> tuple[Array, Array]:
        """Each slot's seed, and whether it has one."""
        if seed is None:
            return np.zeros(self.num_envs, np.uint64), np.zeros(self.num_envs, bool)
        if np.ndim(seed) == 0:
            seed_bits(seed)
            seed = range(int(seed), int(seed) + self.num_envs)
        if len(seed) != self.num_envs:
            raise ValueError(f"expected one seed for each of {self.num_envs} envs, got {len(seed)}")
        seeds = np.array([0 if one is None else seed_bits(one) for one in seed], np.uint64)
        return seeds, np.array([one is not None for one in seed])

    def render(self) -> Any:
        return tuple(viewer.render() for viewer in self._viewers if viewer is not None) or None

    def close_extras(self, **kwargs: Any) -> None:
        self.simulator.close()


def reset_mask(options: dict[str, Any] | None, size: int) -> Array:
    """Which slots a reset with these options applies to."""
    if not options or "reset_mask" not in options:
        return np.ones(size, bool)
    mask = np.array(options["reset_mask"])
    if mask.dtype != bool or mask.shape != (size,):
        raise ValueError(f"reset_mask must be a boolean array of shape ({size},)")
    return mask


def final_observations(rows: Array, ended: Array) -> Array:
    """Gymnasium's form of `final_obs`: an array of objects, None where the episode goes on."""
    finals = np.full(len(ended), None, object)
    finals[ended] = np.fromiter(rows, object, len(rows))
    return finals


def _infos(records: Array, mask: Array) -> dict[str, Any]:
    infos = {}
    for key in INFO_KEYS:
        infos[key], infos["_" + key] = records[key], mask.copy()
    return infos
