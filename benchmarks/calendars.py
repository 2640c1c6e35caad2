"""Shifts and demand: the exact solver against peers and against larger sizes, and the steps."""

import multiprocessing
import tempfile
import time
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import peers
from measuring import called, peak_bytes
from releases import in_turns, worker
from results import Result, duration, memory_ratio, ratio

PATIENCE = 150  # A peer is stopped after this many of our solves' time.
BACKLOG = {"rate": 60, "lost_sale_cost": 5, "backlog": {"capacity": 400, "cost": 0.1}}


def with_period(hours: float) -> dict[str, Any]:
    """The changes that give the plant of `two-shifts` another period."""
    share = hours / 2
    return {
        "period": f"{hours}h",
        "mill.nominal_rate": 40 * share,
        "wash.nominal_rate": 80 * share,
        "mill.operating_cost": [cost * share for cost in (50, 50, 53, 58)],
        "wash.operating_cost": [cost * share for cost in (60, 60, 63, 70)],
        "buffer.holding_cost": 0.02 * share,
        "calendar.overtime.cost": 100 * share,
    }


VARIANTS = {
    "plain": {},
    "backlog": {"buffer.capacity": 80, "demand": BACKLOG},
    "hourly": with_period(1),
    "four-hourly": with_period(4),
    "no-calendar": {"calendar": "none"},
    "never-inspected": {"mill.inspection": "never", "wash.inspection": "never"},
}


def calendars() -> Iterator[Result]:
    with worker() as today:
        works = [(today, f"calendars.solving {name}") for name in list(VARIANTS)[:4]]
        plain, backlog, hourly, four_hourly = in_turns(5, *works)
        yield ratio("`solve`, 1,367,100 states / `two-shifts`", backlog, plain, "<=", 12)
        memories = (called("calendars.added_memory", name) for name in ("backlog", "plain"))
        yield memory_ratio("the same", *memories, 12)
        yield ratio("`solve`, a week of 168 periods / of 42", hourly, four_hourly, "<=", 6)
        for name, work in ("step", "stepping"), ("vector step", "stepping_many"):
            both = [(today, f"calendars.steps {work} {line}") for line in ("plain", "no-calendar")]
            yield ratio(f"a {name}, with a calendar / without", *in_turns(15, *both), "<=", 1.3)
    yield called("calendars.never_inspected")
    yield from _against_peers(plain)


def _against_peers(ours: float) -> Iterator[Result]:
    """Each has one run. Where it is stopped, the ratio is larger than the one that is shown."""
    rivals = {"value iteration on CSR, made aperiodic": _aperiodic}
    rivals |= {"Storm": peers.storm} if find_spec("stormpy") else {}
    with tempfile.TemporaryDirectory() as folder:
        stem = called("workloads.export", "two-shifts", folder)
        for name, peer in rivals.items():
            context = multiprocessing.get_context("spawn")
            here, there = context.Pipe()
            process = context.Process(target=_run, args=(peer, stem, there))
            process.start()
            there.close()
            here.recv()  # It has read the line.
            started = time.perf_counter()
            outcome = f"g* {here.recv():.6f}" if here.poll(PATIENCE * ours) else "stopped"
            seconds = time.perf_counter() - started
            process.kill()
            process.join()
            figures = f"{duration(seconds)} ({outcome}) / {duration(ours)}"
            yield Result(f"{name} / `solve`, on `two-shifts`", figures, seconds / ours, ">=", 50)


def _aperiodic(stem: Path) -> peers.Prepare:
    return peers.csr_value_iteration(stem, step=0.5)


def _run(peer: Callable[[Path], peers.Prepare], stem: Path, parent: Connection) -> None:
    solver = peer(stem)()
    parent.send(None)
    parent.send(solver())


def _line(name: str) -> Any:
    from buffer_env import load_line

    return load_line("two-shifts", VARIANTS[name])


def solving(name: str) -> Callable[[], int]:
    from common_works import cold_solve

    line = _line(name)
    return lambda: cold_solve(line) and 1


def steps(work: str, name: str) -> Callable[[], int]:
    import common_works

    return getattr(common_works, work)("BufferLine-v0", _line(name))


def added_memory(name: str) -> int:
    from exact_solver import solve

    solve(_line("no-calendar"))
    before = peak_bytes()
    solve(_line(name))
    return peak_bytes() - before


def never_inspected() -> Result:
    from agents import plan

    found = plan(_line("never-inspected"))
    figures = f"{found.gain:.5g} ± {found.half_width:.2g}, bound {found.upper:.5g}"
    distance = 100 * (found.upper - found.gain) / found.upper
    return Result("`two-shifts`, never inspected: below its bound, %", figures, distance, "<=", 2)
