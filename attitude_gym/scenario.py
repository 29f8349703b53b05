"""What a scenario holds, and which scenarios are possible. Units are SI; docs/scenarios.md has every key."""

import itertools
import math
import warnings
from functools import lru_cache
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator, model_validator

from attitude_gym.jit import Array
from attitude_gym.physics.plant import substeps
from attitude_gym.physics.waypoints import LEG, legs_through, peaks
from attitude_gym.quantity import (
    Axes,
    Fractions,
    PositiveSize,
    PositiveSizes,
    Probability,
    Size,
    SizeOrSizes,
    Sizes,
    constant,
    number,
    numbers,
)

FORMAT_VERSION = 1
MAX_VECTORS = 16
MAX_DELAY_STEPS = 1000
MAX_SUBSTEPS = 1000
MAX_WAYPOINTS = 10_000
FLAT_EXCESS = 0.05  # by which rounded figures of a flat body may break the triangle inequality
MAX_STEPS = 10_000_000
MAX_GYRO_RANGE = 100.0  # rad/s; the integrator stays stable to twice this
MIN_VECTOR_SEPARATION = math.radians(1.0)


def _attitude(value: Any) -> str | tuple[float, ...]:
    if isinstance(value, str):
        if value != "uniform":
            raise ValueError(f'expected "uniform" or a quaternion [w, x, y, z], got {value!r}')
        return value
    wxyz = numbers(value, 4)
    if abs(math.hypot(*wxyz) - 1) > 0.01:
        raise ValueError(f"a quaternion has length 1, got {math.hypot(*wxyz):g}")
    return wxyz


Attitude = Annotated[Any, PlainValidator(_attitude)]
NonNegative = Annotated[float, BeforeValidator(number), Field(ge=0)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, validate_default=True)


class Body(Section):
    inertia: PositiveSizes
    products: Axes = constant(0.0)
    drag: Sizes = constant(0.0)
    quadratic_drag: Sizes = constant(0.0)
    righting_force: Size = constant(0.0)
    righting_offset: Axes = constant(0.0)

    @model_validator(mode="before")
    @classmethod
    def _split_matrix(cls, given: Any) -> Any:
        rows = given.get("inertia") if isinstance(given, dict) else None
        if not isinstance(rows, list | tuple | np.ndarray) or len(rows) != 3 or np.isscalar(rows[0]):
            return given
        try:
            matrix = np.array([numbers(row, 3) for row in rows])
        except ValueError as error:
            raise ValueError(f"inertia: {error}") from None
        if not np.allclose(matrix, matrix.T, rtol=1e-9, atol=1e-15):
            raise ValueError("inertia: the matrix is not symmetric")
        return {**given, "inertia": np.diag(matrix), "products": matrix[np.triu_indices(3, 1)]}

    @model_validator(mode="after")
    def _can_exist(self) -> Self:
        small, middle, large = np.linalg.eigvalsh(self.nominal_inertia)
        if small <= 0 or large > (small + middle) * (1 + FLAT_EXCESS):
            raise ValueError(
                f"inertia: no body has the principal moments {small:g}, {middle:g}, {large:g}; each is "
                "positive and at most the sum of the other two (the triangle inequality)"
            )
        if self.excess:
            warnings.warn(
                f"body.inertia: the largest moment is {self.excess:.1%} above the sum of the other two, "
                "which no body allows (the triangle inequality); taken as rounded figures of a flat body",
                stacklevel=1,
            )
        if bool(self.righting_force.peak) != bool(self.righting_offset.peak):
            raise ValueError("righting_force: gives a moment only together with righting_offset; give both")
        return self

    @property
    def excess(self) -> float:
        """How far the largest principal moment is above the sum of the other two, as a share of it."""
        small, middle, large = np.linalg.eigvalsh(self.nominal_inertia)
        excess = float(large / (small + middle) - 1)
        return excess if excess > 1e-9 else 0.0

    @property
    def nominal_inertia(self) -> Array:
        (xx, yy, zz), (xy, xz, yz) = self.inertia.nominal, self.products.nominal
        return np.array([[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]])


class Actuator(Section):
    torque_limit: PositiveSizes
    lag: SizeOrSizes = constant(0.0)
    delay: Size = constant(0.0)
    effectiveness: Fractions = constant(1.0)
    fault_time: Size = constant(0.0)
    momentum_limit: Size = constant(0.0)
    initial_momentum: Axes = constant(0.0)

    @model_validator(mode="after")
    def _wheels_hold_their_momentum(self) -> Self:
        if self.initial_momentum.peak > np.min(self.momentum_limit.low):
            raise ValueError("initial_momentum: is above momentum_limit")
        return self


