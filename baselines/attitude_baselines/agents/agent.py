"""A learned policy on the plain env: its stages, then its network. Needs no torch."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from attitude_baselines.agents.features import Features
from attitude_baselines.agents.frames import FrameStack
from attitude_baselines.agents.store import AgentSpec, StoredAgent
from attitude_baselines.catalog import classical_policy
from attitude_baselines.datasheet import DataSheet
from attitude_baselines.envs.residual import Residual
from attitude_baselines.envs.stage import Stage
from attitude_baselines.policy import Policy, as_batch
from attitude_gym import Scenario
from attitude_gym.jit import Array
from attitude_gym.observation import action_space, observation_space


class OtherVehicleWarning(UserWarning):
    """A learned policy is flying a vehicle or sensor set that it was not trained for."""


class Network:
    """A multilayer perceptron from observations to actions."""

    def __init__(self, agent: StoredAgent) -> None:
        self.activation, self.output = agent.spec.activation, agent.spec.output
        count = sum(not key.startswith("base.") for key in agent.weights) // 2
        self.layers = [
            (np.ascontiguousarray(agent.weights[f"{k}.weight"].T), agent.weights[f"{k}.bias"])
            for k in range(count)
        ]

    def __call__(self, values: Array) -> Array:
        for weight, bias in self.layers[:-1]:
            values = values @ weight + bias
            values = np.tanh(values) if self.activation == "tanh" else np.maximum(values, 0)
        values = values @ self.layers[-1][0] + self.layers[-1][1]
        return np.asarray(np.tanh(values) if self.output == "tanh" else np.clip(values, -1, 1))


class Agent:
    """Its state is that of each stage in turn."""

    copies_state = True

    def __init__(
        self, scenario: Scenario, stages: Sequence[Stage], network: Callable[[Array], Array]
    ) -> None:
        self.stages, self.network = stages, network
        self._size = observation_space(scenario).shape[0]

    @classmethod
    def from_stored(cls, stored: StoredAgent, scenario: Scenario, name: str = "the agent") -> "Agent":
        try:
            stages, network = stages_of(stored, scenario), Network(stored)
        except (KeyError, TypeError) as error:
            raise ValueError(f"{name}: damaged, it does not describe an agent ({error})") from None
        other = _differences(DataSheet.of(stored.spec.trained_on), DataSheet.of(scenario))
        origin = stored.spec.trained_on.name
        message = f"{name} was trained on {origin}, which differs from {scenario.name} in {other}"
        seen, acted = spaces_after(stages, scenario)
        if (len(network.layers[0][0]), len(network.layers[-1][1])) != (*seen.shape, *acted.shape):
            raise ValueError(
                f"{message}; it cannot run" if other else f"{name}: damaged, the weights do not fit"
            )
        if other:
            warnings.warn(message, OtherVehicleWarning, stacklevel=3)
        return cls(scenario, stages, network)

    def predict(
        self,
        observation: Array,
        state: Any = None,
        episode_start: Array | None = None,
        deterministic: bool = True,
    ) -> tuple[Array, Any]:
        values, states = as_batch(observation, self._size), []
        for stage, memory in zip(self.stages, state or [None] * len(self.stages), strict=True):
            values, memory = stage.observe(values, memory, episode_start)
            states.append(memory)
        actions = self.network(values)
        for stage, memory in zip(self.stages[::-1], states[::-1], strict=True):
            actions = stage.act(actions, memory)
        return (actions[0] if np.ndim(observation) == 1 else actions), tuple(states)

    def estimate(self, state: Any) -> Array | None:
        """That of the stage nearest the network which has one."""
        found = (stage.estimate(memory) for stage, memory in zip(self.stages[::-1], state[::-1], strict=True))
        return next((estimates for estimates in found if estimates is not None), None)


def spaces_after(stages: Sequence[Stage], scenario: Scenario) -> tuple[Any, Any]:
    """The observation and action spaces of whatever comes after these stages."""
    if stages:
        return stages[-1].observation_space, stages[-1].action_space
    return observation_space(scenario), action_space()


def stages_of(stored: StoredAgent, scenario: Scenario) -> list[Stage]:
    """From the env to the network: residual base, features, frame stack."""
    spec, sheet = stored.spec, DataSheet.of(scenario)
    stages: list[Stage] = []
    if residual := spec.residual:
        base: Policy
        if isinstance(residual.base, AgentSpec):
            base = Agent.from_stored(StoredAgent(residual.base, stored.base_weights()), scenario, "the base")
        else:
            base = classical_policy(residual.base.name, sheet, residual.base.gains)
        stages.append(Residual(scenario, base, residual.scale, residual.gate))
    if spec.observation == "features":
        stages.append(Features(sheet, *spaces_after(stages, scenario)))
    if spec.frames > 1:
        stages.append(FrameStack(*spaces_after(stages, scenario), spec.frames))
    return stages


def _differences(trained: DataSheet, flown: DataSheet) -> str:
    labels = {
        "inertia": "inertia",
        "torque_limit": "torque limit",
        "momentum_limit": "reaction wheels",
        "dt": "time step",
        "directions": "vector sensors",
    }
    pairs = {label: (getattr(trained, key), getattr(flown, key)) for key, label in labels.items()}
    return ", ".join(
        label
        for label, (old, new) in pairs.items()
        if np.shape(old) != np.shape(new) or np.max(np.abs(old - new)) > 0.01 * np.max(np.abs(old))
    )
