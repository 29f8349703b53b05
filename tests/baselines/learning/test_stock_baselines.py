import importlib.util
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import ROOT, run

from attitude_baselines import compare
from attitude_baselines.evaluation.leaderboard import read_row
from attitude_gym import SUITE, load_scenario


@pytest.fixture
def example(monkeypatch):
    spec = importlib.util.spec_from_file_location("recurrent_ppo", ROOT / "examples/recurrent_ppo.py")
    module = importlib.util.module_from_spec(spec)
    monkeypatch.setitem(sys.modules, "recurrent_ppo", module)
    spec.loader.exec_module(module)
    return module


def test_with_lambda_one_an_advantage_is_the_discounted_return_less_the_value(example):
    args = example.Args(Path("unused"), num_envs=2, num_steps=3, gamma=0.5, gae_lambda=1.0)
    rewards = torch.tensor([[1.0, 1.0], [2.0, 2.0], [4.0, 4.0]])
    values = torch.tensor([[0.3, 0.3], [0.7, 0.7], [0.1, 0.1], [8.0, 8.0]])
    terminated = torch.tensor([[False, False], [False, True], [False, False]])
    advantages = example.estimate_advantages(rewards, values, terminated, args)
    np.testing.assert_allclose(advantages[0], [1 + 2 / 2 + 4 / 4 + 8 / 8 - 0.3, 1 + 2 / 2 - 0.3], rtol=1e-6)


def test_a_held_action_gives_the_mean_reading_and_the_last_true_state(example):
    held, stepped = (gym.make_vec("AttitudeTrackingFullyObserved-v0", 2) for _ in range(2))
    held.reset(seed=0)
    stepped.reset(seed=0)
    action = np.full((2, 3), 0.5, np.float32)
    observation, reward, _ = example.hold_action(held, action, 2)
    first, first_reward, *_ = stepped.step(action)
    second, second_reward, *_ = stepped.step(action)
    np.testing.assert_allclose(observation[:, :24], (first[:, :24] + second[:, :24]) / 2, rtol=1e-6)
    np.testing.assert_array_equal(observation[:, 24:], second[:, 24:])
    np.testing.assert_allclose(reward, (first_reward + second_reward) / 2)


@pytest.fixture
def actor(example, monkeypatch):
    """A random actor with a frame skip of 3, saved where the example's policies look for it."""
    torch.manual_seed(0)
    actor = example.Actor(24, 8, frame_skip=3)
    torch.nn.init.normal_(actor.mean.weight, std=0.3)
    torch.save(actor.state_dict(), "actor.pt")
    monkeypatch.setattr(example, "__file__", "policy.py")
    return actor


def actions_of(policy, observations, starts):
    state = None
    actions = []
    for observation, start in zip(observations, starts, strict=True):
        action, state = policy.predict(observation, state, start)
        actions.append(action)
    return np.array(actions)


def test_the_scored_policy_skips_frames_as_training_does_and_restarts_each_env_alone(example, actor):
    observations = np.random.default_rng(0).normal(size=(9, 2, 24)).astype(np.float32)
    starts = np.zeros((9, 2), bool)
    starts[2, 1] = True
    actions = actions_of(example.TrainedPolicy(), observations, starts)
    for env, start in enumerate([0, 2]):
        episode = observations[start:, env]
        seen = torch.tensor(np.array([episode[0], episode[1:4].mean(0), episode[4:7].mean(0)]))
        distribution, _, _ = actor(seen[:, None], torch.zeros(1, 1, 8))
        expected = distribution.mean[:, 0].detach().numpy().repeat(3, axis=0)
        np.testing.assert_allclose(actions[start:, env], expected[: len(episode)], atol=1e-6)


def test_only_the_ablation_forgets_what_it_saw(example, actor):
    observations = np.zeros((4, 2, 24), np.float32)
    observations[0, 1] = 1.0
    starts = np.zeros((4, 2), bool)
    remembering = actions_of(example.TrainedPolicy(), observations, starts)[-1]
    wiped = actions_of(example.MemoryWipedPolicy(), observations, starts)[-1]
    assert np.ptp(remembering, axis=0).max() > 1e-4 and np.ptp(wiped, axis=0).max() < 1e-6


