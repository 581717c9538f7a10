"""What users stored with each release opens whole. `make_files.py` wrote the files with it."""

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
from tests.stored import kinds, models
from tests.stored.readings import reading, values_of


class Release:
    def __init__(self, version):
        self.version, self.files = version, Path(__file__).parent / version
        self.readings = json.loads((self.files / "readings.json").read_text())
        self.pickles = sorted(path.stem for path in self.files.glob("pickles/*.pickle"))

    def load(self, name, folder="pickles"):
        return pickle.loads((self.files / folder / f"{name}.pickle").read_bytes())

    def resume(self, name, call, *arguments, **keywords):
        """Check that only what the checkpoint lacks is solved, and that the rest is unchanged."""
        stored = self.readings[name]
        is_fit = isinstance(stored, list)
        held = len(stored[0] if is_fit else stored["fun"])
        spy = mock.patch.object(Checkpoint, "append", autospec=True, side_effect=Checkpoint.append)
        note = f"written by pdip_numba {self.version}"
        with spy as append, pytest.warns(RuntimeWarning, match=note):
            outcome = call(*arguments, checkpoint=name, **keywords)
        assert min(call.args[1].start for call in append.call_args_list) == held > 0
        assert reading([part[:held] for part in outcome] if is_fit else outcome[:held]) == stored
        batch = outcome[2] if is_fit else outcome
        assert batch.success.all()
        return batch


RELEASES = {version: Release(version) for version in ("0.1.0", "0.2.0")}
SECOND = RELEASES["0.2.0"]
PROBLEMS = json.loads((SECOND.files / "problems.json").read_text())
needs_its_bytecode = pytest.mark.skipif(
    sys.version_info[:2] != (3, 11), reason="it holds digests of 3.11's bytecode"
)


@pytest.fixture(params=RELEASES)
def release(request):
    return RELEASES[request.param]


@pytest.fixture
def load(release):
    return release.load


@pytest.fixture
def copied(release, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(release.files, tmp_path / "files"))


@pytest.mark.parametrize(
    ("release", "name"),
    [(version, name) for version, release in RELEASES.items() for name in release.pickles],
    indirect=["release"],
)
def test_a_pickle_reads_as_it_did(release, name):
    value = release.load(name)
    assert reading(value) == release.readings[name]
    assert reading(pickle.loads(pickle.dumps(value))) == release.readings[name]
    assert str(value) and repr(value)


def test_a_pickle_opens_before_the_package_is_imported(release):
    done = run_python(
        f"import pathlib, pickle; folder = pathlib.Path({str(release.files)!r}, 'pickles')\n"
        "print(pickle.loads((folder / 'derivatives.pickle').read_bytes())[0]['hessian'].kind)"
    )
    assert done.stdout == "exact\n", done.stderr


def test_results_still_explain_themselves(load):
    assert str(load("result")).startswith("OPTIMAL")
    assert "row" in load("infeasible_result").message
    assert "gradient[1 (north)] is 7" in str(load("report"))
    assert str(load("optima")).startswith("2 distinct local optima from 8 starts")


def test_a_result_is_a_warm_start(load):
    warm = pdip.solve(models.disc(), warm_start=load("result"))
    assert warm.x == approx([0.6, 0.8], abs=1e-6)
    assert warm.nit < pdip.solve(models.disc()).nit


@pytest.mark.parametrize("name", ["problem", "problem_by_hand"])
def test_a_problem_is_solved(load, name):
    assert pdip.solve(load(name)).x == approx([0.6, 0.8], abs=1e-6)


def test_a_solver_solves_and_differentiates(load):
    solver = load("solver")
    assert solver.solve(params=[0, 2]).x == approx([0, 1], abs=1e-6)
    assert solver.sensitivity().dx_dparams == approx(np.diag([0.5, 0]), abs=1e-6)


def test_a_problem_from_a_file_is_that_files_problem(release, load):
    stored, fresh = load("nl_problem"), pdip.read_nl(release.files / "models" / "segments.nl")
    x, y = [0.5, 1.0, 2.0], np.arange(5.0)
    assert stored.objective(x) == approx(9 + np.sin(0.5) + 6)
    assert (stored.hessian(x, y) != fresh.hessian(x, y)).nnz == 0
    assert reading(pdip.solve(stored)) == reading(pdip.solve(fresh))
    assert load("nl_solver").solve().x == approx([2, 6], abs=1e-6)


@pytest.mark.parametrize("form", ["pickle", "npz"])
def test_a_batch_keeps_its_failures_and_can_be_saved_again(release, load, form, tmp_path):
    batch = (
        load("batch") if form == "pickle" else pdip.BatchResult.load(release.files / "batch.npz")
    )
    batch.save(tmp_path / "again.npz")
    for opened in batch, pdip.BatchResult.load(tmp_path / "again.npz"):
        assert reading(opened) == release.readings["batch"]
        assert opened[0].x == approx([0.6, 0.8], abs=1e-6) and opened[0].message
        assert "params[0]" in opened.message[1]
        assert "a target to the left" in opened.message[2]


