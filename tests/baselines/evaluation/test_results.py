"""The published results are those of today's code and shipped agents."""

import functools
import importlib
import re
import warnings
from html import escape

import pytest
from helpers import ROOT
from markdown_it import MarkdownIt

from attitude_baselines import OtherVehicleWarning, Wiring, compare, load_policy
from attitude_baselines.evaluation.leaderboard import (
    EPISODES,
    STEP_BUDGETS,
    TRAINING_SEEDS,
    Method,
    beats,
    find_winners,
    read_row,
)
from attitude_baselines.evaluation.results import read_results
from attitude_baselines.evaluation.rollout import rollout
from attitude_baselines.evaluation.statistics import summarise
from attitude_baselines.evaluation.submission import score_method
from attitude_baselines.evaluation.sweep import read_sweep
from attitude_baselines.reporting.grid import GRID_POLICIES
from attitude_gym import SUITE, Scenario, load_scenario

RESULTS = ROOT / "baselines/results"
ROWS = sorted((RESULTS / "leaderboard").rglob("*.json"))
KNOWN_RIGS = [
    "paper", "random", "colored-noise", "gusts", "laggy", "dropouts", "cubesat", "uncalibrated", "crazyflie",
    "rov",
]  # fmt: skip


@pytest.fixture
def leaderboard(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    return importlib.import_module("leaderboard")


def row_of(results, policy, scenario):
    return next(row for row in results["rows"] if (row["policy"], row["scenario"]) == (policy, scenario))


def test_every_table_in_the_docs_is_what_the_results_files_give(leaderboard):
    for path, text in leaderboard.render_pages().items():
        assert path.read_text(encoding="utf-8") == text, "run python scripts/leaderboard.py"


@pytest.mark.parametrize("page", ["README.md", "docs/findings.md", "docs/protocol.md"])
def test_no_score_is_written_by_hand(page):
    prose = re.sub(
        r"<!-- leaderboard -->.*<!-- /leaderboard -->", "", (ROOT / page).read_text("utf-8"), flags=re.S
    )
    assert set(re.findall(r"[\d.]+°", prose)) <= {"10°", "179°", "180°"}  # definitions


def test_the_protocols_page_has_the_codes_numbers():
    page = (ROOT / "docs/protocol.md").read_text(encoding="utf-8")
    millions = [budget // 10**6 for budget in STEP_BUDGETS]
    assert f"| {EPISODES:,}, from" in page and f"At least {TRAINING_SEEDS}." in page
    assert "{}, {} or {} million".format(*millions) in page


def test_a_users_text_stays_text_in_the_leaderboard(leaderboard):
    hostile = "a|b\n# <img src=x> [c](d) $e$ *f*"
    row = read_row(RESULTS / "leaderboard/rig/ppo-raw.json") | dict.fromkeys(
        ["name", "built_in", "reward"], hostile
    )
    html = MarkdownIt().enable("table").render(leaderboard.render_task(SUITE[row["task"]], [row]))
    assert html.count(escape(hostile.replace("\n", " "))) == 3 and html.count("<td>") == 9


def test_each_long_task_has_the_trivial_policies_and_they_do_not_solve_it(leaderboard):
    rows = leaderboard.read_rows()
    for task in SUITE.values():
        if not task.short_duration and not task.is_fully_observed:
            returns = {row["name"]: row["scores"]["episode_return"]["value"] for row in rows[task.id]}
            assert (
                max(returns["zero-torque"], returns["random-torque"])
                < task.reward_threshold
                < max(returns.values())
            )


def test_the_findings_are_what_the_rows_say(leaderboard):
    by_task = leaderboard.read_rows()
    rig = {row["name"]: row for row in by_task["AttitudeTracking-v0"]}
    for winner, loser in [
        ("gradient-raw", "mekf"),
        ("mekf", "ppo-raw"),
        ("ppo-raw", "mahony"),
        ("ppo-raw", "nn-filter"),
    ]:
        assert beats(rig[winner], rig[loser], "mean_error_deg")
    learned, filtered = (rig[name]["scores"] for name in ("gradient-raw", "mekf"))
    assert learned["steady_rms_deg"]["value"] == pytest.approx(filtered["steady_rms_deg"]["value"], rel=0.02)
    assert learned["jitter"]["value"] > filtered["jitter"]["value"]

    margins = read_sweep(RESULTS / "margins/random.json")["rows"]
    delays = {row["policy"]: row["lost_at"] for row in margins if row["stress"] == "delay"}
    unknown = {row["name"]: row for row in by_task["AttitudeTrackingUnknownVehicle-v0"]}
    for agent in ("ppo-raw", "gradient-raw"):
        assert delays[agent] < delays["mekf"] / 2 and unknown[agent]["lost"][0] > EPISODES / 2


def test_the_findings_on_generic_memory_are_what_the_rows_say(leaderboard):
    rows = {(task, row["name"]): row for task, each in leaderboard.read_rows().items() for row in each}
    solved = {
        (task, name)
        for (task, name), row in rows.items()
        if name in ("stock-ppo", "stock-sac", "recurrent-ppo", "recurrent-ppo-2m")
        and row["scores"]["episode_return"]["value"] >= SUITE[task].reward_threshold
    }
    rig, flight, unknown = (f"AttitudeTracking{name}-v0" for name in ("", "Flight", "UnknownVehicle"))
    twins = [task.replace("-v0", "ShortFullyObserved-v0") for task in (rig, flight, unknown)]
    assert solved == {
        *((twin, "stock-ppo") for twin in twins),
        (twins[0], "stock-sac"),
        (rig, "recurrent-ppo"),
        (rig, "recurrent-ppo-2m"),
        (flight, "recurrent-ppo"),
    }

    def error(task, name):
        return rows[task, name]["scores"]["mean_error_deg"]["value"]

    assert round(error(rig, "recurrent-ppo") / error(rig, "mekf")) == 3
    assert round(error(flight, "recurrent-ppo") / error(flight, "mekf-unguarded")) == 3
    assert error(unknown, "recurrent-ppo") > 2 * error(unknown, "adaptive")
    assert min(rows[unknown, "recurrent-ppo"]["lost"]) > EPISODES / 10
    for task in (rig, flight, unknown):
        assert min(rows[task, "recurrent-ppo-memory-wiped"]["lost"]) > EPISODES / 2
    assert rows[rig, "recurrent-ppo-2m"]["steps"] <= rows[rig, "stock-ppo"]["steps"]
    assert min(rows[rig, "recurrent-ppo-2m-no-aux"]["lost"]) > EPISODES / 2


def test_the_findings_on_the_unknown_vehicle_are_what_the_rows_say(leaderboard):
    rows = leaderboard.read_rows()["AttitudeTrackingUnknownVehicle-v0"]
    for score in ("first_second_error_deg", "mean_error_deg", "episode_return"):
        assert find_winners(rows, score) == ["adaptive"]
    adapting = {"adaptive", "generalist", "ppo-generalist"}
    assert set(find_winners(rows, "steady_rms_deg")) == adapting

    lost = {row["name"]: max(row["lost"]) for row in rows}
    errors = {row["name"]: row["scores"]["mean_error_deg"]["value"] for row in rows}
    assert not any(lost[name] for name in adapting) and lost["mekf-tuned"] > EPISODES / 10
    for agent in ("generalist", "ppo-generalist"):
        assert min(lost[f"{agent}-untrained"], lost[f"{agent}-memory-wiped"]) > EPISODES / 2
    assert max(errors["adaptive"], errors["generalist"]) < errors["oracle"]


def test_each_stored_scenario_is_todays():
    for row in map(read_row, ROWS):
        assert Scenario.model_validate(row["scenario"]) == SUITE[row["task"]].scenario, row["name"]
    for name, scenario in read_results(RESULTS / "comparison.json")["scenarios"].items():
        assert Scenario.model_validate(scenario) == load_scenario(name)


def can_be_repeated(row):
    """Its weights were kept, and it lost no episode, whose course would be chaotic."""
    is_kept = not any(policy.startswith("runs/") for policy in row["policies"])
    return is_kept and not any(row["lost"]) and row["episodes"] == EPISODES


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::attitude_baselines.OtherVehicleWarning")
@pytest.mark.parametrize(
    "path",
    [path for path in ROWS if can_be_repeated(read_row(path))],
    ids=lambda path: f"{path.parent.name}/{path.stem}",
)
def test_a_rows_first_block_of_episodes_scores_what_is_published(path, monkeypatch):
    monkeypatch.chdir(ROOT)
    row = read_row(path)
    method = Method(**{key: row[key] for key in Method._fields})
    episodes = EPISODES // len(row["scores"]["jitter"]["blocks"])
    again = score_method(method, row["task"], episodes, Wiring(), lambda _: None)
    for name, score in again["scores"].items():
        assert score["value"] == pytest.approx(row["scores"][name]["blocks"][0], rel=5e-3), name


@functools.cache
def flown(policy, scenario, episodes=32):
    """Each metric's mean, in degrees where it is an angle. No episode may fail."""
    world = load_scenario(scenario)
    with warnings.catch_warnings(action="ignore", category=OtherVehicleWarning):
        metrics = rollout(load_policy(policy, world), world, range(episodes)).metrics
    assert not metrics["failed"].any(), (policy, scenario)
    return {name: figure["value"] for name, figure in summarise(metrics).items()}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "limits"),
    {
        "ppo": (0.75, 0.55),
        "ppo-residual": (0.85, 0.75),
        "sac": (1, 1),
        "ppo-learned": (0.38, 0.34),
        "ppo-raw": (0.45, 0.45),
        "ppo-raw-residual": (0.45, 0.45),
    }.items(),
)
def test_agents_beat_the_reference(name, limits):
    for scenario, limit in zip(("random", "paper"), limits, strict=True):
        assert (
            flown(name, scenario)["mean_error_deg"] <= limit * flown("nn-filter", scenario)["mean_error_deg"]
        )


