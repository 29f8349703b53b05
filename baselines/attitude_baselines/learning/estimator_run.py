"""What decides the training of a learned estimator, and its record, `training.json`."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from attitude_baselines.files import header, read_json, write_json
from attitude_baselines.learning.run import check_empty, check_unchanged, versions
from attitude_gym import Scenario
from attitude_gym.simulator import MAX_ENVS, whole_number

RECORD_FILE = "training.json"


@dataclass(frozen=True)
class EstimatorSettings:
    """What to train on, and for how long."""

    scenario: str = "random"
    """A built-in scenario or a TOML file."""
    told: str | None = None
    """Give the estimator this scenario's data sheet in place of the true one."""
    start: str | None = None
    """Go on from the weights of `learned` or of an estimator's folder."""
    seed: int = 0
    """Seeds the network and the episodes."""
    updates: int = 5000
    """Gradient steps. They are cut short to end within 20 minutes."""
    episodes: int = 4096
    """Flights to learn from; fewer if they are very long."""

    def __post_init__(self) -> None:
        whole_number("seed", self.seed, 0, 2**31)
        whole_number("updates", self.updates, 1)
        whole_number("episodes", self.episodes, 1, MAX_ENVS)


class _Record(BaseModel):
    settings: EstimatorSettings
    scenario: Scenario
    finished: bool


def read_estimator_run(folder: Path) -> dict[str, Any] | None:
    path = folder / RECORD_FILE
    return read_json(path, "estimator run", 1, _Record) if path.exists() else None


def open_estimator_run(
    folder: Path, settings: EstimatorSettings, scenario: Scenario, resume: bool
) -> dict[str, Any]:
    record = read_estimator_run(folder)
    if resume and record:
        then = record["settings"] | {"scenario": Scenario.model_validate(record["scenario"])}
        check_unchanged(folder, then, asdict(settings) | {"scenario": scenario})
        return record
    check_empty(folder, resumable=record is not None)
    record = header("estimator run", 1) | {
        "settings": asdict(settings),
        "scenario": scenario.model_dump(mode="json"),
    }
    record |= {"versions": versions(), "finished": False}
    write_json(folder / RECORD_FILE, record)
    return record