@pytest.mark.slow
def test_the_recurrent_example_writes_a_policy_that_needs_only_raw_readings(example):
    args = example.Args(Path("run"), total_steps=4096, num_envs=32)
    example.main(args)
    (row,) = compare(["run/policy.py:TrainedPolicy"], load_scenario("random", duration=0.2), 2)["rows"]
    assert row["metrics"]["jitter"]["value"] > 0  # an untrained actor gives exactly zero
    with pytest.raises(SystemExit, match="not empty"):
        example.main(args)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("env_id", "AttitudeTrackingFullyObserved-v0"),
        ("total_steps", 8191),
        ("num_steps", 0),
        ("num_envs", 1),
        ("seed", -1),
        ("gamma", 1.0),
        ("learning_rate", np.nan),
    ],
)
def test_the_example_names_a_bad_flag_and_writes_nothing(example, name, value):
    settings = {"total_steps": 8192, name: value}
    with pytest.raises(SystemExit, match=f"--{name.replace('_', '-')} must"):
        example.main(example.Args(Path("run"), **settings))
    assert not Path("run").exists()


@pytest.mark.slow
def test_the_script_trains_from_our_settings_and_writes_rows_and_curves(monkeypatch):
    pytest.importorskip("rl_zoo3")
    yaml = pytest.importorskip("yaml")
    monkeypatch.syspath_prepend(ROOT / "scripts")
    script = importlib.import_module("stock_baselines")
    twin = "AttitudeTrackingShortFullyObserved-v0"
    small = {"n_timesteps": 600, "n_envs": 1, "batch_size": 32, "learning_starts": 500}
    for algorithm in ("ppo", "sac"):
        settings = script.read_zoo_settings(algorithm)[twin]
        settings |= {key: value for key, value in small.items() if key in settings}
        Path(f"{algorithm}.yml").write_text(yaml.safe_dump({twin: settings}), encoding="utf-8")
    for name, value in {
        "ZOO_SETTINGS": Path(),
        "ROWS": Path("rows"),
        "PICTURE": Path("learning.png"),
        "SEEDS": (0,),
        "RECURRENT_RUNS": {("recurrent-ppo", "AttitudeTrackingShort-v0"): "--total-steps 10000"},
        "run_command": lambda arguments: run(*arguments, "--episodes", 10),
    }.items():
        monkeypatch.setattr(script, name, value)

    def run_here(command, check):  # a new process would spend most of its time on imports
        is_module = command[1] == "-m"
        name, *arguments = command[2:] if is_module else command[1:]
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        (runpy.run_module if is_module else runpy.run_path)(name, run_name="__main__")

    monkeypatch.setattr(script, "subprocess", SimpleNamespace(run=run_here))
    script.main()
    # The steps are those that were taken, in whole rollouts.
    rows = {path.stem: read_row(path) for path in Path("rows").glob("*/*.json")}
    assert {name: (row["task"], row["steps"], row["role"]) for name, row in rows.items()} == {
        "stock-ppo": (twin, 608, "rival"),
        "stock-sac": (twin, 600, "rival"),
        "recurrent-ppo": ("AttitudeTrackingShort-v0", 8192, "rival"),
        "recurrent-ppo-memory-wiped": ("AttitudeTrackingShort-v0", 8192, "ablation"),
    }
    assert all(0 < row["scores"]["jitter"]["value"] < 1 for row in rows.values())
    assert Path("learning.png").exists()


def test_the_zoo_has_settings_for_each_short_id():
    yaml = pytest.importorskip("yaml")
    settings = yaml.safe_load((ROOT / "baselines/rl_zoo/ppo.yml").read_text(encoding="utf-8"))
    assert set(settings) == {task.id for task in SUITE.values() if task.short_duration}
