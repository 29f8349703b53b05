"""An agent on disk: `agent.json` says how it is wired and `agent.safetensors` holds its weights."""

import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
import safetensors.numpy
from pydantic import Field
from safetensors import SafetensorError

from attitude_baselines.files import header, read_json, without_header, write_bytes, write_json
from attitude_gym import Scenario
from attitude_gym.jit import Array
from attitude_gym.scenario import Section

AGENT_VERSION = 1
SPEC_FILE, WEIGHTS_FILE = "agent.json", "agent.safetensors"
MAX_FRAMES = 256
_CHECKSUM = "sha256"  # a tensor, so that weights and checksum are replaced in one atomic write


class ClassicalBase(Section):
    name: str
    gains: dict[str, dict[str, Any]]


class ResidualSpec(Section):
    base: "ClassicalBase | AgentSpec"
    scale: float
    gate: bool


class AgentSpec(Section):
    observation: Literal["features", "raw"]
    frames: int = Field(ge=1, le=MAX_FRAMES)
    residual: ResidualSpec | None
    activation: Literal["tanh", "relu"]
    output: Literal["clip", "tanh"]
    trained_on: Scenario


ResidualSpec.model_rebuild()


@dataclass(frozen=True)
class StoredAgent:
    spec: AgentSpec
    weights: dict[str, Array]
    """`0.weight`, `0.bias`, `1.weight`, …; those of a learned base start with `base.`."""

    def base_weights(self) -> dict[str, Array]:
        return {
            key.removeprefix("base."): value for key, value in self.weights.items() if key.startswith("base.")
        }


def _checksum(weights: dict[str, Array]) -> Array:
    digest = hashlib.sha256(b"".join(key.encode() + weights[key].tobytes() for key in sorted(weights)))
    return np.frombuffer(digest.digest(), np.uint8)


def write_agent(folder: Path, agent: StoredAgent) -> None:
    write_bytes(
        folder / WEIGHTS_FILE, safetensors.numpy.save(agent.weights | {_CHECKSUM: _checksum(agent.weights)})
    )
    write_json(folder / SPEC_FILE, header("agent", AGENT_VERSION) | agent.spec.model_dump())


def read_agent(folder: Path) -> StoredAgent:
    for name in (SPEC_FILE, WEIGHTS_FILE):
        if not (folder / name).is_file():
            raise ValueError(f"{folder}: holds no agent, {name} is missing")
    content = read_json(folder / SPEC_FILE, "agent", AGENT_VERSION, AgentSpec)
    try:
        weights = safetensors.numpy.load((folder / WEIGHTS_FILE).read_bytes())
    except (SafetensorError, KeyError) as error:
        raise ValueError(f"{folder / WEIGHTS_FILE}: damaged ({error})") from None
    if not np.array_equal(weights.pop(_CHECKSUM, np.zeros(0)), _checksum(weights)):
        raise ValueError(f"{folder / WEIGHTS_FILE}: damaged, the weights do not match their checksum")
    return StoredAgent(AgentSpec.model_validate(without_header(content)), weights)
