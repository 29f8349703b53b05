"""The disturbance torque's changing part: a sinusoid and gusts."""

import math

from attitude_gym.algebra import Vec, put, times, vec
from attitude_gym.jit import Array, Record, rare
from attitude_gym.noise import decay, gauss_markov


@rare
def changing_disturbance(effects: Record, time: float, dt: float, stream: Array) -> Vec:
    """The torque held over the step that starts at `time`."""
    phase = (time + 0.5 * dt) * vec(effects.sine_frequency) + vec(effects.sine_phase)
    sine = Vec(math.sin(phase.x), math.sin(phase.y), math.sin(phase.z))
    memory = decay(dt, effects.gust_time) if time > 0.0 else 0.0  # stationary from the start
    gust = gauss_markov(vec(effects.unit_gust), memory, stream)
    put(effects.unit_gust, gust)
    return times(vec(effects.sine_amplitude), sine) + times(vec(effects.gust), gust)
