"""Import paths of earlier releases, which programs and pickles may still name."""

import importlib
import sys
from collections.abc import Mapping, Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


class _OldPaths(MetaPathFinder, Loader):
    def __init__(self, package: str, homes: Mapping[str, Sequence[str]]) -> None:
        self._package, self._homes = package, {f"{package}.{old}": new for old, new in homes.items()}

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=not self._homes[name]) if name in self._homes else None

    def exec_module(self, module: ModuleType) -> None:
        for home in self._homes[module.__name__]:
            path, *renamed = home.split()
            whole = path if path.startswith("attitude_") else f"{self._package}.{path}"
            names = vars(importlib.import_module(whole))
            vars(module).update({key: value for key, value in names.items() if not key.startswith("__")})
            vars(module).update({old: names[new] for old, new in (pair.split("=") for pair in renamed)})


def keep_old_paths(package: str, homes: Mapping[str, Sequence[str]]) -> None:
    """`homes` gives each old module's new ones, and after each any `old=new` names. None make a package."""
    sys.meta_path.append(_OldPaths(package, homes))
