"""Print the run-time requirements of pyproject.toml; with --oldest, each pinned to its least."""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for requirement in project["dependencies"]:
    print(re.sub(r">=([\d.]+).*", r"==\1", requirement) if "--oldest" in sys.argv else requirement)
