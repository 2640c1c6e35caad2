"""The cache of compiled code, on a copy of the package with two small kernels added."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import buffer_env
from buffer_env.sources import PACKAGES

INNER = (
    "from buffer_env.compiling.kernels import kernel\n@kernel(lean=True)\ndef rate(): return {}\n"
)
OUTER = """
from buffer_env.compiling.kernels import kernel
from buffer_env.inner import rate
@kernel(reorder=True)
def scaled(x): return rate() * x
"""
CALL = "from buffer_env.outer import scaled; print(scaled(2), len(scaled.stats.cache_hits))"


@pytest.fixture
def site(tmp_path, monkeypatch):
    """Only what compiling needs, which starts faster."""
    folder = tmp_path / "buffer_env"
    folder.mkdir()
    for name in "errors", "files", "sources":
        shutil.copy(Path(buffer_env.__file__).with_name(f"{name}.py"), folder)
    compiling = Path(buffer_env.__file__).with_name("compiling")
    shutil.copytree(compiling, folder / "compiling", ignore=shutil.ignore_patterns("__pycache__"))
    (folder / "__init__.py").write_text("from buffer_env import sources")
    (folder / "inner.py").write_text(INNER.format(3))
    (folder / "outer.py").write_text(OUTER)
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.delenv("NUMBA_DISABLE_JIT", raising=False)
    return folder


def entries(site):
    return set(site.glob("__pycache__/*.kernel"))


def test_an_edit_in_another_file_recompiles_and_drops_the_old_entries(site, python):
    assert python(CALL).stdout == "6 0\n"
    old = entries(site)
    (site / "inner.py").write_text(INNER.format(50))
    assert python(CALL).stdout == "100 0\n"
    assert (len(entries(site)), entries(site) & old) == (2, set())


def test_an_edit_while_a_process_runs_leaves_nothing_wrong_behind(site, python):
    edit = f"import buffer_env; open('buffer_env/inner.py', 'w').write({INNER.format(50)!r});"
    assert python(edit + CALL).stdout == "100 0\n"
    assert entries(site) == set()


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_fork_can_compile_while_a_thread_does(site, python):
    program = """
import os, signal, threading
from numba.core import event
from buffer_env.outer import scaled
has_begun = threading.Event()
class Watch(event.Listener):
    on_start = on_end = lambda *_: has_begun.set()
event.register("numba:compile", Watch())
threading.Thread(target=scaled, args=(2,)).start()
has_begun.wait()
if not os.fork():
    signal.alarm(20)
    print(scaled(0.5), flush=True)
    os._exit(0)
os.wait()
"""
    assert python(program).stdout == "1.5\n"


def test_processes_compile_at_once_and_damage_only_recompiles(site, python):
    program = "from buffer_env.outer import scaled; print(scaled({}))"
    together = [
        subprocess.Popen([sys.executable, "-c", program.format(x)], stdout=subprocess.PIPE)
        for x in (2, 0.5)
    ]
    assert [float(process.communicate()[0]) for process in together] == [6, 1.5]
    Path("buffer_lab").mkdir()
    Path("buffer_lab/__init__.py").write_text("# A package above does not count.")
    assert python(program.format(0.5) + ";" + CALL).stdout == "1.5\n6 2\n"
    for file in entries(site):
        content = file.read_bytes()
        file.write_bytes(content[:500] + bytes(500) + content[1000:])
    assert python(CALL).stdout == "6 0\n"


@pytest.mark.parametrize(
    "change",
    [
        "del caching.CompileResultCacheImpl",
        "caching.CompileResultCacheImpl.rebuild = caching.CompileResultCacheImpl.reduce = None",
    ],
)
def test_kernels_compile_plainly_if_numbas_inner_names_change(change, site, python):
    if "rebuild" in change:
        python(CALL)
    assert python(f"from numba.core import caching; {change}; {CALL}").stdout == "6 0\n"


def test_cached_code_that_allocates_runs_without_the_compiler(site, python):
    (site / "inner.py").write_text(
        "import numpy as np\nfrom buffer_env.compiling.kernels import kernel\n"
        "@kernel\ndef ones(count): return np.ones(count)"
    )
    program = "import sys; from buffer_env.inner import ones; print(ones(2), {} in sys.modules)"
    outputs = [python(program.format("'numba.np.linalg'")) for _ in range(2)]
    assert [done.stdout for done in outputs] == ["[1. 1.] True\n", "[1. 1.] False\n"]
    assert [done.stderr.count("compiling") for done in outputs] == [1, 0]


def test_a_users_own_kernel_is_not_announced(site, python):
    program = "import numba, buffer_env.outer; __name__ = 'agents.mine'; numba.njit(lambda: 1)()"
    assert python(program).stderr == ""


@pytest.mark.parametrize("package", PACKAGES)
def test_the_source_is_read_before_any_of_it_runs(package, python):
    program = f"""
import os, sys
sys.modules["gymnasium"] = sys  # Not needed yet, and slow to import.
def watch(event, details):
    if event == "exec" and details[0].co_filename.endswith("sources.py"):
        print(*(name for name in sys.modules if name.startswith({PACKAGES})), flush=True)
        os._exit(0)
sys.addaudithook(watch)
import {package}
"""
    loaded = set(python(program).stdout.split())
    assert loaded - {package, "buffer_env"} == {"buffer_env.sources"}


EVERYTHING = """
import json, gymnasium as gym, numpy as np
import agents, buffer_env, exact_solver
line = buffer_env.load_line("paper", {"buffer.capacity": 2, "downstream.machines": 1})
solution = exact_solver.solve(line)
numbers = [solution.gain, exact_solver.evaluate(line, agents.get_policy(line, "random")).gain]
env, envs = gym.make("BufferLine-v0", line=line), gym.make_vec("BufferLine-v0", 3, line=line)
env.reset(seed=0), envs.reset(seed=0)
for action in np.random.default_rng(0).integers(env.action_space.n, size=50):
    for stepped in env.step(action), envs.step(np.full(3, action)):
        numbers += [*np.ravel(stepped[0]), *np.ravel(stepped[1])]
for policy in solution.policy, agents.get_policy(line, "random"):
    numbers.append(buffer_env.simulate(line, policy, periods=300, seed=0).mean_reward)
numbers += list(agents.train(line, "differential-q", steps=500, seed=0).policy.table)
print(json.dumps([float(number) for number in numbers]))
"""


def test_plain_python_gives_the_numbers_of_compiled_code(python, monkeypatch, capsys):
    exec(EVERYTHING, {})
    compiled = json.loads(capsys.readouterr().out)
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    monkeypatch.setenv("PYTHONWARNINGS", "error::RuntimeWarning")  # Such as an overflow.
    assert json.loads(python(EVERYTHING).stdout) == pytest.approx(compiled, rel=1e-8)
