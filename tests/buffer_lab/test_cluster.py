"""Studies on real Dask clusters on this machine."""

import json
import os
import pickle
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
import tasks
from distributed import Client, LocalCluster
from tasks import calls, squares, until

from buffer_env import InputError
from buffer_lab import Runner, compare, sweep
from buffer_lab.workers import WorkersLost

GRID = {"buffer.capacity": "2:5", "buffer.holding_cost": "0,3"}
LIMITS = "buffer_lab.workers.cluster"
LOCAL = {
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "threads_per_worker": 1,
    "scheduler_kwargs": {"dashboard": False},
}
SUPPORT = str(Path(tasks.__file__).parent)

posix = pytest.mark.skipif(os.name != "posix", reason="needs signals")


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dask")
    with LocalCluster(n_workers=2, local_directory=folder, **LOCAL) as cluster:
        yield cluster


@pytest.fixture
def small(tmp_path):
    """A cluster to break, whose one worker is a thread."""
    options = {"processes": False, "protocol": "tcp", "local_directory": tmp_path}
    with LocalCluster(n_workers=1, **options, **LOCAL) as cluster:
        yield cluster
        Path("go").touch()


@pytest.fixture
def dask_command():
    """Start `dask scheduler` or `dask worker` in the current folder."""
    with ExitStack() as stack:

        def start(kind, *more):
            command = [sys.executable, "-m", f"distributed.cli.dask_{kind}", *more]
            process = subprocess.Popen([*command, "--host", "127.0.0.1", "--no-dashboard"])
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        yield start


def held_study(address, after_first):
    """Three tasks, of which only the first ends by itself."""
    runner = Runner(
        scheduler=address, store="kept", progress=lambda done, _: done == 1 and after_first()
    )
    return runner.map(tasks.held, [{"number": n, "folder": str(Path.cwd())} for n in range(3)])


def test_one_process_two_and_a_cluster_agree(cluster):
    runners = Runner(jobs=1), Runner(jobs=2), Runner(scheduler=cluster.scheduler_address)
    alone, *others = (sweep("paper", GRID, runner=runner).rows for runner in runners)
    assert others == [alone, alone]
    alone, *others = (
        [run.curve for run in compare("paper", ["model-based"], seeds=2, steps=200, runner=r).runs]
        for r in runners
    )
    assert others == [alone, alone]


def test_the_command_takes_a_scheduler(run, cluster, monkeypatch):
    monkeypatch.setattr(f"{LIMITS}._MOST_SUBMITTED", 1)
    command = "sweep --vary buffer.capacity=7,8 --json --scheduler"
    rows = run(command, cluster.scheduler_address).json["rows"]
    assert rows[1]["gain"] == pytest.approx(200.928885)


def test_an_error_in_a_task_reaches_the_caller(cluster):
    with pytest.raises(FileNotFoundError):
        Runner(scheduler=cluster.scheduler_address).map(
            tasks.square, [{"number": 1, "folder": "?"}]
        )


def test_a_dead_worker_loses_no_finished_result(cluster):
    runner = Runner(scheduler=cluster.scheduler_address, store="kept")
    runner.map(tasks.square, squares(3))
    assert runner.map(tasks.square, squares(6, deaths={4: 1})) == [0, 1, 4, 9, 16, 25]
    assert calls(3) == [1, 1, 1]
    assert calls(6)[4] == 2


def test_a_task_that_keeps_killing_its_worker_ends_the_study(cluster, monkeypatch):
    monkeypatch.setattr(cluster.scheduler, "allowed_failures", 0)
    with pytest.raises(WorkersLost, match="keeps killing its Dask worker.* 0 of 1 tasks"):
        Runner(scheduler=cluster.scheduler_address).map(tasks.square, squares(1, deaths={0: 99}))


def test_a_scheduler_that_does_not_answer_is_named(monkeypatch):
    monkeypatch.setattr(f"{LIMITS}.CONNECT_SECONDS", 0.3)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(InputError, match=f"No Dask cluster answers at '{address}'"):
            sweep("paper", GRID, runner=Runner(scheduler=address))


