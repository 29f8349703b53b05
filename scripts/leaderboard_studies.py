"""The leaderboard's tables of ablations and transfer, from the results files that `compare` wrote."""

import re
from pathlib import Path
from typing import NamedTuple

from attitude_baselines.evaluation.leaderboard import TRAINING_SEEDS
from attitude_baselines.evaluation.results import (
    Results,
    difference,
    policies_in,
    read_results,
    rows_of,
    seed_errors,
)
from attitude_baselines.evaluation.statistics import (
    Estimate,
    add_seed_uncertainty,
    iqm_interval,
    is_clear_lead,
)
from attitude_baselines.reporting.footnotes import format_mean_error
from attitude_baselines.reporting.grid import Grid
from attitude_baselines.reporting.markdown import escape_markdown, render_markdown_table, render_table
from attitude_baselines.reporting.tables import build_matrix_table
from attitude_baselines.reporting.terminal import digits_for, with_interval
from attitude_baselines.utils.files import read_json

ADDED_PIECES = {
    ("ladder", "stock"): "PPO on normalised readings, 1 M steps",
    ("raw", "recurrent"): "RecurrentPPO on readings, 4.6 M steps",
    ("raw", "frames"): "PPO on four stacked frames, 13 M steps",
    ("ladder", "memory"): "PPO with running averages, 1 M steps",
    ("ladder", "critic"): "the same, and a critic that sees the true state",
    ("ladder", "network"): "the same, and a rotation-equivariant network: the design of ppo-raw",
}
"""What each agent of scripts/raw_baseline.py is, by its results file and its label there."""
ABLATIONS = [
    ("controls", "ppo-raw", "ppo-raw-linear", "ppo-raw", "a linear map of the same inputs"),
    ("controls", "ppo-raw-residual", "ppo-raw-linear", "ppo-raw-residual", "the linear map of ppo-raw"),
    ("gradients", "learned", "untrained", "gradient-raw", "its memory left untrained"),
    ("controls", "ppo-learned", "ppo-learned-linear", "ppo-learned", "a linear map of the same inputs"),
    ("controls", "ppo", "ppo-linear", "ppo", "a linear map of the same inputs"),
    ("controls", "ppo-residual", "ppo-linear", "ppo-residual", "the linear map of ppo"),
    ("controls", "sac", "ppo-linear", "sac", "a linear map of the same inputs"),
    ("controls", "ppo-mekf", "ppo-mekf-linear", "ppo-mekf", "a linear map of the same inputs"),
]
"""A results file, the labels in it of an agent and its ablation, and what the table calls the two."""
CONTESTED_SCENARIOS = ("crazyflie", "gusts", "rov")
"""Those on which `ppo-mekf` leads a `mekf` that has the default gains."""
WRONG_MODELS = {
    "uncalibrated": None,
    "colored-noise": None,
    "dropouts": None,
    "gusts": "random",
    "laggy": "random",
}
"""Scenarios that their own data sheets describe only in part, or whose policies get that of another."""
FITTED_IN_FLIGHT = {
    "mekf+computed-torque": "mekf, the only one that models the drag, with tuned gains",
    "nn-filter+nn-law": "the paper's filter and law, with tuned gains",
    "mahony+computed-torque": "Mahony's filter, which assumes gravity, with tuned gains",
    "learned+computed-torque": "the learned estimator, retrained there†",
    "raw": "the design of ppo-raw, trained there†",
    "raw-linear": "a linear map of that agent's inputs",
}


class SeedScores(NamedTuple):
    """A method's mean errors on one scenario, in degrees."""

    label: str
    """Of its first row."""
    each: list[float]
    """One for each training seed."""
    over_episodes: Estimate
    lost: list[int]

    def format(self) -> str:
        """Return the IQM with its interval over seeds and episodes, and a star if any episode was lost."""
        centred = recentre(self.over_episodes, iqm_interval(self.each)["value"])
        return with_interval(add_seed_uncertainty(centred, self.each)) + ("\\*" if any(self.lost) else "")


