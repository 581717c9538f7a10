"""Whatever the bytes, the reader gives a usable problem or an `NLFormatError`.

Kernels do not check bounds, so after changing the reader run this at length with the checks on:
``PDIP_NUMBA_CHECK_BOUNDS=1 PDIP_FUZZ_EXAMPLES=20000 pytest tests/formats/test_nl_fuzz.py``.
"""

import os

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import pdip_numba as pdip
from tests.formats.nl_writer import FORMS, Model, encode, every_segment, production
from tests.formats.test_nl import ARITY, OPERATORS

fuzz = settings(max_examples=int(os.environ.get("PDIP_FUZZ_EXAMPLES", "200")))
forms = st.sampled_from(FORMS)
samples = st.sampled_from([every_segment(), production()])
integers = st.integers(-2, 8) | st.sampled_from([11, 35, 54, 80, 81, 127, 32767])
lines = st.tuples(
    st.sampled_from([*"COVSFLdxrbkJGovnlfh012345", ""]),
    st.lists(integers | st.sampled_from([2**31 - 1, -(2**31), b"name"]) | st.floats(), max_size=3),
).map(lambda line: (line[0], *line[1]))


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz") / "model.nl"


def read_or_refuse(path, data):
    path.write_bytes(data)
    try:
        problem = pdip.read_nl(path)
    except pdip.NLFormatError as error:
        assert str(error).startswith(str(path))
    else:
        result = pdip.solve(problem, max_iter=3)
        assert len(result.x) == problem.n
        assert result.message


@fuzz
@given(samples, forms, st.data())
def test_edited_bytes(path, model, form, data):
    content = bytearray(model.to_bytes(form))
    first = data.draw(st.sampled_from([len(model.header(form))] * 3 + [0]))
    pieces = st.binary(max_size=4) | st.text("0123456789-+.e \n#", max_size=4).map(str.encode)
    for _ in range(data.draw(st.integers(1, 3))):
        start, piece = data.draw(st.integers(first, len(content))), data.draw(pieces)
        content[start : start + data.draw(st.sampled_from([len(piece), 0, 1]))] = piece
    read_or_refuse(path, bytes(content))


@fuzz
@given(samples, forms, st.data())
def test_repeated_dropped_and_invented_segments(path, model, form, data):
    segments = model.segments(form)
    for _ in range(data.draw(st.integers(1, 3))):
        invented = st.lists(lines, max_size=5).map(lambda new: [encode(n, form) for n in new])
        repeated = st.lists(st.sampled_from(model.segments(form)), max_size=2)
        start = data.draw(st.integers(0, len(segments)))
        segments[start : start + data.draw(st.integers(0, 1))] = data.draw(invented | repeated)
    read_or_refuse(path, model.header(form) + b"".join(segments))


@fuzz
@given(st.sampled_from([b"", b"g", b"b", b"\x1f\x8b\x08", b"\xff\xfe", b"g3 1 1 0\n"]), st.binary())
def test_arbitrary_bytes(path, start, rest):
    read_or_refuse(path, start + rest)


def _operations(operands):
    return st.one_of(
        st.tuples(st.just(code), *[operands] * (ARITY.get(code) or function.nin))
        for code, function in OPERATORS.items()
    )


leaves = st.sampled_from(["v0", "v1", "v2"]) | integers | st.floats(allow_nan=False)
expressions = st.recursive(leaves, _operations, max_leaves=10)


@settings(max_examples=fuzz.max_examples // 4)
@given(expressions, expressions)
def test_any_expression_reads_the_same_in_every_form(path, objective, row):
    model = Model([0.3, -1.5, 2], [(objective, {}, False)], [(row, {}, 0, 1)])
    problems = [pdip.read_nl(model.write(path, form)) for form in FORMS]
    values = [[p.objective(p.x0), *p.constraints(p.x0), *p.gradient(p.x0)] for p in problems]
    assert_array_equal(values[1:], [values[0]] * 2)
    read_or_refuse(path, model.to_bytes())
