"""Write docs/leaderboard.md, the README's table and the tables of docs/paper.md, from baselines/results.

It runs no episode, and takes a second. Every row file under baselines/results/leaderboard is included.
"""

import re
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

from leaderboard_studies import render_studies

from attitude_baselines.evaluation.leaderboard import (
    EPISODES,
    SCORES,
    TRAINING_SEEDS,
    LeaderboardRow,
    find_winners,
    follows_protocol,
    read_row,
)
from attitude_baselines.evaluation.statistics import METRICS
from attitude_baselines.evaluation.sweep import read_sweep
from attitude_baselines.paper.experiment import tables_of
from attitude_baselines.reporting.margins import build_margin_table
from attitude_baselines.reporting.markdown import escape_markdown, render_markdown_table, render_table
from attitude_baselines.reporting.terminal import digits_for, with_interval
from attitude_baselines.utils.files import read_json, write_bytes
from attitude_gym.envs.suite import SUITE, Task

ROOT = Path(__file__).resolve().parents[1]
RESULTS = ROOT / "baselines/results"
TASK_TITLES = {"rig": "Test rig", "flight": "Free flight", "unknown-vehicle": "Unknown vehicle"}
CONTESTS = {
    "mean_error_deg": "mean error",
    "first_second_error_deg": "first second",
    "steady_rms_deg": "steady state",
    "episode_return": "return",
}
README_METHODS = {
    "stock-ppo": "nothing",
    "recurrent-ppo": "a GRU with no geometry; the true state helps to train it",
    "ppo-raw": "running averages, a rotation-equivariant network",
    "gradient-raw": "a memory that does an estimator's work",
    "ppo-generalist": "an attitude filter and the form of the law; trained by PPO",
    "generalist": "the same; trained by gradients through the plant",
    "nn-filter": "the paper's controller, with its gains",
    "mekf": "a Kalman filter and a model, with the default gains",
    "mekf-tuned": "the same, with gains tuned on the task",
    "mekf-unguarded": "the same, without safeguards for take-off and wrong fields",
    "adaptive": "a Kalman filter that identifies the vehicle",
    "oracle": "`mekf`, told each episode's true vehicle",
}
"""The rows of the README's table, with what is built into each. Any other winner is added to them."""

INTRODUCTION = f"""\
# Leaderboard

<!-- Written by scripts/leaderboard.py from baselines/results. Do not edit it by hand. -->

This page holds all of the project's scores. The [protocol](protocol.md) defines them and shows how to add
a row, and the [findings](findings.md) say what they mean.

Each score is the interquartile mean over training seeds, on {EPISODES:,} episodes, and ± is the longer side
of its 95% interval. Errors are in degrees. **Bold** marks the winner, or those that tie for the lead. Rows in
*italics* are ablations, trivial policies or bounds, and do not compete. *Lost* counts the lost episodes of
each seed.

A † marks a score from fewer than {TRAINING_SEEDS} training seeds or from another number of episodes, which
is not ranked. Where only some of a row's scores have it, the weights of just one seed were kept.
"""


def read_rows() -> dict[str, list[LeaderboardRow]]:
    """Return the rows of each task that has any, in the suite's order, with the best first."""
    by_task: dict[str, dict[str, LeaderboardRow]] = {task: {} for task in SUITE}
    for path in sorted((RESULTS / "leaderboard").rglob("*.json")):
        row = read_row(path)
        if row["task"] not in SUITE:
            raise ValueError(f"{path}: {row['task']!r} is no task of the suite")
        if by_task[row["task"]].setdefault(row["name"], row) is not row:
            raise ValueError(f"{path}: {row['task']} already has a row called {row['name']!r}")

    def order(row: LeaderboardRow) -> tuple[bool, float]:
        return row["role"] != "bound", row["scores"]["mean_error_deg"]["value"]

    return {task: sorted(rows.values(), key=order) for task, rows in by_task.items() if rows}


def format_score(row: LeaderboardRow, score: str, winners: Sequence[str], interval: bool = True) -> str:
    """Return a table's cell, in bold if the row is among the winners."""
    estimate = row["scores"][score]
    text = with_interval(estimate) if interval else f"{estimate['value']:.{digits_for(estimate['value'])}f}"
    text = text.replace(" ", "\N{NO-BREAK SPACE}")
    if not follows_protocol(row, score):
        text += "†"
    if row["role"] != "rival":
        return f"*{text}*"
    return f"**{text}**" if row["name"] in winners else text


def describe_winners(rows: Sequence[LeaderboardRow]) -> str:
    """Return a sentence that names the winner of each of `CONTESTS`."""
    outcomes = []
    for score, contest in CONTESTS.items():
        names = [escape_markdown(name) for name in find_winners(rows, score)]
        outcome = " = ".join(names) or "undecided"
        outcomes.append(f"{contest}, {outcome}" + (" (a tie)" if len(names) > 1 else ""))
    return f"Winners: {'; '.join(outcomes)}."


def describe_training(row: LeaderboardRow) -> str:
    """Return the seeds, the steps and the reward of a row's training."""
    if not row["steps"]:
        return "none"
    seeds = len(row["scores"]["mean_error_deg"]["each"])
    return f"{seeds} × {row['steps'] / 1e6:.3g} M steps; reward: {escape_markdown(row['reward'] or '')}"