class Sensor(Section):
    bias: Axes = constant(0.0)
    noise: Sizes = constant(0.0)
    colored_noise: Size = constant(0.0)
    colored_time: PositiveSize = constant(1.0)
    bias_walk: Size = constant(0.0)
    scale_error: Axes = constant(0.0)
    misalignment: Axes = constant(0.0)
    resolution: Size = constant(0.0)
    saturation: Size = constant(0.0)
    dropout_probability: Probability = constant(0.0)
    dropout_duration: Size = constant(0.0)
    outlier_probability: Probability = constant(0.0)
    outlier_size: Size = constant(0.0)
    period: Size = constant(0.0)


class Gyro(Sensor):
    range: PositiveSize = constant(35.0)

    @model_validator(mode="after")
    def _within_limit(self) -> Self:
        if self.range.peak > MAX_GYRO_RANGE:
            raise ValueError(f"range: the limit is {MAX_GYRO_RANGE:g} rad/s, got {self.range.peak:g}")
        return self


class VectorSensor(Sensor):
    direction: Axes

    @model_validator(mode="after")
    def _has_length(self) -> Self:
        if np.linalg.norm(self.direction.nominal) < 1e-6:
            raise ValueError("direction: is zero; give it in units where its length is at least 1e-6")
        return self


class Disturbance(Section):
    torque: Axes = constant(0.0)
    sine_amplitude: Axes = constant(0.0)
    sine_frequency: Sizes = constant(1.0)
    sine_phase: Axes = constant(0.0)
    gust: Sizes = constant(0.0)
    gust_time: PositiveSize = constant(1.0)


class Waypoint(Section):
    time: NonNegative
    attitude: Attitude

    @model_validator(mode="after")
    def _is_given(self) -> Self:
        if self.attitude == "uniform":
            raise ValueError("attitude: a waypoint's is a quaternion [w, x, y, z]")
        return self


@lru_cache(8)
def _legs(waypoints: tuple[Waypoint, ...]) -> Array:
    return legs_through([point.time for point in waypoints], [point.attitude for point in waypoints])


class Reference(Section):
    kind: Literal["sinusoid", "hold", "slews", "waypoints"] = "hold"
    attitude: Attitude = (1.0, 0.0, 0.0, 0.0)
    amplitude: Axes = constant(0.0)
    frequency: PositiveSizes = constant(0.1)
    phase: Axes = constant(0.0)
    start_time: Size = constant(0.0)
    slew_angle: Size = constant(1.0)
    slew_time: PositiveSize = constant(5.0)
    dwell_time: Size = constant(5.0)
    waypoints: tuple[Waypoint, ...] = ()

    @model_validator(mode="after")
    def _kind_is_plain(self) -> Self:
        if "kind" not in self.model_fields_set and self.model_fields_set - {"attitude"}:
            raise ValueError('kind: missing; these keys need "sinusoid", "slews" or "waypoints"')
        if self.kind == "waypoints" and not 2 <= len(self.waypoints) <= MAX_WAYPOINTS:
            raise ValueError(f"waypoints: 2 to {MAX_WAYPOINTS:,} are needed, got {len(self.waypoints)}")
        for before, after in itertools.pairwise(self.waypoints):
            if after.time <= before.time:
                raise ValueError(f"waypoints: times must rise, but {after.time:g} follows {before.time:g}")
        return self

    @property
    def legs(self) -> Array:
        """Of the path through the waypoints; none for another kind."""
        return _legs(self.waypoints) if self.kind == "waypoints" else np.zeros(0, LEG)

    @property
    def peak_rate(self) -> float:
        """A bound on Ω_d for any axis."""
        if self.kind == "waypoints":
            return 1.01 * float(peaks(self.legs)[0].max())
        if self.kind == "slews":
            return 2 * self.slew_angle.peak / float(np.min(self.slew_time.low))
        return (
            float(np.max(2 * self.amplitude.peaks / self.frequency.low)) if self.kind == "sinusoid" else 0.0
        )

    @property
    def peak_acceleration(self) -> float:
        """A bound on Ω̇_d for any axis."""
        if self.kind == "waypoints":
            return 1.01 * float(peaks(self.legs)[1].max())
        if self.kind == "slews":
            return math.pi * self.peak_rate / float(np.min(self.slew_time.low))
        return self.amplitude.peak if self.kind == "sinusoid" else 0.0


