"""Each page's examples run in order, in one folder. See `manual`."""

import doctest
import re
import runpy

import pytest
import typer
from manual import PAGES, ROOT, blocks, check

import buffer_env.dynamics.layout
import buffer_env.interface.features
from buffer_lab import cli


def pages_with(*kinds):
    found = [page for page in PAGES if any(kind in kinds for kind, _ in blocks(page))]
    return pytest.mark.parametrize("page", found, ids=lambda page: page.name)


@pages_with("console", "python")
def test_a_pages_examples(page, capsys):
    check(page, capsys)


@pages_with("sh")
def test_commands_that_are_too_slow_to_run_have_valid_options(page):
    commands = typer.main.get_command(cli.app).commands
    script = "".join(text for kind, text in blocks(page) if kind == "sh")
    for name, arguments in re.findall(r"buffer-line (\w+)(.*)", script):
        known = {option for parameter in commands[name].params for option in parameter.opts}
        assert set(re.findall(r"--[\w-]+", arguments)) <= known


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_page_of_keys_is_up_to_date():
    script = ROOT / "docs" / "reference" / "keys.py"
    written = script.with_suffix(".md").read_text(encoding="utf-8")
    assert written == runpy.run_path(str(script))["page"](), f"Run: python {script}"


def test_the_layouts_docstring():
    assert doctest.testmod(buffer_env.dynamics.layout) == (0, 7)
    assert doctest.testmod(buffer_env.interface.features) == (0, 1)
