import json
import socket
from pathlib import Path

import pytest
import tasks
from distributed import LocalCluster

import buffer_lab.runner
from buffer_env import InputError, load_line
from buffer_lab import Runner, compare, sweep
from buffer_lab.runner import WorkersLost

GRID = {"buffer.capacity": "2:5", "buffer.holding_cost": "0,3"}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        local_directory=tmp_path_factory.mktemp("dask"),
        env={"PYTHONPATH": str(Path(tasks.__file__).parent)},
    ) as cluster:
        yield cluster.scheduler_address


def squares(count, deaths=None):
    return [
        {"number": n, "folder": str(Path.cwd()), "deaths": (deaths or {}).get(n, 0)}
        for n in range(count)
    ]


def calls(count):
    return [len(Path(f"{n}.calls").read_text()) for n in range(count)]


def test_one_process_two_and_a_cluster_agree(cluster):
    runners = Runner(jobs=1), Runner(jobs=2), Runner(scheduler=cluster)
    alone, *others = (sweep("paper", GRID, runner=runner).rows for runner in runners)
    assert others == [alone, alone]
    alone, *others = (
        [run.curve for run in compare("paper", ["model-based"], seeds=2, steps=200, runner=r).runs]
        for r in runners
    )
    assert others == [alone, alone]


def test_the_command_takes_a_scheduler(run, cluster):
    rows = run("sweep --vary buffer.capacity=7,8 --json --scheduler", cluster).json["rows"]
    assert rows[1]["gain"] == pytest.approx(200.928885)


def test_an_interrupted_run_resumes_without_computing_again():
    def interrupt(done, _):
        if done == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        Runner(jobs=1, store="kept", progress=interrupt).map(tasks.square, squares(6))
    assert len(list(Path("kept").iterdir())) == 3
    assert Runner(jobs=1, store="kept").map(tasks.square, squares(6)) == [0, 1, 4, 9, 16, 25]
    assert calls(6) == [1] * 6


@pytest.mark.parametrize("on_cluster", [False, True])
def test_a_dead_worker_loses_no_finished_result(cluster, on_cluster):
    runner = Runner(jobs=2, scheduler=cluster if on_cluster else None, store="kept")
    runner.map(tasks.square, squares(3))
    assert runner.map(tasks.square, squares(6, deaths={4: 1})) == [0, 1, 4, 9, 16, 25]
    assert calls(3) == [1, 1, 1]
    assert calls(6)[4] == 2


def test_workers_that_keep_dying_end_the_run():
    with pytest.raises(WorkersLost, match="fewer --jobs"):
        Runner(jobs=2).map(tasks.square, squares(2, deaths={0: 99, 1: 99}))


def stored_at_start(line):
    seen = []
    runner = Runner(jobs=1, store="kept", progress=lambda done, _: seen.append(done))
    return sweep(line, {"buffer.capacity": "2,3"}, runner=runner).rows, seen[0]


def test_a_result_is_reused_only_for_the_same_numbers():
    rows, _ = stored_at_start("paper")
    assert stored_at_start(load_line("paper", {"name": "other"})) == (rows, 2)
    changed, reused = stored_at_start(load_line("paper", {"upstream.preventive.cost": 50.001}))
    assert reused == 0
    assert changed[0]["gain"] < rows[0]["gain"]


def test_a_damaged_result_is_computed_again():
    rows, _ = stored_at_start("paper")
    one, other = Path("kept").iterdir()
    entry = json.loads(one.read_text())
    entry["result"]["gain"] += 1
    one.write_text(json.dumps(entry))
    other.write_text(other.read_text()[:50])
    assert stored_at_start("paper") == (rows, 0)


def test_a_scheduler_that_does_not_answer_is_named(monkeypatch):
    monkeypatch.setattr(buffer_lab.runner, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(InputError, match=f"No Dask cluster answers at '{address}'"):
            sweep("paper", GRID, runner=Runner(scheduler=address))
