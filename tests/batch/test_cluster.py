"""Batches and tiles on a real cluster of two worker processes, on loopback."""

import os
import socket
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest

from napari_iclass import Settings, load_result, reconstruct, scheduling
from napari_iclass.backends.host_memory import allowed_memory
from napari_iclass.batch import run_batch
from napari_iclass.errors import DeviceError
from napari_iclass.io.stack import StackSource
from tests.stack_files import contents, small_frames, write_stack

distributed = pytest.importorskip("distributed")

QUICK = Settings(iterations=3, device="cpu")
LOOPBACK = "127.0.0.1"
QUIET_LOOPBACK = {
    "host": LOOPBACK,
    "dashboard_address": f"{LOOPBACK}:0",
    "scheduler_kwargs": {"dashboard": False},
    "silence_logs": 100,
}


@pytest.fixture
def cluster():
    """A scheduler with no workers yet."""
    with distributed.LocalCluster(n_workers=0, **QUIET_LOOPBACK) as cluster:
        yield cluster


@pytest.fixture
def client(cluster, request):
    """With two workers, or as many as the test asks for. They have no nanny, whose restarts can fail."""
    command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address, "--no-nanny"]
    command += ["--nthreads=1", f"--host={LOOPBACK}", "--no-dashboard", f"--dashboard-address={LOOPBACK}:0"]
    count = getattr(request, "param", 2)
    workers = [subprocess.Popen(command, cwd=request.config.rootpath) for _ in range(count)]
    try:
        with distributed.Client(cluster, set_as_default=False) as client:
            client.wait_for_workers(count, timeout=120)
            yield client
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()


@pytest.fixture
def stacks(tmp_path):
    return [write_stack(tmp_path / f"run{seed}.tif", small_frames(seed)) for seed in range(4)]


class Crash(distributed.WorkerPlugin):
    """The first worker that begins a second job dies, in the middle of the run, and leaves a marker."""

    def __init__(self, marker):
        self.marker = marker

    def setup(self, worker):
        self.worker = worker

    def transition(self, key, start, finish, **_):
        if finish == "executing" and self.worker.state.executed_count:
            with suppress(FileExistsError):
                self.marker.mkdir()
                os._exit(1)


def test_a_batch_that_loses_a_worker_equals_the_local_one(client, stacks, tmp_path):
    client.register_plugin(Crash(tmp_path / "crashed"))
    address = client.scheduler.address
    outcomes = run_batch(stacks, tmp_path / "cluster", QUICK, reweighting="frames", scheduler=address)
    run_batch(stacks, tmp_path / "local", QUICK, reweighting="frames")
    assert (tmp_path / "crashed").exists()
    assert [outcome.status for outcome in outcomes] == ["done"] * 4
    assert contents(tmp_path / "cluster") == contents(tmp_path / "local")


def test_tiles_that_lose_a_worker_equal_the_local_ones(client, tmp_path):
    client.register_plugin(Crash(tmp_path / "crashed"))
    settings = QUICK.replace(tile=32)
    remote = reconstruct(small_frames(), settings, scheduler=client.scheduler.address)
    assert (tmp_path / "crashed").exists()
    np.testing.assert_array_equal(remote.image(), reconstruct(small_frames(), settings).image())


def test_jobs_plan_within_the_limit_of_a_worker_with_a_nanny(stacks, tmp_path):
    large = write_stack(tmp_path / "large.tif", np.zeros((3, 3000, 3000), np.uint8))
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, memory_limit="600 MB", **QUIET_LOOPBACK
    ) as cluster:
        (allowed,) = scheduling.map_jobs(allowed_memory, [None], cluster.scheduler_address)
        outcomes = run_batch([large, stacks[0]], tmp_path / "out", QUICK, scheduler=cluster.scheduler_address)
    assert 100e6 < allowed < 480e6
    assert [outcome.status for outcome in outcomes] == ["failed", "done"]
    assert "MB is allowed. Crop to about" in outcomes[0].message


class Mishaps(distributed.WorkerPlugin):
    """Workers that see no file called run*, and that die on opening fatal.tif."""

    name = "mishaps"

    def setup(self, worker):
        dataset = StackSource.dataset

        def unseen(source):
            if source.paths[0].name == "fatal.tif":
                os._exit(1)
            return dataset(StackSource((source.paths[0].with_name("absent.tif"),)))

        StackSource.dataset = unseen


@pytest.mark.parametrize("client", [3], indirect=True)  # the fatal stack is tried twice
def test_workers_that_see_no_files_get_the_pixels_and_a_fatal_stack_fails_alone(
    cluster, client, stacks, tmp_path, monkeypatch
):
    monkeypatch.setattr(cluster.scheduler, "allowed_failures", 0)
    client.register_plugin(Mishaps())
    fatal = write_stack(tmp_path / "fatal.tif")
    outcomes = run_batch(
        [fatal, *stacks[:2]], tmp_path / "cluster", QUICK, scheduler=cluster.scheduler_address
    )

    assert [outcome.status for outcome in outcomes] == ["failed", "done", "done"]
    assert "workers died" in outcomes[0].message
    run_batch(stacks[1], tmp_path / "local", QUICK)
    assert contents(tmp_path / "cluster" / "run1") == contents(tmp_path / "local" / "run1")
    assert load_result(tmp_path / "cluster" / "run1").origin.source.paths == (stacks[1],)


@pytest.mark.parametrize("client", [1], indirect=True)
def test_workers_with_another_version_are_refused(client, stacks, tmp_path, monkeypatch):
    monkeypatch.setattr(scheduling, "VERSION", "99")
    with pytest.raises(DeviceError, match="does not have napari-iclass 99"):
        run_batch(stacks, tmp_path / "out", QUICK, scheduler=client.scheduler.address)


def test_a_scheduler_without_workers_or_that_goes_away_is_an_error(cluster, stacks, tmp_path, monkeypatch):
    monkeypatch.setattr(scheduling, "NO_WORKER_SECONDS", 0.5)
    monkeypatch.setattr(scheduling, "CONNECT_SECONDS", 2)
    with pytest.raises(DeviceError, match="has no workers"):
        run_batch(stacks, tmp_path / "out", QUICK, scheduler=cluster.scheduler_address)

    def close(stage, done, total):
        if stage == "On the cluster":
            cluster.close()

    with pytest.raises(DeviceError, match="scheduler still runs"):
        run_batch(stacks, tmp_path / "out", QUICK, scheduler=cluster.scheduler_address, progress=close)


def test_an_address_that_does_not_answer_is_an_error(stacks, tmp_path, monkeypatch):
    monkeypatch.setattr(scheduling, "CONNECT_SECONDS", 0.3)
    with socket.socket() as ours:
        ours.bind((LOOPBACK, 0))  # held, but not listening
        with pytest.raises(DeviceError, match="No Dask scheduler answers"):
            run_batch(stacks, tmp_path / "out", QUICK, scheduler=f"tcp://{LOOPBACK}:{ours.getsockname()[1]}")


@pytest.mark.parametrize("client", [1], indirect=True)
def test_a_film_is_made_on_a_worker_and_a_jobs_own_timeout_is_an_error(cluster, client):
    film = reconstruct(small_frames(), QUICK).film
    np.testing.assert_allclose(
        client.compute(film[1:4]).result(), film[1:4], atol=1e-4 * film[1].max().compute()
    )

    def time_out(job):
        raise TimeoutError(job)

    with pytest.raises(DeviceError, match="TimeoutError: the share"):
        list(scheduling.map_jobs(time_out, ["the share"], cluster.scheduler_address))
