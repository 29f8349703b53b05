"""From one value for each episode to a figure with its 95% interval."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from attitude_gym.jit import Array

Figure: TypeAlias = dict[str, Any]
"""`value`, `low` and `high`. One sample has no interval, so its ends are None."""

_RESAMPLES = 2000
_DEGREES = 180 / math.pi


class Metric(NamedTuple):
    source: str
    heading: str
    factor: float = 1.0
    statistic: Callable[..., Any] = np.mean


METRICS = {
    "mean_error_deg": Metric("mean_error", "mean error °", _DEGREES),
    "steady_rms_deg": Metric("steady_rms", "steady RMS °", _DEGREES),
    "median_steady_rms_deg": Metric("steady_rms", "median RMS °", _DEGREES, np.median),
    "estimation_rms_deg": Metric("estimation_rms", "estimation RMS °", _DEGREES),
    "settling_time_s": Metric("settling_time", "settling s"),
    "rate_error_deg_s": Metric("rate_error", "rate error °/s", _DEGREES),
    "jitter": Metric("jitter", "jitter"),
}


def rounded(value: Any) -> float:
    return float(f"{value:.6g}")


def bootstrap(statistic: Callable[..., Any], *samples: Array) -> Figure:
    """A percentile bootstrap. Several samples are resampled in pairs."""
    from scipy import stats  # slow to import, and the envs do not need it

    figure: Figure = {"value": rounded(statistic(*samples, axis=-1)), "low": None, "high": None}
    if len(samples[0]) > 1:
        ends = stats.bootstrap(
            samples,
            statistic,
            n_resamples=_RESAMPLES,
            batch=max(1_000_000 // len(samples[0]), 1),
            paired=True,
            method="percentile",
            rng=np.random.default_rng(0),
        ).confidence_interval
        figure |= {"low": rounded(ends.low), "high": rounded(ends.high)}
    return figure


def summarise(metrics: dict[str, Array]) -> dict[str, Figure]:
    return {
        name: bootstrap(metric.statistic, metric.factor * metrics[metric.source])
        for name, metric in METRICS.items()
        if metric.source in metrics
    }


def failures(failed: Array) -> Figure:
    """The share of episodes, with its exact (Clopper–Pearson) interval, and their `count`."""
    from scipy import stats

    ends = stats.binomtest(int(failed.sum()), len(failed)).proportion_ci()
    return {
        "count": int(failed.sum()),
        "value": rounded(failed.mean()),
        "low": rounded(ends.low),
        "high": rounded(ends.high),
    }


def paired(metrics: dict[str, Array], reference: dict[str, Array]) -> dict[str, Figure]:
    """Differences from the reference on the same episodes, and the ratio of the mean errors."""
    differences = {
        name: bootstrap(np.mean, metric.factor * (metrics[metric.source] - reference[metric.source]))
        for name, metric in METRICS.items()
        if metric.statistic is np.mean and metric.source in metrics
    }

    def ratio(own: Array, other: Array, axis: int) -> Any:
        return (own.mean(axis) + 1e-15) / (other.mean(axis) + 1e-15)  # two perfect policies are equal

    return differences | {
        "mean_error_ratio": bootstrap(ratio, metrics["mean_error"], reference["mean_error"])
    }
