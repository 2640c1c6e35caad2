"""Paragraphs and tables for a paper, as Markdown or LaTeX. Users' text stays text in both."""

import re
from collections.abc import Iterable

from buffer_lab.text import Table, Text, printable

# The first line of a file, by which a command knows that it may replace it.
MARKS = {".md": "<!-- Written by buffer-line. -->", ".tex": "% Written by buffer-line."}

_IN_LATEX = str.maketrans(
    {sign: "\\" + sign for sign in "#$%&_{}"}
    | {sign: "{" + sign + "}" for sign in "[]*"}  # After \\ they would be its options.
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "±": r"$\pm$"}
    | {"`": r"\textasciigrave{}", '"': r"\texttt{\char34}"}
)


def marked_up(text: Text, suffix: str) -> str:
    """A file's content, for one of the suffixes of `MARKS`. The LaTeX needs no package."""
    words, table = (_markdown, _markdown_table) if suffix == ".md" else (_latex, _latex_table)
    parts = (words(part) if isinstance(part, str) else table(part) for part in text)
    return "\n\n".join([MARKS[suffix], *parts]) + "\n"


def _markdown(text: object) -> str:
    return re.sub(r"[\\`*_\[\]<>|&$~#]", r"\\\g<0>", printable(str(text)))


def _markdown_table(table: Table) -> str:
    def row(cells: Iterable[object]) -> str:
        return f"| {' | '.join(map(_markdown, cells))} |"

    rule = ["---" if i < table.left else "---:" for i in range(len(table.header))]
    title = [f"### {_markdown(table.title)}\n"] * bool(table.title)
    return "\n".join([*title, *map(row, [table.header, rule, *table.rows])])


def _latex(text: object) -> str:
    escaped = printable(str(text)).translate(_IN_LATEX)
    return re.sub(r"([-',])(?=\1)", r"\1{}", escaped)  # Two of these would be joined into one sign.


def _latex_table(table: Table) -> str:
    def row(cells: Iterable[object]) -> str:
        return " & ".join(map(_latex, cells)) + r" \\"

    columns = "l" * table.left + "r" * (len(table.header) - table.left)
    body = [r"\hline", row(table.header), r"\hline", *map(row, table.rows), r"\hline"]
    title = [_latex(table.title) + r"\\*[1ex]"] * bool(table.title)
    tabular = [rf"\begin{{tabular}}{{{columns}}}", *body, r"\end{tabular}"]
    return "\n".join([r"\begin{center}\footnotesize", *title, *tabular, r"\end{center}"])
