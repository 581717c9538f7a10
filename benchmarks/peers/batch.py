"""Batches of HS71: throughput beside POUNCE's, memory, and leaks.

Run ``python -m benchmarks.peers.batch`` on an idle Linux machine. POUNCE is in the extra ``bench``.
"""

import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np

import pdip_numba as pdip
from benchmarks.batch import hs71_limits
from benchmarks.peers.timing import process_bytes
from pdip_numba.examples import hs71

MB = 1e6


def _best_time(function: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return min(times), result


def _pounce_instances(lower: np.ndarray, upper: np.ndarray) -> list[Any]:
    """As expressions, which POUNCE solves on all cores without calling Python."""
    import pounce

    a, b, c, d = (pounce.NlExpr.var(k) for k in range(4))
    model = pounce.build_nl_problem(
        4,
        a * d * (a + b + c) + c,
        [a * b * c * d, a * a + b * b + c * c + d * d],
        x_l=[1.0] * 4,
        x_u=[5.0] * 4,
        x0=hs71.make_problem().x0.tolist(),
    )
    return [model.variant(g_l=low, g_u=high) for low, high in zip(lower, np.minimum(upper, 1e19))]


def throughput(count: int = 100_000, peer_count: int = 5_000, repeats: int = 3) -> None:
    """POUNCE gets the first `peer_count` instances, and building them is not timed."""
    import pounce

    lower, upper = hs71_limits(count)
    instances = _pounce_instances(lower[:peer_count], upper[:peer_count])
    seconds, answers = _best_time(lambda: pounce.solve_nlp_batch(instances), repeats)
    peer_rate, peer_fun = len(answers) / seconds, [info["obj_val"] for _, info in answers]
    solved = sum(info["status"] in (0, 1) for _, info in answers)
    print(f"POUNCE, all cores: {peer_rate:,.0f} a second, {solved:,} of {len(answers):,} solved")
    for label, traced in (("traced", True), ("@njit", False)):
        problem, rates = hs71.make_problem(traced=traced), {}
        pdip.solve_batch(problem)
        for workers in (1, 2):
            seconds, batch = _best_time(
                lambda p=problem, w=workers: pdip.solve_batch(
                    p, constraint_bounds=(lower, upper), workers=w, progress=False
                ),
                repeats,
            )
            rates[workers] = count / seconds
        print(
            f"pdip_numba, {label} derivatives: {rates[1]:,.0f} a second on one worker, "
            f"{rates[2]:,.0f} on two ({rates[2] / rates[1]:.2f} times one, "
            f"{rates[2] / peer_rate:.0f} times POUNCE); {batch.success.sum():,} of {count:,} "
            f"solved, objectives within {abs(batch.fun[:peer_count] - peer_fun).max():.0e}"
        )


def memory(count: int = 1_000_000) -> None:
    """The peak of the whole process, with Python and Numba, so call it in a new one."""
    limits = hs71_limits(count)
    batch = pdip.solve_batch(hs71.make_problem(), constraint_bounds=limits, progress=False)
    peak = process_bytes("VmHWM")
    names = "x y z constraint_values fun violation optimality status nit nfev ncev ngev njev nhev"
    outputs = sum(getattr(batch, name).nbytes for name in names.split())
    inputs = sum(side.nbytes for side in limits)
    print(
        f"{count:,} instances: a peak of {peak / MB:.0f} MB, which is inputs ({inputs / MB:.0f}) "
        f"+ outputs ({outputs / MB:.0f}) + {(peak - inputs - outputs) / MB:.0f} MB"
    )


def leaks(count: int = 1_000_000, batch_size: int = 1_000) -> None:
    problem, limits = hs71.make_problem(), hs71_limits(batch_size)

    def solve_a_batch() -> None:
        pdip.solve_batch(problem, constraint_bounds=limits, progress=False)

    for label, solve, calls in (
        ("one Solver", pdip.Solver(problem).solve, count),
        (f"batches of {batch_size:,}", solve_a_batch, count // batch_size),
    ):
        for _ in range(calls // 20):  # the allocator's pools fill first
            solve()
        before = process_bytes("VmRSS")
        for _ in range(calls):
            solve()
        growth = (process_bytes("VmRSS") - before) / MB
        print(f"{count:,} solves by {label}: resident memory changed by {growth:+.2f} MB")


def main() -> None:
    throughput()
    for measure in (memory, leaks):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh_process:
            fresh_process.submit(measure).result()


if __name__ == "__main__":
    main()
