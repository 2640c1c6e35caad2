import ast
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
BOTTOM_UP = ["buffer_env", "exact_solver", "agents", "buffer_lab"]


def modules(path):
    names = set()
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            names.add(node.module)
    return names


def imported(path):
    return {name.partition(".")[0] for name in modules(path)}


def importers(package, of):
    return {path.name for path in (ROOT / package).rglob("*.py") if imported(path) & set(of)}


@pytest.mark.parametrize("package", BOTTOM_UP[:-1])
def test_imports_run_downward(package):
    assert importers(package, of=BOTTOM_UP[BOTTOM_UP.index(package) + 1 :]) == set()


def test_the_algorithms_know_no_factory():
    plumbing = "buffer_env.arrays", "buffer_env.caching", "buffer_env.compiling"
    for folder in "algorithms", "factored":
        for path in (ROOT / "exact_solver" / folder).glob("*.py"):
            ours = [name for name in modules(path) if name.startswith("buffer_env")]
            assert [name for name in ours if not name.startswith(plumbing)] == [], path


def test_only_kernels_call_an_inner_kernel():
    """From Python, the call would jump to an entry that was never compiled."""
    inner, in_python = set(), set()
    for path in (path for package in BOTTOM_UP for path in (ROOT / package).rglob("*.py")):
        tree = ast.parse(path.read_text(encoding="utf-8"))
        imports = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
        homes = {each.name: node.module.split(".")[-1] for node in imports for each in node.names}
        for part in tree.body:
            marks = "".join(map(ast.unparse, getattr(part, "decorator_list", ())))
            if "inner=True" in marks:
                inner.add((path.stem, part.name))
            for node in () if marks.startswith("kernel") else ast.walk(part):
                if isinstance(node, ast.Name):
                    in_python.add((homes.get(node.id, path.stem), node.id))
                elif isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
                    in_python.add((node.value.id, node.attr))
    assert ("sampling", "advance") in in_python
    assert ("sampling", "serve") in inner
    assert inner & in_python == set()


def test_rooms_are_small():
    assert len(list((ROOT / "buffer_env").glob("*.py"))) <= 12
    files = (path for package in BOTTOM_UP for path in (ROOT / package).rglob("*.py"))
    assert [path for path in files if path.read_bytes().count(b"\n") > 500] == []


def test_solving_and_scoring_load_nothing_heavy(python, run):
    run("train --agent differential-q --steps 1000 --out p.npz")
    program = """
import contextlib, sys
from buffer_lab.cli import main
for command in "solve", "evaluate --policy p.npz", "train --agent differential-q --steps 9":
    with contextlib.suppress(SystemExit):
        main(command.split())
print({"torch", "matplotlib", "distributed", "scipy.optimize"} & set(sys.modules))
"""
    out = python(program).stdout
    assert (out.count("200.928885"), out.splitlines()[-1]) == (3, "set()")


def test_the_wheel_works_by_itself_where_nothing_is_writable(python, monkeypatch, tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall("site")
    data = {p.relative_to(ROOT) for name in BOTTOM_UP for p in (ROOT / name).rglob("*.*")}
    assert [p for p in data if "__pycache__" not in p.parts and not ("site" / p).exists()] == []

    # A file where each cache folder would go. Unlike permissions, that also stops root.
    for folder in [*Path("site").rglob("*/")]:
        (folder / "__pycache__").touch()
    Path("home").touch()
    for name in "HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR":
        monkeypatch.setenv(name, str(tmp_path / "home"))
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "site"))
    done = python(
        "import sys; sys.modules['agents'] = None; import gymnasium as gym;"
        "env = gym.make('buffer_env:BufferLine-v0'); env.reset(); import exact_solver as e;"
        "print(e.__file__, env.step(24)[1], f'{e.solve().gain:.6f}')"
    )
    assert done.stdout == f"{tmp_path / 'site/exact_solver/__init__.py'} -220.0 200.928885\n"
    assert done.stderr.count("compiling for this machine") == 1


def test_a_second_run_compiles_nothing(python):
    program = "import exact_solver; exact_solver.solve()"
    python(program)
    assert python(program).stderr == ""