def recentre(estimate: Estimate, value: float) -> Estimate:
    """Move an estimate, with its interval, to another value."""
    return {key: estimate[key] + value - estimate["value"] for key in ("value", "low", "high")}


def gather_seeds(results: Results, scenario: str, label: str) -> SeedScores:
    """Collect a method's seeds: those recorded in its row, or the rows `label-0`, `label-1` and so on."""
    pattern = re.compile(rf"{re.escape(label)}(-\d+)?")
    rows = [row for row in rows_of(results, scenario) if pattern.fullmatch(row["policy"])]
    first = rows[0]
    each = seed_errors(first) or [row["metrics"]["mean_error_deg"]["value"] for row in rows]
    lost = (
        first["training_seeds"]["failures"]
        if seed_errors(first)
        else [row["failures"]["count"] for row in rows]
    )
    return SeedScores(first["policy"], each, first["metrics"]["mean_error_deg"], lost)


def judge(results: Results, scenario: str, agent: SeedScores, other: SeedScores, other_name: str) -> str:
    """Return who wins between a trained agent and another method, by the protocol's rule."""
    if len(agent.each) < TRAINING_SEEDS:
        return "undecided"
    for name, ours, theirs in [("the agent", agent, other), (other_name, other, agent)]:
        paired = difference(results, scenario, theirs.label, ours.label)
        lead = iqm_interval(theirs.each)["value"] - iqm_interval(ours.each)["value"]
        if paired and is_clear_lead(recentre(paired, lead), ours.each, theirs.each):
            return name
    return "a tie"


def render_ablations(folder: Path) -> str:
    """Return each agent of the rig beside its ablation, and the learned estimator beside its own."""
    lines = []
    for file, agent_label, ablation_label, name, description in ABLATIONS:
        results = read_results(folder / f"{file}.json")
        agent = gather_seeds(results, "random", agent_label)
        ablation = gather_seeds(results, "random", ablation_label)
        winner = judge(results, "random", agent, ablation, "the ablation")
        lines.append([name, agent.format(), description, ablation.format(), winner])
    trained = gather_seeds(read_results(folder / "grid.json"), "random", "learned+pid")
    untrained = gather_seeds(read_results(folder / "untrained/random.json"), "random", "untrained")
    lines.append(
        ["learned+pid", f"{trained.format()}†", "every weight zero", untrained.format(), "undecided"]
    )
    return render_markdown_table(["agent", "its error", "ablation", "its error", "winner"], lines)


def render_added_pieces(folder: Path) -> str:
    """Return the way from generic agents to `ppo-raw`."""
    lines = []
    for (file, label), description in ADDED_PIECES.items():
        scores = gather_seeds(read_results(folder / f"{file}.json"), "random", label)
        each = ", ".join(f"{error:.{digits_for(error)}f}" for error in scores.each)
        lines.append([description, scores.format(), each, ", ".join(map(str, scores.lost))])
    return render_markdown_table(["agent", "error", "each seed", "lost"], lines)


def render_tuned_rivals(folder: Path) -> str:
    """Return `ppo-mekf` beside a `mekf` that was tuned on each contested scenario."""
    lines = []
    for scenario in CONTESTED_SCENARIOS:
        results = read_results(folder / f"tuned/{scenario}.json")
        scores = [
            gather_seeds(results, scenario, label) for label in ("mekf-tuned", "ppo-mekf", "ppo-mekf-linear")
        ]
        lines.append([scenario, *(score.format() for score in scores)])
    return render_markdown_table(
        ["scenario", "mekf, tuned there", "ppo-mekf, as shipped", "its linear map"], lines
    )


def render_wrong_models(folder: Path) -> str:
    """Return policies on each scenario that their data sheet does not describe."""
    lines = []
    for scenario, assumed in WRONG_MODELS.items():
        results = read_results(folder / f"wrong-model/{scenario}.json")
        rows = rows_of(results, scenario)
        name = f"{scenario}, with the data sheet of {assumed}" if assumed else scenario
        lines.append([name, *(escape_markdown(format_mean_error(row)) for row in rows)])
    return render_markdown_table(["scenario", *policies_in(results)], lines)


