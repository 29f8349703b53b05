"""What acts in attitude-gym: classical controllers, learned agents, and their comparison."""

from typing import TYPE_CHECKING, Any

from attitude_baselines.agents.agent import OtherVehicleWarning
from attitude_baselines.agents.features import with_features
from attitude_baselines.datasheet import DataSheet
from attitude_baselines.estimators.mahony import MahonyFilter, MahonyGains
from attitude_baselines.estimators.mekf import MEKF, MEKFGains
from attitude_baselines.estimators.nn_filter import NNFilter, NNFilterGains
from attitude_baselines.evaluation.comparison import compare
from attitude_baselines.laws.computed_torque import (
    ComputedTorque,
    ComputedTorqueGains,
    GeometricPID,
    PIDGains,
)
from attitude_baselines.laws.nn_law import NNLaw, NNLawGains
from attitude_baselines.loading import POLICIES, load_policy
from attitude_baselines.parts import ControlLaw, Controller, Estimator
from attitude_baselines.policy import Policy

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecEnv

__all__ = [
    "MEKF",
    "POLICIES",
    "ComputedTorque",
    "ComputedTorqueGains",
    "ControlLaw",
    "Controller",
    "DataSheet",
    "Estimator",
    "GeometricPID",
    "MEKFGains",
    "MahonyFilter",
    "MahonyGains",
    "NNFilter",
    "NNFilterGains",
    "NNLaw",
    "NNLawGains",
    "OtherVehicleWarning",
    "PIDGains",
    "Policy",
    "compare",
    "load_policy",
    "make_sb3_env",
    "with_features",
]


def make_sb3_env(
    env_id: str = "AttitudeTracking-v0", num_envs: int = 64, *, features: bool = True, **options: Any
) -> "VecEnv":
    """A Stable-Baselines3 `VecEnv` over the native vector env. `options` go to `gym.make_vec`."""
    import gymnasium

    from attitude_baselines.extras import require

    require("train")
    from attitude_baselines.envs.sb3 import SB3VecEnv

    env = gymnasium.make_vec(
        env_id, num_envs, autoreset_mode=gymnasium.vector.AutoresetMode.SAME_STEP, **options
    )
    return SB3VecEnv(with_features(env) if features else env)
