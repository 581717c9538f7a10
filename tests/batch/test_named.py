"""Batches by name, warm batches, and their stored forms, against a `Solver` in a loop."""

import pickle
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import pdip_numba as pdip
from tests.named_models import cart, packed, packed_cart

STARTS = np.column_stack([np.linspace(0.8, 1.2, 7), np.zeros(7)])
GOALS = np.linspace(2.9, 3.1, 7)
VARYING = {"start": STARTS, "goal": GOALS}


def assert_same(batch, results):
    assert_array_equal(packed(batch.x, True), [packed(result.x) for result in results])
    assert_array_equal(packed(batch.y, True), [packed(result.y) for result in results])
    assert batch.nit.tolist() == [result.nit for result in results]


def test_each_name_is_shared_or_has_a_row_for_each_instance():
    solver, caps = pdip.Solver(cart()), np.linspace(1, 2, 7)
    batch = pdip.solve_batch(
        cart(),
        {"start": STARTS, "goal": 4},
        {"slack": caps, "push": 0.5},
        {"push": (-2, caps[:, None]), "state": ([[0], [-9]], None)},
        {"wall": (None, 1 + caps)},
    )
    looped = [
        solver.solve(
            {"slack": cap, "push": 0.5},
            {"start": start, "goal": 4},
            {"push": (-2, cap), "state": ([[0], [-9]], None)},
            {"wall": (None, 1 + cap)},
        )
        for start, cap in zip(STARTS, caps)
    ]
    assert_same(batch, looped)
    assert batch.x["state"].shape == (7, 2, 6) and batch[2:4].y["wall"].shape == (2,)
    assert batch[3].x["slack"] == batch.x["slack"][3]


def test_one_array_of_any_shape_and_a_bad_instance():
    targets = np.arange(18.0).reshape(3, 2, 3)
    problem = pdip.Problem(lambda x, p: np.sum((x - p) ** 2), np.zeros((2, 3)), params=targets[0])
    targets[1, 1, 2] = np.nan
    batch = pdip.solve_batch(problem, targets)
    assert batch.x[::2] == pytest.approx(targets[::2])
    assert batch.message[1] == "Not run: params[1, 2] is not finite."
    assert batch.to_dataframe()["x[1, 0]"][2] == pytest.approx(15)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"params": {"gaol": GOALS}}, "'gaol'; the names are 'start', 'goal'"),
        ({"params": {"start": STARTS.T}}, r"\(2, 7\), but must have shape \(instances, 2\)"),
        (
            {"params": {"start": STARTS, "goal": GOALS[1:]}},
            r"\['start'\] has 7, params\['goal'\] has 6",
        ),
        ({"bounds": {"push": (0, np.ones(7))}}, r"bounds\['push'\]\[1\] has shape \(7,\)"),
        ({"params": VARYING, "warm_start": ({"slack": np.ones(3)}, None, None)}, "has 3"),
        ({"covariance": ["psuh"]}, "covariance has the unknown name 'psuh'"),
    ],
)
def test_a_wrong_name_or_shape_is_named(keywords, words):
    with pytest.raises(ValueError, match=words):
        pdip.solve_batch(cart(), **keywords)


def test_warm_starts_are_those_of_a_solver():
    solver, moved = pdip.Solver(cart()), {"start": STARTS + 0.01, "goal": GOALS}
    each = [{name: values[k] for name, values in moved.items()} for k in range(7)]
    nominal, earlier = solver.solve(), pdip.solve_batch(cart(), VARYING)
    shared = pdip.solve_batch(cart(), moved, warm_start=nominal)
    assert_same(shared, [solver.solve(params=p, warm_start=nominal) for p in each])
    by_row = pdip.solve_batch(cart(), moved, warm_start=earlier, workers=2)
    assert_same(by_row, [solver.solve(params=p, warm_start=w) for p, w in zip(each, earlier)])
    assert by_row.nit.sum() < earlier.nit.sum() / 2
    mixed = pdip.solve_batch(cart(), moved, {"slack": 2}, warm_start=(earlier.x, nominal.y, None))
    starts = [(w.x, nominal.y, None) for w in earlier]
    assert_same(mixed, [solver.solve({"slack": 2}, p, warm_start=w) for p, w in zip(each, starts)])


