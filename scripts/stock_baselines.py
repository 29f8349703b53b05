"""Train the stock baselines with three seeds each, write their leaderboard rows, and draw how they learned.

PPO and SAC are trained by RL Baselines3 Zoo, from the settings in baselines/rl_zoo. The recurrent agent is
examples/recurrent_ppo.py. Finished runs stay in runs/stock, so a second call continues where the first ended.
"""

import json
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any, Literal
from zipfile import ZipFile

import numpy as np
import tyro
import yaml

from attitude_baselines.cli import main as run_command
from attitude_baselines.utils.plotting import COLOURS, make_panels, save
from attitude_gym import SUITE
from attitude_gym.runtime.jit import Array

ROOT = Path(__file__).resolve().parents[1]
RUNS = Path("runs/stock")
ZOO_SETTINGS = ROOT / "baselines/rl_zoo"
ROWS = ROOT / "baselines/results/leaderboard"
PICTURE = ROOT / "docs/images/learning.png"
SEEDS = (0, 1, 2)
# The Zoo seeds its env k with seed + k. Small seeds would make it train on evaluation episodes.
ZOO_SEED_SPACING = 1_000_000
RECURRENT = "recurrent-ppo"
RECURRENT_RUNS = {
    (RECURRENT, "AttitudeTracking-v0"): "",
    (RECURRENT, "AttitudeTrackingFlight-v0"): "--total-steps 40000000 --learning-rate 0.006 --bounds-coef 0",
    (RECURRENT, "AttitudeTrackingUnknownVehicle-v0"): (
        "--total-steps 20000000 --learning-rate 0.006 --bounds-coef 0"
    ),
    (f"{RECURRENT}-2m", "AttitudeTracking-v0"): "--total-steps 2000000",  # the budget of stock PPO
    (f"{RECURRENT}-2m-no-aux", "AttitudeTracking-v0"): "--total-steps 2000000 --aux-coef 0",
}
"""The example's flags for each row's name and id."""
RECURRENT_BUILT_IN = "a GRU, a bilinear layer and frame skip; the critic sees the true state"
CURVE_POINTS = 30
Method = Literal["ppo", "sac", "recurrent"]
METHODS: tuple[Method, ...] = ("ppo", "sac", "recurrent")
Curves = dict[tuple[str, str], list[Array]]
"""For each row's name and id, the learning curve of each seed."""


def read_zoo_settings(algorithm: str) -> dict[str, dict[str, Any]]:
    """Return an algorithm's settings for each id that it is trained on."""
    return dict(yaml.safe_load((ZOO_SETTINGS / f"{algorithm}.yml").read_text(encoding="utf-8")))


def train_with_zoo(algorithm: str, env_id: str, seed: int) -> Path:
    """Train one agent unless it is there already, and return its zip."""
    folder = RUNS / f"{algorithm}-{env_id}-{seed}"
    model = folder / algorithm / f"{env_id}_1" / f"{env_id}.zip"
    if not model.exists():
        shutil.rmtree(folder, ignore_errors=True)  # the Zoo cannot resume an unfinished run
        command = [sys.executable, "-m", "rl_zoo3.train", "--algo", algorithm, "--env", env_id]
        command += ["--gym-packages", "attitude_gym", "--conf-file", str(ZOO_SETTINGS / f"{algorithm}.yml")]
        command += ["--seed", str((seed + 1) * ZOO_SEED_SPACING), "--log-folder", str(folder)]
        command += ["--eval-freq", "-1", "--num-threads", "1", "--verbose", "0"]
        subprocess.run(command, check=True)
    return model


def train_recurrent(name: str, env_id: str, seed: int) -> Path:
    """Train one agent unless it is there already, and return its folder."""
    folder = RUNS / f"{name}-{env_id}-{seed}"
    if not (folder / "args.json").exists():
        shutil.rmtree(folder, ignore_errors=True)
        command = [sys.executable, str(ROOT / "examples/recurrent_ppo.py"), "--out", str(folder)]
        command += ["--env-id", env_id, "--seed", str(seed), *RECURRENT_RUNS[name, env_id].split()]
        subprocess.run(command, check=True)
    return folder


def write_row(policies: list[str], env_id: str, name: str, **labels: object) -> None:
    """Score the seeds' policies on an id, unless that row exists. `labels` are flags of `score`."""
    task = SUITE[env_id]
    folder_name = task.name
    if task.short_duration:
        folder_name += "-short"
    if task.is_fully_observed:
        folder_name += "-twin"
    row = ROWS / folder_name / f"{name}.json"
    if row.exists():
        return
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in labels.items()]
    status = run_command(["score", *policies, "--task", env_id, "--name", name, *flags, "--out", str(row)])
    if status:
        sys.exit(status)


