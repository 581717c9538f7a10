"""Print the run-time requirements of pyproject.toml, or one of these:

--oldest          the same, each pinned to its least version
--test            the same, and what the tests need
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


def extra(name):
    for requirement in project["optional-dependencies"][name]:
        if others := re.fullmatch(r"pdip_numba\[(.*)\]", requirement):
            yield from (each for other in others[1].split(",") for each in extra(other))
        else:
            yield requirement


if "--newest-python" in sys.argv:
    minors = re.findall(r"Python :: 3\.(\d+)", " ".join(project["classifiers"]))
    print(f"3.{max(map(int, minors))}")
elif "--installed" in sys.argv:
    versions = {package.name: package.version for package in metadata.distributions()}
    shown = [f"{k} {versions[k]}" for k in ("numba", "numpy", "scipy", "pandas") if k in versions]
    print(sys.platform, platform.machine(), f"Python {platform.python_version()}", *shown, sep=", ")
elif "--test" in sys.argv:
    print(*project["dependencies"], *extra("test"))
elif "--oldest" in sys.argv:
    print(*(re.sub(r">=([\d.]+).*", r"==\1", each) for each in project["dependencies"]))
else:
    print(*project["dependencies"])