@pytest.mark.parametrize(
    "problem",
    [
        packed_cart(),
        pdip.Problem(lambda x, p: np.cosh(x - p).sum(), np.zeros(3), params=np.ones(3)),
    ],
)
def test_an_instance_that_never_began_gives_a_cold_start(problem):
    params = np.column_stack([STARTS, GOALS])
    earlier = pdip.solve_batch(problem, np.where(np.arange(7)[:, None] == 3, np.nan, params))
    warm, cold = (pdip.solve_batch(problem, params, warm_start=k) for k in (earlier, None))
    assert warm.success.all() and warm.nit[3] == cold.nit[3] > warm.nit[4]


def everything(problem=None, **keywords):
    wanted = {
        "covariance": ["slack", "push"],
        "sensitivity": True,
        "warm_start": pdip.solve(cart()),
    }
    goals = np.where(np.arange(7) == 5, np.nan, GOALS)
    return pdip.solve_batch(
        problem or cart(), {"start": STARTS, "goal": goals}, **wanted | keywords
    )


def assert_equal(a, b):
    assert a.to_dataframe().equals(b.to_dataframe())
    assert_array_equal(a.covariance["push"]["slack"], b.covariance["push"]["slack"])
    assert_array_equal(a[2:].dx_dparams["state"]["start"], b.dx_dparams["state"]["start"][2:])


def test_all_of_it_is_saved_pickled_and_tabulated(tmp_path):
    (batch := everything()).save(tmp_path / "a.npz")
    assert_equal(batch, pdip.BatchResult.load(tmp_path / "a.npz"))
    assert_equal(batch, pickle.loads(pickle.dumps(batch)))
    table = batch.to_dataframe()
    assert_array_equal(table["x[state[1, 4]]"], batch.x["state"][:, 1, 4])
    assert_array_equal(table["standard_errors[slack]"], batch.covariance["slack", "slack"] ** 0.5)
    assert_array_equal(table["dx_dparams[push[3], goal]"], batch.dx_dparams["push"]["goal"][:, 3])
    assert table["message"][5] == "Not run: goal is not finite."


def test_all_of_it_runs_on_other_processes():
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        assert_equal(everything(executor=executor), everything())


def test_all_of_it_resumes_from_a_checkpoint(tmp_path):
    whole = everything(checkpoint=tmp_path, workers=1)
    [log] = tmp_path.iterdir()
    assert log.read_bytes().startswith(b"pdip_numba checkpoint 2\n")
    log.write_bytes(log.read_bytes()[:-10])
    done = []
    assert_equal(everything(checkpoint=tmp_path, progress=lambda k, _: done.append(k)), whole)
    assert len(list(tmp_path.iterdir())) == 2 and done[-1] == 7
    for other, words in [
        ({"covariance": True}, "covariance"),
        ({"sensitivity": ["goal"]}, "sensitivity"),
        ({"warm_start": None}, "inputs"),
        ({"problem": cart(lambda x, p: x["slack"])}, "objective"),
    ]:
        with pytest.raises(ValueError, match=f"another batch.*{words}"):
            everything(checkpoint=tmp_path, **other)


def test_files_are_of_the_earliest_version_that_holds_them(tmp_path):
    plain = pdip.solve_batch(packed_cart(), checkpoint=tmp_path / "log")
    assert next((tmp_path / "log").iterdir()).read_bytes().startswith(b"pdip_numba checkpoint 1\n")
    analysed = pdip.solve_batch(packed_cart(), sensitivity=True)
    for batch, version in (plain, 1), (analysed, 2):
        batch.save(tmp_path / "a.npz")
        with np.load(tmp_path / "a.npz") as archive:
            assert f'"version": {version},' in archive["header"].tobytes().decode()
    assert_array_equal(pdip.BatchResult.load(tmp_path / "a.npz").dx_dparams, analysed.dx_dparams)
