"""Running a kernel on several threads.

These are plain Python threads around kernels that release the GIL. Numba's own thread pool can hang
after a fork and changes torch's thread count.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any


class Crew:
    """Threads that start on first use, and start anew in a copy or after a fork."""

    def __init__(self) -> None:
        self._pool: ThreadPoolExecutor | None = None
        self._process = 0

    def run(self, task: Callable[[Any], None], shares: Sequence[Any]) -> None:
        """Call `task` on every share at once, the first on this thread."""
        if self._pool is None or self._process != os.getpid():
            self._pool, self._process = ThreadPoolExecutor(len(shares) - 1), os.getpid()
        others = [self._pool.submit(task, share) for share in shares[1:]]
        task(shares[0])
        for other in others:
            other.result()

    def close(self) -> None:
        if self._pool is not None and self._process == os.getpid():
            self._pool.shutdown()
        self._pool = None

    def __reduce__(self) -> tuple[type["Crew"], tuple[()]]:
        return Crew, ()
