"""What a policy may know of a scenario."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from attitude_gym import ObservationLayout, Scenario, load_scenario
from attitude_gym.jit import Array
from attitude_gym.scenario import Sensor


@dataclass(frozen=True)
class SensorSheet:
    """Standard deviations, in the sensor's unit."""

    noise: float
    """Of one sample, rounding included."""
    bias: float
    """Of a bias that is uniform within the scenario's largest. Its value is never given."""
    bias_walk: float
    colored_noise: float
    colored_time: float
    repeats_are_stale: bool
    """Whether the noise is such that two equal readings in a row mean that no new one came."""

    @classmethod
    def of(cls, sensor: Sensor) -> "SensorSheet":
        noise, resolution = float(np.max(sensor.noise.nominal)), float(sensor.resolution.nominal)
        return cls(
            noise=math.hypot(noise, resolution / math.sqrt(12)),
            bias=sensor.bias.peak / math.sqrt(3),
            bias_walk=float(sensor.bias_walk.nominal),
            colored_noise=float(sensor.colored_noise.nominal),
            colored_time=float(sensor.colored_time.nominal),
            repeats_are_stale=noise > resolution,
        )


@dataclass(frozen=True, eq=False)
class DataSheet:
    """A scenario's nominal values and tolerances: never a bias, a disturbance or any other draw."""

    dt: float
    inertia: Array
    inertia_tolerance: float
    """The half-width of the inertia's range, as a fraction."""
    torque_limit: Array
    momentum_limit: float
    """Zero without wheels."""
    initial_momentum: Array
    disturbance_walk: Array
    """How fast the disturbance changes, N·m/√s."""
    directions: Array
    gyro_range: float
    gyro: SensorSheet
    vectors: tuple[SensorSheet, ...]

    @classmethod
    def of(cls, source: Any) -> "DataSheet":
        """The data sheet of a scenario or of an env."""
        scenario = scenario_of(source)
        body, actuator, disturbance = scenario.body, scenario.actuator, scenario.disturbance
        gusts = 2 * disturbance.gust.nominal**2 / disturbance.gust_time.nominal
        swing = disturbance.sine_amplitude.peak**2 / 2 * disturbance.sine_frequency.nominal
        return cls(
            dt=scenario.dt,
            inertia=body.nominal_inertia,
            inertia_tolerance=float(np.max(body.inertia.high / body.inertia.nominal - 1)),
            torque_limit=actuator.torque_limit.nominal,
            momentum_limit=float(actuator.momentum_limit.nominal),
            initial_momentum=actuator.initial_momentum.nominal,
            disturbance_walk=np.sqrt(gusts + swing),
            directions=scenario.directions,
            gyro_range=float(scenario.gyro.range.nominal),
            gyro=SensorSheet.of(scenario.gyro),
            vectors=tuple(map(SensorSheet.of, scenario.vectors)),
        )

    @property
    def layout(self) -> ObservationLayout:
        return ObservationLayout(len(self.directions))

    @property
    def agility(self) -> float:
        """The angular acceleration that the weakest axis can reach, rad/s²."""
        return float(np.min(self.torque_limit / np.diag(self.inertia)))

    @cached_property
    def pace(self) -> float:
        """How much faster than the paper's vehicle this one can be controlled.

        Gains are stated for the paper's vehicle and stretched in time by this factor, which is the
        least that torque and sampling allow. It never exceeds 1: a faster loop would amplify noise.
        """
        paper = DataSheet.of("paper")
        return round(min(math.sqrt(self.agility / paper.agility), paper.dt / self.dt, 1.0), 12)


def scenario_of(source: Any) -> Scenario:
    """The scenario of a Gymnasium env, a vector env or an SB3 `VecEnv`; or the one that `source` names."""
    if not hasattr(source, "unwrapped"):
        return load_scenario(source)
    try:
        inner = source.unwrapped
        scenario: Scenario = inner.scenario if hasattr(inner, "scenario") else inner.get_attr("scenario")[0]
    except AttributeError:
        raise ValueError(f"{source} is not an attitude-gym env") from None
    return scenario
