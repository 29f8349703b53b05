"""The commands `evaluate` and `compare`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import tyro

from attitude_baselines.cli.console import PICTURES, Json, Overwrite, ProgressBar, check_output, labelled, say
from attitude_baselines.evaluation import comparison
from attitude_baselines.evaluation.results import Results, read_results
from attitude_baselines.evaluation.tables import print_table, tables_of
from attitude_baselines.files import to_json, write_bytes, write_json
from attitude_baselines.loading import POLICIES
from attitude_gym import SCENARIOS


@dataclass(frozen=True)
class Options:
    """Episodes and output."""

    scenario: tuple[str, ...] = ("paper", "random")
    """Built-in scenarios, TOML files, or `all` for every built-in one."""
    episodes: int = 100
    """How many episodes of each scenario. Every policy flies the same ones."""
    seed: int = 0
    """The seed of the first episode."""
    json: Json = False
    out: Path | None = None
    """Also write the results to this JSON file."""
    plot: Path | None = None
    """Draw the error against time in this picture."""
    heatmap: Path | None = None
    """Draw the policy × scenario heat map in this picture."""
    report: Path | None = None
    """Write the tables and plots to this self-contained HTML page."""
    overwrite: Overwrite = False


_Options = Annotated[Options, tyro.conf.arg(name="")]


def evaluate(policy: str, /, options: _Options) -> None:
    """Score one policy.

    Args:
        policy: A policy's name, a run folder, or an SB3 zip file that you trust.
    """
    compare((policy,), options=options)


def compare(policies: tuple[str, ...] = POLICIES, /, *, options: _Options, load: Path | None = None) -> None:
    """Score several policies on the same episodes.

    Args:
        policies: Names, run folders, or SB3 zip files that you trust; LABEL=POLICY renames one.
        load: Show the results stored in this JSON file, and fly nothing.
    """
    outputs = [(options.out, ()), (options.plot, PICTURES), (options.heatmap, PICTURES), (options.report, ())]
    for path, suffixes in outputs:
        check_output(path, options.overwrite, suffixes)
    written = [path for path, _ in outputs if path]
    if len({path.resolve() for path in written}) < len(written):
        raise ValueError("two outputs have the same name")
    if not policies or not options.scenario:
        raise ValueError("give at least one policy and one scenario")
    if load:
        results = read_results(load)
    else:
        scenarios = [
            name for given in options.scenario for name in (SCENARIOS if given == "all" else [given])
        ]
        with ProgressBar("flying") as bar:
            results = comparison.compare(
                labelled(policies), scenarios, options.episodes, options.seed, bar.advance
            )

    if options.out:
        write_json(options.out, results)
    if options.plot or options.heatmap or options.report:
        _draw(results, options)
    if options.json:
        print(to_json(results), end="")
        for note in filter(None, (row["note"] for row in results["rows"])):
            say(f"warning: {note}")
    else:
        for table in tables_of(results):
            print_table(table)
    for path in written:
        say(f"wrote {path}")
    if len(results["scenarios"]) > 2 and not written:
        say("--heatmap FILE.png draws this as a heat map")


def _draw(results: Results, options: Options) -> None:
    from attitude_baselines.evaluation.plots import error_plot, heat_map
    from attitude_baselines.evaluation.report import report
    from attitude_baselines.plotting import save

    if options.plot:
        save(error_plot(results), options.plot)
    if options.heatmap:
        save(heat_map(results), options.heatmap)
    if options.report:
        write_bytes(options.report, report(results).encode())
