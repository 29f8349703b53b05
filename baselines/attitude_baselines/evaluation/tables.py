"""Results as tables of plain text cells, and those tables on a terminal."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from rich import box
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from attitude_baselines.evaluation.results import Results, policies_in, rows_of
from attitude_baselines.evaluation.statistics import METRICS, Figure

_SHOWN = ("steady_rms_deg", "estimation_rms_deg", "settling_time_s", "rate_error_deg_s", "jitter")


class Table(NamedTuple):
    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()


def digits_for(value: float) -> int:
    """The decimals that show three significant digits, three decimals at most."""
    return min(max(2 - math.floor(math.log10(abs(value) or 1)), 0), 3)


def with_interval(figure: Figure | None, sign: str = "") -> str:
    """The value and the longer arm of its interval."""
    if figure is None:
        return "–"
    value, digits = figure["value"], digits_for(figure["value"])
    if figure["low"] is None:
        return f"{value:{sign}.{digits}f}"
    return f"{value:{sign}.{digits}f} ±{max(value - figure['low'], figure['high'] - value):.{digits}f}"


def _name(row: dict[str, Any]) -> str:
    return str(row["policy"]) + (" †" if row["note"] else "")


def _scenario_table(results: Results, scenario: str) -> Table:
    rows = rows_of(results, scenario)
    cells = [
        [
            _name(row),
            with_interval(row["metrics"]["mean_error_deg"]),
            with_interval(row["versus_reference"]["mean_error_deg"], "+"),
            *(with_interval(row["metrics"].get(name)) for name in _SHOWN),
            "{count} ({low:.1%}–{high:.1%})".format(**row["failures"]),
        ]
        for row in rows
    ]
    return Table(
        f"{scenario}: {results['episodes']} episodes from seed {results['seed']}, with 95% intervals",
        [
            "policy",
            METRICS["mean_error_deg"].heading,
            f"less {results['reference']} °",
            *(METRICS[name].heading for name in _SHOWN),
            "failed",
        ],
        cells,
        [f"† {row['note']}" for row in rows if row["note"]],
    )


def _seed_table(results: Results) -> Table:
    cells = [
        [
            _name(row),
            row["scenario"],
            with_interval(spread["mean_error_deg"]),
            with_interval(spread["steady_rms_deg"]),
            " ".join(f"{value:.{digits_for(value)}f}" for value in spread["mean_error_deg"]["each"]),
            " ".join(map(str, spread["failures"])),
        ]
        for policy in policies_in(results)
        for row in results["rows"]
        if row["policy"] == policy and (spread := row.get("training_seeds"))
    ]
    headings = ["policy", "scenario", "mean error °", "steady RMS °", "mean error of each °", "failed"]
    return Table("Every training seed, with 95% intervals over the seeds", headings, cells)


def matrix_table(results: Results) -> Table:
    def cell(row: dict[str, Any]) -> str:
        marks = ("†" if row["note"] else "") + ("*" if row["failures"]["count"] else "")
        return f"{with_interval(row['metrics']['mean_error_deg'])} {marks}".strip()

    cells = [
        [policy, *(cell(row) for row in results["rows"] if row["policy"] == policy)]
        for policy in policies_in(results)
    ]
    notes = ["* some episodes failed   † trained for another vehicle"]
    return Table("Mean error in degrees, policy × scenario", ["policy", *results["scenarios"]], cells, notes)


def tables_of(results: Results) -> Iterator[Table]:
    for scenario in results["scenarios"]:
        yield _scenario_table(results, scenario)
    if results["learning_curves"]:
        yield _seed_table(results)
    if len(results["scenarios"]) > 2:
        yield matrix_table(results)


def _plain(text: str) -> Text:
    """Names come from users: no markup, and no control characters for the terminal."""
    return Text("".join(character if character.isprintable() else "?" for character in text))


def print_table(table: Table) -> None:
    drawn = RichTable(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for column, heading in enumerate(table.headings):
        width = max(*map(len, heading.split() or [""]), *(len(row[column]) for row in table.rows))
        drawn.add_column(_plain(heading), justify="right" if column else "left", width=width)
    for row in table.rows:
        drawn.add_row(*map(_plain, row))
    console = Console(width=10_000)  # a narrow terminal may fold lines, but never cuts a figure
    console.print(_plain(table.title), style="bold")
    console.print(drawn, *map(_plain, table.notes), sep="\n")
    console.print()
