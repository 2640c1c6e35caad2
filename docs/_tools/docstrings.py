"""Docstrings are plain text with `code` and Markdown's headings. autodoc reads reStructuredText."""

import re

_CODE_OR_MARKUP = re.compile(r"(`[^`]*`)|([*|])")
_BEFORE_NAPOLEON = 400


def _as_rst(line):
    if line.startswith("## "):
        return [f".. rubric:: {line.removeprefix('## ')}", ""]
    return [_CODE_OR_MARKUP.sub(lambda found: found[1] or f"\\{found[2]}", line)]


def _convert(app, what, name, subject, options, lines):
    lines[:] = [converted for line in lines for converted in _as_rst(line)]


def setup(app):
    app.connect("autodoc-process-docstring", _convert, priority=_BEFORE_NAPOLEON)
