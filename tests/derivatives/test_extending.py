"""Follow "Where to add" in docs/development.md, on a copy of the package."""

import re
import shutil
import textwrap
from pathlib import Path

from pdip_numba.derivatives.primitives import Op
from tests.test_docs import ROOT, read, run_python

CHECK = """
import numpy as np, scipy.fft, scipy.linalg, scipy.special
import pdip_numba as pdip
from tests.derivatives.tracing.support import assert_exact

assert pdip.__file__.startswith({folder!r})
for function in (
    lambda x: scipy.linalg.khatri_rao(x.reshape(2, 3), np.sin(x).reshape(2, 3)),
    lambda x: scipy.special.spence(x * x[0]),
    lambda x: scipy.fft.fht(x**2, 0.1, 0.5) ** 2,
):
    problem = assert_exact(function, np.linspace(0.3, 0.9, 6))
    assert problem.derivatives["hessian"].reason == "by tracing"  # with no external call
"""


def test_the_steps_for_adding_a_function_work(tmp_path):
    unfinished = shutil.ignore_patterns("*.pyc*", "*.kernel.*")  # its compiled kernels are kept
    shutil.copytree(ROOT / "pdip_numba", tmp_path / "pdip_numba", ignore=unfinished)
    steps = re.findall(r"```py\n *# (\S+)\n(.*?) *```", read("development.md"), re.S)
    assert len(steps) == 3
    for name, lines in steps:
        file, added = Path(tmp_path, "pdip_numba/derivatives", name), textwrap.dedent(lines)
        text = file.read_text("utf-8")
        if file.name == "_table.py":
            added = "    " + re.sub(r"= \d+,", f"= {len(Op)},", added)
            text = text.replace("    INPUT = 0,", f"{added}    INPUT = 0,")
        else:
            text += added
        file.write_text(text, "utf-8")
    (tmp_path / "check.py").write_text(CHECK.format(folder=str(tmp_path)))
    run_python("check.py", folder=tmp_path)
