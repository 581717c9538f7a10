"""The time to evaluate a Jacobian and a Hessian, beside CasADi's SX.

Run ``python -m benchmarks.peers.evaluation FILE.nl ...``.
"""

import sys
from pathlib import Path

import numpy as np

import pdip_numba as pdip
from pdip_numba.callbacks._model import Probe
from pdip_numba.problem import prepared

from .files import ipopt, read_with_casadi
from .timing import best_times


def compare(path):
    import casadi

    problem = pdip.read_nl(path)
    evaluator, x = prepared(problem).plan().evaluator, problem.x0
    probe = Probe(evaluator.scratch_size, x, np.zeros(0), problem.bounds)
    probe.request.y, probe.request.obj_factor = np.ones(problem.m), 1.0

    def ours():
        x[0] += 1e-9  # so that nothing is reused from the last call
        for name in ("jacobian", "hessian"):
            probe(evaluator.sources[name].callback, len(evaluator.pattern(name)))

    solver, point, y = ipopt(read_with_casadi(path)[0]), casadi.DM(x), casadi.DM.ones(problem.m)
    jacobian, hessian = solver.get_function("nlp_jac_g"), solver.get_function("nlp_hess_l")
    best = best_times(
        {"ours": ours, "CasADi": lambda: (jacobian(point, []), hessian(point, [], 1, y))}, 1.0
    )
    mine, theirs = best["ours"][0], best["CasADi"][0]
    print(f"{path.name}: {1e3 * mine:.3f} ms, CasADi {1e3 * theirs:.3f} ms ({theirs / mine:.1f}x)")


if __name__ == "__main__":
    for argument in sys.argv[1:]:
        compare(Path(argument))
