"""Training several seeds at once, on local processes or on a Dask cluster."""

import multiprocessing
import os
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, ProcessPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from attitude_baselines.agents.run_record import RUN_FILE, best_error, read_run, seed_folders
from attitude_baselines.agents.store import StoredAgent, read_agent, write_agent
from attitude_baselines.extras import require
from attitude_baselines.files import write_bytes
from attitude_baselines.learning.run import as_begun, locked, open_run, write_run
from attitude_baselines.learning.settings import Settings
from attitude_gym.threads import usable_cores

_MOST_WORKERS = 61 if sys.platform == "win32" else 10_000  # the process pool's limit there


def _train_seed(settings: Settings, blueprint: StoredAgent, folder: Path | None) -> dict[str, bytes]:
    """Train in `folder` or, on a worker with no shared disk, return the run's files."""
    from attitude_baselines.learning.training import train

    with tempfile.TemporaryDirectory() as scratch:
        train(settings, blueprint, folder or Path(scratch), resume=True)
        files = (path for path in Path(scratch).rglob("*") if path.is_file())
        return {path.relative_to(scratch).as_posix(): path.read_bytes() for path in files}


def _end_with_parent() -> None:
    """A worker that outlived a killed caller would write into the run while it is being resumed."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _executor(scheduler: str | None, workers: int) -> Iterator[Executor]:
    if scheduler is not None:
        require("cluster")
        from distributed import Client

        with Client(scheduler, timeout=10, set_as_default=False) as client:
            yield client.get_executor(pure=False)
        return
    others = set(multiprocessing.active_children())
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _end_with_parent) as pool:
        try:
            yield pool
        except BaseException:
            for process in set(multiprocessing.active_children()) - others:
                process.terminate()
            raise


def train_seeds(
    settings: Settings,
    blueprint: StoredAgent,
    folder: Path,
    seeds: int,
    *,
    resume: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[float, float], None] | None = None,
) -> dict[str, Any]:
    """Train seeds from `settings.seed` up, each into `folder/seed-K`, and put the best agent in `folder`.

    A seed that has finished is never trained again. Dask restarts one whose worker is lost.
    """
    failures = []
    workers = min(workers or usable_cores(), seeds, _MOST_WORKERS)
    with _executor(scheduler, workers) as executor, locked(folder):
        record = open_run(folder, settings, blueprint, resume, seeds)
        homes, blueprint = seed_folders(folder, record), as_begun(folder, blueprint)
        running = {
            executor.submit(
                _train_seed, replace(settings, seed=seed), blueprint, None if scheduler else home
            ): seed
            for seed, home in homes.items()
            if not (read_run(home) or {}).get("finished")
        }
        while running:
            for future in wait(running, timeout=1, return_when=FIRST_COMPLETED).done:
                seed = running.pop(future)
                try:
                    files = future.result()
                except BrokenExecutor:
                    failures.append(f"seed {seed}: a worker process was lost")
                except Exception as error:  # the other seeds are still worth finishing
                    failures.append(f"seed {seed}: {type(error).__name__}: {error}")
                else:
                    for name in sorted(
                        files, key=lambda name: name == RUN_FILE
                    ):  # the record says "finished"
                        write_bytes(homes[seed] / name, files[name])
            if progress:
                begun = [run for run in map(read_run, homes.values()) if run and run["curve"]]
                done = sum(min(run["curve"][-1]["steps"] / settings.steps, 1) for run in begun)
                progress(done / seeds, min(map(best_error, begun), default=float("inf")))
        if failures:
            raise ChildProcessError("; ".join(failures) + ". Finished seeds are kept: go on with --resume")

        runs = {seed: run for seed, home in homes.items() if (run := read_run(home))}
        best = min(runs, key=lambda seed: best_error(runs[seed]))
        write_agent(folder, read_agent(homes[best]))
        record |= {"best_seed": best, "curve": runs[best]["curve"], "finished": True}
        write_run(folder, record)
        return record
