"""Import paths of release 0.1, which programs and pickles may still name."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PACKAGE = __name__.rpartition(".")[0]
_HOMES = {
    "classical": (),
    "classical.catalog": ("catalog",),
    "classical.geometry": ("geometry",),
    "classical.kalman": ("estimators.kalman",),
    "classical.laws": ("laws.computed_torque", "laws.pid"),
    "classical.mahony": ("estimators.mahony",),
    "classical.mekf": ("estimators.mekf",),
    "classical.nn_filter": ("estimators.nn_filter",),
    "classical.nn_law": ("laws.nn_law",),
    "classical.parts": ("parts", "geometry"),
    "classical.tuning": ("learning.tuning",),
    "envs.features": ("agents.features", "envs.wrappers"),
    "envs.frames": ("agents.frames",),
    "envs.stage": ("agents.stage", "envs.wrappers", "envs.runners"),
    "hardware.inertial_mekf": ("estimators.inertial_mekf",),
    "learning.agent": ("agents.agent", "datasheet"),
    "learning.export": ("agents.export",),
    "learning.foreign": ("agents.foreign",),
    "learning.store": ("agents.store",),
    "learning.tracing": ("agents.tracing",),
}


class _OldPaths(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        old = name.removeprefix(f"{_PACKAGE}.")
        return ModuleSpec(name, self, is_package=not _HOMES[old]) if old != name and old in _HOMES else None

    def exec_module(self, module: ModuleType) -> None:
        for home in _HOMES[module.__name__.removeprefix(f"{_PACKAGE}.")]:
            names = vars(importlib.import_module(f"{_PACKAGE}.{home}"))
            vars(module).update({key: value for key, value in names.items() if not key.startswith("__")})


def keep_old_paths() -> None:
    sys.meta_path.append(_OldPaths())