class Start(Section):
    attitude: Attitude = "uniform"
    offset: Axes = constant(0.0)
    rate: Axes = constant(0.0)


class Reward(Section):
    attitude: NonNegative = 0.5
    precision: NonNegative = 0.35
    rate: NonNegative = 0.05
    smoothness: NonNegative = 0.1
    precision_scale: Annotated[NonNegative, Field(gt=0)] = 0.1
    rate_scale: Annotated[NonNegative, Field(gt=0)] = 1.0
    smoothness_scale: Annotated[NonNegative, Field(gt=0)] = 1.0

    @property
    def total_weight(self) -> float:
        return self.attitude + self.precision + self.rate + self.smoothness

    @model_validator(mode="after")
    def _has_a_term(self) -> Self:
        if self.total_weight == 0:
            raise ValueError("at least one of the four weights must be positive")
        return self


class Scenario(Section):
    """A vehicle, its sensors, its world and its task. Immutable; build one with `load_scenario`."""

    version: Literal[1] = 1
    name: str = "custom"
    dt: Annotated[NonNegative, Field(ge=1e-5, le=10)] = 0.01
    duration: NonNegative = 50.0
    steady_from: NonNegative = 4.0
    body: Body
    actuator: Actuator
    gyro: Gyro = Gyro()
    vectors: tuple[VectorSensor, ...]
    disturbance: Disturbance = Disturbance()
    reference: Reference = Reference()
    start: Start = Start()
    reward: Reward = Reward()

    @property
    def steps(self) -> int:
        """The length of an episode."""
        return round(self.duration / self.dt)

    @property
    def sensors(self) -> tuple[Sensor, ...]:
        """The gyro, then the vector sensors."""
        return self.gyro, *self.vectors

    @property
    def substeps(self) -> int:
        """How many times a step the motion is integrated."""
        body = self.body
        lightest = float(np.min(body.inertia.low))
        # Quadratic drag limits the rate to that at which it equals the torque.
        pushed = math.sqrt(
            body.quadratic_drag.peak * (self.actuator.torque_limit.peak + self.disturbance.torque.peak)
        )
        damping = body.drag.peak + 2 * max(pushed, body.quadratic_drag.peak * self.start.rate.peak)
        spring = body.righting_force.peak * float(np.linalg.norm(body.righting_offset.peaks))
        return substeps(self.dt, damping / lightest + math.sqrt(spring / lightest))

    @property
    def directions(self) -> Array:
        """The nominal inertial vectors r_i, one a row."""
        return np.array([sensor.direction.nominal for sensor in self.vectors])

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if not 1 <= self.steps <= MAX_STEPS:
            raise ValueError(f"duration: an episode has 1 to {MAX_STEPS:,} steps of dt, got {self.steps:,}")
        if not 2 <= len(self.vectors) <= MAX_VECTORS:
            raise ValueError(f"vectors: 2 to {MAX_VECTORS} sensors are needed, got {len(self.vectors)}")
        if best_pair(self.directions)[0] < math.sin(MIN_VECTOR_SEPARATION):
            raise ValueError("vectors: every direction is collinear (within 1°), so attitude is unobservable")
        if round(self.actuator.delay.peak / self.dt) > MAX_DELAY_STEPS:
            raise ValueError(f"actuator.delay: the limit is {MAX_DELAY_STEPS} steps of dt")
        if self.reference.kind == "slews" and np.min(self.reference.slew_time.low) < 4 * self.dt:
            raise ValueError("reference.slew_time: a slew takes at least 4 steps of dt")
        if self.substeps > MAX_SUBSTEPS:
            raise ValueError("body: drag or righting moment is too strong for this inertia; shorten dt")
        if np.any(self.reference.legs["duration"] < 0.999 * self.dt):
            raise ValueError("reference.waypoints: each is at least one step of dt after the last")
        if self.start.rate.peak > np.min(self.gyro.range.low):
            raise ValueError("start.rate: is past gyro.range, so the episode would end at once")
        return self


def best_pair(directions: Array) -> tuple[float, int, int]:
    """The sine of the angle between the two least parallel directions, and their indices."""
    units = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    pairs = itertools.combinations(range(len(units)), 2)
    return max((float(np.linalg.norm(np.cross(units[i], units[j]))), i, j) for i, j in pairs)
