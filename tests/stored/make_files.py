"""Write the files of one release into a folder named after it. Run it with that release installed:

    python tests/stored/make_files.py

Files that are committed stand for what users hold, so they are never made again.
"""

import functools
import json
import os
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np

import pdip_numba as pdip  # before this checkout is on the path
from pdip_numba import compat
from pdip_numba.cli import main

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

from tests.formats import nl_writer
from tests.stored import kinds, models
from tests.stored.readings import reading, values_of


def batch_with_failures():
    targets = np.array([[3.0, 4.0], [np.nan, 0.0], [-1.0, 0.0], [0.5, 0.0]])
    return pdip.solve_batch(models.disc_by_hand(), params=targets)


def objects():
    solver = pdip.Solver(models.disc(), tol=1e-9)
    solver.solve()
    try:
        pdip.read_nl("broken.nl")
    except pdip.NLFormatError as error:
        refusal = error
    row = {"type": "ineq", "fun": lambda x: x[0] - 0.5}
    return {
        "result": pdip.solve(models.disc(), history=True),
        "mips_result": pdip.solve(models.disc(), method="mips", history=True),
        "infeasible_result": pdip.solve(pdip.read_nl("models/infeasible.nl")),
        "raised_result": batch_with_failures()[2],
        "compiled_result": pdip.CompiledSolver(models.disc()).solve(),
        "batch": batch_with_failures(),
        "optima": pdip.multistart(pdip.Problem(models.two_wells, [0.5], bounds=(-2, 2)), 8),
        "minimize_result": pdip.minimize(models.two_wells, [2.0], constraints=row),
        "sensitivity": solver.sensitivity(),
        "report": pdip.check_derivatives(models.disc(gradient=models.wrong_gradient)),
        "derivatives": [models.disc().derivatives, models.disc_by_hand().derivatives],
        "options": pdip.Options(tol=1e-6, method="mips"),
        "status": pdip.Status.STALLED,
        "error": refusal,
        "functions": [pdip.minimize, pdip.read_nl, pdip.solve, pdip.solve_batch, pdip.multistart],
        "compat_functions": [compat.pips, compat.qps_pips, compat.use_in_pypower],
        "problem": solver.problem,
        "problem_by_hand": models.disc_by_hand(),
        "solver": solver,
        "nl_problem": pdip.read_nl("models/segments.nl"),
        "nl_solver": pdip.Solver(pdip.read_nl("models/plan.nl"), max_iter=99),
    }


def more_objects():
    """Those that release 0.1.0 did not have, or was not asked for."""
    solver = pdip.Solver(kinds.problems()["array_special"], tol=1e-9)
    solver.solve(params=[2.0])
    read_later = pdip.minimize(models.two_wells, [2.0], method="L-BFGS-B")
    assert read_later.hess_inv.shape == (1, 1)
    fits = pdip.curve_fit_batch(kinds.decay, kinds.AGES, kinds.CURVES * [[np.nan], *[[1]] * 11])
    return {
        "array_solver": solver,
        "conflict": pdip.find_conflict(pdip.read_nl("models/infeasible.nl")),
        "differenced_result": pdip.solve(kinds.problems()["differenced"], history=True),
        "differenced_batch": pdip.solve_batch(models.disc(trace=False), params=models.TARGETS[:2]),
        "fit_functions": [pdip.curve_fit, pdip.curve_fit_batch, pdip.least_squares],
        "fits_result": fits,
        "least_squares_result": pdip.least_squares(kinds.decay_residuals, [1.0, 1.0]),
        "result_with_inverse": read_later,
    }


def write_problems():
    """Each is pickled when new, and again after a solve. Gives what they evaluate and solve to."""
    Path("problems").mkdir()
    values = {}
    for name, problem in kinds.problems().items():
        Path("problems", f"{name}.new.pickle").write_bytes(pickle.dumps(problem))
        result = pdip.solve(problem)
        assert result.success, (name, result.message)
        Path("problems", f"{name}.solved.pickle").write_bytes(pickle.dumps(problem))
        values[name] = {**values_of(problem), "x": result.x.tolist(), "fun": result.fun}
    return values


def write_torn_checkpoint(folder, call):
    """As a kill during the last write leaves it. Gives the instances that it still holds."""
    counts = []
    outcome = call(checkpoint=folder, workers=1, progress=lambda n, _: counts.append(n))
    [log] = Path(folder).iterdir()
    log.write_bytes(log.read_bytes()[:-10])
    if isinstance(outcome, tuple):
        return [part[: counts[-2]] for part in outcome]
    return outcome[: counts[-2]]


def write_json(name, values):
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in values.items()]
    Path(name).write_text("{\n" + ",\n".join(lines) + "\n}\n")


def write_files():
    Path("models").mkdir()
    nl_writer.production().write(Path("models/plan.nl"))
    nl_writer.every_segment().write(Path("models/segments.nl"))
    nl_writer.infeasible().write(Path("models/infeasible.nl"))
    for name, model in kinds.nl_models().items():
        model.write(Path(f"models/{name}.nl"))
    Path("broken.nl").write_text("not a model\n")
    stored = objects() | more_objects()
    Path("broken.nl").unlink()
    Path("pickles").mkdir()
    for name, value in stored.items():
        Path("pickles", f"{name}.pickle").write_bytes(pickle.dumps(value))
    stored["batch"].save("batch.npz")
    stored["differenced_batch"].save("differenced_batch.npz")
    stored["fits_result"][2].save("fits.npz")
    solves = functools.partial(functools.partial, pdip.solve_batch)
    calls = {
        "python_checkpoint": solves(models.disc(), params=models.TARGETS, tol=1e-9),
        "nl_checkpoint": solves(pdip.read_nl("models/plan.nl"), x0=models.STARTS),
        "segments_checkpoint": solves(pdip.read_nl("models/segments.nl"), x0=np.ones((12, 3))),
        **{f"checkpoints/{name}": call for name, call in kinds.batches().items()},
    }
    stored |= {folder: write_torn_checkpoint(folder, call) for folder, call in calls.items()}
    main(["batch", "models/plan.nl", "models/infeasible.nl", "--out", "batch.csv", "tol=1e-9"])
    write_json("readings.json", {name: reading(value) for name, value in stored.items()})
    write_json("problems.json", write_problems())


if __name__ == "__main__":
    warnings.simplefilter("error")
    folder = Path(__file__).resolve().parent / pdip.__version__
    folder.mkdir()
    os.chdir(folder)  # so that the files name no other folder
    write_files()
