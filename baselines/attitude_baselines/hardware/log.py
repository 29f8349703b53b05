"""A recording in SI units, whatever file it came from."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from attitude_gym.jit import Array

GRAVITY = 9.80665
MAX_BYTES = 2 << 30
MAX_SAMPLES = 20_000_000
_LARGEST_READING = 1e9


@dataclass(frozen=True)
class LogFormat:
    """What a CSV file does not say itself. A flag wins over the file's header."""

    gyro_unit: Literal["rad/s", "deg/s"] | None = None
    """The gyro's unit."""
    acc_unit: Literal["m/s2", "g", "mg"] | None = None
    """The accelerometer's unit. The magnetometer's does not matter."""
    time_unit: Literal["s", "ms", "us", "ns"] | None = None
    """The time stamps' unit."""
    rate: float | None = None
    """Samples a second, in place of time stamps."""
    quaternion_order: Literal["wxyz", "xyzw"] | None = None
    """The order of ground truth whose columns are numbered."""
    decimal: Literal["point", "comma"] | None = None
    """The decimal mark; the other mark is then taken to group thousands."""
    columns: str | None = None
    """Names for the columns in place of the header, such as t,gx,gy,gz,ax,ay,az,mx,my,mz."""

    def __post_init__(self) -> None:
        if self.rate is not None and not 0 < self.rate < math.inf:
            raise ValueError(f"--rate must be positive, got {self.rate}")


@dataclass(frozen=True)
class Log:
    time: Array
    """s; never falls."""
    gyro: Array
    """rad/s."""
    acc: Array
    """m/s², upward at rest; zero where there is no reading."""
    mag: Array
    """Any unit; zero where there is no reading."""
    truth: Array | None
    """Quaternions, scalar first, sensor to east-north-up; NaN where unknown."""
    scored: Array
    """The samples that a score counts."""
    skipped: int
    """How many rows had no time or no gyro reading."""

    @property
    def period(self) -> float:
        """The usual time between samples. A mean, so that coarse stamps do not distort it, without gaps."""
        steps = np.diff(self.time)
        return float(steps[steps <= 2.5 * np.median(steps[steps > 0])].mean())


def clean_log(
    time: Array, gyro: Array, acc: Array, mag: Array, truth: Array | None, movement: Array | None
) -> Log:
    """Drop the rows that cannot be used, and check what is left."""
    usable = np.isfinite(time) & np.isfinite(gyro).all(axis=1)
    time = time[usable]
    if len(time) < 2 or time[-1] == time[0]:
        raise ValueError("holds fewer than two samples with a time and a gyro reading")
    if len(falls := np.flatnonzero(np.diff(time) < 0)):
        before, after = time[falls[0] : falls[0] + 2]
        raise ValueError(
            f"time runs backwards, from {before:.9g} s to {after:.9g} s; sort the log, or give --rate"
        )
    sensors = {"gyro": gyro[usable], "accelerometer": acc[usable], "magnetometer": mag[usable]}
    for name, readings in sensors.items():
        readings[~np.isfinite(readings).all(axis=1)] = 0
        if name != "gyro" and not readings.any():
            raise ValueError(f"has no {name} reading")
        if (largest := np.abs(readings).max()) > _LARGEST_READING:
            raise ValueError(f"has a {name} reading of {largest:g}, which no sensor gives")
    scored = np.ones(len(time), bool) if movement is None else movement[usable] > 0
    gyro, acc, mag = sensors.values()
    return Log(time, gyro, acc, mag, None if truth is None else truth[usable], scored, int(np.sum(~usable)))
