"""Print the lower bounds in pyproject.toml as exact pins, for pip's -c.

A package that constraints.txt pins keeps that version.
"""

import re
import tomllib
from pathlib import Path

root = Path(__file__).parents[1]
project = tomllib.loads((root / "pyproject.toml").read_text(encoding="utf-8"))["project"]
pinned = re.findall(r"^([\w.-]+)==", (root / "constraints.txt").read_text(encoding="utf-8"), re.M)
for requirements in project["dependencies"], *project["optional-dependencies"].values():
    for requirement in requirements:
        if (bound := re.match(r"([\w.-]+).*?>=([\w.]+)", requirement)) and bound[1] not in pinned:
            print(f"{bound[1]}=={bound[2]}")
