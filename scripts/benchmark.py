"""Measure speed as ratios within one run, and print them beside their targets. Use an idle machine."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from typing import Any

import gymnasium as gym
import numpy as np

from attitude_baselines import load_policy
from attitude_baselines.evaluation.tables import Table, print_table

ID, ENVS, ROUNDS = "AttitudeTracking-v0", 4096, 31
FIRST_STEP = f"""
import time
began = time.perf_counter()
import gymnasium
env = gymnasium.make("attitude_gym:{ID}")
env.reset()
env.step(env.action_space.sample())
print(time.perf_counter() - began)
"""

Step = Callable[[], Any]


def single(env_id: str) -> Step:
    env = gym.make(env_id)
    env.reset(seed=0)
    action = np.zeros(env.action_space.shape or (), np.float32)

    def step() -> None:
        _, _, terminated, truncated, _ = env.step(action)
        if terminated or truncated:
            env.reset()

    return step


def open_loop(count: int, **options: Any) -> Step:
    """With no torque the disturbance spins bodies up, so this includes the resets of early endings."""
    env, actions = gym.make_vec(ID, count, **options), np.zeros((count, 3), np.float32)
    env.reset(seed=0)
    return lambda: env.step(actions)


def closed_loop(count: int, name: str) -> Step:
    env = gym.make_vec(ID, count)
    policy, (observations, _) = load_policy(name, env), env.reset(seed=0)
    state, starts, ended = None, np.zeros(count, bool), np.zeros(count, bool)

    def step() -> None:
        nonlocal observations, state, starts, ended
        actions, state = policy.predict(observations, state, starts)
        observations, _, terminated, truncated, _ = env.step(actions)
        starts, ended = ended, terminated | truncated

    return step


def normals(threads: int) -> Step:
    """Each thread draws on its own, so two against one shows what this machine's second core is worth."""
    pool, generators = ThreadPoolExecutor(threads), np.random.default_rng(0).spawn(threads)
    return lambda: list(pool.map(lambda generator: generator.standard_normal((40 * ENVS, 9)), generators))


def envpool_pendulum(threads: int) -> Step:
    import envpool

    env, actions = (
        envpool.make_gymnasium("Pendulum-v1", num_envs=ENVS, num_threads=threads),
        np.zeros((ENVS, 1), np.float32),
    )
    env.reset()
    return lambda: env.step(actions)


def rates(cases: dict[str, tuple[Step, int]]) -> dict[str, Any]:
    """Env steps a second in each round. The cases take turns, so a change in the machine's load hits all."""
    measured: dict[str, list[float]] = {name: [] for name in cases}
    for _ in range(ROUNDS + 1):
        for name, (step, count) in cases.items():
            step()
            calls, began = 0, time.perf_counter()
            while (elapsed := time.perf_counter() - began) < 0.06:
                for _ in range(100 if count == 1 else 1):
                    step()
                    calls += 1
            measured[name].append(calls * count / elapsed)
    return {name: np.array(values[1:]) for name, values in measured.items()}


def bytes_per_env(count: int) -> float:
    tracemalloc.start()
    step = open_loop(count)
    step(), step()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / count


def seconds_to_first_step() -> tuple[float, float]:
    """In a new process: with an empty cache, and the median of five with a warm one."""
    with tempfile.TemporaryDirectory() as cache:
        command, variables = [sys.executable, "-c", FIRST_STEP], os.environ | {"NUMBA_CACHE_DIR": cache}
        times = [float(subprocess.check_output(command, env=variables)) for _ in range(6)]
    return times[0], statistics.median(times[1:])


def env_share_of_ppo() -> float:
    import torch

    from attitude_baselines.learning.algorithms import new_model, training_env
    from attitude_baselines.learning.settings import Settings

    torch.set_num_threads(1)
    settings, spent = Settings().completed(), []
    env: Any = training_env(settings, settings.blueprint())
    model, step = new_model(settings, env), env.step

    def timed(actions: Any) -> Any:
        began = time.perf_counter()
        result = step(actions)
        spent.append(time.perf_counter() - began)
        return result

    model.learn(30_000)
    env.step, began = timed, time.perf_counter()
    model.learn(500_000, reset_num_timesteps=False)
    return sum(spent) / (time.perf_counter() - began)


def main() -> None:
    generator = np.random.default_rng(0)
    cases = {
        "Pendulum-v1, one env": (single("Pendulum-v1"), 1),
        "one env": (single(ID), 1),
        "NumPy, nine normals": (lambda: generator.standard_normal((ENVS, 9)), ENVS),
        "NumPy, long draws": (normals(1), 40 * ENVS),
        "NumPy, long draws, two threads": (normals(2), 80 * ENVS),
        "4096 envs": (open_loop(ENVS), ENVS),
        "4096 envs, two threads": (open_loop(ENVS, threads=2), ENVS),
        "4096 envs under nn-filter": (closed_loop(ENVS, "nn-filter"), ENVS),
        "40,960 envs": (open_loop(10 * ENVS), 10 * ENVS),
        "4096 envs of dropouts": (open_loop(ENVS, scenario="dropouts"), ENVS),
        "4096 envs under mekf": (closed_loop(ENVS, "mekf"), ENVS),
    }
    if find_spec("envpool"):
        cases["EnvPool Pendulum, 4096 envs"] = envpool_pendulum(1), ENVS
        cases["EnvPool Pendulum, two threads"] = envpool_pendulum(2), ENVS
    rate = rates(cases)
    cells = [[name, f"{np.median(values):,.0f}"] for name, values in rate.items()]
    print_table(Table(f"Median of {ROUNDS} rounds", ["case", "steps/s"], cells))

    def ratio(first: str, second: str) -> float:
        return float(np.median(rate[first] / rate[second]))

    cold, warm = seconds_to_first_step()
    at_least = {
        "one env / Pendulum-v1": (ratio("one env", "Pendulum-v1, one env"), 2.0),
        "4096 envs / nine normals": (ratio("4096 envs", "NumPy, nine normals"), 0.4),
        "two threads / one": (ratio("4096 envs, two threads", "4096 envs"), 1.6),
        "under nn-filter / open loop": (ratio("4096 envs under nn-filter", "4096 envs"), 0.5),
    }
    at_most = {
        "time per step, 40,960 / 4096 envs": (ratio("4096 envs", "40,960 envs"), 1.5),
        "KB per env": (bytes_per_env(10 * ENVS) / 1000, 16.0),
        "s to first step, warm": (warm, 1.5),
        "s to first step, cold": (cold, 15.0),
    }
    if find_spec("stable_baselines3"):
        at_most["% of PPO's time in the env"] = 100 * env_share_of_ppo(), 15.0
    cells = [
        [
            name,
            f"{value:.2f}",
            f"{sign} {target:g}",
            "met" if direction * value >= direction * target else "MISSED",
        ]
        for sign, direction, targets in [("≥", 1, at_least), ("≤", -1, at_most)]
        for name, (value, target) in targets.items()
    ]
    ceiling = ratio("NumPy, long draws, two threads", "NumPy, long draws")
    note = f"Two independent NumPy threads ran {ceiling:.2f} times as fast as one."
    print_table(Table("Targets", ["what", "measured", "target", ""], cells, [note]))


if __name__ == "__main__":
    main()
