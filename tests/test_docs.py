"""The manual's examples run, and its tables agree with the code."""

import dataclasses
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import pdip_numba as pdip
from pdip_numba.ipm._safeguards import Safeguard

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def read(page):
    return (ROOT / "docs" / page).read_text("utf-8")


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


def run_python(*arguments, folder):
    """With this checkout as the package, and as the command `pdip`."""
    command = folder / "pdip"
    command.write_text(f'#!/bin/sh\nexec "{sys.executable}" -m pdip_numba "$@"\n')
    command.chmod(0o755)
    paths = {"PYTHONPATH": str(ROOT), "PATH": f"{folder}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(
        [sys.executable, *arguments],
        cwd=folder,
        env=os.environ | paths,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page)], ids=lambda page: page.name
)
def test_a_pages_examples_run_in_order(page, tmp_path):
    (tmp_path / "page.py").write_text("\n".join(examples(page)))
    run_python("page.py", folder=tmp_path)


@pytest.mark.parametrize(("name", "objective"), [("hs71", "17.01401"), ("control", "3.635")])
def test_an_example_runs(name, objective, tmp_path):
    printed = run_python("-m", f"pdip_numba.examples.{name}", folder=tmp_path)
    assert "OPTIMAL" in printed and f"objective   {objective}" in printed


def test_the_option_table_is_the_codes():
    rows = []
    for field in dataclasses.fields(pdip.Options):
        allowed, meaning = field.metadata["allowed"], field.metadata["meaning"]
        if isinstance(allowed, tuple):
            allowed = ", ".join(f"`{choice!r}`" for choice in allowed)
        rows.append(f"| `{field.name}` | `{field.default!r}` | {allowed} | {meaning} |\n")
    table = "| Option | Default | Values | Meaning |\n|---|---|---|---|\n" + "".join(rows)
    assert f"\n{table}\n" in read("reference.md"), f"the table should be:\n{table}"


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("reference.md", pdip.__all__),
        ("reference.md", pdip.Status.__members__),
        ("reference.md", [name for name in dir(pdip.Result) if not name.startswith("_")]),
        ("algorithm.md", Safeguard.__members__),
    ],
)
def test_every_name_is_described(page, names):
    assert [name for name in names if not re.search(rf"`{name}[`(]", read(page))] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([\w./-]+)[#)]", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
