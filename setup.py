"""Give a package index the README. All other metadata is in pyproject.toml.

An index shows the README alone, where a link to another file of the project would lead nowhere.
"""

import re
import tomllib
from pathlib import Path

_RELATIVE_LINK = re.compile(r"(!?)\[([^\[\]]*)\]\((?!#|\w+:)([^)\s]+)\)")
_CODE = re.compile(r"(^```.*?^```)", re.DOTALL | re.MULTILINE)


def for_an_index(readme, address=None):
    """Links lead to the files under `address`. Without one, they name the file in the sdist."""

    def adapted(link):
        image, words, target = link.groups()
        if address:
            return f"{image}[{words}]({address.rstrip('/')}/{target})"
        return f"{words} (`{target.partition('#')[0]}`)"

    parts = _CODE.split(readme)
    parts[::2] = [_RELATIVE_LINK.sub(adapted, prose) for prose in parts[::2]]
    if not address and parts[::2] != _CODE.split(readme)[::2]:
        parts.append("\nThe files named on this page are in the source distribution.\n")
    return "".join(parts)


if __name__ == "__main__":
    from setuptools import setup

    project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
    readme = Path("README.md").read_text("utf-8")
    setup(
        long_description=for_an_index(readme, project.get("urls", {}).get("Source")),
        long_description_content_type="text/markdown",
    )
