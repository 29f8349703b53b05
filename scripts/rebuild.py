"""Rebuild the shipped agents and everything in baselines/results: about two hours on two cores.

Runs are kept in runs/, so a second call trains only what is missing. Delete a run to train it anew.
"""

import contextlib
import os
import shlex
import sys
from pathlib import Path

from attitude_baselines import compare
from attitude_baselines.agents.store import read_agent, write_agent
from attitude_baselines.catalog import CLASSICAL, classical_policy
from attitude_baselines.cli import main
from attitude_baselines.datasheet import DataSheet
from attitude_baselines.evaluation.plots import error_plot, learning_plot
from attitude_baselines.evaluation.results import read_results
from attitude_baselines.files import write_json
from attitude_baselines.learning.tuning import tune
from attitude_baselines.loading import SHIPPED
from attitude_baselines.plotting import save
from attitude_gym import load_scenario

RESULTS = Path("baselines/results")
EPISODES = 1000
RUNS = {
    "ppo": "--seeds 5",
    "ppo-residual": "--base nn-filter --scale 2 --seeds 5",
    "sac": "--algo sac --seeds 3",
    "ppo-raw": "--observation raw --seeds 3",
    "ppo-over-mekf-laggy": "--base mekf --scenario laggy --steps 6000000 --seeds 3",
    "ppo-over-mekf-gusts": "--base mekf --scenario gusts --steps 6000000 --seeds 3",
}


def run(command: str, output: Path | None = None) -> None:
    print(f"attitude-gym {command}", file=sys.stderr)
    with contextlib.ExitStack() as stack:
        if output:
            stack.enter_context(
                contextlib.redirect_stdout(stack.enter_context(output.open("w", encoding="utf-8")))
            )
        if status := main(shlex.split(command)):
            sys.exit(status)


def agents() -> None:
    for name, flags in RUNS.items():
        folder = Path("runs", name)
        run(f"train {flags} --out {folder.as_posix()}" + " --resume" * folder.exists())
        if name in SHIPPED:
            write_agent(Path("baselines/attitude_baselines/agents/shipped", name), read_agent(folder))


def comparison() -> None:
    policies = " ".join([*CLASSICAL, *(f"{name}=runs/{name}" for name in (*SHIPPED, "ppo-raw"))])
    run(
        f"compare {policies} --scenario all --episodes {EPISODES} --overwrite "
        f"--out {RESULTS}/comparison.json --heatmap {RESULTS}/heatmap.png --report {RESULTS}/report.html",
        RESULTS / "comparison.txt",
    )
    results = read_results(RESULTS / "comparison.json")
    save(error_plot(results, ["paper", "random"]), RESULTS / "errors.png")
    save(learning_plot(results), RESULTS / "learning.png")


def wrong_model() -> None:
    """A residual over `mekf` where its model is wrong, beside `mekf` retuned for that scenario."""
    for name in ("laggy", "gusts"):
        scenario, path = load_scenario(name), RESULTS / f"residual-{name}.json"
        gains = tune("mekf", scenario)
        retuned = classical_policy("mekf", DataSheet.of(scenario), gains)
        policies = {"mekf": "mekf", "mekf-retuned": retuned, "ppo-over-mekf": f"runs/ppo-over-mekf-{name}"}
        write_json(path, compare(policies, scenario, EPISODES) | {"retuned_gains": gains})  # type: ignore[arg-type]
        run(f"compare --load {path.as_posix()}", path.with_suffix(".txt"))


def paper() -> None:
    run(f"paper --out {RESULTS}/paper --overwrite", RESULTS / "paper.txt")


def animation() -> None:
    run(f"render nn-filter mekf ppo --out {RESULTS}/episode.gif --overwrite")


if __name__ == "__main__":
    steps = {step.__name__: step for step in (agents, comparison, wrong_model, paper, animation)}
    if not set(chosen := sys.argv[1:] or steps) <= set(steps):
        sys.exit(f"usage: rebuild.py [{' | '.join(steps)}] ...")
    os.chdir(Path(__file__).resolve().parents[1])
    RESULTS.mkdir(exist_ok=True)
    for name in chosen:
        steps[name]()
