"""Print the lower bounds in pyproject.toml as exact pins, for pip's -c.

PyTorch keeps its version in constraints.txt, which has a CPU build.
"""

import re
import tomllib
from pathlib import Path

root = Path(__file__).parents[1]
project = tomllib.loads((root / "pyproject.toml").read_text(encoding="utf-8"))["project"]
pins = {}
for requirements in project["dependencies"], *project["optional-dependencies"].values():
    for requirement in requirements:
        if bound := re.match(r"([\w.-]+).*?>=([\w.]+)", requirement):
            pins[bound[1]] = bound[2]
constraints = (root / "constraints.txt").read_text(encoding="utf-8")
pins["torch"] = re.search(r"^torch==(.+)", constraints, re.MULTILINE)[1]
for name, version in pins.items():
    print(f"{name}=={version}")
