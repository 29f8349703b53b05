"""What a release has written keeps opening, and its env ids keep their episodes. Never regenerate stored/."""

import json

import gymnasium as gym
import numpy as np
import pytest
from helpers import ROOT

from attitude_baselines import compare
from attitude_baselines.evaluation.results import read_results
from attitude_baselines.learning.run import read_run, saved_settings
from attitude_gym import SCENARIOS

STORED = ROOT / "tests/stored"


def fingerprint(scenario):
    env = gym.make("AttitudeTracking-v0", scenario=scenario)
    env.reset(seed=0)
    for step in range(400 if scenario == "cubesat" else 50):
        observation, reward, *_ = env.step(0.2 * np.sin(step * np.array([0.3, 0.5, 0.7])))
    return [*observation.tolist(), reward]


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_v0_episodes_are_unchanged(scenario):
    expected = json.loads((STORED / "episodes.json").read_text())[scenario]
    np.testing.assert_allclose(fingerprint(scenario), expected, atol=1e-5)


def test_a_version_1_agent_gives_its_version_1_results_on_a_version_1_scenario(cli):
    then = read_results(STORED / "results.json")["rows"][0]["metrics"]
    now = compare([STORED / "run"], STORED / "scenario.toml", episodes=3)["rows"][0]["metrics"]
    assert {key: now[key]["value"] for key in then} == pytest.approx(
        {key: then[key]["value"] for key in then}, rel=1e-3
    )
    assert saved_settings(read_run(STORED / "run")).hidden == (4,)
    assert "scenario: 3 episodes" in cli("compare", "--load", STORED / "results.json", "--report", "r.html")
