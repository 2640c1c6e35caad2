"""A line's parameters, and the files and names that they come from."""

from buffer_env.line.parameters import Line
from buffer_env.line.parts import Group, Stage
from buffer_env.line.reading import NAMED_FAMILIES, NAMED_LINES, LineLike, load_line
from buffer_env.line.writing import save_line

__all__ = [
    "NAMED_FAMILIES",
    "NAMED_LINES",
    "Group",
    "Line",
    "LineLike",
    "Stage",
    "load_line",
    "save_line",
]
