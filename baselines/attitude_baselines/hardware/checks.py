"""Checking a log against physics. What cannot be right is an error, and what is doubtful a warning."""

import math
from collections.abc import Iterator

import numpy as np

from attitude_baselines.hardware.calibration import axes_flag
from attitude_baselines.hardware.log import GRAVITY, Finding, Log, LogFormat
from attitude_baselines.hardware.turning import AXIS_MAPS, Fit, Turning
from attitude_gym.jit import Array

_GOOD_FIT = 0.75  # the share of a vector's changes that the gyro explains, from which its word is taken
_EARTHS_FIELD = (18.0, 72.0)  # µT, with a margin
_MOST_SAMPLES = 200_000
_WITHOUT_MAG = "--ignore-mag"


def _near(value: float, target: float) -> bool:
    return abs(math.log(abs(value) / target + 1e-300)) < 0.2


def _calm(log: Log) -> Array:
    return log.calm[:: -(-len(log.calm) // _MOST_SAMPLES)]


def _sines_of_dip(log: Log, samples: Array, mag_axes: Array = AXIS_MAPS[0]) -> Array:
    acc, mag = log.acc[samples], log.mag[samples] @ mag_axes.T
    return np.asarray(
        -np.sum(acc * mag, axis=1) / (np.linalg.norm(acc, axis=1) * np.linalg.norm(mag, axis=1) + 1e-300)
    )


def dip_deg(log: Log, mag_axes: Array = AXIS_MAPS[0]) -> float | None:
    """How far the field points below the horizon."""
    return (
        math.degrees(math.asin(np.clip(np.median(_sines_of_dip(log, _calm(log), mag_axes)), -1, 1)))
        if log.has_mag
        else None
    )


def check(log: Log, given: LogFormat) -> list[Finding]:
    """Each check assumes that those before it have passed, so one fault gives one finding."""
    lengths = np.linalg.norm(log.acc[_calm(log)], axis=1)
    findings = list(_gravity(lengths, given))
    has_field = log.has_mag and not (noise := list(_field_noise(log)))
    findings += noise if log.has_mag else []
    acc, mag = Turning(log, log.acc, float(np.median(lengths))), Turning(log, log.mag) if has_field else None
    findings += (turns := list(_turning(log, acc, mag, given)))
    if mag and not turns:
        findings += (strength := list(_field_strength(log, mag, given)))
        if not strength and not any(finding.severity == "error" for finding in findings):
            findings += _dip(log, given)
    return findings


def _gravity(lengths: Array, given: LogFormat) -> Iterator[Finding]:
    low, middle, high = np.quantile(lengths, [0.25, 0.5, 0.75]) / GRAVITY
    if abs(middle - 1) < 0.1:
        return
    problem = f"it reads {middle:.3g} g where it turns least, not 1 g"
    scale = f"--acc-scale {(given.acc_scale or 1) / middle:.4g}"
    if middle < 0.5 and high - low > 0.25 * middle:
        cause, flag = (
            "gravity has been taken out, as in linear acceleration",
            "record it with gravity, or choose those columns with --columns",
        )
    elif any(_near(middle, ratio**sign) for ratio in (GRAVITY, 1000, 1000 / GRAVITY) for sign in (1, -1)):
        cause, flag = "a wrong unit", f"--acc-unit (m/s2, g, mg), or {scale}"
    elif middle < 0.05:
        cause, flag = (
            "gravity has been taken out, or the scale is wrong",
            f"record it with gravity, or {scale}",
        )
    else:
        cause, flag = "raw counts, or a wrong range", scale
    yield Finding("warning" if 0.7 < middle < 1.4 else "error", "accelerometer", problem, cause, flag)


def _field_noise(log: Log) -> Iterator[Finding]:
    (present,) = np.nonzero(log.mag.any(axis=1))
    readings = log.mag[present[np.searchsorted(present, _calm(log)[0]) :][:_MOST_SAMPLES]]
    readings = readings[np.r_[True, np.diff(readings, axis=0).any(axis=1)]]  # a slow sensor repeats itself
    if len(readings) < 10:
        return
    noise = np.quantile(np.linalg.norm(np.diff(readings, 2, axis=0), axis=1), 0.5) / math.sqrt(6)
    if (ratio := noise / np.median(np.linalg.norm(readings, axis=1))) > 0.3:
        problem = f"its noise is {ratio:.0%} of its readings, so they show little or no field"
        yield Finding(
            "error" if ratio > 0.6 else "warning",
            "magnetometer",
            problem,
            "it is off or unplugged, or these are other columns",
            _WITHOUT_MAG,
        )


def _best_axes(turning: Turning, of_gyro: bool = False, with_offset: bool = False) -> list[Array]:
    """The arrangements that fit about as well as the best, if that is far better than the present one."""
    key = "gyro_axes" if of_gyro else "axes"
    fits = [turning.fit(**{key: axes}, with_offset=with_offset) for axes in AXIS_MAPS]
    missed = np.array([1 - fit.explained if fit.factor > 0 else 1.0 for fit in fits])
    if not turning.turned or missed.min() > min(1 - _GOOD_FIT, 0.3 * missed[0] - 0.01):
        return []
    return [AXIS_MAPS[k] for k in np.argsort(missed, kind="stable") if missed[k] < 1.3 * missed.min() + 0.002]


def _turning(log: Log, acc: Turning, mag: Turning | None, given: LogFormat) -> Iterator[Finding]:
    fits = {"accelerometer": acc.fit()} | ({"magnetometer": mag.fit(with_offset=True)} if mag else {})
    witnesses = {
        name: fit
        for (name, fit), turning in zip(fits.items(), (acc, mag), strict=False)
        if turning and turning.turned and fit.explained > _GOOD_FIT and fit.factor > 0
    }
    if witnesses and not any(0.8 < fit.factor < 1.25 for fit in witnesses.values()):
        yield _gyro_scale(*max(witnesses.items(), key=lambda item: item[1].explained), given)

    mag_maps = mag and (
        _best_axes(mag) or _best_axes(mag, with_offset=True)
        if fits["magnetometer"].explained < 0.9 or fits["magnetometer"].factor < 0
        else []
    )
    mag_agrees = "magnetometer" in witnesses and not mag_maps
    acc_maps = _best_axes(acc, of_gyro=not mag_agrees)
    # A hand's accelerations can mimic some other arrangement, but hardly at the gyro's own scale.
    if (
        acc_maps
        and 0.8 < (acc.fit(acc_maps[0]) if mag_agrees else acc.fit(gyro_axes=acc_maps[0])).factor < 1.25
    ):
        sensor, key = ("accelerometer", "acc") if mag_agrees else ("gyro", "gyro")
        flag = axes_flag(key, _upright(log, acc_maps, given) if mag_agrees else acc_maps[0], given)
        yield Finding(
            "warning",
            sensor,
            "the accelerometer does not turn with the gyro",
            f"the {sensor}'s axes are swapped or flipped",
            flag,
        )
    elif mag_maps:
        flag = axes_flag("mag", _steadiest_dip(log, mag_maps, given), given)
        yield Finding(
            "warning",
            "magnetometer",
            "the field does not turn with the gyro",
            "its axes are swapped or flipped",
            flag,
        )
    elif not witnesses and acc.expected_turn > 0 and _still_vectors(acc, mag):
        problem = "it turns where the accelerometer and the field stand still"
        yield Finding(
            "warning",
            "gyro",
            problem,
            "a wrong unit or time base, or a large bias",
            "--gyro-unit, --gyro-scale or --time-unit",
        )
    elif (
        mag
        and "accelerometer" in witnesses
        and mag.expected_turn > 0.15
        and fits["magnetometer"].explained < 0.3
    ):
        yield Finding(
            "warning",
            "magnetometer",
            "the field does not turn with the gyro",
            "it is stuck, or a magnet moves nearby",
            _WITHOUT_MAG,
        )
    elif not log.gyro.any() and acc.turned:
        yield Finding(
            "error",
            "gyro",
            "it reads zero while the accelerometer turns",
            "it is off, or these are other columns",
            "--columns",
        )


def _still_vectors(acc: Turning, mag: Turning | None) -> bool:
    return (
        acc.expected_turn > 0.05 and not acc.turned and not (mag and mag.turned) and acc.fit().explained < 0.3
    )


def _gyro_scale(witness: str, fit: Fit, given: LogFormat) -> Finding:
    factor, flag = fit.factor, f"--gyro-scale {(given.gyro_scale or 1) * fit.factor:.4g}"
    if _near(factor, math.radians(1)) or _near(factor, math.degrees(1)):
        cause, flag = "a wrong unit", f"--gyro-unit {'deg/s' if factor < 1 else 'rad/s'}"
    elif any(_near(factor, 1000.0**power) for power in (-3, -2, -1, 1, 2, 3)):
        cause, flag = "a wrong time base, or raw counts", f"--time-unit (s, ms, us, ns), or {flag}"
    elif given.rate:
        cause, flag = "a wrong rate, or raw counts", f"--rate {given.rate / factor:.4g}, or {flag}"
    else:
        cause, flag = "raw counts or a wrong range, or a wrong time base", f"{flag}, or --time-unit or --rate"
    problem = f"it turns {1 / factor:.3g} times as far as the {witness} does"
    return Finding("warning" if 0.6 < factor < 1.67 else "error", "gyro", problem, cause, flag)


def _has_expected_sign(dip: float, given: LogFormat) -> bool:
    return (dip < 0) == (given.hemisphere == "south")


def _steadiest_dip(log: Log, maps: list[Array], given: LogFormat) -> Array:
    """Turning cannot tell a map from its opposite, nor judge an axis that stays still. The dip can."""
    samples = np.arange(0, len(log.time), -(-len(log.time) // 5000))
    maps = [axes for axes in maps if _has_expected_sign(dip_deg(log, axes) or 0.0, given)] or maps
    return min(maps, key=lambda axes: float(np.std(_sines_of_dip(log, samples, axes))))


def _upright(log: Log, maps: list[Array], given: LogFormat) -> Array:
    """The same for the accelerometer, whose map changes the dip as its inverse would on the field."""
    return _steadiest_dip(log, [axes.T for axes in maps], given).T


def _field_strength(log: Log, turning: Turning, given: LogFormat) -> Iterator[Finding]:
    lengths = np.linalg.norm(log.mag[:: -(-len(log.time) // _MOST_SAMPLES)], axis=1)
    lengths = lengths[lengths > 0]
    size = max(min(len(lengths) // 40, 10), 1)
    low, middle, high = np.quantile(
        lengths[: len(lengths) // size * size].reshape(-1, size).mean(axis=1), [0.03, 0.5, 0.97]
    )
    plain, fit = turning.fit(), turning.fit(with_offset=True)
    is_hard_iron = (
        turning.turned and fit.offset is not None and fit.explained > _GOOD_FIT
        and 1 - fit.explained < 0.5 * (1 - plain.explained) and np.linalg.norm(fit.offset) > 0.15 * middle
    )  # fmt: skip
    problems = [f"is {middle:.3g} µT, far from the Earth's 25 to 65"] * (
        log.mag_has_unit and not _EARTHS_FIELD[0] < middle < _EARTHS_FIELD[1]
    )
    problems += [f"varies from {low:.3g} to {high:.3g}"] * bool(high - low > 0.2 * middle or is_hard_iron)
    if not problems:
        return
    if is_hard_iron and fit.offset is not None and given.mag_offset is None:
        cause, flag = (
            "a hard-iron offset of about {:.3g},{:.3g},{:.3g}".format(*fit.offset),
            "--mag-offset fit",
        )
    else:
        cause, flag = (
            "iron or a magnet nearby, a hard-iron offset, or a wrong unit",
            f"--mag-offset X,Y,Z, --mag-scale or {_WITHOUT_MAG}",
        )
    yield Finding("warning", "magnetometer", f"the field's strength {' and '.join(problems)}", cause, flag)


def _dip(log: Log, given: LogFormat) -> Iterator[Finding]:
    dip = dip_deg(log) or 0.0
    if abs(dip) > 85:
        problem = f"the field dips by {dip:.0f}°, nearly along gravity, so it shows little of heading"
        yield Finding(
            "error" if abs(dip) > 89 else "warning",
            "magnetometer",
            problem,
            "a hard-iron offset, or other columns",
            f"--mag-offset or {_WITHOUT_MAG}",
        )
    elif abs(dip) > 15 and not _has_expected_sign(dip, given):
        other = "south" if dip < 0 else "north"
        cause = (
            "its sign is reversed, as in Apple's Core Motion, unless the log is from the "
            f"{other}ern hemisphere"
        )
        flag = f"{axes_flag('acc', -np.eye(3), given)}, or --hemisphere {other}"
        yield Finding(
            "warning", "accelerometer", f"the field's dip is {dip:.0f}°, which is reversed", cause, flag
        )