@needs_its_bytecode
def test_a_python_problems_checkpoint_is_resumed(release, copied):
    batch = release.resume(
        "python_checkpoint", pdip.solve_batch, models.disc(), params=models.TARGETS, tol=1e-9
    )
    nearest = models.TARGETS / np.linalg.norm(models.TARGETS, axis=1, keepdims=True)
    assert batch.x == approx(nearest, abs=1e-6)


def test_a_files_checkpoint_is_resumed(release, copied):
    batch = release.resume(
        "nl_checkpoint", pdip.solve_batch, pdip.read_nl("models/plan.nl"), x0=models.STARTS
    )
    assert batch.fun == approx(36)
    batch = release.resume(
        "segments_checkpoint", pdip.solve_batch, release.load("nl_problem"), x0=np.ones((12, 3))
    )
    # It has several optima, and the one that a restart finds may differ between releases.
    assert batch.fun[0] == approx(-0.5093738) and batch.success.all()


def test_a_csv_is_resumed(release, copied, capsys):
    def rows():
        with open("batch.csv", newline="", encoding="utf-8") as file:
            return {row["file"]: row for row in csv.DictReader(file)}

    before = rows()
    shutil.copy("models/plan.nl", "models/another.nl")
    files = [*before, "models/another.nl"]
    done = Command(capsys)("batch", *files, "--out", "batch.csv", "tol=1e-9")
    assert "(2 from an earlier run)" in done.stdout and f"pdip {release.version}" in done.stderr
    after = rows()
    added = after.pop(str(Path("models/another.nl")))
    assert (added["status"], added["solver"]) == ("OPTIMAL", f"pdip {pdip.__version__} tol=1e-09")
    assert after == before


@pytest.mark.parametrize("age", ["new", "solved"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_each_kind_of_problem_has_the_same_functions_and_solution(name, age):
    problem, expected = SECOND.load(f"{name}.{age}", "problems"), PROBLEMS[name]
    accuracy = 1e-4 if name == "differenced" else 1e-9
    for key, value in values_of(problem).items():
        assert np.array(value) == approx(np.array(expected[key]), rel=accuracy, abs=accuracy), key
    result = pdip.solve(pickle.loads(pickle.dumps(problem)))
    assert result.success and result.fun == approx(expected["fun"], rel=1e-6, abs=1e-6)
    assert result.x == approx(expected["x"], abs=1e-4)


@pytest.mark.parametrize("release", ["0.2.0"], indirect=True)
@pytest.mark.parametrize(
    "name",
    [
        name if name.startswith("nl_") else pytest.param(name, marks=needs_its_bytecode)
        for name in kinds.batches()
    ],
)
def test_each_kind_of_checkpoint_is_resumed(release, copied, name):
    if name == "array_special" and sys.platform == "win32":
        pytest.skip("its data differ in their last bits there, so it is rightly another batch")
    call = kinds.batches()[name]
    resumed, fresh = release.resume(f"checkpoints/{name}", call), call()
    assert resumed.x == approx((fresh[2] if name.startswith("fits") else fresh).x, abs=1e-4)


def test_saved_fits_and_approximated_batches_keep_their_words():
    fits = pdip.BatchResult.load(SECOND.files / "fits.npz")
    assert reading(fits) == SECOND.readings["fits_result"][2]
    assert fits.message[0] == SECOND.load("fits_result")[2].message[0] != fits.message[1]
    batch = pdip.BatchResult.load(SECOND.files / "differenced_batch.npz")
    assert reading(batch) == SECOND.readings["differenced_batch"]
    assert "differences" in str(SECOND.load("differenced_result"))
    assert "cannot hold together" in str(SECOND.load("conflict"))


@pytest.mark.parametrize("release", ["0.2.0"], indirect=True)
@pytest.mark.parametrize(
    "change",
    [
        lambda objective: (0, objective, 1e-6),
        lambda objective: (0, objective, (2, 0.01, (1, "v0", 0.3))),  # which is 0 at the solution
    ],
)
def test_an_earlier_releases_checkpoint_of_another_file_is_refused(release, copied, change):
    model = kinds.nl_models()["smooth"]
    model.objectives = [(change(model.objectives[0][0]), {}, False)]
    model.write(Path("models/smooth.nl"))
    with pytest.raises(ValueError, match=r"differs in its problem \(expressions\)"):
        kinds.batches()["nl_smooth"](checkpoint="checkpoints/nl_smooth")
