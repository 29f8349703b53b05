"""Saying when a task cannot be done, and what the rollouts show when a policy fails."""

import warnings

import numpy as np

from attitude_baselines.evaluation.rollout import Rollout
from attitude_gym import Scenario
from attitude_gym.jit import Array
from attitude_gym.physics.waypoints import peaks

_PINNED, _SWINGING, _LOST = 0.8, 0.25, 0.3


class InfeasibleTaskWarning(UserWarning):
    """Some episodes of a scenario need more torque or momentum than its actuator has."""


def _reference_peaks(scenario: Scenario) -> tuple[Array, Array]:
    """The largest Ω_d and Ω̇_d on each axis."""
    reference = scenario.reference
    if reference.kind == "waypoints":
        return peaks(reference.legs)
    if reference.kind == "sinusoid":
        return 2 * reference.amplitude.peaks / reference.frequency.low, reference.amplitude.peaks
    return np.full(3, reference.peak_rate), np.full(3, reference.peak_acceleration)


def obstacles(scenario: Scenario) -> list[str]:
    """By the worst ends of the scenario's ranges."""
    body, actuator, disturbance = scenario.body, scenario.actuator, scenario.disturbance
    (rate, acceleration), inertia = _reference_peaks(scenario), body.inertia.peaks
    available = np.multiply(actuator.torque_limit.low, actuator.effectiveness.low)
    outside = disturbance.torque.peaks + disturbance.sine_amplitude.peaks + disturbance.gust.peaks
    following = inertia * acceleration + (body.drag.peaks + body.quadratic_drag.peaks * rate) * rate
    needs = {
        "the disturbance": outside,
        "the reference": following,
        "the reference with the disturbance": outside + following,
    }
    found: list[str] = []
    for name, need in needs.items():
        if not found and (need > available).any():
            k = np.argmax(need - available)
            found.append(
                f"{name} needs up to {need[k]:.3g} N·m about {'xyz'[k]}, and the actuator gives "
                f"{available[k]:.3g}"
            )
    stored = np.max(disturbance.torque.peaks * scenario.duration + inertia * rate)
    if 0 < (room := float(np.min(actuator.momentum_limit.low))) < stored:
        found.append(f"the wheels must take up to {stored:.3g} N·m·s, and they hold {room:.3g}")
    return found


def warn_if_infeasible(scenario: Scenario) -> None:
    if found := obstacles(scenario):
        message = f"{scenario.name} may be more than any policy can fly: {'; '.join(found)}"
        warnings.warn(message, InfeasibleTaskWarning, stacklevel=3)


def symptom(flown: Rollout) -> str | None:
    """What most of the failed episodes show."""
    failed = flown.metrics["failed"]
    if not failed.any():
        return None
    seen = {key: values[failed] for key, values in flown.symptoms.items()}
    pinned, swing = (float(np.median(np.abs(seen[key]).max(axis=1))) for key in ("mean", "swing"))
    if pinned > _PINNED:
        return f"saturation: an axis stays at {pinned:.0%} of its limit"
    if "lost" in seen and (lost := float(np.median(seen["lost"]))) > _LOST:
        return f"a lost estimate: it is over 10° off for {lost:.0%} of the time"
    if swing > _SWINGING:
        return f"oscillation: the torque swings by {swing:.0%} of its limit"
    return "a lasting error, but no saturation, oscillation or lost estimate"