def test_the_learned_stack_holds_steady():
    scores = flown("ppo-learned", "random")
    assert scores["steady_rms_deg"] <= 1.15 and scores["estimation_rms_deg"] <= 0.9


@pytest.mark.slow
@pytest.mark.parametrize("name", KNOWN_RIGS)
def test_ppo_mekf_flies_every_scenario(name):
    own, classical = (flown(policy, name, 8)["mean_error_deg"] for policy in ("ppo-mekf", "mekf"))
    assert own <= (1.1 if name == "random" else 1.5) * classical


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ppo-raw", "ppo-learned", "ppo", "ppo-mekf"])
def test_the_stored_linear_maps_score_what_is_published(name):
    stated = metric(read_results(RESULTS / "controls.json"), f"{name}-linear", "random")
    assert flown(RESULTS / "linear" / name, "random")["mean_error_deg"] == pytest.approx(stated, rel=0.12)


def metric(results, policy, scenario):
    row = row_of(results, policy, scenario)
    assert row["failures"]["count"] == 0, (policy, scenario)
    return row["metrics"]["mean_error_deg"]["value"]


@pytest.mark.slow
def test_every_pair_scores_about_what_the_grid_says():
    grid = read_results(RESULTS / "grid.json")
    for row in compare([name for name in GRID_POLICIES if "+" in name], "random", 40)["rows"]:
        figure, stated = row["metrics"]["mean_error_deg"], metric(grid, row["policy"], "random")
        assert abs(figure["value"] - stated) < figure["high"] - figure["low"] and stated < 3.5
    assert metric(grid, "bias-fit+computed-torque", "random") <= 1.35


@pytest.mark.slow
@pytest.mark.parametrize("name", ["quadrotor", "quadrotor-6axis"])
def test_the_flight_results_are_what_their_gains_score(name):
    home = ROOT / "baselines/results/flight"
    published = read_results(home / f"{name}.json")
    assert Scenario.model_validate(published["scenarios"][name]) == load_scenario(name)
    pair = "mekf+computed-torque"
    (row,) = compare([home / name / f"{pair}.json"], name, 24)["rows"]
    figure = row["metrics"]["mean_error_deg"]
    assert abs(figure["value"] - metric(published, pair, name)) < figure["high"] - figure["low"]
