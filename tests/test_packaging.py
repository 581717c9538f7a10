"""The description that a package index shows."""

import re
import runpy
from pathlib import Path

ROOT = Path(__file__).parents[1]
for_an_index = runpy.run_path(str(ROOT / "setup.py"))["for_an_index"]

PAGE = """See [the guide](docs/guide.md#start), [below](#limits) and [this](https://example.org/a).
```python
rules[0](x)
```
"""


def test_without_an_address_a_link_names_its_file():
    expected = PAGE.replace("[the guide](docs/guide.md#start)", "the guide (`docs/guide.md`)")
    assert for_an_index(PAGE).startswith(expected)


def test_with_an_address_a_link_leads_there():
    expected = PAGE.replace("(docs/", "(https://example.org/tree/docs/")
    assert for_an_index(PAGE, "https://example.org/tree/") == expected


def test_the_readme_keeps_no_link_that_would_lead_nowhere():
    prose = re.sub(r"(?s)```.*?```", "", for_an_index((ROOT / "README.md").read_text("utf-8")))
    assert re.findall(r"\]\((?!#|https://)[^)]*\)", prose) == []
