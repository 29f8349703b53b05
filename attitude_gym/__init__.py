"""Attitude tracking from a cheap, noisy IMU. Importing this package registers its Gymnasium ids."""

import gymnasium

from attitude_gym._moved import keep_old_paths
from attitude_gym.env import AttitudeEnv
from attitude_gym.observation import ObservationLayout, PrivilegedLayout
from attitude_gym.scenario import Scenario
from attitude_gym.scenario_file import SCENARIOS, ScenarioError, load_scenario
from attitude_gym.snapshot import EnvState
from attitude_gym.units import UnitWarning
from attitude_gym.vector_env import AttitudeVectorEnv

__version__ = "0.3.0"
__all__ = [
    "SCENARIOS",
    "AttitudeEnv",
    "AttitudeVectorEnv",
    "EnvState",
    "ObservationLayout",
    "PrivilegedLayout",
    "Scenario",
    "ScenarioError",
    "UnitWarning",
    "load_scenario",
]

keep_old_paths(
    __name__,
    {
        "lanes.numbers": ("lanes.layout", "lanes.instructions", "graph.numbers Lanes=Number Mask=Number"),
        "lanes.records": ("graph.nodes Trace=Graph", "graph.records"),
    },
)

for _id, _scenario in [("AttitudeTracking-v0", "random"), ("AttitudeTrackingPaper-v0", "paper")]:
    gymnasium.register(
        _id,
        entry_point="attitude_gym.env:AttitudeEnv",
        vector_entry_point="attitude_gym.vector_env:AttitudeVectorEnv",
        kwargs={"scenario": _scenario},
    )
gymnasium.register(
    "AttitudeTrackingResidual-v0",
    entry_point="attitude_baselines.envs.residual:ResidualEnv",
    vector_entry_point="attitude_baselines.envs.residual:ResidualVectorEnv",
    kwargs={"scenario": "random"},
)
