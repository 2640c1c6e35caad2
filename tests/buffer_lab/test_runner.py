"""The store, and workers on this machine."""

import json
import os
import shutil
import signal
import subprocess
import sys
import threading
from pathlib import Path
from typing import Annotated

import psutil
import pytest
import tasks
from pydantic import PlainSerializer, TypeAdapter
from tasks import calls, squares, until

import buffer_env.sources
import buffer_lab.runner
from buffer_env import InputError, load_line
from buffer_lab import Runner, sweep
from buffer_lab.store import Store
from buffer_lab.workers import WorkersLost
from exact_solver import solve

RELEASED = Path(__file__).parents[1] / "released/d41273e"


def test_an_interrupted_run_resumes_without_computing_again():
    def interrupt(done, _):
        if done == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        Runner(jobs=1, store="kept", progress=interrupt).map(tasks.square, squares(6))
    assert len(list(Path("kept").iterdir())) == 3
    assert Runner(jobs=1, store="kept").map(tasks.square, squares(6)) == [0, 1, 4, 9, 16, 25]
    assert calls(6) == [1] * 6


def stored_at_start(line):
    seen = []
    runner = Runner(jobs=1, store="kept", progress=lambda done, _: seen.append(done))
    return sweep(line, {"buffer.capacity": "2,3"}, runner=runner).rows, seen[0]


PRICES = {"revenue_per_item": "100:210:10"}


def test_a_light_sweep_runs_on_threads_with_the_digits_of_one(monkeypatch):
    alone = sweep("paper", PRICES, runner=Runner(jobs=1)).rows
    monkeypatch.setattr("buffer_env.compiling.threads.count", lambda: 3)
    monkeypatch.delattr("buffer_lab.workers.local.in_processes")
    callers = set()
    runner = Runner(progress=lambda *_: callers.add(threading.current_thread()))
    assert sweep("paper", PRICES, runner=runner).rows == alone
    assert callers == {threading.current_thread()}


def test_a_sweep_resumes_within_a_series_and_in_any_order(monkeypatch):
    def interrupt(done, _):
        if done == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr("buffer_env.compiling.threads.count", lambda: 2)
    with pytest.raises(KeyboardInterrupt):
        sweep("paper", PRICES, runner=Runner(store="kept", progress=interrupt))
    seen = []
    runner = Runner(store="kept", progress=lambda done, _: seen.append(done))
    rows = sweep("paper", {"revenue_per_item": range(210, 99, -10)}, runner=runner).rows
    assert seen == list(range(3, 13))
    for row in rows:
        cold = solve(load_line("paper", {"revenue_per_item": row["revenue_per_item"]}))
        assert max(row["lower"], cold.lower) <= min(row["upper"], cold.upper)


def test_a_result_is_reused_only_for_the_same_numbers():
    rows, _ = stored_at_start("paper")
    assert stored_at_start(load_line("paper", {"name": "other"})) == (rows, 2)
    changed, reused = stored_at_start(load_line("paper", {"upstream.preventive.cost": 50.001}))
    assert reused == 0
    assert changed[0]["gain"] < rows[0]["gain"]


def test_a_store_may_be_deleted_during_a_study():
    runner = Runner(
        jobs=1, store="kept", progress=lambda done, _: done == 2 and shutil.rmtree("kept")
    )
    assert runner.map(tasks.square, squares(5)) == [0, 1, 4, 9, 16]
    assert len(list(Path("kept").iterdir())) == 3


def test_a_read_only_store_is_read_and_does_not_stop_the_work(monkeypatch):
    runner = Runner(jobs=1, store="kept")
    runner.map(tasks.square, squares(2))
    monkeypatch.setattr(os, "access", lambda *_: False)  # Permissions do not stop root.
    with pytest.warns(UserWarning, match="store kept cannot be written"):
        assert runner.map(tasks.square, squares(4)) == [0, 1, 4, 9]
    assert calls(4) == [1] * 4


def test_a_plan_needs_no_store(run):
    Path("file").touch()
    with pytest.warns(UserWarning, match="--store names another"):
        assert run("solve --method plan --effort 0.01 --store file/kept --json").json["gain"] > 0


def test_a_result_that_reports_an_error_is_not_kept():
    answers = [{"failure": "no convergence"}, {"gain": 1}]
    assert Runner(jobs=1, store="kept").map(dict, answers) == answers
    assert len(list(Path("kept").iterdir())) == 1


