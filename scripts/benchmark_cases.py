"""What benchmark.py times. It runs this file under each tree, so `OURS` use only the first release's names.

Reads a case's name on each line, runs that case for a short turn, and prints its env steps a second.
"""

import sys
import time
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import gymnasium as gym
import numpy as np

import attitude_gym
from attitude_baselines import compare, load_policy, with_features

ID, ENVS = "AttitudeTracking-v0", 4096
TURN_SECONDS = 0.06

Case = tuple[Callable[[], Any], int]
"""A call, and how many env steps it makes."""


def single(env_id: str) -> Case:
    env = gym.make(env_id)
    env.reset(seed=0)
    action = np.zeros(env.action_space.shape or (), np.float32)

    def steps() -> None:
        for _ in range(100):
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    return steps, 100


def open_loop(count: int, features: bool = False, **options: Any) -> Case:
    """With no torque the disturbance spins bodies up, so this includes the resets of early endings."""
    env, actions = gym.make_vec(ID, count, **options), np.zeros((count, 3), np.float32)
    env = with_features(env) if features else env
    env.reset(seed=0)
    return lambda: env.step(actions), count


def closed_loop(name: str, count: int = ENVS) -> Case:
    env = gym.make_vec(ID, count)
    policy, (observations, _) = load_policy(name, env), env.reset(seed=0)
    state, starts, ended = None, np.zeros(count, bool), np.zeros(count, bool)

    def step() -> None:
        nonlocal observations, state, starts, ended
        actions, state = policy.predict(observations, state, starts)
        observations, _, terminated, truncated, _ = env.step(actions)
        starts, ended = ended, terminated | truncated

    return step, count


def with_gradients(horizon: int = 32) -> Case:
    """`open_loop`, and then back from each step's observation and reward to the actions."""
    import torch

    from attitude_baselines import make_torch_env

    envs = make_torch_env(ENVS)
    envs.reset(seed=0)

    def there_and_back() -> None:
        steps = [envs.step(torch.zeros(ENVS, 3, requires_grad=True)) for _ in range(horizon)]
        torch.autograd.backward([observation.sum() + reward.sum() for observation, reward, *_ in steps])
        envs.detach()

    return there_and_back, horizon * ENVS


def comparison() -> Case:
    policies = ["nn-filter", "nn-filter-tuned", "mahony", "mekf", "ppo", "ppo-residual", "sac"]
    scenario = attitude_gym.load_scenario("random", duration=5)
    return lambda: compare(policies, scenario, 200), len(policies) * 200 * scenario.steps


def nine_normals() -> Case:
    generator = np.random.default_rng(0)
    return lambda: generator.standard_normal((ENVS, 9)), ENVS


def long_draws(threads: int) -> Case:
    """Each thread draws on its own, so two against one shows what this machine's second core is worth."""
    pool, generators = ThreadPoolExecutor(threads), np.random.default_rng(0).spawn(threads)
    count = 40 * ENVS
    return lambda: list(pool.map(lambda one: one.standard_normal((count, 9)), generators)), threads * count


def envpool_pendulum() -> Case:
    import envpool

    env = envpool.make_gymnasium("Pendulum-v1", num_envs=ENVS, num_threads=1)
    actions = np.zeros((ENVS, 1), np.float32)
    env.reset()
    return lambda: env.step(actions), ENVS


OURS: dict[str, Callable[[], Case]] = {
    "open loop": lambda: open_loop(ENVS),
    "under mekf": lambda: closed_loop("mekf"),
    "under nn-filter": lambda: closed_loop("nn-filter"),
    "with features": lambda: open_loop(ENVS, features=True),
    "compare": comparison,
    "one env": lambda: single(ID),
    "8 envs": lambda: open_loop(8),
    "100 envs": lambda: open_loop(100),
    "40,960 envs": lambda: open_loop(10 * ENVS),
    "one env under mekf": lambda: closed_loop("mekf", 1),
    "dropouts": lambda: open_loop(ENVS, scenario="dropouts"),
    "gusts": lambda: open_loop(ENVS, scenario="gusts"),
    "laggy": lambda: open_loop(ENVS, scenario="laggy"),
    "two threads": lambda: open_loop(ENVS, threads=2),
}
ONLY_IN_THE_WORKING_TREE: dict[str, Callable[[], Case]] = {
    "forward and backward": with_gradients,
    "NumPy's nine normals": nine_normals,
    "Pendulum-v1, one env": lambda: single("Pendulum-v1"),
    "EnvPool's Pendulum": envpool_pendulum,
    "NumPy, one thread": lambda: long_draws(1),
    "NumPy, two threads": lambda: long_draws(2),
}
MEMORY = "bytes per env"


@cache
def built(name: str) -> Case:
    return (OURS | ONLY_IN_THE_WORKING_TREE)[name]()


def rate(name: str) -> float:
    call, count = built(name)
    if name != "compare":
        call()  # brings its arrays back into the processor's cache
    calls, began = 0, time.perf_counter()
    while (elapsed := time.perf_counter() - began) < TURN_SECONDS:
        call()
        calls += 1
    return calls * count / elapsed


def bytes_per_env() -> float:
    tracemalloc.start()
    step, count = open_loop(10 * ENVS)
    step(), step()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / count


if __name__ == "__main__":
    print(attitude_gym.__file__, flush=True)
    for line in sys.stdin:
        print(bytes_per_env() if line.strip() == MEMORY else rate(line.strip()), flush=True)
