"""Write the files of one release into a folder named after it. Run it with that release installed:

    python tests/stored/make_files.py

Files that are committed stand for what users hold, so they are never made again.
"""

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
from tests.stored import models
from tests.stored.readings import reading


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


def write_torn_checkpoint(folder, problem, **keywords):
    """As a kill during the last write leaves it. Gives the instances that it still holds."""
    counts = []
    batch = pdip.solve_batch(
        problem, checkpoint=folder, workers=1, progress=lambda n, _: counts.append(n), **keywords
    )
    [log] = Path(folder).iterdir()
    log.write_bytes(log.read_bytes()[:-10])
    return batch[: counts[-2]]


def write_files():
    Path("models").mkdir()
    nl_writer.production().write(Path("models/plan.nl"))
    nl_writer.every_segment().write(Path("models/segments.nl"))
    nl_writer.infeasible().write(Path("models/infeasible.nl"))
    Path("broken.nl").write_text("not a model\n")
    stored = objects()
    Path("broken.nl").unlink()
    Path("pickles").mkdir()
    for name, value in stored.items():
        Path("pickles", f"{name}.pickle").write_bytes(pickle.dumps(value))
    stored["batch"].save("batch.npz")
    stored["python_checkpoint"] = write_torn_checkpoint(
        "python_checkpoint", models.disc(), params=models.TARGETS, tol=1e-9
    )
    stored["nl_checkpoint"] = write_torn_checkpoint(
        "nl_checkpoint", pdip.read_nl("models/plan.nl"), x0=models.STARTS
    )
    stored["segments_checkpoint"] = write_torn_checkpoint(
        "segments_checkpoint", pdip.read_nl("models/segments.nl"), x0=np.ones((12, 3))
    )
    main(["batch", "models/plan.nl", "models/infeasible.nl", "--out", "batch.csv", "tol=1e-9"])
    lines = [f"{json.dumps(name)}: {json.dumps(reading(value))}" for name, value in stored.items()]
    Path("readings.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    warnings.simplefilter("error")
    folder = Path(__file__).resolve().parent / pdip.__version__
    folder.mkdir()
    os.chdir(folder)  # so that the files name no other folder
    write_files()
