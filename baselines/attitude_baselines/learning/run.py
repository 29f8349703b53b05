"""Opening a run folder: one process at a time, and only for the run that it holds."""

import json
import platform
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from pydantic import TypeAdapter, ValidationError

from attitude_baselines.agents.run_record import RUN_FILE, RUN_VERSION, read_run
from attitude_baselines.agents.store import SPEC_FILE, StoredAgent, read_agent
from attitude_baselines.files import header, write_json
from attitude_baselines.learning.settings import VERSION_1, Settings
from attitude_gym import Scenario

LOCK_FILE = ".lock"
_PACKAGES = ("attitude-gym", "gymnasium", "stable-baselines3", "torch", "numpy", "numba")


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The system holds the lock for the process, so a kill frees it."""
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / LOCK_FILE, timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise BlockingIOError(f"{folder} is locked: another process is training in it") from None
    try:
        yield
    finally:
        with suppress(OSError):  # Windows refuses while it is open, and filelock removes it there
            (folder / LOCK_FILE).unlink()
        lock.release()


def versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {name: version(name) for name in _PACKAGES}


def check_empty(folder: Path, resumable: bool) -> None:
    if folder.exists() and any(
        not path.name.startswith((".partial-", LOCK_FILE)) for path in folder.iterdir()
    ):
        advice = "go on with --resume, or choose another --out" if resumable else "choose another --out"
        raise FileExistsError(f"{folder} is not empty; {advice}")


def check_unchanged(folder: Path, then: dict[str, Any], now: dict[str, Any]) -> None:
    if changed := [key for key, value in now.items() if then.get(key) != value]:
        raise ValueError(f"{folder}: cannot resume, the run was started with another {', '.join(changed)}")


def write_run(folder: Path, record: dict[str, Any]) -> None:
    write_json(folder / RUN_FILE, record)


def saved_settings(record: dict[str, Any]) -> Settings:
    try:
        return TypeAdapter(Settings).validate_python(VERSION_1 | record["settings"])
    except ValidationError as failure:
        first = failure.errors()[0]
        raise ValueError(f"{RUN_FILE}: damaged, settings.{first['loc'][0]}: {first['msg']}") from None


def as_begun(folder: Path, blueprint: StoredAgent) -> StoredAgent:
    """A resumed run keeps the estimator, base and gains that it began with, whatever the defaults are now."""
    home = next(
        (
            path.parent
            for path in (folder / SPEC_FILE, *sorted(folder.glob(f"seed-*/{SPEC_FILE}")))
            if path.exists()
        ),
        None,
    )
    return read_agent(home) if home else blueprint


def open_run(
    folder: Path, settings: Settings, blueprint: StoredAgent, resume: bool, seeds: int = 0
) -> dict[str, Any]:
    """The record of a new run in an empty folder or, with `resume`, of the same run begun earlier.

    `seeds` counts the folders `seed-K` that it holds; a run that trains in place has none.
    """
    scenario = blueprint.spec.trained_on
    if resume and (record := read_run(folder)):
        check_unchanged(folder, asdict(saved_settings(record)), asdict(settings))
        then = {"seeds": record["seeds"], "scenario": Scenario.model_validate(record["scenario"])}
        check_unchanged(folder, then, {"seeds": seeds, "scenario": scenario})
        return record
    check_empty(folder, resumable=(folder / RUN_FILE).exists())
    wanted: dict[str, Any] = json.loads(
        json.dumps({"settings": asdict(settings), "seeds": seeds, "scenario": scenario.model_dump()})
    )
    record = header("run", RUN_VERSION) | wanted | {"versions": versions(), "curve": [], "finished": False}
    write_run(folder, record)
    return record