def test_a_scheduler_with_tls_needs_certificates(small):
    with pytest.raises(InputError, match="needs certificates.*ca-file"):
        sweep("paper", GRID, runner=Runner(scheduler=small.scheduler_address.replace("tcp", "tls")))


def test_a_study_ends_when_all_workers_are_gone_and_none_starts_without_them(small, monkeypatch):
    def close_worker():
        small.sync(small.workers[0].close, executor_wait=False)
        monkeypatch.setattr(f"{LIMITS}.SILENCE_SECONDS", 0.3)

    with pytest.raises(WorkersLost, match="no working worker.* 1 of 3 tasks are done, and kept"):
        held_study(small.scheduler_address, close_worker)
    assert len(list(Path("kept").iterdir())) == 1
    with pytest.raises(InputError, match="has no worker"):
        sweep("paper", GRID, runner=Runner(scheduler=small.scheduler_address))


def test_heartbeats_keep_a_study_going_through_a_long_task(small, monkeypatch):
    monkeypatch.setattr(f"{LIMITS}.SILENCE_SECONDS", 2)
    monkeypatch.setattr(f"{LIMITS}._PULSE_SECONDS", 0.1)
    runner = Runner(scheduler=small.scheduler_address)
    assert runner.map(tasks.sleep, [{"seconds": 2.5}]) == [2.5]


@posix
@pytest.mark.parametrize("sent", ["SIGKILL", "SIGSTOP"])
def test_a_study_ends_when_its_scheduler_dies_or_freezes(sent, dask_command, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", SUPPORT, prepend=os.pathsep)
    scheduler = dask_command(
        "scheduler",
        "--port",
        "0",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        "at.json",
    )
    dask_command("worker", "--scheduler-file", "at.json", "--no-nanny", "--nthreads", "1")
    until(lambda: Path("at.json").exists() and Path("at.json").read_text().endswith("}"))

    def stop():
        scheduler.send_signal(getattr(signal, sent))
        monkeypatch.setattr(f"{LIMITS}.CONNECT_SECONDS", 0.1)
        if sent == "SIGSTOP":
            monkeypatch.setattr(f"{LIMITS}.SILENCE_SECONDS", 0.3)

    with pytest.raises(WorkersLost, match="scheduler.* 1 of 3 tasks are done, and kept"):
        held_study(json.loads(Path("at.json").read_text())["address"], stop)


def test_a_worker_of_another_release_is_refused_by_name_early_or_late(small, dask_command):
    # A worker imports from its folder first. Here it finds a release that has no digest.
    Path("buffer_env").mkdir()
    Path("buffer_env/__init__.py").touch()
    address = small.scheduler_address

    def swap_workers():
        small.sync(small.workers[0].close, executor_wait=False)
        dask_command("worker", address, "--no-nanny", "--name", "old-timer")

    refusal = "another release of buffer-line, or none: 'old-timer' at tcp://127.0.0.1"
    with pytest.raises(InputError, match=refusal):
        held_study(address, swap_workers)
    assert len(list(Path("kept").iterdir())) == 1
    with pytest.raises(InputError, match=refusal):
        sweep("paper", GRID, runner=Runner(scheduler=address))


def test_a_worker_on_another_python_is_named_before_any_task(cluster, monkeypatch):
    workers_python = f"{sys.version_info.major}.{sys.version_info.minor}"
    monkeypatch.setattr(f"{LIMITS}._PYTHON", "3.99")
    refusal = f"have Python {workers_python}, and this program runs on Python 3.99: '.' at tcp:"
    with pytest.raises(InputError, match=refusal):
        Runner(scheduler=cluster.scheduler_address).map(tasks.square, squares(2))
    assert list(Path().iterdir()) == []


def test_no_byte_code_reaches_a_worker_before_it_is_checked(small, monkeypatch):
    """Plain pickle refuses the functions that Dask would send as byte code."""
    sent = []

    def recording(send):
        def record(client, *call, **options):
            sent.append(pickle.dumps(call))
            return send(client, *call, **options)

        return record

    monkeypatch.setattr(Client, "run", recording(Client.run))
    monkeypatch.setattr(Client, "submit", recording(Client.submit))
    assert Runner(scheduler=small.scheduler_address).map(lambda x: x + 1, [{"x": 1}]) == [2]
    assert len(sent) == 2
