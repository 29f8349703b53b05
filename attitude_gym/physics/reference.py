"""The desired motion. Holding an attitude is a sinusoid with no amplitude."""

import math

from attitude_gym.algebra import ZERO, Vec, put, times, unit, vec
from attitude_gym.jit import Array, Record, equation, rare
from attitude_gym.noise import normal3
from attitude_gym.rotations import put_quat, quat, swept, turned


@equation
def _sinusoid(body: Record) -> tuple[Vec, Vec]:
    """Ω̇_d = a sin(f t + φ), and its integral from Ω_d(0) = 0."""
    rate = vec(body.mean_rate) - times(vec(body.rate_amplitude), vec(body.cos))
    return rate, times(vec(body.amplitude), vec(body.sin))


@rare
def start_sinusoid(body: Record, effects: Record, dt: float) -> None:
    for k in range(3):
        frequency, phase = effects.frequency[k], effects.phase[k]
        now = frequency * effects.start_time + phase
        body.rate_amplitude[k] = body.amplitude[k] / frequency
        body.mean_rate[k] = body.rate_amplitude[k] * math.cos(phase)
        body.cos[k], body.sin[k] = math.cos(now), math.sin(now)
        body.step_cos[k], body.step_sin[k] = math.cos(frequency * dt), math.sin(frequency * dt)
    rate, acceleration = _sinusoid(body)
    put(body.desired_rate, rate)
    put(body.desired_acceleration, acceleration)


@equation
def next_sinusoid(body: Record) -> tuple[Vec, Vec]:
    # The angle-sum rule saves six calls to sin and cos a step.
    cos, sin, step_cos, step_sin = vec(body.cos), vec(body.sin), vec(body.step_cos), vec(body.step_sin)
    put(body.cos, times(cos, step_cos) - times(sin, step_sin))
    put(body.sin, times(sin, step_cos) + times(cos, step_sin))
    return _sinusoid(body)


@rare
def next_slew(effects: Record, time: float, stream: Array) -> tuple[Vec, Vec]:
    """Dwell, turn about a random axis with a raised-cosine rate, and repeat."""
    period = effects.dwell_time + effects.slew_time
    cycle = math.floor(time / period)
    if cycle >= effects.slews_begun:
        effects.slews_begun = cycle + 1
        put(effects.slew_axis, unit(normal3(stream)))
    moving = time - cycle * period - effects.dwell_time
    if moving <= 0.0:
        return ZERO, ZERO
    pace = 2.0 * math.pi / effects.slew_time
    mean_rate = effects.slew_angle / effects.slew_time * vec(effects.slew_axis)
    return (1.0 - math.cos(pace * moving)) * mean_rate, pace * math.sin(pace * moving) * mean_rate


@equation
def move_reference(body: Record, rate: Vec, acceleration: Vec, dt: float) -> None:
    """Ṙ_d = R_d [Ω_d]×, to the end of a step where Ω_d and Ω̇_d are as given."""
    rotation = swept(vec(body.desired_rate), vec(body.desired_acceleration), rate, acceleration, dt)
    put_quat(body.desired_attitude, turned(quat(body.desired_attitude), rotation))
    put(body.desired_rate, rate)
    put(body.desired_acceleration, acceleration)
