"""HS71 beside the fastest peer found: CasADi's SQP method, generated as C and compiled.

Each solver is repeated from Python, and then by a compiled loop, where neither pays for a call.
"""

import ctypes
import shutil
import subprocess
import tempfile
from pathlib import Path

import numba
import numpy as np

import pdip_numba as pdip
from pdip_numba.examples import hs71

from .timing import report

HS71_DATA = {
    "x0": [1, 5, 5, 1],
    "lbx": [1] * 4,
    "ubx": [5] * 4,
    "lbg": [25, 40],
    "ubg": [np.inf, 40],
}
_REPEATS = 100
_DRIVER = """
#include <stdlib.h>
#include "sqp.c"

double repeat(int count) {
  static const double x0[] = {1, 5, 5, 1}, lbx[] = {1, 1, 1, 1}, ubx[] = {5, 5, 5, 5};
  static const double lbg[] = {25, 40}, ubg[] = {INFINITY, 40};
  casadi_int arguments, results, wholes, floats;
  sqp_work(&arguments, &results, &wholes, &floats);
  const double **arg = calloc(arguments, sizeof *arg);
  double **res = calloc(results, sizeof *res), *w = calloc(floats, sizeof *w), x[4], f = NAN;
  casadi_int *iw = calloc(wholes, sizeof *iw);
  int memory = sqp_checkout();
  for (int k = 0; k < count; k++) {
    arg[0] = x0, arg[2] = lbx, arg[3] = ubx, arg[4] = lbg, arg[5] = ubg;
    res[0] = x, res[1] = &f;
    if (sqp(arg, res, iw, w, memory)) f = NAN;
  }
  sqp_release(memory);
  free(arg), free(res), free(w), free(iw);
  return f;
}
"""


def _compiled_sqp():
    """A call of it from Python, and a loop of calls in C."""
    import casadi

    x = casadi.SX.sym("x", 4)
    rows = casadi.vertcat(x[0] * x[1] * x[2] * x[3], casadi.sumsqr(x))
    options = dict.fromkeys(
        ("print_time", "print_header", "print_iteration", "print_status"), False
    )
    options |= {"qpsol": "qrqp", "tol_pr": 1e-8, "tol_du": 1e-8}
    options["qpsol_options"] = dict.fromkeys(("print_iter", "print_header", "print_info"), False)
    functions = {"x": x, "f": hs71.objective.py_func(x), "g": rows}
    generator = casadi.CodeGenerator("sqp.c")
    generator.add(casadi.nlpsol("sqp", "sqpmethod", functions, options))
    with tempfile.TemporaryDirectory() as folder:
        generator.generate(f"{folder}/")
        Path(folder, "driver.c").write_text(_DRIVER)
        command = (
            "gcc -O3 -march=native -shared -fPIC -fno-semantic-interposition driver.c -o sqp.so -lm"
        )
        subprocess.run(command.split(), cwd=folder, check=True)
        repeat = ctypes.CDLL(f"{folder}/sqp.so").repeat
        once = casadi.external("sqp", f"{folder}/sqp.so")
    repeat.restype = ctypes.c_double
    data = {name: casadi.DM(value) for name, value in HS71_DATA.items()}
    return lambda: once(**data), lambda: repeat(_REPEATS)


@numba.njit
def _repeat(solver, start):
    objective = np.nan
    for _ in range(_REPEATS):
        result = solver.solve(start)
        objective = result.fun if result.success else np.nan
    return objective


def _compiled_pdip(traced):
    problem = hs71.make_problem(traced=traced)
    solver, start = pdip.CompiledSolver(problem), problem.x0
    _repeat(solver, start)
    return lambda: _repeat(solver, start)


def _repeated(solve, read):
    def loop():
        for _ in range(_REPEATS):
            result = solve()
        return read(result)

    return loop


def compare_hs71_in_c():
    if shutil.which("gcc") is None:
        print("HS71 beside generated C: skipped, as there is no gcc")
        return None
    forms = {"pdip_numba, traced": True, "pdip_numba, jitted": False}
    peer = "CasADi sqpmethod, as C"
    once, loop = _compiled_sqp()
    from_python = {
        name: _repeated(pdip.Solver(hs71.make_problem(traced=traced)).solve, lambda r: r.fun)
        for name, traced in forms.items()
    }
    from_python[peer] = _repeated(once, lambda result: float(result["f"]))
    report("HS71, solved repeatedly from Python", from_python, float, 2.0, _REPEATS)
    compiled = {name: _compiled_pdip(traced) for name, traced in forms.items()}
    compiled[peer] = loop
    return report("HS71, solved repeatedly from compiled code", compiled, float, 2.0, _REPEATS)
