"""Docstrings are plain text, with `code`, Markdown's headings and Google's sections.

autodoc reads reStructuredText, so they are converted.
"""

import re

from sphinx.ext.napoleon import Config, GoogleDocstring

_OPENING_BAR = re.compile(r"(?<!\S)\|(?=\S)")  # Of an absolute value, not of a substitution.


def _as_rst(line):
    if line.startswith("## "):
        return [f".. rubric:: {line.removeprefix('## ')}", ""]
    return [_OPENING_BAR.sub(r"\\|", line)]


def _convert(app, what, name, subject, options, lines):
    converted = [each for line in lines for each in _as_rst(line)]
    # Napoleon's own hook would take all before a property's first colon for its type.
    lines[:] = GoogleDocstring(converted, Config(napoleon_use_ivar=True)).lines()


def setup(app):
    app.connect("autodoc-process-docstring", _convert)
