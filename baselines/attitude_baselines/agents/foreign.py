"""A Stable-Baselines3 model that was trained without our scripts, as a policy for the plain env."""

import json
import pickle
import zipfile
from pathlib import Path
from typing import Any

import stable_baselines3 as sb3

from attitude_baselines.agents.agent import Agent, spaces_after
from attitude_baselines.agents.features import Features
from attitude_baselines.agents.frames import FrameStack
from attitude_baselines.datasheet import DataSheet
from attitude_baselines.envs.stage import Stage
from attitude_gym import Scenario
from attitude_gym.jit import Array


def _algorithm(saved: dict[str, Any]) -> Any:
    """The zip file does not name it, but each algorithm has a setting of its own."""
    marks = {"clip_range": sb3.PPO, "target_entropy": sb3.SAC, "policy_delay": sb3.TD3}
    return next((algorithm for key, algorithm in marks.items() if key in saved), sb3.A2C)


def load_sb3_model(path: Path, scenario: Scenario) -> Agent:
    """Tells raw observations from features, and counts stacked frames, by the model's observation space.

    `NAME.pkl` or `vecnormalize.pkl` beside `NAME.zip` is taken as its saved `VecNormalize`.
    """
    try:
        with zipfile.ZipFile(path) as archive:
            model = _algorithm(json.loads(archive.read("data"))).load(path, device="cpu")
        saved = [
            file for file in (path.with_suffix(".pkl"), path.with_name("vecnormalize.pkl")) if file.is_file()
        ]
        normalise = pickle.loads(saved[0].read_bytes()).normalize_obs if saved else None
    except Exception as error:  # unpickling can raise anything
        raise ValueError(
            f"{path}: not a PPO, A2C, SAC, TD3 or DDPG model that SB3 can open ({error})"
        ) from None

    def network(values: Array) -> Array:
        actions: Array = model.predict(normalise(values) if normalise else values, deterministic=True)[0]
        return actions

    seen = model.observation_space
    choices: list[list[Stage]] = [[Features(DataSheet.of(scenario), *spaces_after([], scenario))], []]
    for stages in choices:
        one, actions = spaces_after(stages, scenario)
        frames, rest = divmod(seen.shape[0] if seen.shape else 0, one.shape[0])
        # A residual env's observation is as long as the features, but has other bounds.
        if (
            frames
            and not rest
            and model.action_space == actions
            and (not stages or seen.high[0] == seen.high[one.shape[0] - 1])
        ):
            return Agent(scenario, [*stages, FrameStack(one, actions, frames)], network)
    raise ValueError(
        f"{path}: its observations, of shape {seen.shape}, are neither this scenario's raw ones nor its "
        "features; give it a `predict` for the plain env and pass it to attitude_baselines.compare"
    )
