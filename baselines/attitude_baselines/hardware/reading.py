"""Opening a log: BROAD's `.mat`, a CSV file, or several of them as paths or as a folder."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import io

from attitude_baselines.hardware.calibration import calibrated
from attitude_baselines.hardware.csv_header import missing_sensors, quantity_named
from attitude_baselines.hardware.csv_log import Contents, read_csv
from attitude_baselines.hardware.log import MAX_BYTES, MAX_SAMPLES, TITLES, Finding, Log, LogFormat, Stream
from attitude_baselines.hardware.merging import merge

_VARIABLES = {
    "imu_gyr": "gyro",
    "imu_acc": "acc",
    "imu_mag": "mag",
    "opt_quat": "truth",
    "movement": "movement",
}
_WIDTHS = {"imu_gyr": 3, "imu_acc": 3, "imu_mag": 3, "opt_quat": 4, "movement": 1}
_CSV_FLAGS = (
    "gyro_unit",
    "acc_unit",
    "time_unit",
    "quaternion_order",
    "decimal",
    "columns",
    "time_column",
    "time_wrap",
)
_DAY = 86400


def files_of(paths: Sequence[Path]) -> list[Path]:
    """Each file, and the tables in each folder."""
    files = []
    for path in paths:
        if path.is_dir():
            tables = (
                file
                for file in path.iterdir()
                if file.suffix.lower() in (".csv", ".tsv", ".txt") and file.is_file()
            )
            files += sorted(file for file in tables if not file.name.startswith("."))
        elif path.is_file():
            files.append(path)
        else:
            raise FileNotFoundError(f"{path}: no such file")
    return list(dict.fromkeys(files))


def read_log(path: Path | Sequence[Path], given: LogFormat | None = None) -> Log:
    paths, given = [path] if isinstance(path, Path) else list(path), given or LogFormat()
    contents, findings = {}, []
    for file in files_of(paths):
        try:
            if file.stat().st_size > MAX_BYTES:
                raise ValueError(f"larger than the limit of {MAX_BYTES >> 30} GiB; split it")
            contents[file] = (_read_mat if file.suffix.lower() == ".mat" else read_csv)(file, given)
        except ValueError as error:
            whose = quantity_named(file.stem)
            if file in paths or (whose and whose[0] != "truth" and whose[1] < 2):
                raise ValueError(f"{file}: {error}") from None
            findings.append(Finding("note", "log", f"{file.name} is left out: {error}"))
    try:
        return calibrated(_joined(contents, findings), given)
    except ValueError as error:
        raise ValueError(f"{', '.join(map(str, paths))}: {error}") from None


def _joined(contents: dict[Path, Contents], findings: list[Finding]) -> Log:
    sources: dict[str, Path] = {}
    for key in _VARIABLES.values():
        ranks = {file: own.streams[key].rank for file, own in contents.items() if key in own.streams}
        best = [file for file, rank in ranks.items() if rank == min(ranks.values())]
        if len(best) > 1:
            raise ValueError(
                f"{best[0].name} and {best[1].name} both hold the {TITLES.get(key, key)}; give "
                "only the files to use"
            )
        sources |= dict.fromkeys([key] * len(best), *best)
    if not {"gyro", "acc"} <= sources.keys():
        columns = "; ".join(
            f"{own.names[:20]}" + f" in {file.name}" * (len(contents) > 1) for file, own in contents.items()
        )
        raise ValueError(
            missing_sensors(
                list(sources),
                f"among {columns or 'no CSV file'}" + "".join(f" ({one.problem})" for one in findings),
            )
        )
    used = [contents[file] for file in dict.fromkeys(sources.values())]
    streams = {key: contents[file].streams[key] for key, file in sources.items()}
    if all(own.by_clock for own in used) and len(streams["gyro"].time):
        # Times of day count from the start, and files may begin on either side of midnight.
        start = streams["gyro"].time[0]
        streams = {
            key: one._replace(time=one.time - start - _DAY * np.round((one.time[:1] - start) / _DAY))
            for key, one in streams.items()
        }
    log = merge(streams, sum(own.skipped for own in used))
    findings += dict.fromkeys(finding for own in used for finding in own.findings)
    if len(contents) > 1:
        findings.append(
            Finding(
                "note",
                "log",
                ", ".join(f"{TITLES.get(key, key)} from {file.name}" for key, file in sources.items()),
            )
        )
    if not log.has_mag:
        findings.append(
            Finding(
                "note", "magnetometer", "there is none, so heading is relative: it starts at zero and drifts"
            )
        )
    return replace(log, findings=tuple(findings))


def _read_mat(path: Path, given: LogFormat) -> Contents:
    if any(getattr(given, flag) for flag in _CSV_FLAGS):
        raise ValueError(
            "a .mat log has BROAD's fixed units and order; the flags for a CSV file's columns do not apply"
        )
    wanted = [*_WIDTHS, "sampling_rate"]
    try:
        too_long = any(
            name in wanted and np.prod(shape) > 4 * MAX_SAMPLES for name, shape, _ in io.whosmat(path)
        )
        content = {} if too_long else io.loadmat(path, variable_names=wanted)
        arrays = {name: np.array(content[name], float) for name in wanted if name in content}
    except Exception as error:  # SciPy's reader raises many kinds
        raise ValueError(f"not a readable MATLAB file of version 7.2 or lower ({error})") from None
    if too_long:
        raise ValueError(f"longer than the limit of {MAX_SAMPLES:,} samples; split it")
    if missing := [name for name in ("imu_gyr", "imu_acc") if name not in arrays]:
        raise ValueError(f"lacks BROAD's variables {', '.join(missing)}")
    rates = arrays.pop("sampling_rate", np.zeros(0)).ravel()
    rate = given.rate or (rates[0] if len(rates) == 1 else 0)
    if not 0 < rate < np.inf:
        raise ValueError("has no usable sampling_rate; give --rate")
    count = len(arrays["imu_gyr"])
    if "movement" in arrays:
        arrays["movement"] = arrays["movement"].reshape(-1, 1)
    for name, array in arrays.items():
        if array.shape != (count, _WIDTHS[name]):
            raise ValueError(f"{name} should be {count}×{_WIDTHS[name]}, but has shape {array.shape}")
    time, streams = np.arange(count) / rate, {}
    for name, array in arrays.items():
        key, rows = _VARIABLES[name], np.isfinite(array).all(axis=1) | (name == "opt_quat")
        if key != "mag" or not given.ignore_mag:
            streams[key] = Stream(time[rows], (getattr(given, f"{key}_scale", None) or 1) * array[rows])
    return Contents(streams, list(arrays), count - len(streams["gyro"].time))
