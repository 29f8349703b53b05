"""A controller in a user's own Python file, named as `my_file.py:name`."""

import importlib.util
import inspect
import re
import sys
import traceback
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from attitude_baselines.datasheet import DataSheet
from attitude_gym.jit import Array

_MODULE = "attitude_gym_user"


def is_python(name: str) -> bool:
    return bool(re.search(r"\.py(:[^:/\\]*)?$", name))


def arose_in_users_code(error: BaseException) -> bool:
    frames = traceback.walk_tb(error.__traceback__)
    return any(frame.f_globals.get("__name__", "").startswith(_MODULE) for frame, _ in frames)


@cache
def _imported(path: Path, changed: int) -> ModuleType:
    spec: Any = importlib.util.spec_from_file_location(f"{_MODULE}_{len(sys.modules)}", path)
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # for its own imports
    spec.loader.exec_module(module)
    return module


class _Function:
    """A function from one observation to one action."""

    def __init__(self, function: Callable[[Array], Any]) -> None:
        self._function = function

    def predict(
        self, observation: Array, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> Any:
        if np.ndim(observation) == 1:
            return np.asarray(self._function(observation)), None
        return np.array([self._function(row) for row in observation]), None


def users_policy(name: str, sheet: DataSheet) -> Any:
    """It names a policy, what makes one from the data sheet, or a function of `observation`."""
    file, _, attribute = name.rpartition(":") if not name.endswith(".py") else (name, "", "")
    if not (path := Path(file)).is_file():
        raise ValueError(f"{file}: no such file")
    module = _imported(path.resolve(), path.stat().st_mtime_ns)
    if not hasattr(module, attribute):
        own = [
            key
            for key, value in vars(module).items()
            if getattr(value, "__module__", None) == module.__name__
        ]
        raise ValueError(
            f"{file} has no {attribute!r}; write {file}:NAME, where it defines {', '.join(own) or 'nothing'}"
        )
    found = getattr(module, attribute)
    if inspect.isclass(found) or (callable(found) and not hasattr(found, "predict")):
        signature = inspect.signature(found)
        first = next(iter(signature.parameters.values()), None)
        if first and first.name.startswith("obs") and not inspect.isclass(found):
            return _Function(found)
        arguments = [sheet] if first and (first.default is first.empty or "sheet" in first.name) else []
        try:
            signature.bind(*arguments)
        except TypeError:
            raise ValueError(
                f"{name} must take the data sheet alone, or nothing; it takes {signature}"
            ) from None
        found = found(*arguments)
    if not hasattr(found, "predict"):
        raise ValueError(
            f"{name} gives {type(found).__name__}, which has no predict(observation, state, "
            "episode_start, deterministic)"
        )
    return found
