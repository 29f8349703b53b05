"""One search, with one budget, for the gains of every classical policy."""

import math
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from cmaes import CMA

from attitude_baselines.catalog import Design, Gains, design_of
from attitude_baselines.datasheet import DataSheet, OtherVehicleWarning
from attitude_baselines.evaluation.rollout import rollout
from attitude_baselines.evaluation.statistics import mean_of
from attitude_baselines.evaluation.truth import entrant_of
from attitude_baselines.seeds import training_seeds, validation_seeds
from attitude_gym import Scenario, load_scenario
from attitude_gym.jit import Array

SEARCHED: dict[str, dict[str, tuple[str, ...]]] = {
    "estimator": {
        "nn-filter": ("gamma_b", "k_ob", "gamma_sigma", "k_osigma", "output_gain", "input_gain"),
        "mahony": ("k_p", "k_i", "warm_up"),
        "bias-fit": ("k_p", "k_i", "warm_up", "disturbance_time"),
        "mekf": (
            "disturbance_walk",
            "inertia_walk",
            "inertia_noise",
            "lag_noise",
            "vector_noise",
            "vector_bias",
            "velocity_walk",
        ),
    },
    "law": {
        "nn-law": ("k_c1", "k_c2", "k_d", "gamma_d"),
        "pid": ("k_p", "k_d", "k_i", "integral_zone"),
        "computed-torque": ("k_attitude", "k_rate", "braking", "observer"),
    },
}
JITTER_COST = 1.0
"""Degrees of mean error that are worth one unit of jitter. Without it the search ends in chatter."""
GENERATIONS, POPULATION, EPISODES, CHECK_EPISODES = 16, 10, 32, 96
SECONDS = 135.0
"""After which no candidate is flown. Loading, compiling and the last check take the rest of 3 minutes."""
_SEARCH_STEPS, _CHECK_STEPS = 5000, 30_000  # longer episodes are cut short
_SPREAD, _REACH = 0.6, math.log(300)


@dataclass(frozen=True)
class Tuned:
    design: Design
    before: dict[str, Array]
    """The metrics of each validation episode, as is `after`."""
    after: dict[str, Array]
    improved: bool
    candidates: int
    duration: float
    """Of the validation episodes, s."""


def _costs(metrics: dict[str, Array]) -> Array:
    return np.asarray(np.degrees(metrics["mean_error"]) + JITTER_COST * metrics["jitter"])


def _metrics(design: Design, sheet: DataSheet, scenario: Scenario, seeds: Sequence[int]) -> dict[str, Array]:
    with warnings.catch_warnings(action="ignore", category=OtherVehicleWarning):
        return rollout(entrant_of(design, sheet), scenario, seeds).metrics


def _cut(scenario: Scenario, steps: int) -> Scenario:
    return scenario if scenario.steps <= steps else load_scenario(scenario, duration=steps * scenario.dt)


def _keys(design: Design, sheet: DataSheet) -> list[tuple[str, str]]:
    """A gain that is zero stays off, and one that does nothing on this vehicle stays as it is."""
    idle = {"disturbance_walk"} if sheet.inertia_tolerance else {"inertia_walk", "inertia_noise"}
    idle |= set() if sheet.lateness else {"lag_noise"}
    idle |= {"velocity_walk"} if sheet.rotor_drag is None else set()
    names = {"estimator": design.estimator.name, "law": design.law}
    return [
        (part, key)
        for part, name in names.items()
        for key in SEARCHED[part].get(name, ())
        if key not in idle and design.gains[part][key] > 0
    ]


def search(
    start: Design,
    scenario: Scenario,
    sheet: DataSheet,
    generations: int = GENERATIONS,
    population: int = POPULATION,
    episodes: int = EPISODES,
    seconds: float = SECONDS,
    progress: Callable[[float, float], None] = lambda done, cost: None,
) -> Tuned:
    """CMA-ES on the gains' logarithms, on training seeds. It keeps `start` unless other seeds show a gain."""
    began, keys = time.monotonic(), _keys(start, sheet)
    short, long = _cut(scenario, _SEARCH_STEPS), _cut(scenario, _CHECK_STEPS)
    before = _metrics(start, sheet, long, validation_seeds(CHECK_EPISODES))

    def design_at(point: Array) -> Design:
        gains = {part: dict(values) for part, values in start.gains.items()}
        for (part, key), factor in zip(keys, np.exp(point), strict=True):
            gains[part][key] = float(f"{gains[part][key] * factor:.3g}")
        return start.with_gains(gains)

    def cost_at(point: Array) -> float:
        try:
            return float(_costs(_metrics(design_at(point), sheet, short, training_seeds(0, episodes))).mean())
        except ValueError:  # gains so unstable that the numbers overflow
            return 1e3

    best = np.zeros(len(keys))
    optimiser = CMA(
        best.copy(), _SPREAD, np.tile([-_REACH, _REACH], (len(keys), 1)), seed=0, population_size=population
    )
    best_cost, tried, flown = cost_at(best), [], 0
    while (done := max(flown / (generations * population), (time.monotonic() - began) / seconds)) < 1:
        progress(done, best_cost)
        point, flown = optimiser.ask(), flown + 1
        tried.append((point, cost_at(point)))
        if tried[-1][1] < best_cost:
            best, best_cost = tried[-1]
        if len(tried) == population:
            optimiser.tell(tried)
            tried = []

    after = _metrics(design_at(best), sheet, long, validation_seeds(CHECK_EPISODES))
    improved = bool(
        mean_of(_costs(after) - _costs(before))["high"] < 0
        and all(after[key].sum() <= before[key].sum() for key in ("mean_error", "failed"))
    )
    return Tuned(
        design_at(best) if improved else start,
        before,
        after if improved else before,
        improved,
        flown,
        long.duration,
    )


def cost(name: str, gains: Gains, scenario: Scenario, episodes: int) -> float:
    """What the search minimises."""
    return float(
        _costs(
            _metrics(design_of(name, gains), DataSheet.of(scenario), scenario, training_seeds(0, episodes))
        ).mean()
    )


def tune(
    name: str,
    scenario: Scenario,
    generations: int = GENERATIONS,
    population: int = POPULATION,
    episodes: int = EPISODES,
    report: Callable[[float], None] = lambda cost: None,
) -> dict[str, Any]:
    """`search` by a policy's name: its gains, and their `cost` on the validation episodes."""
    budget = generations, population, episodes, SECONDS
    tuned = search(design_of(name), scenario, DataSheet.of(scenario), *budget, lambda _, cost: report(cost))
    return {**tuned.design.gains, "cost": round(float(_costs(tuned.after).mean()), 4)}
