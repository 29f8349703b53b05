"""Running an estimator over a log, and scoring it as the BROAD benchmark does."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.spatial.transform import Rotation

from attitude_baselines.catalog import gains_of
from attitude_baselines.estimators.inertial_mekf import InertialMEKF
from attitude_baselines.estimators.mahony import MahonyFilter, MahonyGains
from attitude_baselines.estimators.nn_filter import NNFilter, NNFilterGains
from attitude_baselines.extras import require
from attitude_baselines.files import replacing
from attitude_baselines.hardware.log import Log
from attitude_baselines.parts import Filter
from attitude_baselines.plotting import literal, panels
from attitude_gym.jit import Array
from attitude_gym.scenario import MIN_VECTOR_SEPARATION

_FILTERS: dict[str, Callable[[Array, float], Filter]] = {
    "mekf": InertialMEKF,
    "mahony": lambda directions, dt: MahonyFilter(
        directions, dt, MahonyGains(**gains_of("mahony")["estimator"])
    ),
    "nn-filter": NNFilter,
    "nn-filter-tuned": lambda directions, dt: NNFilter(
        directions, dt, NNFilterGains(**gains_of("nn-filter-tuned")["estimator"])
    ),
}
ESTIMATORS = (*_FILTERS, "vqf")
_GAP_TIME, _GAP_SAMPLES = 0.5, 10
_CHUNK = 100_000


def check_estimator(name: str) -> None:
    if name not in ESTIMATORS:
        raise ValueError(f"unknown estimator {name!r}; the known ones are {', '.join(ESTIMATORS)}")
    if name == "vqf":
        require("vqf")


def reference_directions(gyro: Array, acc: Array, mag: Array) -> Array:
    """Gravity's reaction and the magnetic field, east-north-up, from the calmest fifth of the samples."""
    both = acc.any(axis=1) & mag.any(axis=1)
    if not both.any():
        raise ValueError("no row has both an accelerometer and a magnetometer reading")
    rates = np.linalg.norm(gyro, axis=1)
    calm = both & (rates <= np.quantile(rates[both], 0.2))
    gravity, field = np.linalg.norm(acc[calm], axis=1), np.linalg.norm(mag[calm], axis=1)
    up = np.median(np.sum(acc[calm] * mag[calm], axis=1) / gravity / field)
    if abs(up) > np.cos(MIN_VECTOR_SEPARATION):
        raise ValueError("the accelerometer and magnetometer are collinear, so heading is unobservable")
    return np.array([[0, 0, np.median(gravity)], np.median(field) * np.array([0, np.sqrt(1 - up**2), up])])


def stretches(log: Log) -> list[slice]:
    """The parts between gaps that are too long to carry an attitude across."""
    gaps = np.flatnonzero(np.diff(log.time) > max(_GAP_TIME, _GAP_SAMPLES * log.period)) + 1
    return [slice(start, stop) for start, stop in zip([0, *gaps], [*gaps, len(log.time)], strict=True)]


def replay(log: Log, estimator: str) -> Array:
    """The attitude at each sample. The ground truth plays no part."""
    check_estimator(estimator)
    period, attitudes = log.period, np.empty((len(log.time), 4))
    if estimator == "vqf":
        from vqf import VQF

        for part in stretches(log):
            readings = (np.ascontiguousarray(sensor[part]) for sensor in (log.gyro, log.acc, log.mag))
            attitudes[part] = VQF(period).updateBatch(*readings)["quat9D"]
        return attitudes
    chosen = _FILTERS[estimator](reference_directions(log.gyro, log.acc, log.mag), period)
    for part in stretches(log):
        time = log.time[part]
        dt = np.maximum(np.diff(time, prepend=time[0] - period), 1e-9)
        vectors = np.stack([log.acc[part], log.mag[part]], axis=1, dtype=np.float32)
        attitudes[part] = chosen.run(log.gyro[part], vectors, dt)["quaternion"]
    return attitudes


def errors_deg(attitudes: Array, truth: Array) -> Array:
    """The whole angle between estimate and truth, with no alignment; NaN where the truth is missing."""
    lengths = np.linalg.norm(truth, axis=1)
    cosines = np.abs(np.sum(attitudes * truth, axis=1)) / np.where(lengths > 0, lengths, np.nan)
    return np.asarray(np.degrees(2 * np.arccos(np.minimum(cosines, 1))))


def rmse_deg(log: Log, attitudes: Array) -> float | None:
    if log.truth is None:
        return None
    errors = errors_deg(attitudes, log.truth)[log.scored]
    return float(np.sqrt(np.nanmean(errors**2))) if np.isfinite(errors).any() else None


def _euler_deg(attitudes: Array) -> Array:
    """Roll, pitch and yaw; NaN where the quaternion is missing."""
    known, angles = np.linalg.norm(attitudes, axis=1) > 0, np.full((len(attitudes), 3), np.nan)
    if known.any():
        angles[known] = Rotation.from_quat(attitudes[known], scalar_first=True).as_euler("ZYX", degrees=True)[
            :, ::-1
        ]
    return angles


def write_attitudes(path: Path, time: Array, attitudes: Array) -> None:
    with replacing(path) as partial, partial.open("w") as file:
        file.write("time_s,qw,qx,qy,qz,roll_deg,pitch_deg,yaw_deg\n")
        line = "%.6f" + ",%.7f" * 4 + ",%.4f" * 3 + "\n"
        for first in range(0, len(time), _CHUNK):
            part = slice(first, first + _CHUNK)
            table = np.column_stack([time[part], attitudes[part], _euler_deg(attitudes[part])])
            file.write(line * len(table) % tuple(table.ravel().tolist()))


def replay_plot(title: str, log: Log, estimates: dict[str, Array]) -> Figure:
    shown = slice(None, None, max(len(log.time) // 10_000, 1))
    time = log.time[shown] - log.time[0]
    figure, axes = panels(3 if log.truth is None else 4, 1, 10, 1.9, sharex=True)
    series = {name: (attitudes, f"C{k}") for k, (name, attitudes) in enumerate(estimates.items())}
    for name, (attitudes, colour) in (
        series if log.truth is None else {"truth": (log.truth, "0.7")} | series
    ).items():
        for panel, angles, label in zip(
            axes.flat, _euler_deg(attitudes[shown]).T, ("roll", "pitch", "yaw"), strict=False
        ):
            panel.plot(time, angles, color=colour, lw=2 if name == "truth" else 0.7, label=name)
            panel.set_ylabel(f"{label} (°)")
        if log.truth is not None and name != "truth":
            axes[3, 0].plot(time, errors_deg(attitudes[shown], log.truth[shown]), color=colour, lw=0.7)
            axes[3, 0].set_ylabel("error (°)")
    axes[0, 0].set_title(literal(title), loc="left")
    axes[0, 0].legend(ncols=6, loc="lower right", bbox_to_anchor=(1, 1), frameon=False)
    axes[-1, 0].set_xlabel("time (s)")
    return figure
