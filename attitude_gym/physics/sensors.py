"""A three-axis sensor. The gyro and the vector sensors differ only in what they measure."""

import math

import numpy as np

from attitude_gym.algebra import ZERO, Vec, put, times, vec
from attitude_gym.jit import Array, Record, equation, rare
from attitude_gym.noise import decay, fill_normal, gauss_markov, normal3, uniform
from attitude_gym.rotations import exp, to_body


@equation
def draw_white_noise(sensors: Array, stream: Array) -> None:
    for k in range(len(sensors)):
        fill_normal(sensors[k].white, stream)


@equation
def white_error(sensor: Record) -> Vec:
    """The paper's sensor error: a bias and white noise."""
    return vec(sensor.bias) + times(vec(sensor.noise), vec(sensor.white))


@rare
def degraded(
    sensor: Record, effects: Record, true: Vec, error: Vec, holds: bool, time: float, dt: float, stream: Array
) -> Vec:
    """The reading with every effect. In a dropout it repeats if the sensor `holds`, else it is zero."""
    if effects.bias_walk > 0.0:
        put(sensor.bias, vec(sensor.bias) + effects.bias_walk * math.sqrt(dt) * normal3(stream))
    if effects.colored_noise > 0.0:
        memory = decay(dt, effects.colored_time) if time > 0.0 else 0.0  # stationary from the start
        put(effects.unit_colored, gauss_markov(vec(effects.unit_colored), memory, stream))

    now = time + 0.5 * dt  # times round to the nearest step
    effects.dropout_left -= dt
    if now < effects.next_sample:
        return vec(effects.held)
    effects.next_sample += effects.period

    seen = to_body(exp(vec(effects.misalignment)), true)
    reading = seen + times(vec(effects.scale_error), seen) + error
    reading = reading + effects.colored_noise * vec(effects.unit_colored)
    if uniform(stream) < effects.outlier_probability:
        reading = reading + effects.outlier_size * normal3(stream)
    if effects.resolution > 0.0:
        counts = 1.0 / effects.resolution * reading
        reading = effects.resolution * Vec(np.rint(counts.x), np.rint(counts.y), np.rint(counts.z))

    if effects.dropout_left < 0.5 * dt and uniform(stream) < effects.dropout_probability:
        effects.dropout_left = max(effects.dropout_duration, dt)
    if effects.dropout_left >= 0.5 * dt:
        reading = vec(effects.held) if holds else ZERO
    put(effects.held, reading)
    return reading