def render_task(task: Task, rows: Sequence[LeaderboardRow]) -> str:
    """Return the section of one id."""
    title = TASK_TITLES[task.name]
    if task.short_duration:
        title += ", short episodes"
    if task.is_fully_observed:
        title += ", fully observed"
    winners = {score: find_winners(rows, score) if score in CONTESTS else [] for score in SCORES}
    lines = []
    for row in rows:
        name = escape_markdown(row["name"])
        lost = ", ".join(map(str, row["lost"]))
        lines.append(
            [
                name if row["role"] == "rival" else f"*{name}*",
                *(format_score(row, score, winners[score]) for score in SCORES),
                lost if row["episodes"] == EPISODES else f"{lost} of {row['episodes']}",
                describe_training(row),
                escape_markdown(row["built_in"]),
            ]
        )
    headings = ["method", *(METRICS[score].heading for score in SCORES), "lost", "training", "built in"]
    summary = f"`{task.id}` is solved at a return of {task.reward_threshold:g}."
    if sum(row["role"] == "rival" for row in rows) > 1:
        summary += f" {describe_winners(rows)}"
    return f"## {title}\n\n{summary}\n\n{render_markdown_table(headings, lines)}"


def render_margins() -> str:
    """Return the section of every stored sweep."""
    tables = [
        render_table(build_margin_table(read_sweep(path))) for path in sorted(RESULTS.glob("margins/*.json"))
    ]
    preface = "From [`attitude-gym sweep`](protocol.md). Each agent is its shipped seed."
    return "\n".join([f"## Margins\n\n{preface}\n", *tables]) if tables else ""


def render_readme_table(by_task: dict[str, list[LeaderboardRow]]) -> str:
    """Return the mean errors of the main methods on the three tasks, with a caption."""
    tasks = [task for task in SUITE.values() if not task.short_duration and not task.is_fully_observed]
    rows = {task.id: {row["name"]: row for row in by_task.get(task.id, [])} for task in tasks}
    winners = {task.id: find_winners(by_task.get(task.id, []), "mean_error_deg") for task in tasks}
    methods = dict(README_METHODS)
    for task_id, names in winners.items():
        methods |= {
            name: escape_markdown(rows[task_id][name]["built_in"]) for name in names if name not in methods
        }

    def format_cell(name: str, task_id: str) -> str:
        row = rows[task_id].get(name)
        if row is None:
            return "–"
        mark = "\\*" if any(row["lost"]) else ""
        return format_score(row, "mean_error_deg", winners[task_id], interval=False) + mark

    lines = [
        [escape_markdown(name), built_in, *(format_cell(name, task.id) for task in tasks)]
        for name, built_in in methods.items()
        if any(name in rows[task.id] for task in tasks)
    ]
    caption = (
        f"Mean angle to the target in degrees, on {EPISODES:,} unseen episodes. "
        "**Bold** wins or ties, \\* lost some episodes, and – was not scored."
    )
    if any("†" in cell for line in lines for cell in line):
        caption += " † has too few seeds or episodes to be ranked."
    caption += (
        " Our agents train on other rewards and episode lengths than the env's; the "
        "[leaderboard](docs/leaderboard.md) gives those rewards, with returns and intervals."
    )
    headings = ["method", "built in", *(TASK_TITLES[task.name].lower() for task in tasks)]
    return f"{render_markdown_table(headings, lines)}\n{caption}\n"


def fill_blocks(path: Path, blocks: Iterable[tuple[str, str]]) -> str:
    """Return a page with each named text put between its `<!-- name -->` and `<!-- /name -->`."""
    page = path.read_text(encoding="utf-8")
    for name, text in blocks:
        found = re.search(rf"<!-- {name} -->(.*?)<!-- /{name} -->", page, re.DOTALL)
        if not found:
            raise ValueError(f"{path}: has no <!-- {name} --> and <!-- /{name} --> for its table")
        page = f"{page[: found.start(1)]}\n\n{text}\n{page[found.end(1) :]}"
    return page


def render_pages() -> dict[Path, str]:
    """Return what each page should hold."""
    by_task = read_rows()
    sections = [render_task(SUITE[task], rows) for task, rows in by_task.items()]
    leaderboard = "\n".join([INTRODUCTION, *sections, render_margins(), render_studies(RESULTS)])
    paper_tables = map(render_table, tables_of(read_json(RESULTS / "paper.json", "paper", 1)))
    readme = ROOT / "README.md"
    paper = ROOT / "docs/paper.md"
    return {
        ROOT / "docs/leaderboard.md": leaderboard,
        readme: fill_blocks(readme, [("leaderboard", render_readme_table(by_task))]),
        paper: fill_blocks(paper, zip(["table-1", "variants"], paper_tables, strict=True)),
    }


def main() -> None:
    """Write the pages."""
    try:
        pages = render_pages()
    except (ValueError, OSError) as error:
        sys.exit(f"leaderboard.py: error: {error}")
    for path, text in pages.items():
        write_bytes(path, text.encode())
        print(f"wrote {path.relative_to(ROOT)}")


if __name__ == "__main__":
    main()
