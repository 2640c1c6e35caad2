import multiprocessing
import os
import threading
import time

import numpy as np
import pytest
from tasks import until
from threadpoolctl import threadpool_limits

from buffer_env.compiling import threads
from exact_solver import solve
from exact_solver.factored import process


@pytest.fixture
def three_cores(monkeypatch):
    monkeypatch.setattr(threads, "_cores", lambda: 3)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    with threadpool_limits(3):
        yield


pytestmark = pytest.mark.usefixtures("three_cores")


def test_the_usual_settings_limit_the_count(monkeypatch):
    for setting, expected in ("2", 2), ("2,1", 2), ("8", 3), ("0", 3), ("many", 3), ("", 3):
        monkeypatch.setenv("OMP_NUM_THREADS", setting)
        assert threads.count() == expected
    with threadpool_limits(1):
        assert threads.count() == 1
    with threads.alone():
        assert threads.count() == 1
    assert threads.count() == 3


def meet(item, barrier):
    barrier.wait(20)
    return item, threads.count(), np.geterr()["over"]


def three_at_once():
    barrier = threading.Barrier(3)
    with np.errstate(over="raise"):
        return threads.each(lambda item: meet(item, barrier), range(6))


def test_items_run_at_once_in_the_callers_context():
    assert three_at_once() == [(item, 1, "raise") for item in range(6)]
    assert threads.each(str, []) == []


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_threads_work_after_a_fork():
    expected = three_at_once()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(three_at_once).get(60) == expected


def gain_of_the_paper():
    return solve("paper").gain


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_fork_can_solve_while_a_thread_is_in_the_middle_of_a_solve(optimum, monkeypatch):
    is_inside = threading.Event()
    is_forked = threading.Event()
    build = process.Expectation

    def held_up(*arguments):
        if not is_inside.is_set():
            is_inside.set()
            is_forked.wait(60)
        return build(*arguments)

    monkeypatch.setattr(process, "Expectation", held_up)
    thread = threading.Thread(target=solve)
    thread.start()
    assert is_inside.wait(60)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        is_forked.set()
        assert pool.apply_async(gain_of_the_paper).get(20) == optimum.gain
    thread.join()


@pytest.mark.parametrize(
    ("last", "raised"), [(KeyError, ValueError), (KeyboardInterrupt, KeyboardInterrupt)]
)
def test_an_error_stops_the_rest_and_the_earliest_is_raised(last, raised):
    barrier = threading.Barrier(3)
    begun = []

    def fail(error):
        begun.append(error)
        barrier.wait(20)
        raise error

    with pytest.raises(raised):
        threads.each(fail, [ValueError, TypeError, last, *[OSError] * 50])
    assert len(begun) == 3


def test_the_last_item_gets_the_cores_of_the_others_but_not_when_alone():
    def threads_of_an_inner_loop():
        return len(set(threads.each(lambda _: time.sleep(0.01) or threading.get_ident(), range(9))))

    def item(is_long):
        if is_long:
            until(lambda: threads_of_an_inner_loop() == 3)
            assert max(threads_of_an_inner_loop() for _ in range(3)) <= 3
            with threads.alone():
                assert threads_of_an_inner_loop() == 1

    threads.each(item, [False, True, False])
