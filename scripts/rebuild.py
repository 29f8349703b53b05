"""Retrain the learned parts, and rebuild baselines/results and the pages made from it. This takes hours.

Stop it at any time. A second call goes on where the first ended, from what is in runs/; delete runs/ to
start over. Name steps to run only those: `rows margins pages` rescores and trains nothing. The weights of
`ppo`, `ppo-residual` and `sac` are kept as they are.
"""

import contextlib
import io
import itertools
import os
import shutil
import subprocess
import sys
import zlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import leaderboard
import numpy as np
from leaderboard_studies import CONTESTED_SCENARIOS, WRONG_MODELS

from attitude_baselines.agents.store import read_agent, write_agent
from attitude_baselines.catalog import design_of, gains_of, write_gains
from attitude_baselines.cli import main
from attitude_baselines.estimators.recurrent.store import SHIPPED_ESTIMATOR, read_estimator, write_estimator
from attitude_baselines.evaluation.leaderboard import EPISODES, read_row
from attitude_baselines.evaluation.policy_info import SEEDS_FILE
from attitude_baselines.evaluation.results import read_results, rows_of
from attitude_baselines.evaluation.statistics import seed_interval
from attitude_baselines.loading import POLICIES, SHIPPED_FOLDER
from attitude_baselines.utils.files import header, write_bytes, write_json
from attitude_baselines.utils.shell import join_command

RESULTS = Path("baselines/results")
IMAGES = Path("docs/images")
RUNS = Path("runs")
ESTIMATOR_AGENTS = {
    "ppo-learned": "--estimator learned --steps 3000000",
    "ppo-mekf": "--estimator mekf --vehicles 7 --envs 128 --batch-size 1024 --steps 3000000",
}
RAW_AGENTS = {"ppo-raw": "--observation raw", "ppo-raw-residual": "--observation raw --base nn-filter"}
WITH_LINEAR_ABLATION = ("ppo-raw", "ppo-learned", "ppo", "ppo-mekf")
TRANSFER_SCENARIOS = (
    "paper", "random", "colored-noise", "gusts", "laggy", "dropouts", "cubesat", "uncalibrated", "crazyflie",
    "rov",
)  # fmt: skip
FLIGHT_SEARCHES = {"nn-filter+nn-law": 2, "mahony+computed-torque": 2, "mekf+computed-torque": 1}
"""How often each pair's gains are searched. A filter that assumes gravity starts far from its best gains."""
SWEEPS = {
    "random": "nn-filter mekf ppo-raw gradient-raw --episodes 100 --plot docs/images/margins-random.png",
    "unknown-vehicle": "adaptive generalist ppo-generalist --episodes 50 --plot runs/margins.png",
}
"""The policies and flags of the sweep on each scenario."""


def run(command: str | Sequence[str], output: Path | None = None) -> None:
    """Run an `attitude-gym` command, unless a mark in runs/done says that it has already ended well.

    Args:
        command: Its arguments, as a list or separated by spaces.
        output: The file that gets what it prints.
    """
    arguments = command.split() if isinstance(command, str) else list(command)
    line = join_command("attitude-gym", *arguments)
    mark = RUNS / "done" / f"{zlib.crc32(line.encode()):08x}"
    if mark.exists():
        return
    print(line, file=sys.stderr)
    if arguments[0].startswith("train") and any(Path(arguments[-1]).glob("*.json")):
        arguments.append("--resume")
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        if status := main(arguments):
            sys.exit(status)
    if output:
        write_bytes(output, printed.getvalue().encode())
    else:
        print(printed.getvalue(), end="")
    write_bytes(mark, line.encode())


def run_script(command: str, unless: Path | None = None) -> None:
    """Run a Python script with its arguments, unless the last file that it writes exists."""
    if unless is None or not unless.exists():
        subprocess.run([sys.executable, *command.split()], check=True)


def compare(name: str, policies: str, scenarios: str, episodes: int = EPISODES) -> None:
    """Compare policies, and store the results under `name`."""
    output = f"--overwrite --out {RESULTS / name}.json"
    run(f"compare {policies} --scenario {scenarios} --episodes {episodes} {output}")


