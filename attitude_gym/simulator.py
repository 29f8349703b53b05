"""A batch of episodes of one scenario. Both envs are thin layers over it."""

import math
from functools import partial
from typing import Any

import numpy as np

from attitude_gym.jit import Array, pack
from attitude_gym.observation import ObservationLayout, full_scale
from attitude_gym.physics.plant import substeps
from attitude_gym.physics.start import draw, next_keys, start
from attitude_gym.physics.state import (
    BODY,
    EFFECTS,
    INFO,
    SENSOR,
    SENSOR_EFFECTS,
    STREAMS,
    Report,
    bounds,
    vehicle_values,
)
from attitude_gym.physics.step import accept_actions, run
from attitude_gym.quantity import Quantity
from attitude_gym.reward import reward_constants
from attitude_gym.scenario import Scenario, Section, Sensor
from attitude_gym.threads import Crew, new_tally

MAX_ENVS = 1 << 20
_FLOATS = (np.dtype(np.float32), np.dtype(np.float64))


def whole_number(name: str, value: Any, least: int, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or not least <= value <= most:
        limits = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise ValueError(f"{name} must be an integer {limits}, got {value!r}")
    return int(value)


def _any_on(section: Section, *keys: str) -> bool:
    return any(getattr(section, key).peak > 0 for key in keys)


def _wxyz(attitude: Any) -> Array:
    return np.zeros(4) if attitude == "uniform" else np.array(attitude) / np.linalg.norm(attitude)


def _config(scenario: Scenario, episode_steps: float) -> Array:
    body, actuator = scenario.body, scenario.actuator
    sensor_effects = [
        "colored_noise",
        "bias_walk",
        "scale_error",
        "misalignment",
        "resolution",
        "dropout_probability",
        "outlier_probability",
        "period",
    ]
    return pack(
        dt=scenario.dt,
        substeps=substeps(scenario.dt),
        substep=scenario.dt / substeps(scenario.dt),
        episode_steps=episode_steps,
        sinusoid=scenario.reference.kind == "sinusoid",
        slews=scenario.reference.kind == "slews",
        wheels=_any_on(actuator, "momentum_limit"),
        actuator_effects=_any_on(actuator, "lag", "delay") or np.min(actuator.effectiveness.low) < 1,
        disturbance_effects=_any_on(scenario.disturbance, "sine_amplitude", "gust"),
        sensor_effects=any(_any_on(s, *sensor_effects) for s in (scenario.gyro, *scenario.vectors)),
        **reward_constants(scenario.reward),
        nominal_inertia=body.nominal_inertia,
        moment_ends=[body.inertia.low, body.inertia.high],
        product_ends=[body.products.low, body.products.high],
        start_attitude=_wxyz(scenario.start.attitude),
        reference_attitude=_wxyz(scenario.reference.attitude),
    )


def _sensor_values(scenario: Scenario, sensor: Sensor) -> dict[str, Any]:
    """No reading passes the observation's bounds, with or without a saturation of its own."""
    most, given = full_scale(scenario, sensor), sensor.saturation
    low, high = (min(float(np.min(given.low)), most), min(given.peak, most)) if given.peak else (most, most)
    return dict(sensor) | {"saturation": Quantity(low, high)}


class Simulator:
    """`size` slots, each with an episode of its own. The true state is in `bodies` and `sensors`."""

    def __init__(self, scenario: Scenario, size: int, max_episode_steps: int | None, threads: int = 1):
        size = whole_number("num_envs", size, 1, MAX_ENVS)
        steps: float = scenario.steps
        if max_episode_steps is not None:  # −1 is Gymnasium's word for no limit
            steps = (
                math.inf
                if max_episode_steps == -1
                else whole_number("max_episode_steps", max_episode_steps, 1)
            )
        self._config = _config(scenario, steps)
        vehicle = [vehicle_values(scenario)]
        sensors = [_sensor_values(scenario, sensor) for sensor in (scenario.gyro, *scenario.vectors)]
        self.bodies = np.zeros(size, BODY)
        self.effects = np.zeros(size, EFFECTS)
        self.sensors = np.zeros((size, len(sensors)), SENSOR)
        self._sensor_effects = np.zeros((size, len(sensors)), SENSOR_EFFECTS)
        self._draws = [
            (self.bodies, bounds(BODY, vehicle, "vehicle")),
            (self.effects, bounds(EFFECTS, vehicle, "vehicle")),
            (self.sensors, bounds(SENSOR, sensors, "sensor")),
            (self._sensor_effects, bounds(SENSOR_EFFECTS, sensors, "sensor")),
        ]
        self._streams = np.zeros(size, STREAMS)
        self._actions = np.zeros((size, 3))
        self._observation_shape = (size, ObservationLayout(len(scenario.vectors)).size)
        self.slots = np.arange(size, dtype=np.uintp)  # unsigned, so kernels never count from the end
        self._crew = Crew(whole_number("threads", threads, 1, 256))
        switches = ("slews", "wheels", "actuator_effects", "disturbance_effects", "sensor_effects")
        plain = not any(self._config[switch][0] for switch in switches)
        self._state = (
            self._config,
            self.bodies,
            None if plain else self.effects,
            self.sensors,
            None if plain else self._sensor_effects,
            self._streams,
            self._actions,
        )

    def seed(self, slots: Array, seeds: Array) -> None:
        """Restart these slots' sequences of episodes, at their next reset."""
        self._streams["seed"][slots] = seeds
        self._streams["episode"][slots] = 0

    def new_report(self) -> Report:
        """Room for what a step gives back."""
        size = len(self.slots)
        observations = np.empty(self._observation_shape, np.float32)
        return Report(
            observations, np.empty(size), np.empty(size, bool), np.empty(size, bool), np.empty(size, INFO)
        )

    def reset(self, slots: Array, report: Report) -> None:
        """Start the next episode in these slots, and write their rows of the report."""
        slots = slots.astype(self.slots.dtype)
        next_keys(self._streams, slots)
        for records, ends in self._draws:
            draw(records.view(np.float64).reshape(len(records), -1), *ends, self._streams, slots)
        start(self._config, self.bodies, self.effects, self._streams, slots)
        run(*self._state, slots, False, *report, new_tally(), 0)

    def _accept(self, actions: Any, shape: tuple[int, ...]) -> None:
        if type(actions) is not np.ndarray or actions.dtype not in _FLOATS:
            actions = np.asarray(actions, np.float64)
        if actions.shape != shape:
            raise ValueError(f"the action must have shape {shape}, got {actions.shape}")
        if not accept_actions(actions.ravel(), self._actions.ravel()):
            raise ValueError("the action must be finite, but holds NaN or infinity")

    def step_one(self, action: Any, report: Report) -> None:
        """Advance the only slot. A bad action changes nothing."""
        self._accept(action, (3,))
        run(*self._state, self.slots, True, *report, new_tally(), 0)

    def step(self, actions: Any, ended: Array, report: Report) -> None:
        """Reset the slots that have `ended` and advance the others. A bad action changes nothing."""
        self._accept(actions, self._actions.shape)

        def restart() -> None:
            if len(going) < len(ended):
                self.reset(np.flatnonzero(ended), report)

        going = self.slots[~ended]
        self._crew.run(partial(run, *self._state, going, True, *report), len(going), restart)

    def close(self) -> None:
        self._crew.close()


def seed_bits(seed: Any) -> int:
    """A seed as the 64 bits that a slot keeps."""
    seed = whole_number("seed", seed, 0)
    return seed if seed < 2**64 else int(np.random.SeedSequence(seed).generate_state(1, np.uint64)[0])
