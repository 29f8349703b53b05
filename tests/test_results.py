"""The published results are those of today's code and shipped agents."""

import pytest
from helpers import ROOT

from attitude_baselines import POLICIES, compare
from attitude_baselines.evaluation.results import read_results
from attitude_baselines.loading import SHIPPED
from attitude_gym import SCENARIOS, Scenario, load_scenario


@pytest.fixture(scope="module")
def published():
    return read_results(ROOT / "baselines/results/comparison.json")


def row_of(results, policy, scenario):
    return next(row for row in results["rows"] if (row["policy"], row["scenario"]) == (policy, scenario))


def test_every_policy_and_scenario_is_there(published):
    assert {(row["policy"], row["scenario"]) for row in published["rows"]} >= {
        (p, s) for p in POLICIES for s in SCENARIOS
    }
    assert all(
        Scenario.model_validate(published["scenarios"][name]) == load_scenario(name) for name in SCENARIOS
    )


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
    ("name", "limits"), list(zip(SHIPPED, [(0.75, 0.55), (0.85, 0.75), (1, 1)], strict=True))
)
def test_agents_beat_the_reference(published, name, limits):
    for scenario, limit in zip(("random", "paper"), limits, strict=True):
        row = row_of(published, name, scenario)
        assert row["versus_reference"]["mean_error_ratio"]["value"] <= limit and row["failures"]["count"] == 0