def train_estimator() -> None:
    """Train the learned estimator, and ship it."""
    run("train-estimator --out runs/learned")
    write_estimator(SHIPPED_ESTIMATOR, read_estimator(RUNS / "learned"))


def write_seed_record(name: str, scenarios: dict[str, Any], **notes: str) -> None:
    """Store beside a shipped agent how all its seeds scored on each scenario."""
    counts = {"count": len(scenarios["random"]["seeds"]), "episodes": EPISODES}
    write_json(
        SHIPPED_FOLDER / name / SEEDS_FILE, header("seeds", 1) | counts | notes | {"scenarios": scenarios}
    )


def train_and_ship(agents: dict[str, str], scenarios: Sequence[str]) -> None:
    """Train three seeds of each agent with its flags, and ship the one that validates best."""
    for name, flags in agents.items():
        run(f"train {flags} --validations 10 --seeds 3 --workers 1 --out runs/{name}")
        write_agent(SHIPPED_FOLDER / name, read_agent(RUNS / name))
        path = RUNS / f"{name}.json"
        where = f"--scenario {' '.join(scenarios)} --episodes {EPISODES}"
        run(f"compare runs/{name} {where} --overwrite --out {path}")
        write_seed_record(
            name, {row["scenario"]: row["training_seeds"] for row in read_results(path)["rows"]}
        )


def train_generic_agents(name: str, *kinds: str) -> None:
    """Train three seeds of each kind of scripts/raw_baseline.py, and store their scores under `name`."""
    models = []
    for kind, seed in itertools.product(kinds, range(3)):
        folder = RUNS / f"raw-{kind}-{seed}"
        run_script(f"scripts/raw_baseline.py {kind} --seed {seed}", unless=folder / "training.json")
        models.append(f"{kind}-{seed}={folder.as_posix()}/model.zip")
    compare(name, " ".join(models), "random")


def train_by_gradients() -> None:
    """Train `gradient-raw` and its ablation. The first seed is shipped, so nothing is selected."""
    policies = []
    for memory, seed in itertools.product(("learned", "untrained"), range(3)):
        folder = RUNS / "gradients" / f"{memory}-{seed}"
        if not (folder / "cost.json").exists():
            shutil.rmtree(folder, ignore_errors=True)  # a stopped run leaves nothing to go on from
        command = f"scripts/train_by_gradients.py --out {folder} --memory {memory} --seed {seed}"
        run_script(command, unless=folder / "cost.json")
        policies.append(f"{folder.name}={folder.as_posix()}")
    write_agent(SHIPPED_FOLDER / "gradient-raw", read_agent(RUNS / "gradients/learned-0"))
    compare("gradients", " ".join(policies), "random paper")
    record_gradient_seeds()


def record_gradient_seeds() -> None:
    """Store beside `gradient-raw` how its three seeds scored."""
    results = read_results(RESULTS / "gradients.json")
    scenarios = {}
    for scenario in results["scenarios"]:
        rows = [row for row in rows_of(results, scenario) if row["policy"].startswith("learned-")]
        record: dict[str, Any] = {"seeds": list(range(len(rows)))}
        for metric in ("mean_error_deg", "steady_rms_deg"):
            record[metric] = seed_interval(np.array([row["metrics"][metric]["value"] for row in rows]))
        scenarios[scenario] = record | {"failures": [row["failures"]["count"] for row in rows]}
    write_seed_record("gradient-raw", scenarios, shipped="first")


def score_untrained_estimator() -> None:
    """Score `learned` with every weight zero. It then finds no disturbance, so its best law is the PID."""
    shipped = read_estimator(SHIPPED_ESTIMATOR)
    zeros = {key: value if "spread" in key else 0 * value for key, value in shipped.weights.items()}
    write_estimator(RUNS / "untrained", replace(shipped, weights=zeros))
    compare("untrained/random", "untrained=runs/untrained+pid", "random")


