"""Tasks that worker processes can import."""

import os
from pathlib import Path


def square(number, folder, deaths=0):
    """Leaves a mark of each call, and kills its process on the first `deaths` of them."""
    marks = Path(folder, f"{number}.calls")
    with marks.open("a") as file:
        file.write("x")
    if len(marks.read_text()) <= deaths:
        os._exit(1)
    return number**2
