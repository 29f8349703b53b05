"""The commands `paper` and `render`."""

import math
from pathlib import Path

from attitude_baselines.cli.console import Json, Overwrite, ProgressBar, check_output, labelled, say, unused
from attitude_baselines.datasheet import DataSheet
from attitude_baselines.evaluation.tables import print_table
from attitude_baselines.files import to_json, write_bytes
from attitude_baselines.loading import load_policy
from attitude_baselines.seeds import evaluation_seeds
from attitude_gym import load_scenario


def paper(
    seeds: int = 100, out: Path | None = None, json: Json = False, overwrite: Overwrite = False
) -> None:
    """Run the experiment of Hashim and Vamvoudakis (2022): Table I and every result figure.

    Args:
        seeds: How many noise seeds the tables average. The figures show seed 0.
        out: The folder for the figures. Default: paper-figures, numbered if that exists.
    """
    from attitude_baselines.paper.experiment import TABLE_I, record, run_experiment, tables_of, variant
    from attitude_baselines.paper.figures import FIGURES
    from attitude_baselines.plotting import save

    out, episodes = out or unused("paper-figures", ""), evaluation_seeds(0, seeds)
    for name in FIGURES:
        check_output(out / name, overwrite)
    with ProgressBar("flying") as bar:
        results = run_experiment(episodes, bar.advance)
        recorded = {neurons: record(variant(neurons=neurons), episodes[0]) for neurons in TABLE_I}
    for name, draw in FIGURES.items():
        save(draw(recorded), out / name)
    if json:
        print(to_json(results), end="")
    else:
        for table in tables_of(results):
            print_table(table)
    say(f"wrote {', '.join(FIGURES)} in {out}")


def render(
    policies: tuple[str, ...],
    /,
    scenario: str = "paper",
    seed: int = 0,
    seconds: float | None = None,
    out: Path | None = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a GIF of policies side by side on one episode.

    Args:
        policies: Names, run folders, or SB3 zip files that you trust; LABEL=POLICY renames one.
        scenario: A built-in scenario or a TOML file.
        seed: The episode's seed.
        seconds: How much of the episode. Default: 5 for the paper's vehicle, more for a slower one.
        out: The file to write. Default: episode.gif, numbered if that exists.
    """
    from attitude_baselines.evaluation.animation import animate

    world, out = load_scenario(scenario), out or unused("episode", ".gif")
    check_output(out, overwrite, [".gif"])
    seconds = 5 / DataSheet.of(world).pace if seconds is None else seconds
    if not policies or not 0 < seconds < math.inf:
        raise ValueError("give at least one policy, and a positive number of --seconds")
    loaded = {label: load_policy(policy, world) for label, policy in labelled(policies).items()}
    steps = min(math.ceil(seconds / world.dt), world.steps)
    with ProgressBar("drawing") as bar:
        write_bytes(out, animate(loaded, world, evaluation_seeds(seed, 1)[0], steps, bar.advance))
    print(f"wrote {out} ({out.stat().st_size / 1e6:.1f} MB)")
