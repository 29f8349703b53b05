"""An agent on disk: `agent.json` says how it is wired and `agent.safetensors` holds its weights."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from attitude_baselines.files import header, read_json, without_header, write_json
from attitude_baselines.weights import Weights, read_weights, write_weights
from attitude_gym import Scenario
from attitude_gym.scenario import Section

AGENT_VERSION = 2
SPEC_FILE, WEIGHTS_FILE = "agent.json", "agent.safetensors"
MAX_FRAMES = 256

# The defaults below are what version 1, which lacks those keys, meant.


class EstimatorSpec(Section):
    name: str
    gains: dict[str, Any]


class ClassicalBase(Section):
    name: str
    gains: dict[str, dict[str, Any]]
    knows_actuator: bool = False


class ResidualSpec(Section):
    base: "ClassicalBase | AgentSpec"
    scale: float
    gate: bool


class AgentSpec(Section):
    observation: Literal["features", "raw", "scaled"]
    estimator: EstimatorSpec | None = None
    """None is the features' default."""
    frames: int = Field(ge=1, le=MAX_FRAMES)
    residual: ResidualSpec | None
    activation: Literal["tanh", "relu"]
    output: Literal["clip", "tanh"]
    any_vehicle: bool = False
    """Whether it was trained on a family of vehicles around `trained_on`."""
    trained_on: Scenario
    told: Scenario | None = None
    """Whose data sheet it had in training, if not that of `trained_on`."""


ResidualSpec.model_rebuild()


@dataclass(frozen=True)
class StoredAgent:
    spec: AgentSpec
    weights: Weights
    """`0.weight`, `0.bias`, `1.weight`, …; those of a learned part start with `base.` or `estimator.`."""


def write_agent(folder: Path, agent: StoredAgent) -> None:
    write_weights(folder / WEIGHTS_FILE, agent.weights)
    write_json(folder / SPEC_FILE, header("agent", AGENT_VERSION) | agent.spec.model_dump())


def read_agent(folder: Path) -> StoredAgent:
    for name in (SPEC_FILE, WEIGHTS_FILE):
        if not (folder / name).is_file():
            raise ValueError(f"{folder}: holds no agent, {name} is missing")
    content = read_json(folder / SPEC_FILE, "agent", AGENT_VERSION, AgentSpec)
    return StoredAgent(AgentSpec.model_validate(without_header(content)), read_weights(folder / WEIGHTS_FILE))
