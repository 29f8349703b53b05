"""The published results are those of today's code and shipped agents."""

import pytest
from helpers import ROOT

from attitude_baselines import POLICIES, compare
from attitude_baselines.evaluation.grid import GRID_POLICIES
from attitude_baselines.evaluation.results import read_results
from attitude_gym import SCENARIOS, Scenario, load_scenario

RIGS = [name for name in SCENARIOS if not load_scenario(name).flight]


@pytest.fixture(scope="module")
def published():
    return read_results(ROOT / "baselines/results/comparison.json")


def row_of(results, policy, scenario):
    return next(row for row in results["rows"] if (row["policy"], row["scenario"]) == (policy, scenario))


def test_every_policy_and_scenario_is_there(published):
    assert {(row["policy"], row["scenario"]) for row in published["rows"]} >= {
        (p, s) for p in POLICIES for s in RIGS
    }
    assert all(Scenario.model_validate(published["scenarios"][name]) == load_scenario(name) for name in RIGS)


def test_policies_still_score_what_is_published(published):
    names = [name for name in POLICIES if name != "nn-filter-printed"]  # its failure is chaotic
    for row in compare(names, "random", published["episodes"], published["seed"])["rows"]:
        expected = row_of(published, row["policy"], "random")
        assert row["failures"] == expected["failures"]
        for metric, figure in row["metrics"].items():
            assert figure["value"] == pytest.approx(expected["metrics"][metric]["value"], rel=5e-3), (
                row["policy"],
                metric,
            )


@pytest.mark.parametrize(
    ("name", "limits"), {"ppo": (0.75, 0.55), "ppo-residual": (0.85, 0.75), "sac": (1, 1)}.items()
)
def test_agents_beat_the_reference(published, name, limits):
    for scenario, limit in zip(("random", "paper"), limits, strict=True):
        row = row_of(published, name, scenario)
        assert row["versus_reference"]["mean_error_ratio"]["value"] <= limit and row["failures"]["count"] == 0


def metric(results, policy, scenario, name="mean_error_deg"):
    row = row_of(results, policy, scenario)
    assert row["failures"]["count"] == 0, (policy, scenario)
    return row["metrics"][name]["value"]


def test_the_learned_stack_tracks_and_ppo_mekf_flies_every_scenario(published):
    assert (
        metric(published, "ppo-learned", "random") <= 1.7 and metric(published, "ppo-learned", "paper") <= 2.6
    )
    assert metric(published, "ppo-learned", "random", "steady_rms_deg") <= 1.15
    assert metric(published, "ppo-learned", "random", "estimation_rms_deg") <= 0.9
    for name in RIGS:
        assert metric(published, "ppo-mekf", name) <= (1.05 if name == "random" else 1.5) * metric(
            published, "mekf", name
        )


def test_every_pair_scores_about_what_the_grid_says():
    grid = read_results(ROOT / "baselines/results/grid.json")
    for row in compare([name for name in GRID_POLICIES if "+" in name], "random", 40)["rows"]:
        figure, stated = row["metrics"]["mean_error_deg"], metric(grid, row["policy"], "random")
        assert abs(figure["value"] - stated) < figure["high"] - figure["low"] and stated < 3.5
    assert metric(grid, "bias-fit+computed-torque", "random") <= 1.35


@pytest.mark.parametrize("name", ["quadrotor", "quadrotor-6axis"])
def test_the_flight_results_are_what_their_gains_score(name):
    home = ROOT / "baselines/results/flight"
    published = read_results(home / f"{name}.json")
    assert Scenario.model_validate(published["scenarios"][name]) == load_scenario(name)
    pair = "mekf+computed-torque"
    (row,) = compare([home / name / f"{pair}.json"], name, 24)["rows"]
    figure = row["metrics"]["mean_error_deg"]
    assert abs(figure["value"] - metric(published, pair, name)) < figure["high"] - figure["low"]
