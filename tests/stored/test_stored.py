"""What users stored with release 0.1.0 opens whole. `make_files.py` wrote the files with it."""

import csv
import json
import pickle
import shutil
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from pytest import approx

import pdip_numba as pdip
from pdip_numba.batch._checkpoint import Checkpoint
from tests.cli.support import Command, run_python
from tests.stored import models
from tests.stored.readings import reading

FILES = Path(__file__).parent / "0.1.0"
READINGS = json.loads((FILES / "readings.json").read_text())
PICKLES = sorted(path.stem for path in FILES.glob("pickles/*.pickle"))


def load(name):
    return pickle.loads((FILES / "pickles" / f"{name}.pickle").read_bytes())


@pytest.fixture
def copied(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(FILES, tmp_path / "files"))


@pytest.mark.parametrize("name", PICKLES)
def test_a_pickle_reads_as_it_did(name):
    value = load(name)
    assert reading(value) == READINGS[name]
    assert reading(pickle.loads(pickle.dumps(value))) == READINGS[name]
    assert str(value) and repr(value)


def test_a_pickle_opens_before_the_package_is_imported():
    done = run_python(
        f"import pathlib, pickle; folder = pathlib.Path({str(FILES)!r}, 'pickles')\n"
        "print(pickle.loads((folder / 'derivatives.pickle').read_bytes())[0]['hessian'].kind)"
    )
    assert done.stdout == "exact\n", done.stderr


def test_results_still_explain_themselves():
    assert str(load("result")).startswith("OPTIMAL")
    assert "row" in load("infeasible_result").message
    assert "gradient[1 (north)] is 7" in str(load("report"))
    assert str(load("optima")).startswith("2 distinct local optima from 8 starts")


def test_a_result_is_a_warm_start():
    warm = pdip.solve(models.disc(), warm_start=load("result"))
    assert warm.x == approx([0.6, 0.8], abs=1e-6)
    assert warm.nit < pdip.solve(models.disc()).nit


@pytest.mark.parametrize("name", ["problem", "problem_by_hand"])
def test_a_problem_is_solved(name):
    assert pdip.solve(load(name)).x == approx([0.6, 0.8], abs=1e-6)


def test_a_solver_solves_and_differentiates():
    solver = load("solver")
    assert solver.solve(params=[0, 2]).x == approx([0, 1], abs=1e-6)
    assert solver.sensitivity().dx_dparams == approx(np.diag([0.5, 0]), abs=1e-6)


def test_a_problem_from_a_file_is_that_files_problem():
    stored, fresh = load("nl_problem"), pdip.read_nl(FILES / "models" / "segments.nl")
    x, y = [0.5, 1.0, 2.0], np.arange(5.0)
    assert stored.objective(x) == approx(9 + np.sin(0.5) + 6)
    assert (stored.hessian(x, y) != fresh.hessian(x, y)).nnz == 0
    assert reading(pdip.solve(stored)) == reading(pdip.solve(fresh))
    assert load("nl_solver").solve().x == approx([2, 6], abs=1e-6)


@pytest.mark.parametrize("form", ["pickle", "npz"])
def test_a_batch_keeps_its_failures_and_can_be_saved_again(form, tmp_path):
    batch = load("batch") if form == "pickle" else pdip.BatchResult.load(FILES / "batch.npz")
    batch.save(tmp_path / "again.npz")
    for opened in batch, pdip.BatchResult.load(tmp_path / "again.npz"):
        assert reading(opened) == READINGS["batch"]
        assert opened[0].x == approx([0.6, 0.8], abs=1e-6) and opened[0].message
        assert "params[0]" in opened.message[1]
        assert "a target to the left" in opened.message[2]


def resume(name, problem, **keywords):
    held = len(READINGS[name]["fun"])
    spy = mock.patch.object(Checkpoint, "append", autospec=True, side_effect=Checkpoint.append)
    with spy as append, pytest.warns(RuntimeWarning, match="written by pdip_numba 0.1.0"):
        batch = pdip.solve_batch(problem, checkpoint=name, **keywords)
    assert min(call.args[1].start for call in append.call_args_list) == held > 0
    assert reading(batch[:held]) == READINGS[name]
    assert batch.success.all()
    return batch


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="it holds digests of 3.11's bytecode")
def test_a_python_problems_checkpoint_is_resumed(copied):
    batch = resume("python_checkpoint", models.disc(), params=models.TARGETS, tol=1e-9)
    nearest = models.TARGETS / np.linalg.norm(models.TARGETS, axis=1, keepdims=True)
    assert batch.x == approx(nearest, abs=1e-6)


def test_a_files_checkpoint_is_resumed(copied):
    batch = resume("nl_checkpoint", pdip.read_nl("models/plan.nl"), x0=models.STARTS)
    assert batch.fun == approx(36)
    batch = resume("segments_checkpoint", load("nl_problem"), x0=np.ones((12, 3)))
    # It has several optima, and the one that a restart finds may differ between releases.
    assert batch.fun[0] == approx(-0.5093738) and batch.success.all()


def test_a_csv_is_resumed(copied, capsys):
    def rows():
        with open("batch.csv", newline="", encoding="utf-8") as file:
            return {row["file"]: row for row in csv.DictReader(file)}

    before = rows()
    shutil.copy("models/plan.nl", "models/another.nl")
    files = [*before, "models/another.nl"]
    done = Command(capsys)("batch", *files, "--out", "batch.csv", "tol=1e-9")
    assert "(2 from an earlier run)" in done.stdout and "pdip 0.1.0" in done.stderr
    after = rows()
    added = after.pop("models/another.nl")
    assert (added["status"], added["solver"]) == ("OPTIMAL", f"pdip {pdip.__version__} tol=1e-09")
    assert after == before
