"""The rarer forms of an .nl file that AMPL's own reader takes."""

import numpy as np
import pytest

from pdip_numba import read_nl
from tests.formats.nl_writer import FORMS, PIECEWISE, every_segment, minimise
from tests.formats.test_nl_refusals import with_count


@pytest.fixture
def read(tmp_path):
    def read(data):
        (tmp_path / "model.nl").write_bytes(data)
        return read_nl(tmp_path / "model.nl")

    return read


def assert_is_every_segment(problem):
    x = a, b, c = 0.3, -0.7, 1.1
    d = 2 * a + b * c
    assert problem.objective(x) == pytest.approx(d**2 + np.sin(a) + 3 * c)
    rows = [np.exp(d), a * b + 0.5 + a, -2.5 * b, c, a + c]
    assert problem.constraints(x) == pytest.approx(rows)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("short_operators", [False, True])
@pytest.mark.parametrize("case", [bytes.lower, bytes.upper])
def test_each_first_letter(read, form, short_operators, case):
    model = every_segment()
    model.short_operators = short_operators
    data = model.to_bytes(form)
    assert_is_every_segment(read(case(data[:1]) + data[1:]))


def test_column_lengths_in_place_of_their_running_totals(read):
    data = every_segment().to_bytes()
    assert_is_every_segment(read(data.replace(b"k2\n3\n6\n", b"K2\n3\n3\n")))
    with pytest.raises(ValueError, match="do not match"):
        read(data.replace(b"k2\n3\n6\n", b"K2\n3\n6\n"))


@pytest.mark.parametrize(("line", "position"), [(2, 3), (2, 4), (3, 4), (4, 0), (5, 2), (9, 1)])
def test_a_count_that_the_writer_left_open(read, line, position):
    assert_is_every_segment(read(with_count(every_segment().to_bytes(), line, position, -1)))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("breakpoints", [(-2, 0, 1.5), (1, 2, 2), (-1e15, -4, -0.5)])
def test_a_piecewise_linear_term_is_the_integral_of_its_slopes(read, form, breakpoints):
    slopes, (p, q, r) = (-3, 0.25, -1, 40000), breakpoints
    term = (PIECEWISE, slopes[0], p, slopes[1], q, slopes[2], r, slopes[3], "v0")
    problem = read(minimise(term, [0]).to_bytes(form))
    starts, stops = [-np.inf, *breakpoints], [*breakpoints, np.inf]
    for x in (-7.0, -1.3, -0.1, 0.2, 1.7, 9.0):
        lengths = np.clip(x, starts, stops) - np.clip(0, starts, stops)
        assert problem.objective([x]) == pytest.approx(lengths @ slopes, rel=1e-14)
        assert problem.gradient([x])[0] == slopes[np.searchsorted(breakpoints, x)]
