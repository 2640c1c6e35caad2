import json
import subprocess
import sys
from types import SimpleNamespace

import pytest
from hypothesis import settings

from buffer_env import load_line
from buffer_lab.cli import main
from exact_solver import solve

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def paper():
    return load_line("paper")


@pytest.fixture(scope="session")
def optimum(paper):
    return solve(paper)


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    """Every test runs in an empty folder, and stores nothing elsewhere."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("BUFFER_LINE_STORE", raising=False)


@pytest.fixture
def own_tuning():
    """For a test that shortens the trials of rules: no other test gets the rules that it tunes."""
    yield
    for name, module in list(sys.modules.items()):
        if name.startswith("agents.rules."):
            for member in vars(module).values():
                if hasattr(member, "cache_clear"):
                    member.cache_clear()


@pytest.fixture
def run(capsys):
    """Run a command in this process, and check its exit code."""

    def run(command, *more, code=0):
        capsys.readouterr()
        with pytest.raises(SystemExit) as exited:
            main([*command.split(), *more])
        out, err = capsys.readouterr()
        assert (exited.value.code or 0) == code, err
        data = json.loads(out) if "--json" in command and out else None
        return SimpleNamespace(out=out, err=err, json=data)

    return run


@pytest.fixture
def python():
    """Run a program in a new interpreter, and return what it printed."""

    def python(program, **options):
        done = subprocess.run(
            [sys.executable, "-c", program], capture_output=True, text=True, **options
        )
        assert done.returncode == 0, done.stderr
        return done

    return python
