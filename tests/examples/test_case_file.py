"""A case file gives what MATLAB would return, or an error with its line."""

import math

import numpy as np
import pytest

from pdip_numba.examples.matpower import network_of, read_case
from pdip_numba.examples.power_flow import THREE_BUSES

TEXT = """function mpc = tiny % it's small
mpc.version = '2'; mpc.baseMVA = 1e2;
mpc.bus = [1, 2 ... don't stop
 3; % mpc.gen = [9];
 4 5 -Inf];
mpc.bus_name = {'50% tap'};
"""
CASE = {
    "version": "2",
    "baseMVA": 100,
    "bus": [[1, 2, 3], [4, 5, -np.inf]],
    "bus_name": ["50% tap"],
}


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "case.m").write_bytes(text.encode(encoding))
        return read_case(tmp_path / "case.m")

    return read


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings_and_line_ends(read, encoding, line_end):
    np.testing.assert_equal(read(f"% Málaga\n{TEXT}".replace("\n", line_end), encoding), CASE)


@pytest.mark.parametrize(
    "rest",
    [
        "%{\nmpc.baseMVA = 7;\n%}\n",
        "  %{ \n%{\nany words\n%}\nmpc.baseMVA = 7;\n %}",
        "#{\nmpc.baseMVA = 7;\n#}\n# mpc.baseMVA = 7;",
        "mpc.baseMVA = 7;\n%{ is only a line's comment here\nmpc.baseMVA = 100;\n%}",
        "return\nmpc.baseMVA = 7;\nmpc.bus(:, 3) = 0;",
        "return; mpc.baseMVA = 7;",
        "function mpc = other\nmpc.baseMVA = 7;",
        "end\n\nfunction mpc = other\nmpc.baseMVA = 7;\nend",
        "old.baseMVA = 7; old.gen = [1];",
    ],
)
def test_what_is_not_run_or_not_returned_is_not_read(read, rest):
    np.testing.assert_equal(read(TEXT + rest), CASE)


@pytest.mark.parametrize(
    "text",
    [
        "function [s] = tiny(), s.a = 1, mpc.a = 2;",
        "function s = ...\n tiny; s.a = 1",
        "case.a = 1",
        "mpc.a = 1; old.a = 2;",
    ],
)
def test_the_case_is_the_struct_that_is_returned(read, text):
    assert read(text) == {"a": 1}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ('"2"', "2"),
        ("'it''s; 5% ...'", "it's; 5% ..."),
        ("{'a}'; \"b%\" % 'c'\n 'O''Hare'}", ["a}", "b%", "O'Hare"]),
        ("50/3", 50 / 3),
        ("... the rest follows\n 1 -2", -1),
        ("-2^2 + 2^-1 * (1 + 1d1) - 2^3^2", -62.5),
        ("[135/sqrt(3) pi; 1 - 2 -3]", [[135 / math.sqrt(3), math.pi], [-1, -3]]),
        ("[1 -2, 1-2 (1 -2) 1 - -2,]", [[1, -2, -1, -1, 3]]),
        ("[1 2\n%{\n3 4\n%}\n5 6 % ]\n]", [[1, 2], [5, 6]]),
        ("[;]", np.zeros((0, 0))),
    ],
)
def test_values(read, text, value):
    np.testing.assert_equal(read(f"mpc.a = {text};"), {"a": value})


def test_the_fields_of_an_inner_struct_stay_apart(read):
    case = read("mpc.if.map = [1 2]; mpc.if.lims = [];")
    np.testing.assert_equal(case, {"if": {"map": [[1, 2]], "lims": np.zeros((0, 0))}})


def test_a_version_may_be_a_number_and_a_base_a_table(read):
    case = THREE_BUSES | read("mpc.version = 2; mpc.baseMVA = [50];")
    assert network_of(case).base == 50


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("mpc.bus(:, 3) = mpc.bus(:, 3) / 1e3;", "line 7: only assignments"),
        ("if 0\nmpc.baseMVA = 7;\nend", "line 7: only assignments"),
        ("end\nmpc.baseMVA = 7;", "line 7: only assignments"),
        ("mpc.baseMVA = 99,5;", "line 7: only assignments"),
        ("mpc.baseMVA = 2 * mpc.baseMVA;", "line 7: 'mpc' is not a number"),
        ("mpc.baseMVA = 1_000;", "line 7"),
        ("mpc.baseMVA = 1) (2;", "line 7"),
        ("mpc.baseMVA = sqrt(-1);", "line 7.* real numbers"),
        ("mpc.baseMVA = " + "(" * 5000, "line 7"),
        ("mpc.bus.a = 1;", "line 7: bus is not a struct"),
        ("mpc.gen = [1 2\n 3];", "line 8: this row has 1 entries, but the first has 2"),
        ("mpc.gen = [1,,2];", "line 7: ',' is not a number"),
        ("mpc.gen = [1 2]';", "line 7: the table"),
        ("mpc.gen = [1 2] * 2;", "line 7: the table"),
        ("mpc.gen = [1:3];", "line 7: ':' cannot follow"),
        ("mpc.gen = [1 2", "line 7: the table has no closing bracket"),
        ("%{\nmpc.baseMVA = 7;", "line 7: this block comment is not closed"),
    ],
    ids=lambda text: text[:30],
)
def test_a_fault_is_named_with_its_line(read, fault, message):
    with pytest.raises(ValueError, match=message):
        read(TEXT + fault)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("function [baseMVA, bus] = old\nbaseMVA = 100;", "version 2"),
        ("function mpc = tiny\nold.baseMVA = 100;", "only old is given"),
    ],
)
def test_a_file_that_returns_no_case_is_refused(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)
