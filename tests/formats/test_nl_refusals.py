"""Unsupported, damaged and oversized .nl files get an error that says what and where."""

import gzip
import itertools
import tracemalloc

import pytest

from pdip_numba import NLFormatError, read_nl
from tests.formats.nl_writer import FORMS, PIECEWISE, every_segment, minimise, production


@pytest.fixture
def refusal(tmp_path):
    def read(data, **keywords):
        (tmp_path / "model.nl").write_bytes(data)
        with pytest.raises(NLFormatError) as error:
            read_nl(tmp_path / "model.nl", **keywords)
        return str(error.value).removeprefix(str(tmp_path))

    return read


def with_count(data, line, position, value):
    lines = data.split(b"\n", 10)
    words = lines[line - 1].partition(b"#")[0].split()
    words += [b"0"] * (position + 1 - len(words))
    words[position] = str(value).encode()
    lines[line - 1] = b" ".join(words)
    return b"\n".join(lines)


def peak_memory(function):
    tracemalloc.start()
    try:
        return function(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("line", "position", "name"),
    [
        *((7, position, "integer variables") for position in range(5)),
        (3, 2, "complementarity"),
        (2, 5, "logical constraints"),
        (6, 1, "imported functions"),
    ],
)
def test_features_in_the_header_are_refused_by_name(refusal, line, position, name):
    message = refusal(with_count(production().to_bytes(), line, position, 1))
    assert f"line {line}: {name}" in message


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        (b"1 8.0\n", b"5 1 2\n", "complementarity"),
        (b"C2\n", b"L0\n", "logical constraints"),
        (b"C2\n", b"F0 1 -1 gamma\n", "imported functions"),
        (b"o44\n", b"f0 1\n", "imported functions"),
        (b"o44\n", b"o74\n", "alldiff"),
        (b"o44\n", b"o57\n", "round"),
        (b"o44\n", b"o7\n", "o7 (unknown)"),
        (b"o44\n", b"o2000000000\n", "unknown"),
        (b"o44\n", b"o-1\n", "outside the range"),
        (b"o44\n", b"o44 1\n", "more on this line"),
        (b"o44\n", b"q44\n", "expected an expression"),
        (b"v2\n", b"v4\n", "outside the range"),
        (b"v2\n", b"v3\n", "used before its V segment"),
        (b"v2\n", b"v99999999999\n", "too large"),
        (b"V3 1 0\n", b"V1 1 0\n", "number of an ordinary one"),
        (b"C2\n", b"C1\n", "appears twice"),
        (b"C2\n", b"C5\n", "outside the range"),
        (b"C2\n", b"Z2\n", "letter that starts a segment"),
        (b"O0 0\n", b"O0 2\n", "outside the range"),
        (b"1 -1.25\n", b"1 -1,25\n", "malformed"),
        (b"1 -1.25\n", b"1 -1.2.5\n", "malformed"),
        (b"1 -1.25\n", b"1 nan\n", "expected a number"),
        (b"1 -1.25\n", b"1 inf\n", "infinite"),
        (b"1 -1.25\n", b"1\n", "expected a number"),
        (b"1 9.0\n", b"1 ininfinity\n", "expected a number"),
        (b"1 9.0\n", b"7 9.0\n", "expected limits"),
        (b"k2\n", b"k3\n", "one entry fewer"),
    ],
)
def test_a_fault_in_the_body_is_named_with_its_line(refusal, old, new, expected):
    text = every_segment().to_bytes()
    line = 1 + text[: text.index(old)].count(b"\n")
    message = refusal(text.replace(old, new, 1))
    assert f"model.nl, line {line}: " in message
    assert expected in message


def test_lines_are_counted_from_the_top_of_the_file(refusal):
    assert "line 9: integer" in refusal(b"\n\n" + with_count(production().to_bytes(), 7, 0, 1))
    assert "line 13: " in refusal(b"\n\n" + production().to_bytes().replace(b"C0", b"Z0"))


