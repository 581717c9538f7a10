"""Whoever waits for a compilation is told, once for each wait."""

import io
import math
import sys
import types

import pytest

from pdip_numba._native import kernel, notice
from pdip_numba._native.cache import KernelCache


@pytest.fixture(autouse=True)
def _new_process(monkeypatch):
    monkeypatch.setattr(notice, "_quiet_until", -math.inf)
    monkeypatch.delenv("PYCHARM_HOSTED", raising=False)
    for name in notice._FRONT_ENDS:
        monkeypatch.delitem(sys.modules, name, raising=False)


@pytest.mark.parametrize(("place", "lines"), [("terminal", 1), ("notebook", 1), ("pipe", 0)])
def test_a_compilation_is_announced_to_people(place, lines, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: place == "terminal"
    monkeypatch.setattr(sys, "stderr", stream)
    if place == "notebook":
        monkeypatch.setitem(sys.modules, "ipykernel", types.ModuleType("ipykernel"))
    monkeypatch.setattr(KernelCache, "save", lambda cache, result: None)

    @kernel
    def halve(x: float) -> float:
        return x / 2

    assert halve(3.0) == 1.5
    assert stream.getvalue().count("may take half a minute") == lines


def test_each_wait_is_announced_once(monkeypatch, capsys):
    now = [0.0]
    monkeypatch.setattr(notice, "time", types.SimpleNamespace(monotonic=lambda: now[0]))
    monkeypatch.setattr(notice, "_is_watched", lambda: True)
    announced = []
    for pause in (0, 1, 60, 1):
        now[0] += pause
        with notice.compiling():
            now[0] += 20
        announced.append(bool(capsys.readouterr().err))
    assert announced == [True, False, True, False]


def test_no_stream_is_no_error(monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)  # as under pythonw
    with notice.compiling():
        assert notice._quiet_until == math.inf
