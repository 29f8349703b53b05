"""From a name or a path to a policy."""

import os
from pathlib import Path
from typing import Any

from attitude_baselines.agents.agent import Agent
from attitude_baselines.agents.store import read_agent
from attitude_baselines.catalog import CLASSICAL, classical_policy
from attitude_baselines.datasheet import DataSheet, scenario_of
from attitude_baselines.extras import require
from attitude_baselines.policy import Policy

SHIPPED = ("ppo", "ppo-residual", "sac")
SHIPPED_FOLDER = Path(__file__).with_name("agents") / "shipped"
POLICIES = (*CLASSICAL, *SHIPPED)
"""The names that `load_policy` knows."""
REFERENCE = "nn-filter"


def load_policy(name: str | os.PathLike[str], env: Any) -> Policy:
    """The policy with this name, in this run folder, or in this Stable-Baselines3 zip file.

    `env` is an env, a vector env or a scenario; the policy learns only its data sheet. Every policy
    takes the plain env's observations. A zip file is a pickle and can run code: open only your own.
    """
    scenario = scenario_of(env)
    if isinstance(name, str) and name in CLASSICAL:
        return classical_policy(name, DataSheet.of(scenario))
    path = locate(name)
    if path.is_dir():
        return Agent.from_stored(read_agent(path), scenario, str(name))
    require("train")
    from attitude_baselines.agents.foreign import load_sb3_model

    return load_sb3_model(path, scenario)


def locate(name: str | os.PathLike[str]) -> Path:
    """The folder or zip file of a learned policy."""
    path = SHIPPED_FOLDER / name if name in SHIPPED else Path(name)
    if not (os.fspath(name) and (path.is_dir() or (path.is_file() and path.suffix.lower() == ".zip"))):
        raise ValueError(
            f"unknown policy {str(name)!r}; give a run folder, an SB3 zip or one of {', '.join(POLICIES)}"
        )
    return path
