"""Rebuild the learned parts and everything in baselines/results: about two hours on one core.

Stop it at any time. A second call goes on where the first ended, from what is in runs/; delete runs/ to
start over. Name steps to run only those. `ppo`, `ppo-residual` and `sac` are kept as they are.
"""

import contextlib
import io
import os
import shlex
import subprocess
import sys
import zlib
from pathlib import Path

from attitude_baselines.agents.store import read_agent, write_agent
from attitude_baselines.cli import main
from attitude_baselines.estimators.learned_store import SHIPPED_ESTIMATOR, read_estimator, write_estimator
from attitude_baselines.evaluation.identity import SEEDS_FILE
from attitude_baselines.evaluation.plots import learning_plot
from attitude_baselines.evaluation.results import read_results
from attitude_baselines.files import header, write_bytes, write_json
from attitude_baselines.loading import POLICIES, SHIPPED_FOLDER
from attitude_baselines.plotting import save

RESULTS, RUNS = Path("baselines/results"), Path("runs")
SCORING = "--episodes 1000 --overwrite"
AGENTS = {
    "ppo-learned": "--estimator learned --steps 3000000",
    "ppo-mekf": "--estimator mekf --vehicles 7 --envs 128 --batch-size 1024 --steps 3000000",
}
WRONG_MODELS = {
    "uncalibrated": "",
    "colored-noise": "",
    "dropouts": "",
    "gusts": "--told random",
    "laggy": "--told random",
}


def run(command: str, output: Path | None = None) -> None:
    """Once: a mark in runs/done says that it has ended well."""
    mark = RUNS / "done" / f"{zlib.crc32(command.encode()):08x}"
    if mark.exists():
        return
    print(f"attitude-gym {command}", file=sys.stderr)
    arguments = shlex.split(command)
    if arguments[0].startswith("train") and any(Path(arguments[-1]).glob("*.json")):
        arguments.append("--resume")
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        if status := main(arguments):
            sys.exit(status)
    if output:
        write_bytes(output, printed.getvalue().encode())
    else:
        print(printed.getvalue(), end="")
    write_bytes(mark, command.encode())


def estimator() -> None:
    run("train-estimator --out runs/learned")
    write_estimator(SHIPPED_ESTIMATOR, read_estimator(RUNS / "learned"))


def agents() -> None:
    for name, flags in AGENTS.items():
        run(f"train {flags} --validations 10 --seeds 3 --workers 1 --out runs/{name}")
        write_agent(SHIPPED_FOLDER / name, read_agent(RUNS / name))


def raw() -> None:
    models = []
    for kind in ("frames", "recurrent"):
        for seed in range(3):
            folder = RUNS / f"raw-{kind}-{seed}"
            if not (folder / "training.json").exists():
                subprocess.run(
                    [sys.executable, "scripts/raw_baseline.py", kind, "--seed", str(seed)], check=True
                )
            models.append(f"{kind}-{seed}={folder.as_posix()}/model.zip")
    run(
        f"compare {' '.join(models)} --scenario random {SCORING} --out {RESULTS}/raw.json",
        RESULTS / "raw.txt",
    )


def wrong_model() -> None:
    """Both sides get one data sheet and one scenario to fit on, and both start from what `random` gave."""
    for name, told in WRONG_MODELS.items():
        where, home = f"--scenario {name} {told}", f"runs/wrong/{name}"
        run(f"tune mekf {where} --overwrite --out {home}/gains.json")
        run(f"train-estimator {where} --start learned --updates 1200 --episodes 2048 --out {home}/estimator")
        run(f"train {where} --estimator {home}/estimator --steps 1500000 --validations 6 --out {home}/agent")
        policies = f"mekf mekf-tuned={home}/gains.json learned-stack={home}/agent"
        path = RESULTS / "wrong-model" / name
        run(f"compare {policies} {where} {SCORING} --details --out {path}.json", path.with_suffix(".txt"))


def comparison() -> None:
    policies = " ".join(f"{name}=runs/{name}" if name in AGENTS else name for name in POLICIES)
    outputs = (
        f"--out {RESULTS}/comparison.json --heatmap {RESULTS}/heatmap.png --report {RESULTS}/report.html"
    )
    run(f"compare {policies} --scenario all {SCORING} --details {outputs}", RESULTS / "comparison.txt")
    results = read_results(RESULTS / "comparison.json")
    save(learning_plot(results), RESULTS / "learning.png")
    for name in AGENTS:
        spreads = {row["scenario"]: row["training_seeds"] for row in results["rows"] if row["policy"] == name}
        counts = {"count": len(spreads["random"]["seeds"]), "episodes": results["episodes"]}
        write_json(SHIPPED_FOLDER / name / SEEDS_FILE, header("seeds", 1) | counts | {"scenarios": spreads})


def grid() -> None:
    run(f"grid {SCORING} --out {RESULTS}/grid.json --plot {RESULTS}/grid.png", RESULTS / "grid.txt")


def paper() -> None:
    run(f"paper --out {RESULTS}/paper --overwrite", RESULTS / "paper.txt")


def animation() -> None:
    run(f"render nn-filter mekf ppo-learned --out {RESULTS}/episode.gif --overwrite")


if __name__ == "__main__":
    steps = {
        step.__name__: step
        for step in (estimator, agents, raw, wrong_model, comparison, grid, paper, animation)
    }
    if not set(chosen := sys.argv[1:] or steps) <= set(steps):
        sys.exit(f"usage: rebuild.py [{' | '.join(steps)}] ...")
    os.chdir(Path(__file__).resolve().parents[1])
    os.environ["COLUMNS"] = "120"
    for name in chosen:
        steps[name]()