def test_a_damaged_result_is_computed_again():
    rows, _ = stored_at_start("paper")
    one, other = Path("kept").iterdir()
    entry = json.loads(one.read_text())
    entry["result"]["gain"] += 1
    one.write_text(json.dumps(entry))
    other.write_text(other.read_text()[:50])
    assert stored_at_start("paper") == (rows, 0)


def test_a_result_is_reused_only_by_the_same_code(monkeypatch):
    rows, _ = stored_at_start("paper")
    with monkeypatch.context() as upgrade:
        upgrade.setitem(buffer_env.sources._digests, "buffer_lab", "another release")
        assert stored_at_start("paper") == (rows, 0)
    assert stored_at_start("paper") == (rows, 2)


def test_results_of_the_first_release_still_open_but_are_not_reused():
    shutil.copytree(RELEASED / "store", "kept")
    old = {path: path.read_bytes() for path in Path("kept").iterdir()}
    line = load_line(RELEASED / "small.toml")
    assert stored_at_start(line)[1] == 0
    assert {path: path.read_bytes() for path in old} == old
    for entry in map(json.loads, old.values()):
        assert (
            Store("kept").get(entry["question"].pop("task"), entry["question"]) == entry["result"]
        )


def test_workers_with_code_that_changed_since_the_start_are_refused(monkeypatch):
    monkeypatch.setattr(buffer_lab.runner, "source_digest", lambda: "before the edit")
    with pytest.raises(InputError, match="edited or upgraded"):
        Runner(jobs=2, store="kept").map(tasks.square, squares(2))
    assert not Path("kept").exists()


def test_compiling_is_said_once_among_the_workers(python, monkeypatch, tmp_path):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    program = f"""
import sys
sys.path.append({str(Path(tasks.__file__).parent)!r})
import buffer_lab, tasks
buffer_lab.Runner(jobs=2).map(tasks.compile_something, [{{}}] * 2)
"""
    assert python(program).stderr.count("compiling for this machine") == 1


def test_a_dead_worker_loses_no_finished_result():
    runner = Runner(jobs=2, store="kept")
    runner.map(tasks.square, squares(3))
    assert runner.map(tasks.square, squares(6, deaths={4: 1})) == [0, 1, 4, 9, 16, 25]
    assert calls(3) == [1, 1, 1]
    assert calls(6)[4] == 2


@pytest.mark.parametrize("jobs", [2, None])
def test_the_only_task_runs_in_a_worker_even_on_one_core(jobs, monkeypatch):
    monkeypatch.setattr("joblib.cpu_count", lambda: 1)
    assert Runner(jobs=jobs).map(os.getpid, [{}]) != [os.getpid()]


def test_a_last_task_that_keeps_killing_its_worker_ends_the_run():
    arguments = squares(2, deaths={1: 99})
    Runner(jobs=1, store="kept").map(tasks.square, arguments[:1])
    with pytest.raises(WorkersLost, match="fewer --jobs.* 1 of 2 tasks are done, and kept in kept"):
        Runner(jobs=2, store="kept").map(tasks.square, arguments)
    assert calls(2) == [1, 3]


def test_ctrl_c_within_a_serialiser_ends_a_command_as_any_other_does(run, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    adapter = TypeAdapter(Annotated[int, PlainSerializer(interrupt)])
    monkeypatch.setattr("buffer_lab.store._question", lambda *_: adapter.dump_python(1))
    done = run("sweep --vary revenue_per_item=1,2 --jobs 1 --store kept", code=130)
    assert "Traceback" not in done.err


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
@pytest.mark.parametrize(("sent", "code"), [("SIGTERM", 130), ("SIGKILL", -9)])
def test_a_signal_leaves_no_worker_behind(sent, code):
    command = "-m buffer_lab sweep --vary revenue_per_item=1:2000 --jobs 2 --store kept"
    with subprocess.Popen(
        [sys.executable, *command.split()], stderr=subprocess.PIPE, text=True
    ) as job:
        until(lambda: any(Path("kept").glob("*.json")))
        workers = psutil.Process(job.pid).children(recursive=True)
        job.send_signal(getattr(signal, sent))
        _, said = job.communicate(timeout=60)  # The pipe stays open while any worker lives.
    assert (job.returncode, len(workers) >= 2) == (code, True)
    assert ("The same command resumes" in said) == (sent == "SIGTERM")
