"""The named classical policies: which parts, with which gains."""

import json
from collections.abc import Callable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from attitude_baselines.datasheet import DataSheet
from attitude_baselines.estimators.mahony import MahonyFilter, MahonyGains
from attitude_baselines.estimators.mekf import MEKF, MEKFGains
from attitude_baselines.estimators.nn_filter import NNFilter, NNFilterGains
from attitude_baselines.laws.computed_torque import (
    ComputedTorque,
    ComputedTorqueGains,
    GeometricPID,
    PIDGains,
)
from attitude_baselines.laws.nn_law import NNLaw, NNLawGains
from attitude_baselines.parts import Controller

Gains: TypeAlias = Mapping[str, Mapping[str, Any]]
"""Keyword arguments of the gains of the "estimator" and of the "law"."""

TUNED_FILE = Path(__file__).with_name("tuned.json")


def _nn_filter(sheet: DataSheet, estimator: NNFilterGains, law: NNLawGains) -> Controller:
    return Controller(sheet, NNFilter(sheet.directions, sheet.dt, estimator), NNLaw(sheet, law, estimator))


def _mahony(sheet: DataSheet, estimator: MahonyGains, law: PIDGains) -> Controller:
    return Controller(sheet, MahonyFilter(sheet.directions, sheet.dt, estimator), GeometricPID(sheet, law))


def _mekf(sheet: DataSheet, estimator: MEKFGains, law: ComputedTorqueGains) -> Controller:
    return Controller(sheet, MEKF(sheet, estimator), ComputedTorque(sheet, law))


class Design(NamedTuple):
    build: Callable[[DataSheet, Any, Any], Controller]
    estimator: Any
    law: Any


CLASSICAL = {
    "nn-filter": Design(_nn_filter, NNFilterGains(), NNLawGains()),
    "nn-filter-printed": Design(
        _nn_filter, NNFilterGains(printed_weights=True, cross_pair=False), NNLawGains(printed_sign=True)
    ),
    "nn-filter-tuned": Design(_nn_filter, NNFilterGains(), NNLawGains()),
    "mahony": Design(_mahony, MahonyGains(), PIDGains()),
    "mekf": Design(_mekf, MEKFGains(), ComputedTorqueGains()),
}


def gains_of(name: str) -> Gains:
    """Every gain of a named policy: its parts' defaults, with what the search found laid over them."""
    found = json.loads(TUNED_FILE.read_text())["policies"].get(name, {})
    return {
        part: asdict(getattr(CLASSICAL[name], part)) | found.get(part, {}) for part in ("estimator", "law")
    }


def classical_policy(name: str, sheet: DataSheet, gains: Gains | None = None) -> Controller:
    design, gains = CLASSICAL[name], gains or gains_of(name)
    return design.build(sheet, type(design.estimator)(**gains["estimator"]), type(design.law)(**gains["law"]))
