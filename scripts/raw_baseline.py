"""Train an agent end to end on raw readings: PPO on stacked frames, or RecurrentPPO. The mark to beat."""

import time
from pathlib import Path
from typing import Any, Literal

import torch
import tyro
from gymnasium.vector import AutoresetMode
from sb3_contrib import RecurrentPPO
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecEnv, VecFrameStack, VecNormalize

from attitude_baselines.envs.sb3 import SB3VecEnv
from attitude_baselines.files import header, write_json
from attitude_baselines.learning.episodes import StaggeredEnv
from attitude_gym import load_scenario

FRAMES, GAMMA = 4, 0.95


def main(kind: Literal["frames", "recurrent"], /, seed: int = 0, minutes: float = 9.0) -> None:
    """Write model.zip, its normalisation and training.json in runs/raw-KIND-SEED.

    Args:
        kind: The agent's memory: four stacked frames, or an LSTM.
        seed: Seeds the network and the episodes.
        minutes: Processor time on one core. The learning rate falls to zero over it.
    """
    folder = Path("runs", f"raw-{kind}-{seed}")
    if (folder / "training.json").exists():
        raise SystemExit(f"{folder} holds a finished run; delete it to train anew")
    folder.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    # The usual rate term is flat for a spinning body, which leaves a young policy nothing to follow. With a
    # heavy one, or with long episodes and horizons, it learns only to damp.
    scenario = load_scenario(
        "random",
        reference={"start_time": {"min": 0, "max": 50}, "attitude": "uniform"},
        reward={"precision": 0.2, "rate": 0.1, "rate_scale": 10, "smoothness": 0.01},
    )
    envs = StaggeredEnv(256 if kind == "frames" else 512, scenario, 100, AutoresetMode.SAME_STEP)
    normalised = VecNormalize(SB3VecEnv(envs, infos=False), gamma=GAMMA)
    began = time.process_time()

    def left(*_: Any) -> float:
        return max(1 - (time.process_time() - began) / (60 * minutes), 0)

    env: VecEnv = VecFrameStack(normalised, FRAMES) if kind == "frames" else normalised
    network: dict[str, Any] = {"net_arch": [128, 128], "log_std_init": -0.8, "activation_fn": torch.nn.SiLU}
    if kind == "recurrent":
        network |= {"lstm_hidden_size": 64, "net_arch": [64, 64]}
    model = (PPO if kind == "frames" else RecurrentPPO)(
        "MlpPolicy" if kind == "frames" else "MlpLstmPolicy",
        env,
        learning_rate=lambda _: 2e-3 * left(),
        n_steps=16 if kind == "frames" else 8,
        batch_size=512,
        n_epochs=2,
        gamma=GAMMA,
        gae_lambda=0.7,
        ent_coef=0.003,
        seed=seed,
        policy_kwargs=network,
    )
    model.learn(10**12, lambda *_: left() > 0)
    model.learning_rate = 0.0  # so that the zip holds no function of this script
    model.save(folder / "model.zip", exclude=["lr_schedule"])
    normalised.save(str(folder / "model_vecnormalize.pkl"))
    write_json(
        folder / "training.json",
        header("raw baseline", 1) | {"steps": model.num_timesteps, "minutes": minutes},
    )


if __name__ == "__main__":
    tyro.cli(main)
