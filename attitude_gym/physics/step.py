"""The compiled loop that advances a batch of episodes and reports on them."""

import math

from attitude_gym.algebra import ZERO, Vec, clamp, clip, dot, mat, norm, put, row, times, vec
from attitude_gym.jit import Array, Record, equation, kernel
from attitude_gym.observation import (
    GYRO_AT,
    desired_acceleration_at,
    desired_rate_at,
    last_action_at,
    target_at,
    vector_at,
)
from attitude_gym.physics.actuator import delivered, wheel_torque
from attitude_gym.physics.disturbance import changing_disturbance
from attitude_gym.physics.plant import advance
from attitude_gym.physics.reference import move_reference, next_sinusoid, next_slew
from attitude_gym.physics.sensors import degraded, draw_white_noise, white_error
from attitude_gym.reward import reward
from attitude_gym.rotations import angle, conjugate, put_quat, quat, to_body, turned
from attitude_gym.threads import claim, finish

_BLOCK = 64


@kernel
def accept_actions(given: Array, actions: Array) -> bool:
    """Copy and clip the actions, and say whether all are finite."""
    finite = True
    for k in range(len(given)):
        finite &= math.isfinite(given[k])
        actions[k] = clamp(1.0 * given[k], -1.0, 1.0)
    return finite


@equation
def _actuate(
    config: Record, body: Record, action: Vec, stream: Record, all_effects: Array | None, slot: int
) -> None:
    """Find the torque that acts over this step."""
    dt = config.dt
    torque, disturbance = times(vec(body.torque_limit), action), vec(body.torque)
    if all_effects is not None:
        effects = all_effects[slot]
        if config.actuator_effects:
            torque = delivered(effects, torque, int(body.steps), dt)
        if config.wheels and effects.momentum_limit > 0.0:
            torque = wheel_torque(torque, vec(effects.momentum), effects.momentum_limit, dt)
            put(effects.momentum_rate, -torque)
        if config.disturbance_effects:
            disturbance = disturbance + changing_disturbance(effects, body.steps * dt, dt, stream.effects)
    put(body.net_torque, torque + disturbance)
    change = action - vec(body.last_action)
    body.jitter = dot(change, change)
    put(body.last_action, action)
    body.steps += 1.0
    body.steps_left -= 1.0


@equation
def _spin(config: Record, body: Record, all_effects: Array | None, slot: int) -> None:
    """One substep of the rate."""
    h, momentum, momentum_rate = config.substep, ZERO, ZERO
    if all_effects is not None:  # noqa: SIM102 (Numba drops only a test for None that stands alone)
        if config.wheels and all_effects[slot].momentum_limit > 0.0:
            effects = all_effects[slot]
            momentum, momentum_rate = vec(effects.momentum), vec(effects.momentum_rate)
            put(effects.momentum, momentum + h * momentum_rate)
    inertia, inverse_inertia = mat(body.inertia_matrix), mat(body.inverse_inertia)
    rate, rotation = advance(
        vec(body.rate), inertia, inverse_inertia, vec(body.net_torque), momentum, momentum_rate, h
    )
    put(body.rate, rate)
    put(body.rotation, rotation)


@equation
def _turn(body: Record) -> None:
    """One substep of the attitude."""
    # Past the gyro's range the episode is over. The cap keeps a body finite if it is stepped on, or is
    # so light that one step overflows.
    rate, cap = vec(body.rate), 2.0 * body.range
    if dot(rate, rate) < cap * cap:
        put_quat(body.attitude, turned(quat(body.attitude), vec(body.rotation)))
    else:
        put(body.rate, cap / norm(rate) * rate if norm(rate) < math.inf else Vec(cap, 0.0, 0.0))


@equation
def _follow(config: Record, body: Record, stream: Record, all_effects: Array | None, slot: int) -> None:
    rate, acceleration = ZERO, ZERO
    if config.sinusoid:
        rate, acceleration = next_sinusoid(body)
    if all_effects is not None:  # noqa: SIM102
        if config.slews:
            rate, acceleration = next_slew(all_effects[slot], body.steps * config.dt, stream.effects)
    move_reference(body, rate, acceleration, config.dt)


@equation
def _observe(
    config: Record,
    body: Record,
    sensors: Array,
    observation: Array,
    stream: Record,
    effects: Array | None,
    slot: int,
) -> None:
    """Sensor 0 is the gyro."""
    count = len(sensors) - 1
    attitude, desired = quat(body.attitude), quat(body.desired_attitude)
    for k in range(count + 1):
        sensor = sensors[k]
        if k == 0:
            true, at = vec(body.rate), GYRO_AT
        else:
            true, at = to_body(attitude, vec(sensor.direction)), vector_at(k - 1)
            put(observation, to_body(desired, vec(sensor.direction)), target_at(count, k - 1))
        error = white_error(sensor)
        reading = true + error
        if effects is not None:  # noqa: SIM102
            if config.sensor_effects:
                time = body.steps * config.dt
                reading = degraded(
                    sensor, effects[slot, k], true, error, k == 0, time, config.dt, stream.effects
                )
        put(observation, clip(reading, sensor.saturation), at)
    put(observation, vec(body.desired_rate), desired_rate_at(count))
    put(observation, vec(body.desired_acceleration), desired_acceleration_at(count))
    put(observation, vec(body.last_action), last_action_at(count))


@equation
def _report(body: Record, info: Record) -> None:
    attitude, desired, rate = quat(body.attitude), quat(body.desired_attitude), vec(body.rate)
    info.attitude_error = angle(attitude * conjugate(desired))
    info.rate_error = norm(rate - vec(body.desired_rate))
    put_quat(info.quaternion, attitude)
    put(info.angular_velocity, rate)
    put_quat(info.desired_quaternion, desired)


@kernel
def run(
    configs: Array,
    bodies: Array,
    effects: Array | None,
    sensors: Array,
    sensor_effects: Array | None,
    streams: Array,
    actions: Array,
    slots: Array,
    move: bool,
    observations: Array,
    rewards: Array,
    terminated: Array,
    truncated: Array,
    infos: Array,
    tally: Array,
    thread: int,
) -> None:
    """Observe and judge these slots: after a step if `move`, else as they are.

    With None for the effects, their code is not even compiled. Threads with one `tally` share the slots.
    """
    config = configs[0]
    # Short loops over a block that stays in cache let the processor overlap neighbouring envs, and
    # keep the noise's unpredictable branches away from the long chains of arithmetic.
    while True:
        first, end = claim(tally, thread, len(slots), _BLOCK)
        if first == end:
            return
        block = slots[first:end]
        if move:
            for slot in block:
                _actuate(config, bodies[slot], row(actions, slot), streams[slot], effects, slot)
            for _ in range(int(config.substeps)):
                for slot in block:
                    _spin(config, bodies[slot], effects, slot)
                for slot in block:
                    _turn(bodies[slot])
            for slot in block:
                _follow(config, bodies[slot], streams[slot], effects, slot)
        for slot in block:
            draw_white_noise(sensors[slot], streams[slot].noise)
        for slot in block:
            _observe(
                config, bodies[slot], sensors[slot], observations[slot], streams[slot], sensor_effects, slot
            )
        for slot in block:
            _report(bodies[slot], infos[slot])
        for slot in block:
            body, info = bodies[slot], infos[slot]
            rewards[slot] = move * reward(config, info.attitude_error, info.rate_error, body.jitter)
            terminated[slot] = move and dot(vec(body.rate), vec(body.rate)) > body.range * body.range
            truncated[slot] = body.steps_left <= 0.0
        finish(tally, len(block))
