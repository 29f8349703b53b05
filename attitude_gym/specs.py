"""Keeping `env.spec` true to the env, and fit for JSON."""

import inspect
import os
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from attitude_gym.scenario import Scenario


class ScenarioLength(int):
    """A spec's episode length that came from its scenario, and so does not bind another scenario."""

    dtype = np.dtype(int)  # by this, older Gymnasium's Box sees that it is an integer


def with_plain_arguments(spec: EnvSpec) -> EnvSpec:
    def plain(value: Any) -> Any:
        if isinstance(value, Scenario):
            return value.model_dump(mode="json")
        return os.fspath(value) if isinstance(value, os.PathLike) else value

    return replace(spec, kwargs={key: plain(value) for key, value in spec.kwargs.items()})


def with_length(spec: EnvSpec, limit: int | None, scenario: Scenario) -> EnvSpec:
    """A spec has no word for no limit, so −1 goes among the env's own arguments."""
    if limit == -1:
        return replace(spec, max_episode_steps=None, kwargs=spec.kwargs | {"max_episode_steps": -1})
    return replace(spec, max_episode_steps=limit or ScenarioLength(scenario.steps))


def limit_given_to_make() -> int | None:
    """The `max_episode_steps` of the `gym.make` call that is setting an env's spec, if one is.

    `gym.make` tells an env nothing of it. It adds a wrapper, which can shorten an episode but not lengthen
    it, and for −1 it leaves no trace at all. A limit in the registry could not follow the scenario.
    """
    frame = inspect.currentframe()
    for _ in range(2):  # past this function and the setter
        frame = frame and frame.f_back
    if frame is None or frame.f_code is not gym.make.__code__:
        return None
    limit: int | None = frame.f_locals.get("max_episode_steps")
    if limit is None:
        limit = getattr(frame.f_locals.get("env_spec"), "max_episode_steps", None)
    return None if isinstance(limit, ScenarioLength) else limit
