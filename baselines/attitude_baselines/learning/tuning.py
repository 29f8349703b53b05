"""One search, with one budget, for the gains of every tuned policy."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np

from attitude_baselines.catalog import CLASSICAL, Gains, classical_policy
from attitude_baselines.datasheet import DataSheet
from attitude_baselines.evaluation.rollout import rollout
from attitude_baselines.seeds import training_seeds
from attitude_gym import Scenario
from attitude_gym.jit import Array

SEARCHED: dict[str, dict[str, tuple[str, ...]]] = {
    "nn-filter-tuned": {
        "estimator": ("gamma_b", "k_ob", "gamma_sigma", "k_osigma", "output_gain", "input_gain"),
        "law": ("k_c1", "k_c2", "k_d", "gamma_d"),
    },
    "mahony": {"estimator": ("k_p", "k_i", "warm_up"), "law": ("k_p", "k_d", "k_i", "integral_zone")},
    "mekf": {"estimator": ("inertia_walk", "inertia_noise"), "law": ("k_attitude", "k_rate", "braking")},
}
JITTER_COST = 1.0
"""Degrees of mean error that are worth one unit of jitter. Without it the search ends in chatter."""


def cost(name: str, gains: Gains, scenario: Scenario, episodes: int) -> float:
    policy = classical_policy(name, DataSheet.of(scenario), gains)
    metrics = rollout(policy, scenario, training_seeds(0, episodes)).metrics
    return float(np.degrees(metrics["mean_error"].mean()) + JITTER_COST * metrics["jitter"].mean())


def tune(
    name: str,
    scenario: Scenario,
    generations: int = 14,
    population: int = 20,
    episodes: int = 48,
    report: Callable[[float], None] = lambda cost: None,
) -> dict[str, Any]:
    """The cross-entropy method on the gains' logarithms, from the parts' defaults, on training seeds."""
    defaults = {part: asdict(getattr(CLASSICAL[name], part)) for part in SEARCHED[name]}
    keys = [(part, key) for part, names in SEARCHED[name].items() for key in names]

    def gains_at(point: Array) -> Gains:
        gains = {part: dict(values) for part, values in defaults.items()}
        for (part, key), value in zip(keys, np.exp(point), strict=True):
            gains[part][key] = float(f"{value:.3g}")
        return gains

    generator = np.random.default_rng(0)
    mean, spread = np.log([defaults[part][key] for part, key in keys]), np.full(len(keys), 0.8)
    best_cost, best = cost(name, gains_at(mean), scenario, episodes), mean
    for _ in range(generations):
        points = generator.normal(mean, spread, (population, len(keys)))
        costs = np.array([cost(name, gains_at(point), scenario, episodes) for point in points])
        elite = points[np.argsort(costs)[: max(population // 4, 1)]]
        # Spread is taken about the old mean, so it stays wide while the search is still moving.
        spread = 0.5 * spread + 0.5 * np.sqrt(np.mean((elite - mean) ** 2, axis=0))
        mean = elite.mean(axis=0)
        if costs.min() < best_cost:
            best_cost, best = float(costs.min()), points[costs.argmin()]
        report(best_cost)
    found = gains_at(best)
    return {part: {key: found[part][key] for key in names} for part, names in SEARCHED[name].items()} | {
        "cost": round(best_cost, 4)
    }
