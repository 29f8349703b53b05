"""Several policies on the same episodes of several scenarios."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from attitude_baselines.agents.agent import OtherVehicleWarning
from attitude_baselines.envs.residual import PolicyLike
from attitude_baselines.evaluation.results import RESULTS_VERSION, Results
from attitude_baselines.evaluation.rollout import Rollout, rollout
from attitude_baselines.evaluation.statistics import bootstrap, failures, paired, rounded, summarise
from attitude_baselines.files import header
from attitude_baselines.learning.run import read_run, seed_folders
from attitude_baselines.loading import POLICIES, REFERENCE, load_policy
from attitude_baselines.policy import Policy
from attitude_baselines.seeds import evaluation_seeds
from attitude_gym import Scenario, load_scenario
from attitude_gym.scenario_file import ScenarioLike


class _Entry(NamedTuple):
    policy: Policy
    note: str | None
    seeds: dict[int, Policy]
    """Every seed's agent, for a run of several."""


def compare(
    policies: Sequence[str | os.PathLike[str]] | Mapping[str, PolicyLike] = POLICIES,
    scenarios: Sequence[ScenarioLike] | ScenarioLike = ("paper", "random"),
    episodes: int = 100,
    seed: int = 0,
    progress: Callable[[float], None] | None = None,
) -> Results:
    """Score policies, given as names and paths or as {label: name, path or object with `predict`}.

    Returns what `attitude-gym compare --json` prints. `progress` is told each further share that is done.
    """
    seeds = evaluation_seeds(seed, episodes)
    labelled = dict(policies) if isinstance(policies, Mapping) else {str(name): name for name in policies}
    worlds = _named([scenarios] if isinstance(scenarios, str | os.PathLike | Scenario) else scenarios)
    runs = {label: _seed_runs(policy) for label, policy in labelled.items()}
    # Everything is loaded first, so that a wrong name costs no waiting.
    entries = {
        name: {label: _entry(policy, world, runs[label]) for label, policy in labelled.items()}
        for name, world in worlds.items()
    }
    flights = sum(len(runs[label]) + (policy != REFERENCE) for label, policy in labelled.items()) + 1
    share = (lambda done: progress(done / flights / len(worlds))) if progress else None

    rows = []
    for name, world in worlds.items():
        reference = rollout(load_policy(REFERENCE, world), world, seeds, progress=share)
        for label, entry in entries[name].items():
            flown = (
                reference
                if labelled[label] == REFERENCE
                else rollout(entry.policy, world, seeds, progress=share)
            )
            row = {"policy": label, "scenario": name, "note": entry.note} | _scores(flown, reference)
            if entry.seeds:
                each = {
                    key: rollout(agent, world, seeds, progress=share) for key, agent in entry.seeds.items()
                }
                row["training_seeds"] = _spread(each)
            rows.append(row)
    return header("results", RESULTS_VERSION) | {
        "attitude_gym": version("attitude-gym"),
        "episodes": episodes,
        "seed": seed,
        "reference": REFERENCE,
        "rows": rows,
        "learning_curves": {
            label: {str(key): (read_run(home) or {})["curve"] for key, home in homes.items()}
            for label, homes in runs.items()
            if homes
        },
        "scenarios": {name: world.model_dump(mode="json") for name, world in worlds.items()},
    }


def _named(scenarios: Sequence[ScenarioLike]) -> dict[str, Scenario]:
    worlds: dict[str, Scenario] = {}
    for world in map(load_scenario, scenarios):
        if worlds.setdefault(world.name, world) != world:
            raise ValueError(f"two scenarios are both called {world.name!r}; give one another `name`")
    return worlds


def _seed_runs(policy: PolicyLike) -> dict[int, Path]:
    if not isinstance(policy, str | os.PathLike) or policy in POLICIES:
        return {}
    record = read_run(Path(policy))
    homes = seed_folders(Path(policy), record) if record and record["finished"] else {}
    return homes if all(map(read_run, homes.values())) else {}


def _entry(policy: PolicyLike, world: Scenario, runs: dict[int, Path]) -> _Entry:
    if not isinstance(policy, str | os.PathLike):
        return _Entry(policy, None, {})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", OtherVehicleWarning)
        loaded = load_policy(policy, world)
        seeds = {seed: load_policy(home, world) for seed, home in runs.items()}
    notes = (str(warning.message) for warning in caught if warning.category is OtherVehicleWarning)
    return _Entry(loaded, next(notes, None), seeds)


def _scores(flown: Rollout, reference: Rollout) -> dict[str, Any]:
    low, median, high = np.degrees(np.percentile(flown.errors, [10, 50, 90], axis=0))
    curve = {"time_s": flown.times, "p10_deg": low, "median_deg": median, "p90_deg": high}
    return {
        "metrics": summarise(flown.metrics),
        "failures": failures(flown.metrics["failed"]),
        "versus_reference": paired(flown.metrics, reference.metrics),
        "curve": {key: [float(f"{value:.4g}") for value in values] for key, values in curve.items()},
    }


def _spread(flights: dict[int, Rollout]) -> dict[str, Any]:
    """Each seed's scores, and their mean with an interval over the seeds."""
    spread: dict[str, Any] = {"seeds": list(flights)}
    for name, source in [("mean_error_deg", "mean_error"), ("steady_rms_deg", "steady_rms")]:
        each = np.degrees([flown.metrics[source].mean() for flown in flights.values()])
        spread[name] = bootstrap(np.mean, each) | {"each": list(map(rounded, each))}
    return spread | {"failures": [int(flown.metrics["failed"].sum()) for flown in flights.values()]}
