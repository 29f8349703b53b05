"""A learned estimator on disk: its shape in `estimator.json`, its weights in `estimator.safetensors`."""

from dataclasses import dataclass
from pathlib import Path

from attitude_baselines.estimators.learned_network import LearnedShape
from attitude_baselines.files import header, read_json, without_header, write_json
from attitude_baselines.weights import Weights, read_weights, write_weights
from attitude_gym import Scenario
from attitude_gym.scenario import Section

ESTIMATOR_VERSION = 1
SPEC_FILE, WEIGHTS_FILE = "estimator.json", "estimator.safetensors"
SHIPPED_ESTIMATOR = Path(__file__).with_name("shipped")


class LearnedSpec(Section):
    shape: LearnedShape
    trained_on: Scenario


@dataclass(frozen=True)
class StoredEstimator:
    spec: LearnedSpec
    weights: Weights


def write_estimator(folder: Path, stored: StoredEstimator) -> None:
    write_weights(folder / WEIGHTS_FILE, stored.weights)
    write_json(folder / SPEC_FILE, header("estimator", ESTIMATOR_VERSION) | stored.spec.model_dump())


def read_estimator(folder: Path) -> StoredEstimator:
    for name in (SPEC_FILE, WEIGHTS_FILE):
        if not (folder / name).is_file():
            raise ValueError(f"{folder}: holds no estimator, {name} is missing")
    content = read_json(folder / SPEC_FILE, "estimator", ESTIMATOR_VERSION, LearnedSpec)
    return StoredEstimator(
        LearnedSpec.model_validate(without_header(content)), read_weights(folder / WEIGHTS_FILE)
    )
