"""The reference of commands, from their help. It takes the place of a comment in a page."""

import re

import typer

from buffer_lab import cli

_PLACE = "<!-- every command -->"


def _text(words):
    """Help as Markdown. Only its `code` is markup."""
    return re.sub(r"(`[^`]*`)|([*|<\[])", lambda found: found[1] or f"\\{found[2]}", words)


def _section(name, command):
    context = typer.Context(command, info_name=name)
    usage = " ".join(command.collect_usage_pieces(context))
    yield f"## {name}\n\n```text\nbuffer-line {name} {usage}\n```\n\n{_text(command.help)}\n"
    yield "| give | for |\n| --- | --- |"
    for parameter in sorted(command.params, key=lambda each: each.param_type_name):
        spelling, meaning = parameter.get_help_record(context)
        yield f"| `{spelling.partition(' <')[0]}` | {_text(meaning)} |"
    yield ""


def _fill(app, page, source):
    if _PLACE in source[0]:
        commands = typer.main.get_command(cli.app).commands
        rows = (row for name, command in commands.items() for row in _section(name, command))
        source[0] = source[0].replace(_PLACE, "\n".join(rows))


def setup(app):
    app.connect("source-read", _fill)