def fit_linear_ablations() -> None:
    """Search the best linear map of each agent's inputs, keep it with the results, and score the two."""
    for name in WITH_LINEAR_ABLATION:
        run(f"tune-linear {name} --out runs/linear/{name}")
        write_agent(RESULTS / "linear" / name, read_agent(RUNS / "linear" / name))
    pairs = " ".join(f"{name} {name}-linear={RESULTS}/linear/{name}" for name in WITH_LINEAR_ABLATION)
    compare("controls", f"{pairs} sac ppo-residual ppo-raw-residual", "random")


def tune_rivals() -> None:
    """Tune `mekf` on each contested scenario, and score it beside `ppo-mekf`."""
    for name in CONTESTED_SCENARIOS:
        gains = RESULTS / "tuned" / f"{name}-gains.json"
        run(f"tune mekf --scenario {name} --seconds 3600 --overwrite --out {gains}")
        compare(
            f"tuned/{name}", f"mekf-tuned={gains} ppo-mekf ppo-mekf-linear={RESULTS}/linear/ppo-mekf", name
        )


def score_wrong_models() -> None:
    """Tune `mekf` where its data sheet is wrong, and score it beside policies that need less of a model."""
    for name, assumed in WRONG_MODELS.items():
        scenario = f"{name} --told {assumed}" if assumed else name
        gains = RESULTS / "wrong-model" / f"{name}-gains.json"
        run(f"tune mekf --scenario {scenario} --seconds 3600 --overwrite --out {gains}")
        compare(f"wrong-model/{name}", f"mekf mekf-tuned={gains} adaptive ppo-mekf generalist", scenario)


def fit_in_flight() -> None:
    """Tune the classical pairs on each quadrotor, train one seed of each learned method, and score them."""
    output = f"--overwrite --out {RESULTS}/flight/quadrotor/mekf-unguarded.json"
    run(f"tune {write_unguarded_gains()} --scenario quadrotor --seconds 3600 {output}")
    for name in ("quadrotor", "quadrotor-6axis"):
        home = f"runs/flight/{name}"
        fitted = {pair: pair for pair in FLIGHT_SEARCHES}
        if name == "quadrotor":  # the learned estimator needs two vector sensors
            flags = "--start learned --updates 1200 --episodes 512"
            run(f"train-estimator --scenario {name} {flags} --out {home}/learned")
            fitted["learned+computed-torque"] = f"{home}/learned+computed-torque"
        for label in fitted:
            for search in range(FLIGHT_SEARCHES.get(label, 1)):
                gains = f"{home}/{label}-{search}.json"
                run(f"tune {fitted[label]} --scenario {name} --seconds 3600 --overwrite --out {gains}")
                fitted[label] = gains
            if label in FLIGHT_SEARCHES:
                write_bytes(RESULTS / "flight" / name / f"{label}.json", Path(fitted[label]).read_bytes())
        run(f"train --scenario {name} --observation raw --steps 2500000 --validations 4 --out {home}/raw")
        run(f"tune-linear {home}/raw --out {home}/raw-linear")
        fitted |= {label: f"{home}/{label}" for label in ("raw", "raw-linear")}
        del fitted["mekf+computed-torque"]  # `score_mekf_in_flight` scores it
        compare(f"flight/{name}-no-drag-model", " ".join(map("=".join, fitted.items())), name, episodes=500)


def write_unguarded_gains() -> Path:
    """Write the default gains of `mekf` with its safeguards for flight switched off, and return the file."""
    defaults = gains_of("mekf")
    estimator = {**defaults["estimator"], "field_for_heading_only": False, "detects_holds": False}
    path = RESULTS / "flight/mekf-unguarded.json"
    write_gains(path, design_of("mekf", {**defaults, "estimator": estimator}), {})
    return path


def score_mekf_in_flight() -> None:
    """Score the tuned `mekf` on each quadrotor, and the default one with and without its safeguards."""
    pair = "mekf+computed-torque"
    for name in ("quadrotor", "quadrotor-6axis"):
        compare(f"flight/{name}", f"{pair}={RESULTS}/flight/{name}/{pair}.json", name, episodes=500)
    unguarded = write_unguarded_gains()
    scenarios = "quadrotor takeoff hand-held wrong-field"
    compare("flight/safeguards", f"mekf mekf-unguarded={unguarded}", scenarios, episodes=200)


