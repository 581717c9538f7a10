"""`BatchResult`: indexing, printing, .npz files and DataFrames."""

import errno
import json
import pickle
import sys

import numpy as np
import pytest

import pdip_numba as pdip
from pdip_numba import Status
from tests.batch.support import assert_identical, projection, targets


def refuse(p):
    if p[0] == 7:
        raise KeyError("sieben ≠ 7")


@pytest.fixture(scope="module")
def batch():
    """Optimal, raised, not run, infeasible and optimal."""
    problem = projection(refuse, variable_names=["u", "v"], row_names=["disc"])
    params = [[2, 0], [7, 0], [np.nan, 0], [1, 1], [0, 3]]
    return pdip.solve_batch(problem, params, bounds=([[-5], [-5], [-5], [2], [-5]], 5))


def test_indexing(batch):
    assert isinstance(batch[0], pdip.Result) and batch[np.int64(-1)].x[1] == pytest.approx(1)
    assert "KeyError" in batch[-4].message and "row 0 (disc)" in batch[3].message
    assert batch[~batch.success].message == batch.message[1:4]
    assert batch[[1, 0, 1]].message == [batch.message[k] for k in (1, 0, 1)]
    assert batch[::-1].status.tolist() == batch.status.tolist()[::-1]
    assert len(batch[[]]) == 0
    for index in (5, -6, (0, 1), [[0]]):
        with pytest.raises(IndexError):
            batch[index]


def test_printing_is_short_and_points_to_the_failures(batch):
    assert repr(batch) == "<BatchResult: 2 of 5 instances solved>"
    assert "NOT_RUN           1  (first: instance 2)" in str(batch)
    assert len(str(batch).splitlines()) <= 7


def test_saving_and_pickling_keep_everything(batch, tmp_path):
    batch.save(tmp_path / "plain name")
    assert [path.name for path in tmp_path.iterdir()] == ["plain name"]
    assert_identical(pdip.BatchResult.load(tmp_path / "plain name"), batch)
    assert_identical(pickle.loads(pickle.dumps(batch)), batch)
    assert pickle.loads(pickle.dumps(batch[1])).message == batch.message[1]
    with np.load(tmp_path / "plain name", allow_pickle=False) as archive:
        assert all(archive[name].dtype != object for name in archive)


def test_a_failed_save_leaves_the_older_file(batch, tmp_path, monkeypatch):
    def fill_disk(file, **arrays):
        file.write(b"PK")
        raise OSError(errno.ENOSPC, "No space left on device")

    batch.save(tmp_path / "a.npz")
    monkeypatch.setattr(np, "savez", fill_disk)
    with pytest.raises(OSError, match="No space"):
        batch[:1].save(tmp_path / "a.npz")
    assert len(list(tmp_path.iterdir())) == 1 and len(batch.load(tmp_path / "a.npz")) == 5
    with pytest.raises(FileNotFoundError, match="no folder"):
        batch.save(tmp_path / "missing" / "a.npz")


def write_version_1(path, header=None, **changes):
    """The layout in docs/formats.md. Every later release must open this."""
    header = {
        **{"format": "pdip_numba batch", "version": 1, "release": "0.1.0", "n": 2, "m": 1},
        **{"variable_names": None, "row_names": ["disc"], "errors": {"1": "OSError: gone"}},
        **(header or {}),
    }
    arrays = {
        "header": np.frombuffer(json.dumps(header).encode(), "u1"),
        "x": np.arange(6.0).reshape(3, 2),
        "z": -np.arange(6.0).reshape(3, 2),
        "y": np.array([[7.0], [8.0], [9.0]]),
        "constraint_values": np.array([[1.0], [np.nan], [3.5]]),
        "fun": np.array([0.25, np.nan, 4.0]),
        "violation": np.array([0.0, np.nan, 2.5]),
        "optimality": np.array([1e-9, np.nan, 1.0]),
        **{
            name: np.array([k, 0, 2 * k], "<i8")
            for k, name in enumerate(("nit", "nfev", "ncev", "ngev", "njev", "nhev"), 1)
        },
        "status": np.array([0, 6, 2], "i1"),
        "cause": np.array([0, 2, 0], "i1"),
        "fault_function": np.array([0, 3, 0], "i1"),
        "fault_index": np.zeros(3, "<i4"),
        "worst_rows": np.array([[-1, -1, -1], [-1, -1, -1], [0, -1, -1]], "<i4"),
        "worst_amounts": np.array([[0.0, 0, 0], [0, 0, 0], [2.5, 0, 0]]),
    }
    np.savez(path, **{**arrays, **changes})
    return path


def test_version_1_opens(tmp_path):
    loaded = pdip.BatchResult.load(write_version_1(tmp_path / "old.npz"))
    assert [r.status for r in loaded] == [
        Status.OPTIMAL,
        Status.EVALUATION_ERROR,
        Status.INFEASIBLE,
    ]
    last = loaded[2]
    assert (last.x.tolist(), last.z.tolist(), last.y.tolist()) == ([4, 5], [-4, -5], [9])
    assert (last.fun, last.nit, last.nfev, last.njev, last.nhev) == (4.0, 2, 4, 10, 12)
    assert "row 0 (disc) by 2.5" in last.message
    assert "jacobian" in loaded.message[1] and "OSError: gone" in loaded.message[1]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"header": {"version": 3}}, "upgrade"),
        ({"header": {"format": "other"}}, "its format is"),
        ({"header": {"row_names": ["a", "b"]}}, "row_names"),
        ({"x": np.zeros((3, 3))}, "x is not an array"),
        ({"status": np.array([0, 99, 0], "i1")}, "status holds codes"),
        ({"fun": np.array([None] * 3)}, "pickle"),
    ],
)
def test_a_wrong_file_is_refused(tmp_path, changes, words):
    with pytest.raises(ValueError, match=words):
        pdip.BatchResult.load(write_version_1(tmp_path / "bad.npz", **changes))


def test_a_cut_or_foreign_file_is_refused(tmp_path):
    whole = write_version_1(tmp_path / "a.npz").read_bytes()
    np.savez(tmp_path / "b.npz", x=np.zeros(3))
    for content in (b"", b"some text", whole[:-100], (tmp_path / "b.npz").read_bytes()):
        (tmp_path / "a.npz").write_bytes(content)
        with pytest.raises(ValueError, match="as a saved BatchResult"):
            pdip.BatchResult.load(tmp_path / "a.npz")


def test_dataframe(batch):
    pytest.importorskip("pandas")
    table = batch.to_dataframe()
    assert table["status"].tolist() == [result.status.name for result in batch]
    assert table["message"].tolist() == list(batch.message)
    np.testing.assert_array_equal(table[["x[u]", "x[v]"]], batch.x)
    np.testing.assert_array_equal(table["y[disc]"], batch.y[:, 0])
    assert len(batch[:0].to_dataframe()) == 0
    assert "x[1]" in pdip.solve_batch(projection(variable_names=["a", "a"])).to_dataframe()


def test_dataframe_names_its_extra(batch, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match=r"pdip_numba\[pandas\]"):
        batch.to_dataframe()


def test_the_comparison_notices_one_bit():
    a, b = (pdip.solve_batch(projection(), targets(3)) for _ in range(2))
    assert_identical(a, b)
    b.y[1] = np.nextafter(b.y[1], np.inf)
    with pytest.raises(AssertionError):
        assert_identical(a, b)