def render_flight(folder: Path) -> str:
    """Return the methods that were fitted to each quadrotor."""
    scenarios = ("quadrotor", "quadrotor-6axis")
    cells = {}
    for scenario in scenarios:
        for file in (scenario, f"{scenario}-no-drag-model"):
            results = read_results(folder / f"flight/{file}.json")
            for label in policies_in(results):
                cells[label, scenario] = gather_seeds(results, scenario, label).format()
    lines = [
        [description, *(cells.get((label, scenario), "–") for scenario in scenarios)]
        for label, description in FITTED_IN_FLIGHT.items()
    ]
    return render_markdown_table(["method", *scenarios], lines)


def render_safeguards(folder: Path) -> str:
    """Return the steady RMS error of `mekf` in flight, with and without its safeguards."""
    results = read_results(folder / "flight/safeguards.json")
    lines = []
    for scenario in results["scenarios"]:
        cells = [
            f"{with_interval(row['metrics']['steady_rms_deg'])}, {row['failures']['count']} lost"
            for row in rows_of(results, scenario)
        ]
        lines.append([scenario, *cells])
    return render_markdown_table(["scenario", "mekf", "without its safeguards"], lines)


def render_robustness(folder: Path) -> str:
    """Return what scripts/robustness.py found, with a column for each policy."""
    reports = [read_json(path, "robustness", 1) for path in sorted(folder.glob("robustness/*.json"))]
    checks: dict[tuple[str, str, float], list[str]] = {}
    for column, report in enumerate(reports):
        for found in report["findings"]:
            cells = checks.setdefault((found["case"], found["measure"], found["limit"]), ["–"] * len(reports))
            cells[column] = f"{found['value']:.3g}"
    lines = [
        [escape_markdown(case), escape_markdown(measure), f"{limit:g}", *cells]
        for (case, measure, limit), cells in checks.items()
    ]
    policies = [f"{escape_markdown(report['policy'])}, {report['episodes']} episodes" for report in reports]
    return render_markdown_table(["case", "measure", "aim: at most", *policies], lines)


def render_studies(folder: Path) -> str:
    """Return the sections on ablations and on transfer."""
    grid = next(Grid(read_results(folder / "grid.json"), "random").tables())
    transfer = read_results(folder / "comparison.json")
    return f"""\
## Ablations on the rig

These are mean errors in degrees. A \\* means that some episodes were lost.

### What learning adds

{render_ablations(folder)}
### From generic memory to built-in structure

These are from `scripts/raw_baseline.py`, with three seeds each and no search of their settings.

{render_added_pieces(folder)}
### Estimators by control laws

{render_table(grid)}
## Other scenarios

### Zero-shot transfer

Each column is a [built-in scenario](scenarios.md), and `random` is that of the test rig. Nothing here was
fitted to the scenario of any other column. So these columns have no winner. Each score is from
{transfer["episodes"]} episodes.

{render_table(build_matrix_table(transfer))}
### One set of weights or gains for every vehicle

From `python scripts/robustness.py POLICY`.

{render_robustness(folder)}
### After tuning

The agent was not retrained, so these have no winner either.

{render_tuned_rivals(folder)}
### When the model is wrong

The data sheet leaves something out, or is that of another scenario. Only `mekf-tuned` was fitted to the
scenario, so there is no winner. These are mean errors in degrees, with the marks of the zero-shot table.

{render_wrong_models(folder)}
### Free flight, with and without a model of the rotor drag

Each was fitted to its scenario, and scored on 500 episodes. On the 6-axis IMU, only the tilt is scored.

{render_flight(folder)}
### What the safeguards of mekf cost

In flight, `mekf` takes only the heading from its magnetometer, and notices when the body is held. These are
steady RMS errors in degrees, on 200 episodes.

{render_safeguards(folder)}"""
