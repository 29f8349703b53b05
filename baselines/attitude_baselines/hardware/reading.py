"""Opening a log: BROAD's `.mat`, or CSV."""

from pathlib import Path

import numpy as np
from scipy import io

from attitude_baselines.hardware.csv_log import read_csv
from attitude_baselines.hardware.log import MAX_BYTES, MAX_SAMPLES, Log, LogFormat, clean_log

_WIDTHS = {"imu_gyr": 3, "imu_acc": 3, "imu_mag": 3, "opt_quat": 4, "movement": 1}


def read_log(path: Path, given: LogFormat | None = None) -> Log:
    if not path.is_file():
        raise FileNotFoundError(f"{path}: no such file")
    try:
        if path.stat().st_size > MAX_BYTES:
            raise ValueError(f"larger than the limit of {MAX_BYTES >> 30} GiB; split it")
        given = given or LogFormat()
        return _read_mat(path, given) if path.suffix.lower() == ".mat" else read_csv(path, given)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _read_mat(path: Path, given: LogFormat) -> Log:
    if given != LogFormat(rate=given.rate):
        raise ValueError(
            "a .mat log has BROAD's fixed units and order; of the format flags only --rate applies"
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
    if missing := [name for name in ("imu_gyr", "imu_acc", "imu_mag") if name not in arrays]:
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
    movement = arrays["movement"].ravel() if "movement" in arrays else None
    return clean_log(
        np.arange(count) / rate,
        arrays["imu_gyr"],
        arrays["imu_acc"],
        arrays["imu_mag"],
        arrays.get("opt_quat"),
        movement,
    )
