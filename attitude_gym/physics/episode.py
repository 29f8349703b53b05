"""The compiled loops over a batch of episodes: start them, advance them, report on them."""

import math

import numpy as np

from attitude_gym.algebra import ZERO, Vec, clamp, clip, dot, inverse, mat, norm, put, put_mat, times, vec
from attitude_gym.jit import Array, Record, equation, kernel, rare
from attitude_gym.noise import derive, fraction, uniform, uniform_attitude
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
from attitude_gym.physics.plant import advance, can_exist, inertia_matrix
from attitude_gym.physics.reference import move_reference, next_sinusoid, next_slew, start_sinusoid
from attitude_gym.physics.sensors import degraded, draw_white_noise, white_error
from attitude_gym.reward import reward
from attitude_gym.rotations import Quat, angle, conjugate, put_quat, quat, to_body, turned
from attitude_gym.threads import claim, finish

_NOISE, _EFFECTS, _START = np.uint64(1), np.uint64(2), np.uint64(3)  # labels of an episode's streams
_INERTIA_TRIES = 200
_BLOCK = 32


@kernel
def next_keys(streams: Array, slots: Array) -> None:
    for slot in slots:
        stream = streams[slot]
        stream.key = derive(stream.seed, stream.episode)
        stream.episode += np.uint64(1)


@kernel
def draw(values: Array, low: Array, high: Array, labels: Array, streams: Array, slots: Array) -> None:
    for slot in slots:
        for k in range(len(low)):
            values[slot, k] = low[k]
            if high[k] != low[k]:
                values[slot, k] += (high[k] - low[k]) * fraction(derive(streams[slot].key, labels[k]))


@rare
def _between(ends: Array, stream: Array) -> Vec:
    low, high = vec(ends[0]), vec(ends[1])
    return low + times(high - low, Vec(uniform(stream), uniform(stream), uniform(stream)))


@equation
def _draw_inertia(config: Record, body: Record, stream: Array) -> None:
    """Uniform over the bodies in the range that can exist. The nominal one always can."""
    inertia = mat(config.nominal_inertia)
    for _ in range(_INERTIA_TRIES):
        moments, products = _between(config.moment_ends, stream), _between(config.product_ends, stream)
        if can_exist(moments, products):
            inertia = inertia_matrix(moments, products)
            break
    put_mat(body.inertia_matrix, inertia)
    put_mat(body.inverse_inertia, inverse(inertia))


@equation
def _first_attitude(wxyz: Array, stream: Array) -> Quat:
    """All zeros stands for a uniform draw."""
    given, drawn = quat(wxyz), uniform_attitude(stream)
    return given if given.w * given.w + dot(given.v, given.v) > 0.0 else drawn


@kernel
def start(configs: Array, bodies: Array, all_effects: Array, streams: Array, slots: Array) -> None:
    """Complete the records that `draw` filled."""
    config = configs[0]
    for slot in slots:
        body, effects, stream = bodies[slot], all_effects[slot], streams[slot]
        stream.effects[0] = derive(stream.key, _START)
        attitude = _first_attitude(config.start_attitude, stream.effects)
        put_quat(body.attitude, turned(attitude, vec(effects.offset)))
        put_quat(body.desired_attitude, _first_attitude(config.reference_attitude, stream.effects))
        _draw_inertia(config, body, stream.effects)
        put(effects.momentum, vec(effects.initial_momentum))
        if config.sinusoid:
            start_sinusoid(body, effects, config.dt)
        body.steps_left = config.episode_steps
        stream.noise[0], stream.effects[0] = derive(stream.key, _NOISE), derive(stream.key, _EFFECTS)


@kernel
def accept_actions(given: Array, actions: Array) -> bool:
    """Copy and clip the actions, and say whether all are finite."""
    finite = True
    for k in range(len(given)):
        finite &= math.isfinite(given[k])
        actions[k] = clamp(1.0 * given[k], -1.0, 1.0)
    return finite


@equation
def _move(
    config: Record, body: Record, action: Vec, stream: Record, all_effects: Array | None, slot: int
) -> None:
    dt = config.dt
    torque, disturbance = times(vec(body.torque_limit), action), vec(body.torque)
    momentum, momentum_rate = ZERO, ZERO
    if all_effects is not None:
        effects = all_effects[slot]
        if config.actuator_effects:
            torque = delivered(effects, torque, int(body.steps), dt)
        if config.wheels and effects.momentum_limit > 0.0:
            momentum = vec(effects.momentum)
            torque = wheel_torque(torque, momentum, effects.momentum_limit, dt)
            momentum_rate = -torque
            put(effects.momentum, momentum + dt * momentum_rate)
        if config.disturbance_effects:
            disturbance = disturbance + changing_disturbance(effects, body.steps * dt, dt, stream.effects)
    attitude, rate = advance(
        quat(body.attitude),
        vec(body.rate),
        mat(body.inertia_matrix),
        mat(body.inverse_inertia),
        torque + disturbance,
        momentum,
        momentum_rate,
        dt,
        int(config.substeps),
    )
    # Past the gyro's range the episode is over. The cap keeps a body finite if it is stepped on, or is
    # so light that one step overflows.
    cap = 2.0 * body.range
    if dot(rate, rate) < cap * cap:
        put_quat(body.attitude, attitude)
    else:
        rate = cap / norm(rate) * rate if norm(rate) < math.inf else Vec(cap, 0.0, 0.0)
    put(body.rate, rate)
    change = action - vec(body.last_action)
    body.jitter = dot(change, change)
    put(body.last_action, action)
    body.steps += 1.0
    body.steps_left -= 1.0


@equation
def _follow(config: Record, body: Record, stream: Record, all_effects: Array | None, slot: int) -> None:
    rate, acceleration = ZERO, ZERO
    if config.sinusoid:
        rate, acceleration = next_sinusoid(body)
    if all_effects is not None:  # noqa: SIM102 (Numba drops only a test for None that stands alone)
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
) -> None:
    """Observe and judge these slots: after a step if `move`, else as they are.

    With None for the effects, their code is not even compiled. Threads with one `tally` share the slots.
    """
    config = configs[0]
    # Short loops over a block that stays in cache let the processor overlap neighbouring envs, and
    # keep the noise's unpredictable branches away from the long chains of arithmetic.
    while True:
        first = claim(tally, _BLOCK)
        if first >= len(slots):
            return
        block = slots[first : first + _BLOCK]
        if move:
            for slot in block:
                _move(config, bodies[slot], vec(actions, 3 * slot), streams[slot], effects, slot)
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
