"""Run each asv benchmark once, at a small size, to show that none is broken.

asv would start a process for each, which takes several times as long.
"""

import importlib
import inspect
import itertools
import os
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
PREFIXES = ("time_", "peakmem_", "track_")


def run_suite(suite):
    names = [name for name in dir(suite) if name.startswith(PREFIXES)]
    values = getattr(suite, "params", ())
    if values and not isinstance(values[0], list):  # a lone parameter's values need no nesting
        values = [values]
    for arguments in itertools.product(*values) if names else ():
        print(suite.__name__, *arguments, flush=True)
        benchmark = suite()
        if hasattr(benchmark, "setup"):
            benchmark.setup(*arguments)
        for name in names:
            getattr(benchmark, name)(*arguments)
        if hasattr(benchmark, "teardown"):
            benchmark.teardown(*arguments)


def main():
    os.environ["PDIP_BENCH_SMALL"] = "1"
    sys.path.insert(0, str(ROOT))
    for path in sorted((ROOT / "benchmarks").glob("[a-z]*.py")):
        module = importlib.import_module(f"benchmarks.{path.stem}")
        for name, suite in inspect.getmembers(module, inspect.isclass):
            if suite.__module__ == module.__name__ and not name.startswith("_"):
                run_suite(suite)


if __name__ == "__main__":
    main()
