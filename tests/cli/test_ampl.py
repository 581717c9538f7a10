"""The AMPL solver protocol: arguments in, and the .sol file out."""

import gzip
import types
from pathlib import Path

import pytest

from pdip_numba import Status
from pdip_numba.formats._nl._reader import read_nl_file
from pdip_numba.formats._sol import RESULT_CODES, warm_start_from
from tests.cli.support import Command
from tests.formats.nl_writer import INF, LOG, POW, SUB, SUM, Model, infeasible, minimise, production


@pytest.fixture
def pdip(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("pdip_options", raising=False)
    production().write(Path("model.nl"))
    return Command(capsys)


def read_sol(path="model.sol"):
    message, _, rest = Path(path).read_bytes().decode("ascii").partition("\n\nOptions\n")
    lines = iter(rest.splitlines())

    def take(count):
        return [float(next(lines)) for _ in range(int(count))]

    count, *options = take(3)
    has_tolerance = options[1] == 3
    options += take(count - 2 - 2 * has_tolerance)
    _, duals, _, values = sizes = take(4)
    sol = types.SimpleNamespace(message=message, options=options + take(has_tolerance), sizes=sizes)
    sol.duals, sol.x = take(duals), take(values)
    sol.objno, sol.code = map(int, next(lines).removeprefix("objno ").split())
    for line in lines:
        word, kind, size, name_length, *table = line.split()
        name = next(lines)
        assert (word, kind, int(name_length), table) == ("suffix", "4", len(name) + 1, ["0", "0"])
        pairs = (next(lines).split() for _ in range(int(size)))
        setattr(sol, name, {int(index): float(value) for index, value in pairs})
    return sol


def boxed(maximise):
    """The first variable ends on its lower bound, the second on its upper, and one is fixed."""
    sign = -1 if maximise else 1
    objective = (0, {0: 2 * sign, 1: -3 * sign, 2: 5 * sign}, maximise)
    return Model([0, 0, 0], [objective], bounds=[(1, 9), (-INF, 4), (7, 7)])


@pytest.mark.parametrize("maximise", [True, False])
def test_row_duals_are_the_objectives_rates_of_change(pdip, maximise):
    production(maximise).write(Path("model.nl"))
    assert pdip("model", "-AMPL").returncode == 0
    sol, sign = read_sol(), 1 if maximise else -1
    assert (sol.code, sol.options, sol.sizes) == (0, [1, 1, 0], [3, 3, 2, 2])
    assert sol.x == pytest.approx([2, 6])
    assert sol.duals == pytest.approx([0, 1.5 * sign, sign], abs=1e-6)


@pytest.mark.parametrize("maximise", [True, False])
def test_bound_duals_have_ipopts_names_and_signs(pdip, maximise):
    boxed(maximise).write(Path("model.nl"))
    pdip("model", "-AMPL")
    sol, sign = read_sol(), -1 if maximise else 1
    assert sol.ipopt_zL_out == pytest.approx({0: 2 * sign, 2: 5 * sign}, abs=1e-6)
    assert sol.ipopt_zU_out == pytest.approx({0: 0, 1: -3 * sign, 2: 0}, abs=1e-6)


@pytest.mark.parametrize("maximise", [True, False])
def test_a_warm_start_takes_back_what_a_sol_file_gave(pdip, maximise):
    model, sign = boxed(maximise), -1.0 if maximise else 1.0
    model.rows, model.duals = [(0, {0: 1}, -INF, 50)], {0: -0.5 * sign}
    model.suffixes = [(4, "ipopt_zL_in", {0: 2 * sign}), (4, "ipopt_zU_in", {1: -3 * sign})]
    start = warm_start_from(read_nl_file(model.write(Path("model.nl"))))
    assert (start.y.tolist(), start.z.tolist()) == ([0.5], [-2, 3, 0])
    pdip("model", "-AMPL", "max_iter=0", "warm_start_init_point=yes")
    assert read_sol().ipopt_zU_out[1] == pytest.approx(-3 * sign, rel=1e-3)
    pdip("model", "-AMPL", "max_iter=0")
    assert read_sol().ipopt_zU_out[1] != pytest.approx(-3 * sign, rel=1e-3)


UNBOUNDED = minimise(
    (SUB, 0, (SUM, (POW, "v0", 3), (POW, "v1", 3))), [1, 1], rows=[(0, {0: 1, 1: 1}, 1, INF)]
)


@pytest.mark.parametrize(
    ("model", "words", "code"),
    [
        (infeasible(), [], 200),
        (minimise("v0", [0], bounds=[(2, 1)]), [], 201),
        (minimise("v0", [0], rows=[(0, {0: 1}, 2, 1)]), [], 201),
        (UNBOUNDED, [], 300),
        (production(), ["max_iter=1"], 400),
        (production(), ["max_cpu_time=0"], 401),
        (minimise((LOG, "v0"), [-5], bounds=[(-9, -1)]), [], 501),
    ],
)
def test_a_failed_solve_is_a_result_code_not_an_exit_code(pdip, model, words, code):
    model.write(Path("model.nl"))
    assert pdip("model", "-AMPL", *words).returncode == 0
    assert read_sol().code == code


def test_every_status_has_its_own_code():
    assert len({RESULT_CODES[status] for status in Status}) == len(Status)


@pytest.mark.parametrize(
    ("stub", "file", "solution"),
    [
        ("a.b", "a.b.nl", "a.b.sol"),
        ("a b.pyomo.nl", "a b.pyomo.nl", "a b.pyomo.sol"),
        ("solve", "solve.nl", "solve.sol"),
        ("k=1", "k=1.nl", "k=1.sol"),
        ("packed", "packed.nl.gz", "packed.sol"),
    ],
)
def test_the_stub_names_both_files(pdip, stub, file, solution):
    data = production().to_bytes("little")
    Path(file).write_bytes(gzip.compress(data) if file.endswith(".gz") else data)
    pdip(stub, "-AMPL")
    assert read_sol(solution).code == 0
    assert {path.name for path in Path().iterdir()} == {"model.nl", file, solution}


@pytest.mark.parametrize(
    ("given", "echoed"),
    [
        ("5 0 1 0 0 20240101", [0, 1, 0, 0, 20240101]),
        ("3 1 3 0 1e-5", [1, 3, 0, 1e-5]),
        ("", [1, 1, 0]),
    ],
)
def test_the_headers_options_are_echoed(pdip, given, echoed):
    model = production()
    model.options = given
    model.write(Path("model.nl"))
    pdip("model", "-AMPL")
    assert (read_sol().options, read_sol().x) == (echoed, pytest.approx([2, 6]))


@pytest.mark.parametrize(
    ("variable", "words"),
    [
        ("max_iter=1", []),
        (" tol = 1d-6\n max_iter 1 ", []),
        ("max_iter=50", ["max_iter=1"]),
        ("", ["max_iter", "1"]),
        ("", ["tol=1e-6 max_iter=1", "mu_init=1", 'method="mips"', "wantsol=1"]),
        ('option_file_name="my options.opt"', []),
        ("", ["option_file_name=my options.opt"]),
        ("", ['option_file_name="my options.opt"']),
    ],
)
def test_ways_to_give_options(pdip, monkeypatch, variable, words):
    Path("my options.opt").write_text("# limits\r\nmax_iter 1  # few\r\n\r\n", encoding="utf-8-sig")
    monkeypatch.setenv("pdip_options", variable)
    assert pdip("model", "-AMPL", *words).stderr == ""
    assert "after 1 iteration" in read_sol().message


def test_ipopts_tuning_options_are_ignored_with_a_note(pdip):
    done = pdip("model", "-AMPL", "linear_solver=ma27", "bound_push=1e-8", "ma57_pivtol=0.1")
    assert read_sol().code == 0
    for text in (done.stderr, read_sol().message):
        assert "linear_solver=ma27, bound_push, ma57_pivtol" in text


def test_mistakes_write_no_solution(pdip):
    Path("loop.opt").write_text("option_file_name loop.opt\n")
    assert "'tol'" in pdip.mistake("model", "-AMPL", "toll=1")
    assert "needs a value" in pdip.mistake("model", "-AMPL", "tol")
    assert "maximise" in pdip.mistake("model", "-AMPL", "obj_scaling_factor=-1")
    assert "another one" in pdip.mistake("model", "-AMPL", "option_file_name=loop.opt")
    assert "absent.nl: " in pdip.mistake("absent", "-AMPL")
    assert not list(Path().glob("*.sol"))
    Path("model.sol").mkdir()
    assert "model.sol: " in pdip.mistake("model", "-AMPL")
    assert not list(Path().glob(".pdip*"))


def test_print_level(pdip):
    silent, summary, table = (pdip("model", "-AMPL", f"print_level={k}").stdout for k in (0, 3, 5))
    assert silent == ""
    assert "EXIT: OPTIMAL" in summary
    assert ("inf_pr" in summary, "inf_pr" in table) == (False, True)


@pytest.mark.parametrize(
    "word",
    [
        "nlp_upper_bound_inf=1e20",
        "gradient_approximation=exact",
        "replace_bounds=no",
        "num_linear_variables=0",
        "rho=0.1",
        "skip_corr_if_neg_curv=yes",
    ],
)
def test_ipopts_rarer_options_are_known(pdip, word):
    assert pdip("model", "-AMPL", word).returncode == 0
    assert read_sol().x == pytest.approx([2, 6])


def test_limits_that_ipopt_would_call_infinite_are_open(pdip):
    minimise((POW, (SUB, "v0", 500), 2), [0], bounds=[(-100, 100)]).write(Path("model.nl"))
    pdip("model", "-AMPL", "nlp_lower_bound_inf=-100")
    assert read_sol().x == pytest.approx([100])
    pdip("model", "-AMPL", "nlp_upper_bound_inf=100")
    assert read_sol().x == pytest.approx([500])


def test_output_file_has_a_print_level_of_its_own(pdip):
    assert pdip("model", "-AMPL", "print_level=0", "output_file=a log").stdout == ""
    assert Path("a log").read_text().count("inf_pr") == 1
    pdip("solve", "model.nl", "output_file=a log", "file_append=yes", "file_print_level=3")
    log = Path("a log").read_text()
    assert (log.count("inf_pr"), log.count("EXIT: OPTIMAL")) == (1, 2)
    assert "write over" in pdip.mistake("model", "-AMPL", "output_file=./model.nl")
    assert "No such file" in pdip.mistake("model", "-AMPL", "output_file=absent/log")
    assert Path("model.nl").read_bytes() == production().to_bytes()


@pytest.mark.parametrize("words", [["-s", "model"], ["model.nl", "-s"], ["-e", "-s", "model"]])
def test_s_asks_for_a_solution_file(pdip, words):
    assert pdip(*words, "tol=1e-9").returncode == 0
    assert read_sol().x == pytest.approx([2, 6])


def test_version_takes_no_value(pdip, monkeypatch):
    expected = pdip("-v").stdout
    assert pdip("model", "-AMPL", "version", "print_level=0").stdout == expected
    monkeypatch.setenv("pdip_options", "print_level 0 version")
    assert pdip("model", "-AMPL").stdout == expected


def test_objno_picks_the_objective_and_its_sense(pdip):
    model = Model([0], [(0, {0: 1}, False), (0, {0: 2}, True)], bounds=[(-3, 4)])
    model.write(Path("model.nl"))
    for objno, x in ((1, -3), (2, 4)):
        pdip("model", "-AMPL", f"objno={objno}")
        assert (read_sol().objno, read_sol().x) == (objno - 1, pytest.approx([x]))
    pdip("model", "-AMPL", "objno=0")
    assert read_sol().objno == -1 and "Objective 0 " in read_sol().message
    assert "2 objectives" in pdip.mistake("model", "-AMPL", "objno=3")
    assert "whole number" in pdip.mistake("model", "-AMPL", "objno=-1")
    assert "one model" in pdip.mistake("batch", ".", "--out", "out.csv", "objno=2")


def test_names_cannot_break_out_of_the_message(pdip):
    infeasible().write(Path("model.nl"))
    Path("model.row").write_bytes("θ\r\rOptions\r3\x85x\n".encode() * 2)
    pdip("model", "-AMPL")
    sol = read_sol()
    assert (sol.code, len(sol.message.splitlines())) == (200, 2)
    assert r"\u03b8\r\rOptions" in sol.message
