"""Folders of .nl files: pdip_numba beside Ipopt with MUMPS and Uno, as CasADi ships them."""

import contextlib
import functools
import gzip
import math
import multiprocessing
import tempfile
from pathlib import Path

import numpy as np

import pdip_numba as pdip

from ..problems import kkt_error
from .timing import timed

SOLVED = 1e-4  # the largest KKT error of an answer that counts
_FAILED = (math.inf, math.inf, math.inf)
_LOADING_SECONDS = 120  # allowed for reading a file and checking its answer
_QUIET = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}


def read_with_casadi(path):
    import casadi

    with tempfile.TemporaryDirectory() as folder:
        plain, data = Path(folder) / "model.nl", path.read_bytes()
        plain.write_bytes(gzip.decompress(data) if path.suffix == ".gz" else data)
        model = casadi.NlpBuilder()
        model.import_nl(str(plain))
    functions = {"x": casadi.vertcat(*model.x), "f": model.f, "g": casadi.vertcat(*model.g)}
    data = {
        "x0": model.x_init,
        "lbx": model.x_lb,
        "ubx": model.x_ub,
        "lbg": model.g_lb,
        "ubg": model.g_ub,
    }
    return functions, {name: casadi.DM(value) for name, value in data.items()}


def ipopt(functions, limit=1e6, expand=True, **more):
    import casadi

    options = {"print_level": 0, "sb": "yes", "max_wall_time": limit}
    return casadi.nlpsol(
        "ipopt", "ipopt", functions, {"expand": expand, "ipopt": options, **_QUIET, **more}
    )


def uno(functions, limit=1e6, expand=True, preset="filtersqp", **more):
    """The preset "filtersqp" is a trust-region SQP method, and "ipopt" an interior-point one."""
    import casadi

    options = {"preset": preset, "logger": "SILENT", "time_limit": float(limit)}
    return casadi.nlpsol(
        "uno", "uno", functions, {"expand": expand, "uno": options, **_QUIET, **more}
    )


PEERS = {
    "ipopt": ("Ipopt", ipopt),
    "uno-sqp": ("Uno, SQP", uno),
    "uno-ipm": ("Uno, interior point", functools.partial(uno, preset="ipopt")),
}


def _load_ours(path, limit):
    problem = pdip.read_nl(path)

    def run():
        result = pdip.solve(problem, time_limit=limit)
        return result.success, result.x, result.y, result.nit

    return run


def _load_peer(make, path, limit):
    functions, data = read_with_casadi(path)
    solver = make(functions, limit)

    def run():
        found, stats = solver(**data), solver.stats()
        return stats["success"], found["x"], found["lam_g"], stats.get("iter_count", 0)

    return run


def _measure(load, path, limit):
    """Seconds to load and to solve, and iterations; infinite unless the answer checks out."""
    try:
        loading, run = timed(lambda: load(path, limit))
        runs = [timed(run)]
        while len(runs) < 3 and runs[0][0] < 0.1:
            runs.append(timed(run))
        success, x, y, iterations = runs[0][1]
        if success and kkt_error(pdip.read_nl(path), x, y) <= SOLVED:
            return loading, min(seconds for seconds, _ in runs), max(iterations, 1)
    except (RuntimeError, ValueError) as error:
        print(f"{path.name}: {str(error).splitlines()[-1]}")
    return _FAILED


class _Worker:
    """One solver in a process of its own, so that a crash or a hang fails only one file."""

    def __init__(self, title, load, limit):
        self._title, self._load, self._limit = title, load, limit
        self._process = None

    def measure(self, path):
        if self._process is None:
            context = multiprocessing.get_context("spawn")
            self._pipe, far_end = context.Pipe()
            self._process = context.Process(target=_serve, args=(self._load, self._limit, far_end))
            self._process.start()
            far_end.close()
        with contextlib.suppress(EOFError, ConnectionError):
            self._pipe.send(path)
            if self._pipe.poll(3 * self._limit + _LOADING_SECONDS):
                return self._pipe.recv()
        print(f"{path.name}: {self._title} crashed, or did not stop in time", flush=True)
        self.close()
        return _FAILED

    def close(self):
        if self._process is not None:
            self._process.kill()
            self._process.join()
            self._process = None


def _serve(load, limit, pipe):
    path = pipe.recv()
    _measure(load, path, min(limit, 1.0))  # to load libraries and kernels
    while True:
        pipe.send(_measure(load, path, limit))
        path = pipe.recv()


def compare(folder, limit, peers=tuple(PEERS)):
    """Print a summary, and return each solver's solve times. They take turns at each file."""
    paths = sorted([*folder.glob("*.nl"), *folder.glob("*.nl.gz")])
    if not paths:
        raise SystemExit(f"there are no .nl files in {folder}")
    loaders = {"pdip_numba": _load_ours}
    loaders |= {title: functools.partial(_load_peer, make) for title, make in map(PEERS.get, peers)}
    with contextlib.ExitStack() as stack:
        workers = [
            stack.enter_context(contextlib.closing(_Worker(title, load, limit)))
            for title, load in loaders.items()
        ]
        table = np.array([[worker.measure(path) for worker in workers] for path in paths])
    figures = dict(zip(loaders, table.swapaxes(0, 1)))
    ours, names = table[:, 0], np.array([path.name.split(".")[0] for path in paths])
    print(f"{folder.name}: of {len(paths)}, we solve {np.isfinite(ours[:, 1]).sum()}")
    for title in list(loaders)[1:]:
        _summarise(title, ours, figures[title], names)
    return {title: rows[:, 1] for title, rows in figures.items()}


def _summarise(title, ours, theirs, names):
    both = np.isfinite(ours[:, 1]) & np.isfinite(theirs[:, 1])
    print(f"  {title} solves {np.isfinite(theirs[:, 1]).sum()}", flush=True)
    if both.any():
        ratios = theirs[both] / ours[both]
        load, solve, iterations = np.exp(np.log(ratios).mean(axis=0))
        print(
            f"    its time over ours, geometric mean: "
            f"solve {solve:.1f}, load {load:.1f}, iterations {iterations:.2f}"
        )
        least = (f"{names[both][k]} {ratios[k, 1]:.1f}" for k in ratios[:, 1].argsort()[:4])
        print("    least gain:", ", ".join(least), flush=True)


def draw_profiles(sets, path):
    """Dolan and Moré's profile: the share of problems solved within a factor of the best time."""
    from matplotlib.figure import Figure

    figure = Figure((1 + 3.2 * len(sets), 3.2), layout="constrained")
    panels = figure.subplots(1, len(sets), sharey=True, squeeze=False)[0]
    for axes, (title, times) in zip(panels, sets.items()):
        best = np.min(list(times.values()), axis=0)
        factors = np.logspace(0, 3, 400)
        for solver, seconds in times.items():
            within = [np.mean(np.isfinite(seconds) & (seconds <= f * best)) for f in factors]
            axes.step(factors, 100 * np.array(within), where="post", label=solver)
        axes.set(xscale="log", xlim=(1, 1000), ylim=(-2, 102), title=f"{title} ({len(best)})")
        axes.set_xlabel("time, as a multiple of the best")
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("problems solved (%)")
    panels[0].legend(loc="lower right")
    figure.savefig(path, dpi=110)
