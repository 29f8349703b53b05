"""Running an estimator over a log."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from attitude_baselines.catalog import gains_of, known
from attitude_baselines.estimators.inertial_mekf import InertialMEKF
from attitude_baselines.estimators.mahony import MahonyFilter, MahonyGains
from attitude_baselines.estimators.nn_filter import NNFilter, NNFilterGains
from attitude_baselines.extras import require
from attitude_baselines.files import replacing
from attitude_baselines.hardware.csv_log import ATTITUDE_HEADER
from attitude_baselines.hardware.decimals import csv_rows
from attitude_baselines.hardware.log import Log, stretches
from attitude_baselines.hardware.scoring import errors_deg, rmse_deg
from attitude_baselines.parts import Filter
from attitude_baselines.plotting import COLOURS, euler_deg, literal, panels
from attitude_gym.jit import Array
from attitude_gym.scenario import MIN_VECTOR_SEPARATION

__all__ = [
    "ESTIMATORS",
    "check_estimator",
    "reference_directions",
    "replay",
    "replay_plot",
    "rmse_deg",
    "write_attitudes",
]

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
_CHUNK = 100_000


def check_estimator(name: str) -> None:
    if known("estimator", name, dict.fromkeys(ESTIMATORS)) == "vqf":
        require("vqf")


def reference_directions(acc: Array, mag: Array) -> Array:
    """Gravity's reaction and the field, east-north-up, from calm samples. With no field, due north."""
    gravity, field = np.linalg.norm(acc, axis=1), np.linalg.norm(mag, axis=1)
    if not field.any():
        return np.array([[0, 0, np.median(gravity)], [0, 1, 0]])
    up = np.median(np.sum(acc * mag, axis=1) / gravity / field)
    if abs(up) > np.cos(MIN_VECTOR_SEPARATION):
        raise ValueError(
            "the accelerometer and magnetometer are collinear, so heading is unobservable; give --ignore-mag"
        )
    return np.array([[0, 0, np.median(gravity)], np.median(field) * np.array([0, np.sqrt(1 - up**2), up])])


def _north_at_zero_yaw(up: Array) -> Array:
    """Stands in for a six-axis log's first field reading."""
    north = np.cross(up, [1, 0, 0] if np.hypot(up[1], up[2]) > 0.02 * abs(up[0]) else [0, 0, 1])
    return np.asarray(north / (np.linalg.norm(north) or 1))


def replay(log: Log, estimator: str) -> Array:
    """The attitude at each sample. The ground truth plays no part."""
    check_estimator(estimator)
    period, attitudes = log.period, np.empty((len(log.time), 4))
    if estimator == "vqf":
        from vqf import VQF

        for part in stretches(log):
            readings = (
                np.ascontiguousarray(sensor[part])
                for sensor in (log.gyro, log.acc, log.mag)[: 2 + log.has_mag]
            )
            attitudes[part] = VQF(period).updateBatch(*readings)["quat9D" if log.has_mag else "quat6D"]
        return attitudes
    chosen = _FILTERS[estimator](reference_directions(log.acc[log.calm], log.mag[log.calm]), period)
    for part in stretches(log):
        memory, needs_north = chosen.memory(1), not log.has_mag
        for first in range(part.start, part.stop, _CHUNK):
            chunk = slice(first, min(first + _CHUNK, part.stop))
            before = log.time[first - 1] if first > part.start else log.time[first] - period
            dt, vectors = (
                np.diff(log.time[chunk], prepend=before),
                np.stack([log.acc[chunk], log.mag[chunk]], axis=1),
            )
            if needs_north and vectors.any():
                start, needs_north = np.argmax(vectors[:, 0].any(axis=1)), False
                vectors[start, 1] = _north_at_zero_yaw(vectors[start, 0])
            attitudes[chunk] = chosen.run(log.gyro[chunk], vectors, np.maximum(dt, 1e-9), memory)[
                "quaternion"
            ]
    return attitudes


def write_attitudes(path: Path, time: Array, attitudes: Array) -> None:
    with replacing(path) as partial, partial.open("wb") as file:
        file.write(f"{ATTITUDE_HEADER}\n".encode())
        for first in range(0, len(time), _CHUNK):
            part = slice(first, first + _CHUNK)
            table = np.column_stack([time[part], attitudes[part], euler_deg(attitudes[part])])
            file.write(csv_rows(table, [6, *[7] * 4, *[4] * 3]))


def replay_plot(title: str, log: Log, estimates: dict[str, Array]) -> Figure:
    shown = slice(None, None, max(len(log.time) // 10_000, 1))
    time = log.time[shown] - log.time[0]
    figure, axes = panels(3 if log.truth is None else 4, 1, 10, 1.9, sharex=True)
    series = {name: (attitudes, COLOURS[k]) for k, (name, attitudes) in enumerate(estimates.items())}
    for name, (attitudes, colour) in (
        series if log.truth is None else {"truth": (log.truth, "0.7")} | series
    ).items():
        for panel, angles, label in zip(
            axes.flat, euler_deg(attitudes[shown]).T, ("roll", "pitch", "yaw"), strict=False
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
