"""``pdip batch``: its rows, and that nothing is lost, repeated or wrongly reused."""

import csv
import gzip
import io
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from pdip_numba.cli import _batch
from pdip_numba.cli._results_file import exclusive_use
from tests.cli.support import Command, find_command
from tests.formats.nl_writer import infeasible, parabola

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs signals or odd names")
BATCH = ("batch", "models", "--out", "out.csv")


@pytest.fixture
def pdip(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("models").mkdir()
    for k in range(3):
        parabola(k).write(Path(f"models/{k}.nl"))
    return Command(capsys)


@pytest.fixture
def solved(monkeypatch):
    """The names of the files that are read, as they are read."""
    names, read = [], _batch.read_nl_file
    monkeypatch.setattr(_batch, "read_nl_file", lambda path: names.append(path.name) or read(path))
    return names


def rows():
    with open("out.csv", newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file, strict=True))


def objectives():
    return [round(float(row["objective"]), 6) for row in rows()]


def test_each_file_gets_one_row_in_order(pdip):
    Path("models/deep").mkdir()
    Path("models/deep/3.nl.gz").write_bytes(gzip.compress(parabola(-3).to_bytes()))
    Path("models/notes.txt").write_text("not a model")
    done = pdip("batch", "models/2.nl", "models", "./models/0.nl", "--out", "out.csv", "-j", "3")
    assert (done.returncode, done.stdout) == (0, "out.csv: 4 OPTIMAL\n")
    assert "[4/4] OPTIMAL" in done.stderr
    assert objectives() == [2, 0, 1, -3]
    assert sorted(os.listdir()) == ["models", "out.csv"]


def test_wildcards_are_expanded_where_the_shell_does_not(pdip, monkeypatch):
    monkeypatch.setattr(_batch, "_SHELL_EXPANDS_WILDCARDS", False)
    parabola(7).write(Path("models/[1]a.nl"))
    assert pdip("batch", "models/?.nl", "models/[1]*", "--out", "out.csv").returncode == 0
    assert objectives() == [0, 1, 2, 7]
    assert "*.gz: no such file" in pdip.mistake("batch", "models/*.gz", "--out", "out.csv")


def test_bad_files_get_their_own_rows(pdip):
    Path("models/0.nl").write_bytes(parabola(0).to_bytes()[:-9])
    infeasible().write(Path("models/1.nl"))
    done = pdip(*BATCH, "absent.nl", "--quiet")
    assert (done.returncode, done.stderr) == (1, "")
    assert [row["status"] for row in rows()] == ["ERROR", "INFEASIBLE", "OPTIMAL", "ERROR"]
    assert ", line " in rows()[0]["message"]
    assert "No such file" in rows()[3]["message"]
    parabola(8).write(Path("absent.nl"))
    pdip(*BATCH, "absent.nl")
    assert [row["status"] for row in rows()] == ["ERROR", "INFEASIBLE", "OPTIMAL", "OPTIMAL"]


def test_only_new_and_changed_files_are_solved_again(pdip, solved):
    pdip(*BATCH)
    solved.clear()
    assert "3 from an earlier run" in pdip(*BATCH, "--tol", "1e-8", "print_level=1").stdout
    assert solved == []
    before = os.stat("models/1.nl")
    parabola(7).write(Path("models/1.nl"))  # the same size and, below, the same date
    os.utime("models/1.nl", ns=(before.st_atime_ns, before.st_mtime_ns))
    Path("models/2.col").write_text("x\n")
    parabola(3).write(Path("models/3.nl"))
    pdip(*BATCH)
    assert sorted(solved) == ["1.nl", "2.nl", "3.nl"]
    assert objectives() == [0, 7, 2, 3]


def test_rows_of_other_files_are_kept(pdip):
    pdip(*BATCH)
    assert pdip("batch", "models/1.nl", "--out", "out.csv").returncode == 0
    assert sorted(objectives()) == [0, 1, 2]


def test_rows_made_with_other_options_are_neither_reused_nor_lost(pdip):
    assert pdip(*BATCH, "max_iter=0").returncode == 1
    before = Path("out.csv").read_bytes()
    assert "max_iter=0" in pdip.mistake(*BATCH)
    assert Path("out.csv").read_bytes() == before
    assert pdip(*BATCH, "--restart").returncode == 0
    assert objectives() == [0, 1, 2]


def test_rows_of_another_version_are_kept_only_for_the_same_options(pdip, solved, monkeypatch):
    with monkeypatch.context() as earlier:
        earlier.setattr(_batch, "__version__", "0.0.9")
        pdip(*BATCH, "max_iter=50")
    assert "max_iter=50" in pdip.mistake(*BATCH)
    parabola(7).write(Path("models/1.nl"))
    solved.clear()
    done = pdip(*BATCH, "max_iter=50")
    assert (done.returncode, solved, objectives()) == (0, ["1.nl"], [0, 7, 2])
    assert "rows that pdip 0.0.9 wrote" in done.stderr
    assert ["0.0.9" in row["solver"] for row in rows()] == [True, False, True]


@posix_only
def test_a_last_row_torn_at_any_byte_is_solved_again(pdip, solved):
    name = 'z "é",\r\n.nl'
    parabola(3).write(Path("models", name))
    pdip(*BATCH)
    whole, kept = Path("out.csv").read_bytes(), rows()[:3]
    for size in range(whole.index(b'"models/z'), len(whole.rstrip())):
        Path("out.csv").write_bytes(whole[:size] + b"\0" * (size % 2))
        solved.clear()
        assert pdip(*BATCH).returncode == 0
        assert (solved, rows()[:3], objectives()) == ([name], kept, [0, 1, 2, 3])


