"""Following a page of the manual, as a reader would.

A `console` block holds commands after `$`, with output that must appear. A `python` block runs,
and a comment after `print(...)` is what it must print. A block whose first line is a comment with a
file's name is saved as that file. Other blocks are not run.
"""

import re
import shlex
import shutil
from pathlib import Path

import pytest

from buffer_lab import cli

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("docs/*/*.md"))]

_BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)
_FILE_NAME = re.compile(r"# ([\w-]+\.(?:toml|py))\n")


def blocks(page):
    """The kind and the text of each."""
    return _BLOCK.findall(page.read_text(encoding="utf-8").replace("\\\n", ""))


def programs(page):
    """The blocks that `follow` uses."""
    runs = "python", "console"
    return [(kind, text) for kind, text in blocks(page) if kind in runs or _FILE_NAME.match(text)]


def check(page, capsys):
    """Follow the page, and compare what it prints."""

    def command(*arguments):
        with pytest.raises(SystemExit) as exited:
            cli.main(arguments)
        assert not exited.value.code, arguments

    for expected in follow(page, command):
        printed = f" {_squeezed(' '.join(capsys.readouterr()))} "
        for line in expected:
            assert f" {_squeezed(line)} ".removesuffix("... ") in printed


def _squeezed(text):
    return " ".join(text.split())


def follow(page, command):
    """Run the examples in the current folder. After each, yield the lines that it should print."""
    shutil.copytree(ROOT / "examples", "examples", dirs_exist_ok=True)
    shutil.copy("examples/pump-lives.csv", ".")
    names = {}
    for kind, text in programs(page):
        if file_name := _FILE_NAME.match(text):
            Path(file_name[1]).write_text(text, encoding="utf-8")
        elif kind == "python":
            exec(text, names)
            yield re.findall(r"print\(.*\)  # (.*)", text)
        elif kind == "console":
            for example in text.split("$ buffer-line ")[1:]:
                arguments, *lines = example.splitlines()
                command(*shlex.split(arguments))
                yield lines
