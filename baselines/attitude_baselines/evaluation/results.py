"""The results format: plain JSON data, which docs/results.md describes."""

from pathlib import Path
from typing import Any, Self, TypeAlias

from pydantic import BaseModel, Field, model_validator

from attitude_baselines.files import read_json
from attitude_baselines.learning.run import Validation

Results: TypeAlias = dict[str, Any]
RESULTS_VERSION = 1


class _Figure(BaseModel, strict=True, allow_inf_nan=False):
    value: float
    low: float | None
    high: float | None


class _Failures(_Figure):
    count: int
    low: float
    high: float


class _EachSeed(_Figure):
    each: list[float]


class _Seeds(BaseModel):
    mean_error_deg: _EachSeed
    steady_rms_deg: _EachSeed
    failures: list[int]


class _Figures(BaseModel, extra="allow"):
    __pydantic_extra__: dict[str, _Figure] = Field(init=False)
    mean_error_deg: _Figure


class _Curve(BaseModel, strict=True):
    time_s: list[float] = Field(min_length=2)
    p10_deg: list[float]
    median_deg: list[float]
    p90_deg: list[float]


class _Row(BaseModel):
    policy: str
    scenario: str
    note: str | None
    metrics: _Figures
    failures: _Failures
    versus_reference: _Figures
    curve: _Curve
    training_seeds: _Seeds | None = None


class _Results(BaseModel):
    episodes: int
    seed: int
    reference: str
    rows: list[_Row] = Field(min_length=1)
    learning_curves: dict[str, dict[str, list[Validation]]]
    scenarios: dict[str, Any]

    @model_validator(mode="after")
    def _is_a_full_grid(self) -> Self:
        policies = dict.fromkeys(row.policy for row in self.rows)
        if [(row.scenario, row.policy) for row in self.rows] != [
            (s, p) for s in self.scenarios for p in policies
        ]:
            raise ValueError("there must be one row for each scenario and policy")
        return self


def read_results(path: Path) -> Results:
    return read_json(path, "results", RESULTS_VERSION, _Results)


def policies_in(results: Results) -> list[str]:
    return list(dict.fromkeys(row["policy"] for row in results["rows"]))


def rows_of(results: Results, scenario: str) -> list[dict[str, Any]]:
    return [row for row in results["rows"] if row["scenario"] == scenario]
