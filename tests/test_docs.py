"""Each page's examples run in order, in one folder.

A `console` block holds commands after `$`, with output that must appear. A `python` block runs,
and a comment after `print(...)` is what it must print. Other blocks are not run.
"""

import doctest
import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import pytest

import buffer_env.dynamics.layout
import buffer_env.features

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def blocks(page):
    return BLOCK.findall(page.read_text(encoding="utf-8"))


def has_examples(page):
    return any(kind in ("console", "python") for kind, _ in blocks(page))


def squeezed(text):
    return " ".join(text.split())


@pytest.mark.parametrize("page", list(filter(has_examples, PAGES)), ids=lambda page: page.name)
def test_a_pages_examples(page, run, capsys):
    names = {}
    shutil.copytree(ROOT / "examples", "examples")
    for kind, text in blocks(page):
        if kind == "toml":
            Path(text.splitlines()[0].removeprefix("# ")).write_text(text)
        elif kind == "python":
            capsys.readouterr()
            exec(text, names)
            printed = capsys.readouterr().out.splitlines()
            for expected in re.findall(r"print\(.*\)  # (.*)", text):
                assert expected in printed
        elif kind == "console":
            for example in text.replace("\\\n", "").split("$ buffer-line ")[1:]:
                command, *lines = example.splitlines()
                result = run("", *shlex.split(command))
                for expected in lines:
                    assert squeezed(expected.removesuffix("...")) in squeezed(
                        result.out + result.err
                    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("score_your_policy", "threshold:3,3: gain 199.624, 0.65% below"),
        ("score_a_team", "% below the central optimum"),
        ("simulate_a_policy", "exact 200.93"),
        ("train_with_sb3", "4,096 steps: gain"),
    ],
)
def test_an_example_script(name, expected, capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, "4096"])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    assert expected in capsys.readouterr().out


def test_the_layouts_docstring():
    assert doctest.testmod(buffer_env.dynamics.layout) == (0, 7)
    assert doctest.testmod(buffer_env.features) == (0, 1)
