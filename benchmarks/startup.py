"""A new process: importing, the first answer with a warm cache, and with an empty one."""

import os
import subprocess
import sys
import tempfile
import time

from .problems import SMALL

FIRST_ANSWER = """
import pdip_numba as pdip
from pdip_numba.examples import hs71
assert pdip.solve(hs71.make_problem(traced={traced})).success
"""


def seconds_to_run(code, cold=False):
    with tempfile.TemporaryDirectory() as folder:
        environment = {**os.environ, **({"NUMBA_CACHE_DIR": folder} if cold else {})}
        start = time.perf_counter()
        subprocess.run([sys.executable, "-c", code], check=True, env=environment)
        return time.perf_counter() - start


def timeraw_import():
    return "from pdip_numba import Problem, solve"


class FirstAnswer:
    params, param_names = ([False, True],), ("traced",)

    def track_warm_cache(self, traced):
        return min(
            seconds_to_run(FIRST_ANSWER.format(traced=traced)) for _ in range(1 if SMALL else 5)
        )

    def track_empty_cache(self, traced):
        return seconds_to_run(FIRST_ANSWER.format(traced=traced), cold=not SMALL)

    track_warm_cache.unit = track_empty_cache.unit = "seconds"
