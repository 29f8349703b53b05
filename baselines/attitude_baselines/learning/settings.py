"""Everything that decides a training run."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal

from attitude_baselines.agents.store import (
    MAX_FRAMES,
    AgentSpec,
    ClassicalBase,
    ResidualSpec,
    StoredAgent,
    read_agent,
)
from attitude_baselines.catalog import CLASSICAL, gains_of
from attitude_baselines.datasheet import DataSheet
from attitude_baselines.loading import locate
from attitude_gym import load_scenario
from attitude_gym.simulator import MAX_ENVS, whole_number

_DEFAULTS: dict[str, dict[str, Any]] = {
    "ppo": {"steps": 10_000_000, "envs": 256, "batch_size": 2048, "learning_rate": 1e-3},
    "sac": {"steps": 1_000_000, "envs": 32, "batch_size": 256, "learning_rate": 1e-3},
    "td3": {"steps": 1_000_000, "envs": 32, "batch_size": 256, "learning_rate": 1e-3},
}


@dataclass(frozen=True)
class Settings:
    """What to train, and how."""

    algo: Literal["ppo", "sac", "td3"] = "ppo"
    """The Stable-Baselines3 algorithm."""
    scenario: str = "random"
    """A built-in scenario or a TOML file."""
    observation: Literal["features", "raw"] = "features"
    """What the network sees. Without memory, agents do not learn to track from the raw observation."""
    frames: int = 1
    """How many observations are stacked."""
    base: str | None = None
    """Train a residual over this policy: a name or a run folder."""
    gate: bool = True
    """Give a residual agent a fourth action that turns the base's torque down."""
    scale: float = 1.0
    """A residual agent's torque, as a fraction of the limit."""
    seed: int = 0
    """Seeds the network and the episodes. No two seeds share an episode."""
    steps: int | None = None
    """Env steps in all. Default: 10 million for PPO, 1 million for SAC and TD3."""
    envs: int | None = None
    """Envs stepped together. Default: 256 for PPO; 32 for SAC and TD3, which update once a step."""
    batch_size: int | None = None
    """Samples in each gradient step. Default: 2048 for PPO, 256 for SAC and TD3."""
    learning_rate: float | None = None
    """At the start; it falls linearly to zero. Default: 0.001."""
    gamma: float | None = None
    """The discount. Default: 0.98 for the paper's vehicle, nearer 1 for a slower one."""
    episode_steps: int | None = None
    """The length of a training episode. Default: 400 for the paper's vehicle, more for a slower one."""
    hidden: tuple[int, ...] = (64, 64)
    """The widths of the network's layers."""
    validations: int = 20
    """How often the agent is validated and a checkpoint written."""
    validation_episodes: int = 32
    """Whole episodes, on seeds that neither training nor evaluation uses."""

    def completed(self) -> "Settings":
        """With every default filled in and every value checked."""
        sheet = DataSheet.of(self.scenario)
        slowness = DataSheet.of("paper").dt / (sheet.dt * sheet.pace)
        defaults: dict[str, Any] = _DEFAULTS[self.algo] | {
            "gamma": 1 - 0.02 / slowness,
            "episode_steps": round(400 * slowness),
        }
        done = replace(self, **{key: value for key, value in defaults.items() if getattr(self, key) is None})
        for key in ("steps", "episode_steps", "validations", "validation_episodes"):
            whole_number(key, getattr(done, key), 1)
        whole_number("batch_size", done.batch_size, 2)
        whole_number("envs", done.envs, 1, MAX_ENVS)
        whole_number("frames", done.frames, 1, MAX_FRAMES)
        whole_number("seed", done.seed, 0, 2**31)
        for width in done.hidden:
            whole_number("hidden", width, 1, 8192)
        for key, most in {"learning_rate": 1, "gamma": 1, "scale": math.inf}.items():
            if not 0 < getattr(done, key) < most:
                raise ValueError(f"{key} must be above 0 and below {most}, got {getattr(done, key)}")
        return done

    def blueprint(self) -> StoredAgent:
        """The agent before training. It holds the scenario and the base, so a worker needs no files."""
        residual, weights = None, {}
        if self.base is not None:
            base: ClassicalBase | AgentSpec
            if self.base in CLASSICAL:
                base = ClassicalBase.model_validate({"name": self.base, "gains": gains_of(self.base)})
            elif locate(self.base).is_dir():
                stored = read_agent(locate(self.base))
                base, weights = stored.spec, {f"base.{key}": value for key, value in stored.weights.items()}
            else:
                raise ValueError(
                    "an agent stores its base without pickle, so the base cannot be an SB3 zip file"
                )
            residual = ResidualSpec(base=base, scale=self.scale, gate=self.gate)
        spec = AgentSpec(
            observation=self.observation,
            frames=self.frames,
            residual=residual,
            activation="tanh" if self.algo == "ppo" else "relu",
            output="clip" if self.algo == "ppo" else "tanh",
            trained_on=load_scenario(self.scenario),
        )
        return StoredAgent(spec, weights)
