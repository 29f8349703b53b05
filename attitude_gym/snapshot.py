"""An env's episodes at one moment."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from attitude_gym.jit import Array
from attitude_gym.scenario import Scenario


@dataclass(frozen=True, eq=False)
class EnvState:
    """What `get_state` gives and `set_state` takes. `state[k]` is slot k of a vector env's."""

    scenarios: tuple[Scenario, ...]
    records: tuple[Array, ...]
    ended: Array
    stages: tuple[Any, ...] = ()
    """The memory of a residual base and of features, from the env outwards."""

    def __len__(self) -> int:
        return len(self.scenarios)

    def __getitem__(self, slot: int) -> "EnvState":
        return self._of(np.array([range(len(self))[slot]]))

    def spread(self, size: int) -> "EnvState":
        """A copy for `size` slots: this state of as many, or this state of one in each."""
        if len(self) not in (1, size):
            raise ValueError(
                f"the state is of {len(self)} envs, and fits neither one nor all {size}; take state[k]"
            )
        return copy.deepcopy(self) if len(self) == size else self._of(np.zeros(size, int))

    def _of(self, slots: Array) -> "EnvState":
        def rows(part: Any) -> Any:
            if isinstance(part, tuple):
                return tuple(map(rows, part))
            if isinstance(part, np.ndarray) and part.shape[:1] == (len(self),):
                return part[slots]
            if part is None:
                return None
            raise ValueError(
                "a policy's state can be copied between slots only if it is arrays with a row for each"
            )

        scenarios = tuple(self.scenarios[slot] for slot in slots)
        return EnvState(scenarios, rows(self.records), self.ended[slots], rows(self.stages))