def rescore_rows() -> None:
    """Score each leaderboard row again, as its own file describes it."""
    for path in sorted((RESULTS / "leaderboard").rglob("*.json")):
        row = read_row(path)
        files = [policy.partition(":")[0] for policy in row["policies"]]  # less the name in a Python file
        untrained = [file for file in files if file.startswith("runs/") and not Path(file).exists()]
        if untrained:
            print(f"{path} is left as it is, since {untrained[0]} has not been trained", file=sys.stderr)
            continue
        keys = ("task", "name", "role", "built_in", "reward", "steps")
        flags = [f"--{key.replace('_', '-')}={row[key]}" for key in keys if row[key] is not None]
        run(["score", *row["policies"], *flags, *row.get("wiring", []), "--overwrite", "--out", str(path)])


def sweep_margins() -> None:
    """Find the margins of the headline policies."""
    for name, arguments in SWEEPS.items():
        run(f"sweep {arguments} --scenario {name} --overwrite --out {RESULTS}/margins/{name}.json")


def check_robustness() -> None:
    """Run the checks of scripts/robustness.py again for each policy that has a file of them."""
    for path in sorted((RESULTS / "robustness").glob("*.json")):
        run_script(f"scripts/robustness.py {path.stem} --out {path}")


def score_transfer() -> None:
    """Score every named policy on the scenarios that are rigs."""
    compare("comparison", " ".join(POLICIES), " ".join(TRANSFER_SCENARIOS), episodes=200)


def score_grid() -> None:
    """Score every estimator under every law."""
    run(f"grid --episodes {EPISODES} --overwrite --out {RESULTS}/grid.json --plot {RUNS}/grid.png")


def reproduce_paper() -> None:
    """Run the paper's experiment, and keep the figure that its page shows."""
    run(f"paper --json --overwrite --out {RUNS}/paper", RESULTS / "paper.json")
    write_bytes(IMAGES / "paper-tracking.png", (RUNS / "paper/tracking.png").read_bytes())


def draw_animation() -> None:
    """Draw the README's GIF."""
    policies = "nn-filter pd=scripts/five_line_pd.py:PD ppo-raw ppo-raw-residual ppo-learned mekf"
    run(f"render {policies} truth=truth+computed-torque --out {RESULTS}/episode.gif --overwrite")


STEPS = {
    "estimator": train_estimator,
    "gains": lambda: run_script("scripts/tune.py"),
    "agents": lambda: train_and_ship(ESTIMATOR_AGENTS, TRANSFER_SCENARIOS),
    "raw_agents": lambda: train_and_ship(RAW_AGENTS, ["paper", "random"]),
    "ladder": lambda: train_generic_agents("ladder", "stock", "memory", "critic", "network"),
    "raw": lambda: train_generic_agents("raw", "frames", "recurrent"),
    "gradients": train_by_gradients,
    "linear_maps": fit_linear_ablations,
    "untrained": score_untrained_estimator,
    "tuned_rivals": tune_rivals,
    "wrong_models": score_wrong_models,
    "flight": fit_in_flight,
    "flight_mekf": score_mekf_in_flight,
    "generalists": lambda: run_script("scripts/generalists.py"),
    "stock": lambda: run_script("scripts/stock_baselines.py"),
    "robustness": check_robustness,
    "comparison": score_transfer,
    "grid": score_grid,
    "rows": rescore_rows,
    "margins": sweep_margins,
    "paper": reproduce_paper,
    "animation": draw_animation,
    "pages": leaderboard.main,
}

if __name__ == "__main__":
    chosen = sys.argv[1:] or list(STEPS)
    if not set(chosen) <= set(STEPS):
        sys.exit(f"usage: rebuild.py [{' | '.join(STEPS)}] ...")
    os.chdir(Path(__file__).resolve().parents[1])
    for step in chosen:
        STEPS[step]()