@pytest.mark.parametrize(
    ("dialect", "encoding"),
    [
        ({}, "utf-8-sig"),
        ({"delimiter": ";"}, "utf-8"),
        ({"delimiter": "\t"}, "utf-16"),
        ({"quoting": csv.QUOTE_ALL, "lineterminator": "\r"}, "utf-8"),
    ],
)
@pytest.mark.parametrize("ending", ["none", "an empty row"])
def test_a_file_saved_again_by_a_spreadsheet_still_resumes(pdip, solved, dialect, encoding, ending):
    names = ["=a.nl", "'b.nl", "c;d.nl"]
    for name in names:
        parabola(-2.5).write(Path(name))
    pdip("batch", *names, "--out", "out.csv")
    before, text = rows(), io.StringIO()
    writer = csv.DictWriter(text, before[0], **dialect)
    writer.writeheader()
    for row in before:
        row = row | {"file": row["file"].removeprefix("'"), "success": "WAHR"}
        if dialect.get("delimiter") == ";":
            row["objective"] = row["objective"].replace(".", ",")
        writer.writerow(row)
    writer.writerows([] if ending == "none" else [{}])
    Path("out.csv").write_bytes(
        text.getvalue().rstrip("\r\n" * (ending == "none")).encode(encoding)
    )
    solved.clear()
    assert (pdip("batch", *names, "--out", "out.csv").returncode, solved, rows()) == (0, [], before)


@pytest.mark.parametrize("content", [b"a,b\n1,2\n", b"file,status", b"\n\nnotes", b"\xff\x00" * 99])
@pytest.mark.parametrize("flags", [[], ["--restart"]])
def test_another_file_is_never_overwritten(pdip, content, flags):
    Path("out.csv").write_bytes(content)
    assert "not written by pdip batch" in pdip.mistake(*BATCH, *flags)
    assert Path("out.csv").read_bytes() == content


def test_a_users_line_among_the_rows_is_not_dropped(pdip):
    pdip(*BATCH)
    content = Path("out.csv").read_bytes() + b"total,3\r\n"
    Path("out.csv").write_bytes(content)
    assert "line 5" in pdip.mistake(*BATCH)
    assert Path("out.csv").read_bytes() == content


def test_mistakes_leave_no_file(pdip):
    Path("empty").mkdir()
    assert "no .nl" in pdip.mistake("batch", "empty", "--out", "out.csv")
    assert "no such file" in pdip.mistake("batch", "modles", "--out", "out.csv")
    assert "no folder" in pdip.mistake("batch", "models", "--out", "absent/out.csv")
    assert "ordinary file" in pdip.mistake("batch", "models", "--out", "empty")
    assert "left alone" in pdip.mistake("batch", "models", "--out", "models/0.nl")
    assert sorted(os.listdir()) == ["empty", "models"]


@posix_only
def test_names_stay_text(pdip, solved):
    names = ["=1+1.nl", "+a.nl", "-a.nl", "@SUM(A1).nl", "\t=a.nl", " =a.nl", "'=1+1.nl"]
    for name in names:
        parabola(-1).write(Path(name))
    Path("=bad.nl").write_text("nothing")
    words = ["batch", *(f"./{name}" for name in names), "=bad.nl", "--out", "out.csv"]
    pdip(*words)
    assert [row["file"] for row in rows()] == [f"'{name}" for name in [*names, "=bad.nl"]]
    assert rows()[-1]["message"].startswith("'=bad.nl, line 1")
    assert rows()[0]["objective"].startswith("-")  # a number stays a number
    solved.clear()
    pdip(*words)
    assert solved == ["=bad.nl"]


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
def test_a_name_that_is_not_unicode_and_a_pipe(pdip):
    parabola(5).write(Path(os.fsdecode(b"models/\xff.nl")))
    os.mkfifo("models/pipe.nl")
    pdip(*BATCH)
    assert "4 OPTIMAL, 1 ERROR (4 from an earlier run)" in pdip(*BATCH).stdout
    assert len(rows()) == 5


def test_a_second_batch_is_kept_out_of_the_file(pdip):
    with exclusive_use(Path("out.csv")):
        assert "another pdip batch" in pdip.mistake(*BATCH)
    assert pdip(*BATCH).returncode == 0
    assert sorted(os.listdir()) == ["models", "out.csv"]


@posix_only
@pytest.mark.parametrize(("name", "code"), [("SIGINT", 130), ("SIGKILL", -9)])
def test_an_interrupted_batch_resumes(pdip, solved, tmp_path, name, code):
    # Progress lines this long fill the unread pipe, so the batch cannot finish before the signal.
    count = 700
    for k in range(3, count):
        parabola(k).write(Path(f"models/x{k:0200}.nl"))
    with subprocess.Popen(
        [find_command(tmp_path), *BATCH, "--workers", "2"],
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        assert b"[1/" in process.stderr.readline()
        assert "another pdip batch" in pdip.mistake(*BATCH)
        process.send_signal(getattr(signal, name))
        errors = process.stderr.read()
    assert process.returncode == code
    assert b"Traceback" not in errors
    finished = rows()
    assert 0 < len(finished) < count
    assert pdip(*BATCH, "-q").returncode == 0
    assert len(solved) == count - len(finished)
    assert objectives() == list(range(count))