def read_monitors(folder: Path, full_length: int) -> Array:
    """Return, for each logged episode, the env steps so far and the return over `full_length`."""
    logs = [np.loadtxt(path, delimiter=",", skiprows=2, ndmin=2) for path in folder.glob("*.monitor.csv")]
    returns, lengths, end_times = np.concatenate(logs).T
    order = np.argsort(end_times)
    return np.column_stack([lengths[order].cumsum(), returns[order] / full_length])


def run_zoo(algorithm: str, env_id: str) -> list[Array]:
    """Train and score an algorithm on a short id. Return each seed's (n, 2) env steps and reward a step."""
    task = SUITE[env_id]
    models = [train_with_zoo(algorithm, env_id, seed) for seed in SEEDS]
    policies = [model.as_posix() for model in models]
    with ZipFile(models[0]) as archive:
        labels = {"built_in": "nothing", "steps": json.loads(archive.read("data"))["num_timesteps"]}
    write_row(policies, env_id, f"stock-{algorithm}", reward="env", **labels)
    if not task.is_fully_observed:
        long_id = env_id.replace("Short", "")
        write_row(policies, long_id, f"stock-{algorithm}", reward="env, on the short id", **labels)
    return [read_monitors(model.parent, task.scenario.steps) for model in models]


def run_recurrent(name: str, env_id: str) -> list[Array]:
    """Train and score the recurrent agent on an id. Return each seed's (n, 2) env steps and reward a step."""
    folders = [train_recurrent(name, env_id, seed) for seed in SEEDS]
    curves = [np.loadtxt(folder / "curve.csv", delimiter=",", ndmin=2) for folder in folders]
    has_aux_loss = json.loads((folders[0] / "args.json").read_text(encoding="utf-8"))["aux_coef"] > 0
    reward = "env, on episodes of many lengths and start times"
    if has_aux_loss:
        reward += ", and a loss that predicts the true state"
    labels = {"built_in": RECURRENT_BUILT_IN, "reward": reward, "steps": int(curves[0][-1, 0])}

    def policies(class_name: str) -> list[str]:
        return [f"{folder.as_posix()}/policy.py:{class_name}" for folder in folders]

    write_row(policies("TrainedPolicy"), env_id, name, role="rival" if has_aux_loss else "ablation", **labels)
    if name == RECURRENT:
        write_row(policies("MemoryWipedPolicy"), env_id, f"{name}-memory-wiped", role="ablation", **labels)
    return curves


def draw_curves(curves: Curves) -> None:
    """Draw the reward in training against env steps, with a panel for each task and a line for each seed."""
    task_names = list(dict.fromkeys(SUITE[env_id].name for _, env_id in curves))
    figure, axes = make_panels(1, len(task_names), 3.6, 3.8, sharey=True)
    panels = dict(zip(task_names, axes.flat, strict=True))
    colours = dict(zip(("stock-ppo", "stock-sac", RECURRENT), COLOURS, strict=False))
    lines = {}
    for (name, env_id), seeds in curves.items():
        if name not in colours:
            continue
        task = SUITE[env_id]
        panel = panels[task.name]
        label = f"{name}, on the twin" if task.is_fully_observed else name
        style = {"color": colours[name], "ls": "--" if task.is_fully_observed else "-", "lw": 1.2}
        for curve in seeds:
            parts = np.array_split(curve, min(CURVE_POINTS, len(curve)))
            steps, rewards = np.transpose([part.mean(axis=0) for part in parts])
            (lines[label],) = panel.plot(steps, rewards, **style)
        lines["solved"] = panel.axhline(task.reward_threshold / task.scenario.steps, color="black", ls=":")
        panel.set(title=task.name, xscale="log", xlabel="env steps", ylim=(0, 1))
    axes[0, 0].set_ylabel("reward a step, in training")
    figure.legend(lines.values(), lines.keys(), loc="outside lower center", ncols=len(lines), frameon=False)
    save(figure, PICTURE)


def main(methods: tuple[Method, ...] = METHODS, /) -> None:
    """Train and score each method. To make a row again, delete its file.

    Args:
        methods: Which of the three to run. The learning curves are drawn only after all three.
    """
    curves: Curves = {}
    for method in methods:
        if method == "recurrent":
            curves |= {(name, env_id): run_recurrent(name, env_id) for name, env_id in RECURRENT_RUNS}
        else:
            env_ids = read_zoo_settings(method)
            curves |= {(f"stock-{method}", env_id): run_zoo(method, env_id) for env_id in env_ids}
    if set(methods) == set(METHODS):
        draw_curves(curves)


if __name__ == "__main__":
    tyro.cli(main)
