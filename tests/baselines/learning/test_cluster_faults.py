"""Stopping, resuming and refusing, on a scheduler and workers that each test starts on loopback."""

import json
import os
import subprocess
import sys
import time
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import dask
import pytest
from distributed import LocalCluster

from attitude_baselines.agents.run_record import read_run
from attitude_baselines.learning.rl import cluster
from attitude_baselines.learning.rl.many_seeds import train_seeds
from attitude_baselines.learning.rl.run import open_run
from attitude_baselines.learning.rl.settings import Settings
from attitude_baselines.learning.rl.training import train
from attitude_gym import load_scenario

SHORT = load_scenario("random", duration=0.1)
SETTINGS = Settings(steps=2048, envs=4, batch_size=256, validations=4, validation_episodes=1).completed()
BLUEPRINT = replace(SETTINGS, scenario=SHORT).blueprint()
ENDLESS = replace(SETTINGS, steps=10**9, validations=10**6)


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(cluster, "_POLL_INTERVAL", 0.05)
    monkeypatch.setattr(cluster, "PATIENCE", 3.0)
    with dask.config.set({"distributed.comm.timeouts.connect": "3s"}):
        yield


@contextmanager
def local(workers=1, threads=1):
    options = {
        "host": "127.0.0.1",
        "protocol": "tcp",
        "scheduler_port": 0,
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(n_workers=workers, threads_per_worker=threads, processes=False, **options) as started:
        yield started


def soon(condition):
    deadline = time.monotonic() + 60
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.02)
    return condition()


def once_there_is_a_checkpoint(act):
    def progress(*_):
        if any(Path("run").glob("seed-*/checkpoint.zip")):
            act()

    return progress


def ctrl_c():
    raise KeyboardInterrupt


def test_checkpoints_come_back_and_ctrl_c_stops_the_workers():
    with local() as started:
        with pytest.raises(KeyboardInterrupt):
            progress = once_there_is_a_checkpoint(ctrl_c)
            train_seeds(
                ENDLESS, BLUEPRINT, Path("run"), 2, scheduler=started.scheduler_address, progress=progress
            )
        (worker,) = started.workers.values()
        assert soon(lambda: not worker.active_threads)
    assert read_run(next(Path("run").glob("seed-*")))["curve"]


@pytest.mark.slow
def test_a_checkpoint_goes_to_the_cluster_and_gives_the_weights_that_it_gives_here():
    open_run(Path("run"), SETTINGS, BLUEPRINT, False, 2)
    for folder in ("here", "run/seed-0"):
        with pytest.raises(KeyboardInterrupt):
            train(SETTINGS, BLUEPRINT, Path(folder), progress=lambda done, _: done >= 0.5 and ctrl_c())
    before = read_run(Path("run/seed-0"))["curve"]
    with local(workers=2) as started:  # in one process, so their seeds must take turns
        train_seeds(SETTINGS, BLUEPRINT, Path("run"), 2, resume=True, scheduler=started.scheduler_address)
    here, there = (
        train(SETTINGS, BLUEPRINT, Path("here"), True)["curve"],
        read_run(Path("run/seed-0"))["curve"],
    )
    assert there[:2] == before
    assert [point["mean_error_deg"] for point in there] == [point["mean_error_deg"] for point in here]
    assert not [*Path("run").rglob("checkpoint.zip"), *Path("run").rglob("begun")]


def test_unfit_clusters_are_refused_before_anything_is_written(refused, monkeypatch):
    with local(threads=2) as started:
        assert "--nthreads 1" in refused("train", "--scheduler", started.scheduler_address)
    monkeypatch.setattr(cluster, "PATIENCE", 1.0)
    with local(workers=0) as started:
        assert "has no workers" in refused("train", "--scheduler", started.scheduler_address)
    assert not Path("runs").exists()


@contextmanager
def dask_process(module, *arguments, **shims):
    """With packages of these names, each of one line, in place of ours."""
    Path("shims").mkdir()
    for name, line in shims.items():
        Path(f"shims/{name}.py").write_text(line)
    flags = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    command = [sys.executable, "-m", f"distributed.cli.{module}", *arguments, *flags]
    process = subprocess.Popen(command, env=os.environ | {"PYTHONPATH": "shims"}, stderr=subprocess.DEVNULL)
    try:
        yield
    finally:
        process.kill()
        process.wait()


def test_a_worker_with_another_release_is_refused(refused):
    shims = {"attitude_gym": "__version__ = '0.1.0'", "attitude_baselines": ""}
    flags = "--nthreads", "1", "--no-nanny"
    with local(workers=0) as started, dask_process("dask_worker", started.scheduler_address, *flags, **shims):
        assert soon(lambda: started.scheduler.workers)
        assert "has attitude-gym 0.1.0" in refused("train", "--scheduler", started.scheduler_address)


def test_a_scheduler_without_our_package_is_named(refused, monkeypatch):
    monkeypatch.setattr(cluster, "PATIENCE", 20.0)  # a new scheduler is slow to answer on a busy machine
    file = Path("scheduler.json")
    with dask_process(
        "dask_scheduler", "--port", "0", "--scheduler-file", file, attitude_baselines="raise ImportError"
    ):
        assert soon(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
        said = refused("train", "--scheduler", json.loads(file.read_text())["address"])
    assert "scheduler at tcp://127.0.0.1" in said and "cannot import attitude-gym" in said


@pytest.mark.slow
def test_a_lost_scheduler_is_named_and_the_checkpoint_is_kept():
    with local() as started, pytest.raises(ConnectionError, match=r"lost the Dask scheduler.*--resume"):
        progress = once_there_is_a_checkpoint(lambda: started.sync(started.scheduler.close))
        train_seeds(
            ENDLESS, BLUEPRINT, Path("run"), 1, scheduler=started.scheduler_address, progress=progress
        )
    assert Path("run/seed-0/checkpoint.zip").exists()
