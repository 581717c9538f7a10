"""Measure time, fairly on a machine whose speed drifts, and memory."""

import time
from pathlib import Path


def timed(function):
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def best_times(functions, budget=3.0):
    """Each function's least time and its result. They take turns, so that drift hits all alike."""
    best, spent = {}, dict.fromkeys(functions, 0.0)
    while active := [name for name in functions if spent[name] < budget]:
        for name in active:
            stop = min(spent[name] + budget / 20, budget)
            while spent[name] < stop:
                seconds, result = timed(functions[name])
                spent[name] += seconds
                if name not in best or seconds < best[name][0]:
                    best[name] = (seconds, result)
    return best


def report(title, functions, read, budget=3.0, repeats=1):
    """Print the times beside the objectives, and return ours, the first, and the best peer's.

    Each function solves `repeats` times, and `read` gives the objective of its result.
    """
    print(title)
    best = {name: (t / repeats, r) for name, (t, r) in best_times(functions, budget).items()}
    ours = next(iter(best.values()))[0]
    for name, (seconds, result) in best.items():
        print(f"  {name:28}{1e3 * seconds:12.4f} ms{seconds / ours:8.1f}x  f = {read(result):.9g}")
    return ours, min(seconds for name, (seconds, _) in best.items() if "pdip" not in name)


def process_bytes(field: str) -> int:
    """VmRSS is the resident memory now, and VmHWM the most that it has been."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith(field))
