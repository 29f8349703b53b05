"""A run folder's record, `run.json`: the settings, the versions, and the validations so far."""

import json
import platform
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

from pydantic import BaseModel, Field

from attitude_baselines.agents.store import StoredAgent
from attitude_baselines.files import header, read_json, write_json
from attitude_baselines.learning.settings import Settings

RUN_VERSION = 1
RUN_FILE = "run.json"
_PACKAGES = ("attitude-gym", "gymnasium", "stable-baselines3", "torch", "numpy", "numba")


class Validation(BaseModel, strict=True):
    steps: int
    seconds: float
    mean_error_deg: float


class _Run(BaseModel):
    settings: Settings
    scenario: dict[str, Any]
    seeds: int = Field(strict=True)
    curve: list[Validation]
    finished: bool


def read_run(folder: Path) -> dict[str, Any] | None:
    return read_json(folder / RUN_FILE, "run", RUN_VERSION, _Run) if (folder / RUN_FILE).exists() else None


def write_run(folder: Path, record: dict[str, Any]) -> None:
    write_json(folder / RUN_FILE, record)


def saved_settings(record: dict[str, Any]) -> Settings:
    return _Run.model_validate(record).settings


def open_run(
    folder: Path, settings: Settings, blueprint: StoredAgent, resume: bool, seeds: int = 0
) -> dict[str, Any]:
    """The record of a new run in an empty folder or, with `resume`, of the same run begun earlier.

    `seeds` counts the folders `seed-K` that it holds; a run that trains in place has none.
    """
    wanted: dict[str, Any] = json.loads(
        json.dumps(
            {"settings": asdict(settings), "seeds": seeds, "scenario": blueprint.spec.trained_on.model_dump()}
        )
    )
    if resume and (record := read_run(folder)):
        changed = [key for key, value in wanted["settings"].items() if record["settings"].get(key) != value]
        if changed := changed or [key for key in ("seeds", "scenario") if record[key] != wanted[key]]:
            raise ValueError(
                f"{folder}: cannot resume, the run was started with another {', '.join(changed)}"
            )
        return record
    if folder.exists() and any(not path.name.startswith(".partial-") for path in folder.iterdir()):
        advice = (
            "go on with --resume, or choose another --out" if read_run(folder) else "choose another --out"
        )
        raise FileExistsError(f"{folder} is not empty; {advice}")
    versions = {"python": platform.python_version()} | {name: version(name) for name in _PACKAGES}
    record = header("run", RUN_VERSION) | wanted | {"versions": versions, "curve": [], "finished": False}
    write_run(folder, record)
    return record


def best_error(record: dict[str, Any]) -> float:
    """The mean error, in degrees, of the run's best validation."""
    return min((point["mean_error_deg"] for point in record["curve"]), default=float("inf"))


def seed_folders(folder: Path, record: dict[str, Any]) -> dict[int, Path]:
    """Where each seed of a run of several is kept."""
    first = saved_settings(record).seed
    return {seed: folder / f"seed-{seed}" for seed in range(first, first + record["seeds"])}
