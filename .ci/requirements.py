"""Print the run-time requirements of pyproject.toml, or one of these:

--oldest          the same, each pinned to its least version
--newest-python   the newest Python among the classifiers
--installed       the platform, and the versions that this Python has
"""

import platform
import re
import sys
import tomllib
from importlib import metadata
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
if "--newest-python" in sys.argv:
    minors = re.findall(r"Python :: 3\.(\d+)", " ".join(project["classifiers"]))
    print(f"3.{max(map(int, minors))}")
elif "--installed" in sys.argv:
    versions = {package.name: package.version for package in metadata.distributions()}
    shown = [f"{k} {versions[k]}" for k in ("numba", "numpy", "scipy", "pandas") if k in versions]
    print(sys.platform, platform.machine(), f"Python {platform.python_version()}", *shown, sep=", ")
elif "--oldest" in sys.argv:
    print(*(re.sub(r">=([\d.]+).*", r"==\1", each) for each in project["dependencies"]))
else:
    print(*project["dependencies"])
