"""Results as figures."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from attitude_baselines.evaluation.results import Results, policies_in, rows_of
from attitude_baselines.evaluation.tables import digits_for
from attitude_baselines.plotting import literal, panels


def _colour(results: Results, policy: str) -> str:
    return f"C{policies_in(results).index(policy)}"


def error_plot(results: Results, scenarios: Sequence[str] | None = None) -> Figure:
    """The median error against time, in a band from the 10th to the 90th percentile of episodes."""
    scenarios = scenarios or list(results["scenarios"])
    columns = min(len(scenarios), 2)
    figure, axes = panels(math.ceil(len(scenarios) / columns), columns, 6.0 if columns > 1 else 8.0, 4.0)
    for panel in axes.flat[len(scenarios) :]:
        panel.remove()
    for panel, scenario in zip(axes.flat, scenarios, strict=False):
        lines = []
        for row in rows_of(results, scenario):
            curve, colour = row["curve"], _colour(results, row["policy"])
            panel.fill_between(
                curve["time_s"], curve["p10_deg"], curve["p90_deg"], color=colour, alpha=0.13, lw=0
            )
            lines += panel.plot(curve["time_s"], curve["median_deg"], color=colour, lw=1.5)
        end = curve["time_s"][-1]
        panel.set_xscale("symlog", linthresh=10 ** math.floor(math.log10(end / 5)) / 10, linscale=0.6)
        panel.set(title=literal(scenario), yscale="log", xlim=(0, end), xlabel="time (s)")
        panel.set_ylabel("attitude error (°): median and 10–90% of episodes")
        for axis in (panel.xaxis, panel.yaxis):
            axis.set_major_formatter("{x:g}")
    figure.legend(lines, list(map(literal, policies_in(results))), loc="outside right center", frameon=False)
    return figure


def heat_map(results: Results) -> Figure:
    policies, scenarios = policies_in(results), list(results["scenarios"])
    rows = [rows_of(results, scenario) for scenario in scenarios]
    errors = np.array([[row["metrics"]["mean_error_deg"]["value"] for row in column] for column in rows]).T
    figure, axes = panels(1, 1, 3.5 + 1.0 * len(scenarios), 1.8 + 0.42 * len(policies))
    panel, scale = axes[0, 0], LogNorm(0.5, 180, clip=True)
    image = panel.imshow(np.maximum(errors, 0.5), cmap="YlOrRd", norm=scale, aspect="auto")
    for (i, j), error in np.ndenumerate(errors):
        text = f"{error:.{digits_for(error)}f}" + ("*" if rows[j][i]["failures"]["count"] else "")
        weight = "bold" if error == errors[:, j].min() else "normal"
        panel.text(
            j, i, text, ha="center", va="center", weight=weight, color="white" if error > 30 else "black"
        )
    panel.set_xticks(range(len(scenarios)), list(map(literal, scenarios)), rotation=20)
    panel.set_yticks(range(len(policies)), list(map(literal, policies)))
    panel.set_title("Mean error (°); best in bold; * some episodes failed", fontsize=10)
    panel.grid(False)
    figure.colorbar(image, format="{x:g}")
    return figure


def learning_plot(results: Results) -> Figure:
    """Each training seed's validation error against wall time."""
    figure, axes = panels(1, 1, 8.0, 4.0)
    panel, lines = axes[0, 0], {}
    for policy, curves in results["learning_curves"].items():
        for curve in curves.values():
            minutes, errors = zip(
                *((point["seconds"] / 60, point["mean_error_deg"]) for point in curve), strict=True
            )
            (lines[literal(policy)],) = panel.plot(minutes, errors, color=_colour(results, policy), lw=1.2)
    panel.set(
        yscale="log",
        xlim=0,
        xlabel="wall time (min), one line for each seed",
        ylabel="validation mean error (°)",
    )
    panel.yaxis.set_major_formatter("{x:g}")
    figure.legend(lines.values(), lines.keys(), loc="outside right center", frameon=False)
    return figure
