"""Flying a policy through episodes, keeping running sums in place of whole trajectories."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from attitude_baselines.policy import Policy, estimate_of
from attitude_gym import AttitudeVectorEnv, Scenario
from attitude_gym.algebra import ZERO, clip, dot, put, vec
from attitude_gym.jit import Array, fields, kernel
from attitude_gym.rotations import angle, conjugate, quat

SETTLED = math.radians(10)
"""The error within which a body has settled. An episode whose second half averages more has failed."""
CURVE_POINTS = 120
_BATCH = 1024

_SUMS = fields(
    ended=(), flown=(), error=(), steady_squares=(), late_error=(), settling_steps=(), rate_error=(),
    last_rate_error=(), last_action=3, jitter_squares=(), estimation_squares=(), now=(),
)  # fmt: skip


class Moment(NamedTuple):
    """A batch of episodes at one time, and what the policy makes of it."""

    step: int
    observation: Array
    info: dict[str, Any]
    terminated: Array
    action: Array
    state: Any


def fly(policy: Policy, env: AttitudeVectorEnv, seeds: Sequence[int]) -> Iterator[Moment]:
    """Every moment from the reset to the scenario's end. A slot that terminates goes on to other episodes."""
    observation, info = env.reset(seed=seeds)
    state, starts, terminated = None, np.ones(len(seeds), bool), np.zeros(len(seeds), bool)
    for step in range(env.scenario.steps + 1):
        action, state = policy.predict(observation, state=state, episode_start=starts, deterministic=True)
        yield Moment(step, observation, info, terminated, action, state)
        if step < env.scenario.steps:
            starts = terminated
            observation, _, terminated, _, info = env.step(action)


@dataclass(frozen=True)
class Rollout:
    metrics: dict[str, Array]
    """One value for each episode, in SI units. docs/results.md defines them."""
    times: Array
    errors: Array
    """The attitude error at `times`, one row for each episode."""


def steady_start(scenario: Scenario) -> int:
    """The first step of the steady window; of the episode's second half if it ends before that."""
    step = max(round(scenario.steady_from / scenario.dt), 1)
    return step if step <= scenario.steps else scenario.steps // 2 + 1


def rollout(
    policy: Policy,
    scenario: Scenario,
    seeds: Sequence[int],
    *,
    trajectories: bool = False,
    progress: Callable[[float], None] | None = None,
) -> Rollout:
    """Score one episode for each seed.

    The error is kept at `CURVE_POINTS` times, closer together at the start, or at every step with
    `trajectories`. `progress` is told each further share of the work that is done.
    """
    steps, steady_from = scenario.steps, steady_start(scenario)
    late_from = steps // 2 + 1
    spaced = np.unique(np.round(steps * np.linspace(0, 1, CURVE_POINTS) ** 2).astype(int))
    kept = np.arange(steps + 1) if trajectories else spaced
    sums, errors = np.zeros(len(seeds), _SUMS), np.empty((len(seeds), len(kept)), np.float32)
    estimates = None
    for first in range(0, len(seeds), _BATCH):
        batch = slice(first, first + _BATCH)
        part, column = sums[batch], 0
        for step, _, info, terminated, action, state in fly(
            policy, AttitudeVectorEnv(len(part), scenario), seeds[batch]
        ):
            estimates = estimate_of(policy, state)
            _add(
                part,
                step,
                step >= steady_from,
                step >= late_from,
                terminated,
                info["attitude_error"].copy(),
                info["rate_error"].copy(),
                info["quaternion"].copy(),
                (info if estimates is None else estimates)["quaternion"].copy(),
                np.array(action, float, order="C").reshape(len(part), 3),
                step < steps,
            )
            if step == kept[column]:
                errors[batch, column] = part["now"]
                column += 1
            if progress:
                progress(len(part) / len(seeds) / (steps + 1))

    steady_steps = steps - steady_from + 1
    metrics = {
        "mean_error": sums["error"] / steps,
        "steady_rms": np.sqrt(sums["steady_squares"] / steady_steps),
        "settling_time": np.minimum(sums["settling_steps"], steps) * scenario.dt,
        "rate_error": sums["rate_error"] / steps,
        "jitter": np.sqrt(sums["jitter_squares"] / (3 * np.maximum(sums["flown"], 1))),
        "failed": (sums["ended"] > 0) | (sums["late_error"] / (steps - late_from + 1) > SETTLED),
    }
    if estimates is not None:
        metrics["estimation_rms"] = np.sqrt(sums["estimation_squares"] / steady_steps)
    return Rollout(metrics, kept * scenario.dt, errors)


@kernel
def _add(
    all_sums: Array,
    step: int,
    steady: bool,
    late: bool,
    terminated: Array,
    errors: Array,
    rate_errors: Array,
    attitudes: Array,
    estimates: Array,
    actions: Array,
    applied: bool,
) -> None:
    for k in range(len(all_sums)):
        sums = all_sums[k]
        if not sums.ended:
            sums.last_rate_error = rate_errors[k]
        sums.ended = max(sums.ended, 1.0 * terminated[k])
        # An episode that has terminated counts as 180° off, at its last rate error, from then on.
        sums.now = math.pi if sums.ended else errors[k]
        missed = math.pi if sums.ended else angle(conjugate(quat(attitudes[k])) * quat(estimates[k]))
        if sums.now > SETTLED:
            sums.settling_steps = step + 1
        if step > 0:
            sums.error += sums.now
            sums.rate_error += sums.last_rate_error
            sums.steady_squares += steady * sums.now**2
            sums.estimation_squares += steady * missed**2
            sums.late_error += late * sums.now
        if applied and not sums.ended:
            action = clip(vec(actions[k]), 1.0)
            change = action - vec(sums.last_action) if step > 0 else ZERO
            sums.jitter_squares += dot(change, change)
            sums.flown += step > 0
            put(sums.last_action, action)
