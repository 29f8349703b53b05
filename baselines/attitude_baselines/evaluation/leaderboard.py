"""The benchmark's protocol: the row that scores a method on a task, and who wins among such rows.

A row's file has these keys:

| key | what |
| --- | --- |
| `name`, `task`, `policies` | The method, the env's id, and what was scored: one policy for each seed. |
| `role` | `rival`, or an `ablation` or a `bound`, which stand beside the rivals and never win. |
| `built_in`, `reward`, `steps` | What was not learned, and the reward and env steps of one seed's training. |
| `budget` | The smallest of `STEP_BUDGETS` that the training fits, or null. |
| `scores` | For each of `SCORES`: the `value`, `low` and `high` of the interquartile mean over the seeds, |
| | `each` seed's mean, and the means of consecutive `blocks` of episodes, by which rows are paired. |
| `wiring` | The flags that said how the user's models were wired, if there were any. |
| `lost` | How many episodes each seed lost. |
| `episodes`, `seed`, `scenario`, `attitude_gym` | What was run, and by which release. |
"""

from collections.abc import Mapping, Sequence
from importlib.metadata import version
from itertools import takewhile
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from pydantic import BaseModel, Field

from attitude_baselines.evaluation.results import EstimateSchema
from attitude_baselines.evaluation.rollout import Rollout
from attitude_baselines.evaluation.statistics import (
    METRICS,
    Estimate,
    add_seed_uncertainty,
    iqm_interval,
    is_clear_lead,
    mean_interval,
    round_significant,
)
from attitude_baselines.utils.files import header, read_json
from attitude_gym import Scenario
from attitude_gym.runtime.jit import Array

EPISODES = 1000
"""A row's episodes have the seeds 0 to 999, which no training, tuning or validation may use."""
TRAINING_SEEDS = 3
"""A trained method needs at least this many to win or to tie."""
STEP_BUDGETS = (2_000_000, 20_000_000, 200_000_000)
"""Env steps for one seed's training. Methods within one budget may be compared for sample efficiency."""
SCORES = ("episode_return", "mean_error_deg", "first_second_error_deg", "steady_rms_deg", "jitter")
"""The keys of `METRICS` that a row holds. Lower is better, except for the return."""
ROW_VERSION = 1
_BLOCKS = 40

LeaderboardRow: TypeAlias = dict[str, Any]
"""The content of a row's file."""
Role: TypeAlias = Literal["rival", "ablation", "bound"]


class Method(NamedTuple):
    """What a row says of the method behind its scores. The fields are keys of the row."""

    name: str
    role: Role
    built_in: str
    reward: str | None
    steps: int
    policies: list[str]


class _Score(EstimateSchema):
    each: list[float] = Field(min_length=1)
    blocks: list[float] = Field(min_length=1)


class _Scores(BaseModel):
    episode_return: _Score
    mean_error_deg: _Score
    first_second_error_deg: _Score
    steady_rms_deg: _Score
    jitter: _Score


class _RowFile(BaseModel, strict=True):
    name: str
    task: str
    role: Role
    built_in: str
    reward: str | None
    steps: int = Field(ge=0)
    policies: list[str]
    episodes: int = Field(ge=1)
    seed: int
    scores: _Scores
    lost: list[int] = Field(min_length=1)
    scenario: dict[str, Any]


def read_row(path: Path) -> LeaderboardRow:
    """Read what `attitude-gym score` wrote, or raise a ValueError that says what is wrong with it."""
    return read_json(path, "leaderboard row", ROW_VERSION, _RowFile)


def build_row(
    method: Method,
    task: str,
    scenario: Scenario,
    rollouts: Sequence[Rollout],
    recorded_seeds: Mapping[str, Any] | None = None,
) -> LeaderboardRow:
    """Summarise a method's scores on a task.

    Args:
        method: What was scored.
        task: The env's id.
        scenario: That env's scenario.
        rollouts: One for each training seed, on the same episodes from seed 0.
        recorded_seeds: A shipped agent is one seed of several. This is the record of them all on the same
            episodes, as `summarise_seeds` gives it. It counts for the scores that it holds.
    """
    recorded_seeds = recorded_seeds or {}
    scores = {}
    for name in SCORES:
        metric = METRICS[name]
        samples = metric.factor * np.array([scored.metrics[metric.source] for scored in rollouts])
        each = recorded_seeds[name]["each"] if name in recorded_seeds else samples.mean(axis=1).tolist()
        scores[name] = _summarise_score(samples, each)
    lost = [int(scored.metrics["failed"].sum()) for scored in rollouts]
    return header("leaderboard row", ROW_VERSION) | {
        "attitude_gym": version("attitude-gym"),
        "task": task,
        **method._asdict(),
        "budget": min((budget for budget in STEP_BUDGETS if method.steps <= budget), default=None),
        "episodes": len(rollouts[0].errors),
        "seed": 0,
        "scores": scores,
        "lost": recorded_seeds.get("failures", lost),
        "scenario": scenario.model_dump(mode="json"),
    }


def _summarise_score(samples: Array, each: list[float]) -> Estimate:
    """Return the IQM of `each` seed's mean, with an interval over both the seeds and the episodes.

    `samples` has a row for each policy that was run, and a column for each episode.
    """
    by_episode = _interquartile_rows(samples).mean(axis=0)
    over_episodes = mean_interval(by_episode - by_episode.mean() + iqm_interval(each)["value"])
    blocks = np.array_split(by_episode, min(_BLOCKS, len(by_episode)))
    return add_seed_uncertainty(over_episodes, each) | {
        "each": [round_significant(score) for score in each],
        "blocks": [round_significant(block.mean()) for block in blocks],
    }


def _interquartile_rows(samples: Array) -> Array:
    """Return the rows of the seeds whose means make up the IQM."""
    trimmed = len(samples) // 4
    return np.asarray(samples[np.argsort(samples.mean(axis=1))[trimmed : len(samples) - trimmed]])


def follows_protocol(row: LeaderboardRow, score: str = "mean_error_deg") -> bool:
    """Return whether this score has the protocol's episodes and, if it was trained, enough seeds."""
    has_enough_seeds = row["steps"] == 0 or len(row["scores"][score]["each"]) >= TRAINING_SEEDS
    return bool(row["episodes"] == EPISODES and row["seed"] == 0 and has_enough_seeds)


def beats(row: LeaderboardRow, other: LeaderboardRow, score: str) -> bool:
    """Return whether `row` has a clear lead over `other`. Both are of one task, and follow the protocol."""
    ours = row["scores"][score]
    theirs = other["scores"][score]
    by_block = np.subtract(theirs["blocks"], ours["blocks"])
    by_block += theirs["value"] - ours["value"] - by_block.mean()  # the blocks may be of fewer seeds
    lead = mean_interval(-by_block if score == "episode_return" else by_block)
    return is_clear_lead(lead, ours["each"], theirs["each"])


def find_winners(rows: Sequence[LeaderboardRow], score: str) -> list[str]:
    """Return the names of the rivals in one task's rows that no other beats, with the best first.

    The list ends at the first that is beaten, or else a far worse row could tie just because its seeds
    disagree. It is empty if the best does not follow the protocol, which leaves the contest undecided.
    """
    rivals = [row for row in rows if row["role"] == "rival"]
    rivals.sort(key=lambda row: row["scores"][score]["value"], reverse=score == "episode_return")
    if not rivals or not follows_protocol(rivals[0], score):
        return []
    ranked = [row for row in rivals if follows_protocol(row, score)]
    unbeaten = takewhile(lambda row: not any(beats(other, row, score) for other in ranked), ranked)
    return [row["name"] for row in unbeaten]
