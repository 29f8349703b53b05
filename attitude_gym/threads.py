"""Sharing a kernel's loop among threads.

These are plain Python threads around kernels that release the GIL: Numba's own pool can hang after a
fork, and changes torch's thread count. Waking a thread takes as long as stepping hundreds of envs, so
nobody waits for it. Each thread claims blocks of work from a tally for as long as there are any.
"""

import os
import threading
import time
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from attitude_gym.jit import Array, equation, kernel

_CLAIMED, _FINISHED = 0, 1
_SPINS = 2000  # about the time of a few blocks


def new_tally() -> Array:
    return np.zeros(2, np.int64)


def _atomic_add(context: Any, array: Any, index: Any, amount: Any) -> Any:
    """Add to `array[index]` in one indivisible step, and give what it held before."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = context.make_array(signature.args[0])(context, builder, values[0]).data
        return builder.atomic_rmw("add", builder.gep(start, [values[1]]), values[2], "acq_rel")

    return types.int64(array, types.int64, types.int64), generate


_add: Callable[[Array, int, int], int] = intrinsic(_atomic_add)


@equation
def claim(tally: Array, count: int) -> int:
    """Where the next `count` items start. They are this thread's alone."""
    return _add(tally, _CLAIMED, count)


@equation
def finish(tally: Array, count: int) -> None:
    _add(tally, _FINISHED, count)


@kernel
def _finishes_soon(tally: Array, total: int) -> bool:
    spins = 0
    while spins < _SPINS and _add(tally, _FINISHED, 0) < total:
        spins += 1
    return spins < _SPINS


def _help(tasks: "SimpleQueue[Callable[[], None] | None]") -> None:
    while task := tasks.get():
        task()


class Crew:
    """`helpers` threads beside the caller's. They start on first use, and anew in a copy or after a fork."""

    def __init__(self, helpers: int) -> None:
        self.helpers = helpers
        self._tasks: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self._process: int | None = None

    def run(self, task: Callable[[Array], None], total: int) -> None:
        """Call `task(tally)` on every thread, and return once all `total` items are finished."""
        if self._process != os.getpid():
            self._tasks, self._process = SimpleQueue(), os.getpid()
            for _ in range(self.helpers):
                threading.Thread(target=_help, args=(self._tasks,), daemon=True).start()
        tally = new_tally()
        for _ in range(self.helpers):
            self._tasks.put(lambda: task(tally))
        task(tally)
        while not _finishes_soon(tally, total):
            time.sleep(0)  # a helper has lost its core

    def close(self) -> None:
        if self._process is not None:
            for _ in range(self.helpers):
                self._tasks.put(None)
        self._process = None

    __del__ = close

    def __reduce__(self) -> tuple[type["Crew"], tuple[int]]:
        return Crew, (self.helpers,)
