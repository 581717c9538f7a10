"""The command's arguments and mistakes, and ``pdip solve``."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import pdip_numba
from tests.cli.support import Command, find_command, run_python
from tests.formats.nl_writer import LOG, infeasible, minimise, production


@pytest.fixture
def pdip(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    production().write(Path("model.nl"))
    return Command(capsys)


def strict_json(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


def test_help_version_and_slips_do_not_import_numba():
    done = run_python(
        "import sys\nfrom pdip_numba.cli import main\n"
        "lines = ['--help', '--version', '-v', 'solve -h', 'batch -h', 'warmup -h', '-=', 'x']\n"
        "print([main(line.split()) for line in lines], 'numba' in sys.modules)"
    )
    assert done.stdout.splitlines()[-1] == "[0, 0, 0, 0, 0, 0, 0, 2] False"
    assert "Exit codes" in done.stdout
    assert "max_cpu_time" in done.stdout


def test_the_module_is_the_command():
    command = [sys.executable, "-m", "pdip_numba", "--version"]
    output = subprocess.check_output(command, cwd=Path(pdip_numba.__file__).parents[1], text=True)
    assert output == f"pdip {pdip_numba.__version__}\n"


def test_solve_prints_the_table_and_the_models_names(pdip):
    Path("model.col").write_text("doors\nwin\x1bdows\n")
    Path("model.row").write_text("plant[1]\nplant[2]\nplant[3]\nprofit\n")
    done = pdip("solve", "model.nl")
    assert (done.returncode, done.stderr) == (0, "")
    lines = {line.split()[0]: line.split()[1:] for line in done.stdout.splitlines() if line}
    assert {"iter", "0", "OPTIMAL:"} <= set(lines)
    assert float(lines[r"win\x1bdows"][0]) == pytest.approx(6)
    assert [float(word) for word in lines["plant[2]"]] == pytest.approx([12, -1e999, 12, 1.5])


def test_quieter_output(pdip):
    quiet = pdip("solve", "-q", "model.nl").stdout
    assert "OPTIMAL" in quiet
    assert "alpha" not in quiet
    assert pdip("solve", "model.nl", "print_level=0").stdout == ""


def test_long_lists_are_cut_unless_all_is_asked_for(pdip):
    minimise(0, [0] * 30, bounds=[(0, 1)] * 30).write(Path("wide.nl"))
    assert "and 10 more" in pdip("solve", "wide.nl").stdout
    assert pdip("solve", "wide.nl", "--all").stdout.splitlines()[-1].startswith("29 ")


def test_json_is_all_that_is_printed(pdip):
    names = ['=cmd|"a"', "θ\u2028\\"]
    Path("model.col").write_text("\n".join([names[0], names[1]]), encoding="utf-8")
    done = pdip("solve", "model.nl", "--json", "mu_strategy=adaptive")
    result = strict_json(done.stdout)
    assert (result["status"], result["success"], result["maximize"]) == ("OPTIMAL", True, True)
    assert (result["variable_names"], result["row_names"]) == (names, None)
    assert result["fun"] == pytest.approx(36)
    assert result["x"] + result["y"] == pytest.approx([2, 6, 0, 1.5, 1], abs=1e-6)
    assert "mu_strategy" in done.stderr


def test_json_has_null_for_what_is_not_finite(pdip):
    minimise((LOG, "v0"), [-5], bounds=[(-9, -1)]).write(Path("log.nl"))
    done = pdip("solve", "log.nl", "--json")
    result = strict_json(done.stdout)
    assert (done.returncode, result["status"], result["fun"]) == (1, "EVALUATION_ERROR", None)


def test_an_infeasible_model_exits_with_1_and_names_its_rows(pdip):
    infeasible().write(Path("bad.nl"))
    Path("bad.row").write_text("supply\ndemand\ncost\n")
    done = pdip("solve", "bad.nl")
    (line,) = (line for line in done.stdout.splitlines() if line.startswith("INFEASIBLE"))
    assert done.returncode == 1
    assert "(supply)" in line or "(demand)" in line


@pytest.mark.parametrize(
    "words",
    [
        "model.nl --max-iter 1",
        "model.nl max_iter=1",
        "max_iter=1e0 -q model.nl",
        "model.nl -q maxit=1",
        "model.nl max_iter=9 --max-iter=1 --method mips --step-control",
    ],
)
def test_options_are_flags_or_words(pdip, words):
    result = strict_json(pdip("solve", "--json", *words.split()).stdout)
    assert (result["status"], result["nit"]) == ("ITERATION_LIMIT", 1)


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("", "COMMAND"),
        ("slove model.nl", "invalid choice"),
        ("model.nl", "pdip solve model.nl"),
        ("solve", "MODEL"),
        ("solve tol=1", "no .nl file"),
        ("solve absent.nl", "absent.nl: "),
        ("solve .", ".: "),
        ("solve notes.txt", "line 1: this is not an .nl file"),
        ("solve model.nl notes.txt", "one model"),
        ("solve model.nl --jason", "--jason"),
        ("solve model.nl max_itr=3", "did you mean 'max_iter'"),
        ("solve model.nl tol=", "needs a value"),
        ("solve model.nl tol=small", "tol must be a positive number, not 'small'"),
        ("solve model.nl --tol nan", "tol must be a positive number"),
        ("solve model.nl max_iter=2.5", "whole number"),
        ("solve model.nl max_cpu_time=-1", "max_cpu_time must be"),
        ("solve model.nl --method newton", "'penalty_barrier', 'mips'"),
        ("solve model.nl step_control=maybe", "yes or no"),
        ("solve model.nl print_level=high", "whole number"),
        ("solve model.nl option_file_name=absent.opt", "absent.opt"),
        ("batch model.nl", "--out"),
        ("batch model.nl --out a.csv --workers 0", "at least 1"),
        ("warmup now", "now"),
        ("-AMPL", "needs a model"),
    ],
)
def test_a_mistake_is_one_line(pdip, words, expected):
    Path("notes.txt").write_text("Some notes.\n")
    assert expected in pdip.mistake(*words.split())


def test_a_name_with_a_line_break_stays_on_one_line(pdip):
    assert r"two\nlines.nl" in pdip.mistake("solve", "two\nlines.nl")


def test_plot(pdip):
    pytest.importorskip("matplotlib")
    assert strict_json(pdip("solve", "model.nl", "--json", "--plot", "a.png").stdout)["success"]
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")
    assert "no folder" in pdip.mistake("solve", "model.nl", "--plot", "absent/a.png")
    assert ".png" in pdip.mistake("solve", "model.nl", "--plot", "model.nl")


def test_plot_without_matplotlib_names_the_extra(pdip, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert "pdip_numba[plot]" in pdip.mistake("solve", "model.nl", "--plot", "a.png")


def test_an_ascii_terminal_gets_escapes(pdip, tmp_path):
    Path("model.col").write_text("θ\nφ\n", encoding="utf-8")
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    output = subprocess.check_output([find_command(tmp_path), "solve", "model.nl"], env=environment)
    assert rb"\u03b8" in output


@pytest.mark.skipif(sys.platform == "win32", reason="pipes fail in another way")
def test_a_closed_pipe_ends_the_command_quietly(pdip, tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    command = [find_command(tmp_path), "solve", "model.nl"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")


def test_conflict_names_rows_and_bounds(pdip):
    infeasible().write(Path("model.nl"))
    Path("model.col").write_text("a\nb\nc\n")
    Path("model.row").write_text("low\nhigh\n")
    done = pdip("solve", "model.nl", "--conflict", "-q")
    members = ["row 0 (low) <= -3", "row 1 (high) >= 2", "variable 0 (a) >= -2"]
    assert done.returncode == 1 and all(f"  {member}\n" in done.stdout for member in members)
    assert json.loads(pdip("solve", "model.nl", "--conflict", "--json").stdout)["conflict"] == {
        "rows": [0, 1],
        "variables": [0, 2],
        "exact": True,
        "irreducible": True,
        "row_names": ["low", "high"],
        "variable_names": ["a", "c"],
    }
    done = pdip("solve", "model.nl", "--conflict", "nlp_upper_bound_inf=2")
    assert done.returncode == 0 and "No conflict" in done.stdout
