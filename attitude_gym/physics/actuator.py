"""From the commanded torque to the one that acts: delay, lag, loss of effectiveness, then the wheels."""

from attitude_gym.algebra import Vec, clip, put, times, vec
from attitude_gym.jit import Record, equation, rare
from attitude_gym.noise import decay


@rare
def delivered(effects: Record, command: Vec, step: int, dt: float) -> Vec:
    """The actuator's mean torque over this step."""
    queue = effects.queue
    put(queue[step % len(queue)], command)
    torque = vec(queue[(step - round(effects.delay / dt)) % len(queue)])

    kept = decay(dt, effects.lag)
    gap = vec(effects.lagged_torque) - torque
    put(effects.lagged_torque, torque + kept * gap)
    torque = torque + (1.0 - kept) * effects.lag / dt * gap

    return times(vec(effects.effectiveness), torque) if step * dt >= effects.fault_time else torque


@equation
def wheel_torque(torque: Vec, momentum: Vec, momentum_limit: float, dt: float) -> Vec:
    """The part of `torque` that wheels can give: their momentum falls by as much, up to its limit."""
    return 1.0 / dt * (momentum - clip(momentum - dt * torque, momentum_limit))
