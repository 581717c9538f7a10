"""A checkpoint knows its own batch, and refuses another."""

import functools
import time
import types

import numpy as np
import pytest
from numba import njit
from scipy.interpolate import CubicSpline

import pdip_numba as pdip
from pdip_numba.batch._captures import capture_digests
from tests.batch.support import (
    contents,
    run_python,
    targets,
)

POINTS = targets(400)


def capped(cap=50.0, weights=(1.0, 2.0), **keywords):
    """`cap` matters only far from the start, where no sample of the function would notice it."""
    weights = np.array(weights)
    return pdip.Problem(
        lambda x, p: weights @ (x - np.minimum(p, cap)) ** 2,
        [0.0, 0.0],
        params=[0.0, 0.0],
        **{"trace": False, **keywords},
    )


@pytest.mark.parametrize(
    ("problem", "keywords", "words"),
    [
        (capped(cap=60.0), {}, r"problem \(objective.cap\)"),
        (capped(weights=(1.0, 3.0)), {}, "objective.weights, values of objective"),
        (capped(maximize=True), {}, "flags"),
        (capped(bounds=(-9, 9)), {}, "start and limits"),
        (capped(), {"params": POINTS[:4]}, r"inputs \(count"),
        (capped(), {"params": np.vstack([POINTS[:4], np.nextafter(POINTS[4], 9)])}, "inputs"),
        (capped(), {"x0": [1, 1]}, "inputs"),
        (capped(), {"tol": 1e-6}, r"options \(tol\)"),
    ],
)
def test_another_batch_is_refused(tmp_path, problem, keywords, words):
    pdip.solve_batch(capped(), POINTS[:5], checkpoint=tmp_path)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=f"another batch.*{words}"):
        pdip.solve_batch(problem, **{"params": POINTS[:5], **keywords}, checkpoint=tmp_path)
    assert contents(tmp_path) == before


def test_data_that_only_a_call_reveals_is_noticed(tmp_path):
    source = tmp_path / "centre"
    problem = pdip.Problem(lambda x: (x[0] - float(source.read_text())) ** 2, [0.0], trace=False)
    source.write_text("1")
    pdip.solve_batch(problem, checkpoint=tmp_path)
    source.write_text("2")
    with pytest.raises(ValueError, match="values of objective"):
        pdip.solve_batch(problem, checkpoint=tmp_path)


def test_files_are_told_apart_by_their_expressions(tmp_path):
    def read(power):
        header = "g3 1 1 0\n1 0 1 0 0\n0 1\n0 0\n0 1 0\n0 0 0 1\n0 0 0 0 0\n0 1\n0 0\n0 0 0 0 0\n"
        (tmp_path / "a.nl").write_text(f"{header}O0 0\no5\nv0\nn{power}\nb\n0 2 3\nG0 1\n0 0\n")
        return pdip.read_nl(tmp_path / "a.nl")

    for _ in range(2):
        assert pdip.solve_batch(read(3), checkpoint=tmp_path).fun[0] == pytest.approx(8)
    with pytest.raises(ValueError, match="expressions"):
        pdip.solve_batch(read(5), checkpoint=tmp_path)


def test_counters_caches_and_unused_attributes_are_not_part_of_a_problem(tmp_path, solved):
    class Model:
        def __init__(self):
            self.made_at, self.calls, self.cache, self.log = time.time(), 0, {}, []

        def objective(self, x):
            self.calls += 1
            self.log.append(types.SimpleNamespace(calls=self.calls))
            return self.cache.setdefault(x.tobytes(), (x[0] - 1) ** 2)

    model = Model()
    for owner in (model, model, Model()):
        problem = pdip.Problem(owner.objective, [0.0], trace=False)
        assert pdip.solve_batch(problem, checkpoint=tmp_path).success.all()
    assert solved == [0]


class Holder:
    __slots__ = ("value",)

    def __init__(self, value):
        self.value = value

    @property
    def doubled(self):
        return 2 * self.value

    def __call__(self, x):
        return x * self.doubled


def calling(helper):
    return lambda x: helper(x)


def circular(value):
    items = [value]
    items.append(items)
    return lambda x: x * items[0]


@pytest.mark.parametrize(
    "make",
    [
        lambda k: eval(f"lambda x: x * {k}"),
        lambda k: eval(f"lambda x: x {'+-'[k % 2]} 1"),
        lambda k: eval("lambda x: [x * K for _ in 'a']", {"K": k}),
        lambda k: lambda x, k=k: x * k,
        lambda k: calling(njit(lambda x: x * k)),
        lambda k: calling(functools.lru_cache(lambda x: x * k)),
        lambda k: calling([np.sin, np.cos][k % 2]),
        lambda k: calling({"nested": [(np.arange(k), {k})]}),
        lambda k: functools.partial(pow, exp=k),
        lambda k: calling(CubicSpline([0, 1, 2, 3], [0, 1, 0, k])),
        lambda k: Holder(k),
        lambda k: Holder(k).__call__,
        circular,
    ],
)
def test_code_and_constants_are_followed(make):
    first, same, other = (capture_digests({"f": make(k)}) for k in (2, 2, 3))
    assert first == same != other


def test_the_identity_is_the_same_in_every_process(tmp_path):
    script = """
import sys, numpy as np, pdip_numba as pdip
TAGS = {"north", "south", "east", "west"}
class Model:
    def __init__(self):
        self.weights = {tag: len(tag) for tag in TAGS}
    def __call__(self, x):
        return (x[0] - sum(w for t, w in self.weights.items() if t in {"east", "north"})) ** 2
pdip.solve_batch(pdip.Problem(Model(), [0.0], trace=False), checkpoint=sys.argv[1],
                 progress=lambda *_: print("solved"))
"""
    assert run_python(script, tmp_path, PYTHONHASHSEED="1") == "solved\n"
    assert run_python("# moved down\n" + script, tmp_path, PYTHONHASHSEED="2") == ""