@pytest.mark.parametrize("name", ["sosno", "sos"])
def test_special_ordered_sets_are_not_silently_dropped(refusal, name):
    model = production()
    model.suffixes = [(0, name, {0: 1, 1: 1})]
    assert "special ordered sets" in refusal(model.to_bytes())


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (b"", "empty"),
        (b"var x >= 0;\n", "not an .nl file"),
        (b"good morning\n" * 12, "not an .nl file"),
        (b"good morning\n", "not an .nl file"),
        (b"\x89PNG\r\n", "not an .nl file"),
        (with_count(production().to_bytes(), 2, 0, 0), "no variables"),
        (with_count(production().to_bytes(), 2, 1, -3), "line 2: expected at least 3 counts"),
        (production().to_bytes().replace(b"k1\n2", b"k1\n1"), "column counts (k) do not match"),
        (minimise((11,), [0]).to_bytes(), "at least one operand"),
        (minimise((PIECEWISE, 1, "v0", 2, "v0"), [0]).to_bytes(), "must be numbers"),
        (minimise((PIECEWISE, 1, 5, 2, 4, 3, "v0"), [0]).to_bytes(), "must not decrease"),
        (minimise(float("nan"), [0]).to_bytes("big"), "NaN"),
        (minimise("v0", [0], bounds=[(2, 1)]).to_bytes(), "variable 0, lower 2.0 and upper 1.0"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_faults(refusal, data, expected):
    assert expected in refusal(data)


@pytest.mark.parametrize("form", FORMS)
def test_a_cut_at_any_segment_boundary_falls_short_of_the_header(refusal, form):
    model = every_segment()
    for data in itertools.accumulate(model.segments(form)[:-1], initial=model.header(form)):
        message = refusal(data)
        assert "the header c" in message
        assert "truncated" in message


@pytest.mark.parametrize("form", FORMS)
def test_a_cut_at_any_byte_is_refused_with_a_place(refusal, form):
    data = every_segment().to_bytes(form)
    for size in range(len(data)):
        message = refusal(data[:size])
        assert ", line " in message or (form != "text" and ", byte " in message)


def test_cut_or_damaged_gzip_data_is_refused(refusal):
    packed = gzip.compress(every_segment().to_bytes())
    for size in range(2, len(packed)):
        assert "gzip data is truncated or damaged" in refusal(packed[:size])
    assert "gzip" in refusal(packed[:-8] + bytes(4) + packed[-4:])  # a wrong checksum


COUNTS = [(2, 0), (2, 1), (2, 2), (8, 0), (8, 1), (10, 0), (10, 4)]


@pytest.mark.parametrize(("line", "position"), COUNTS)
@pytest.mark.parametrize("claim", [10**7, 2**31, 10**30])
def test_a_header_that_claims_too_much_is_refused_before_allocating(refusal, line, position, claim):
    data = with_count(every_segment().to_bytes(), line, position, claim)
    message, peak = peak_memory(lambda: refusal(data))
    assert f"line {line}: the header claims more" in message
    assert peak < 5e6


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("line", "position"), COUNTS)
def test_a_header_that_is_out_by_one_is_refused(refusal, form, line, position):
    data = every_segment().to_bytes(form)
    count = int(data.split(b"\n")[line - 1].split()[position])
    for wrong in (count - 1, count + 1):
        assert "model.nl, " in refusal(with_count(data, line, position, wrong))


def test_a_list_longer_than_the_file_is_refused(refusal):
    data = every_segment().to_bytes().replace(b"o54\n3\n", b"o54\n2000000000\n")
    assert "outside the range" in refusal(data)


def test_the_size_limit_is_exact(refusal, tmp_path):
    data = every_segment().to_bytes()
    for stored in (data, gzip.compress(data)):
        assert f"limit of {len(data) - 1:,} bytes" in refusal(stored, max_bytes=len(data) - 1)
        assert read_nl(tmp_path / "model.nl", max_bytes=len(data)).n == 3


def test_a_gzip_bomb_is_refused_without_being_stored(refusal):
    bomb = gzip.compress(production().to_bytes()) + gzip.compress(b"\n" * 2**20) * 4000
    message, peak = peak_memory(lambda: refusal(bomb, max_bytes=50_000_000))
    assert "larger than the limit" in message
    assert peak < 10e6


def test_the_default_limit_is_checked_before_reading(tmp_path):
    with (tmp_path / "huge.nl").open("wb") as file:
        file.truncate(2**30 + 1)
    with pytest.raises(NLFormatError, match="1,073,741,824 bytes"):
        read_nl(tmp_path / "huge.nl")


@pytest.mark.parametrize(
    ("extension", "count"), [(".col", 1), (".col", 3), (".row", 2), (".row", 5)]
)
def test_names_from_another_model_are_refused(refusal, tmp_path, extension, count):
    (tmp_path / f"model{extension}").write_text("name\n" * count)
    assert f"model{extension} has {count} names" in refusal(production().to_bytes())


def test_a_missing_file_is_the_systems_error(tmp_path):
    with pytest.raises(FileNotFoundError):
        read_nl(tmp_path / "absent.nl")
