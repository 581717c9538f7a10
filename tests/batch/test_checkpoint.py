"""Checkpoints: resuming after every kind of ending, and the format of their files."""

import errno
import functools
import json
import os
import signal
import struct
import zlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import pdip_numba as pdip
from pdip_numba.batch import _checkpoint
from pdip_numba.examples import hs71
from tests.batch.support import (
    assert_identical,
    contents,
    hs71_limits,
    projection,
    start_python,
    targets,
)

DISC, POINTS = projection(), targets(400)
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")


def the_log(folder):
    [path] = folder.glob("run-*.chunks")
    return path


def interrupt(done, total):
    if done > 10:
        raise KeyboardInterrupt


def test_a_finished_batch_is_only_read(tmp_path, solved):
    def refuse(p):
        if p[0] > 2:
            raise ValueError("too far")

    folder = tmp_path / "new" / "folder"
    first = pdip.solve_batch(projection(refuse), POINTS[:30], checkpoint=folder)
    before = contents(folder)
    again = pdip.solve_batch(projection(refuse), POINTS[:30].tolist(), checkpoint=str(folder))
    assert len(solved) == 30 and contents(folder) == before and not first.success.all()
    assert_identical(again, first)


@pytest.mark.parametrize("workers", [1, 4])
def test_an_interruption_loses_no_finished_instance(tmp_path, solved, workers):
    points = targets(20_000)
    with pytest.raises(KeyboardInterrupt):
        pdip.solve_batch(DISC, points, checkpoint=tmp_path, workers=workers, progress=interrupt)
    assert 0 < len(solved) < len(points)
    batch = pdip.solve_batch(DISC, points, checkpoint=tmp_path, workers=2, tol=1e-8, verbose=True)
    assert sorted(solved) == list(range(len(points)))
    assert_identical(batch, pdip.solve_batch(DISC, points))


RUN = """
import signal, sys, time
import pdip_numba as pdip
from pdip_numba.examples import hs71
from tests.batch.support import hs71_limits

def progress(done, total):
    if done > 100 and sys.argv[2] == "wait":
        print(done, flush=True)
        while True:
            time.sleep(0.01)

signal.signal(signal.SIGINT, signal.default_int_handler)
problem, limits = hs71.make_problem(), hs71_limits(20_000)
if sys.argv[2] == "fill":
    import resource
    pdip.solve_batch(problem)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1_000_000, 1_000_000))
pdip.solve_batch(problem, constraint_bounds=limits, checkpoint=sys.argv[1], progress=progress)
"""


def assert_resumes(folder, solved, kept):
    problem, limits = hs71.make_problem(), hs71_limits(20_000)
    batch = pdip.solve_batch(problem, constraint_bounds=limits, checkpoint=folder)
    assert 0 < len(solved) <= 20_000 - kept
    assert_identical(batch, pdip.solve_batch(problem, constraint_bounds=limits))


@pytest.mark.parametrize("ending", ["kill", pytest.param("Ctrl-C", marks=posix_only)])
def test_resuming_after_a_signal(tmp_path, solved, ending):
    with start_python(RUN, tmp_path, "wait") as process:
        done = process.stdout.readline()
        process.kill() if ending == "kill" else process.send_signal(signal.SIGINT)
        errors = process.communicate()[1]
    assert process.returncode in ((-9, 1) if ending == "kill" else (-signal.SIGINT,)), errors
    assert_resumes(tmp_path, solved, int(done))


@posix_only
def test_resuming_after_the_system_refused_a_write(tmp_path, solved):
    with start_python(RUN, tmp_path, "fill") as process:
        assert "cannot write the checkpoint" in process.communicate()[1]
    assert_resumes(tmp_path, solved, 1)


@posix_only
def test_ctrl_c_stops_a_long_solve():
    script = """
import signal, time, numpy as np, pdip_numba as pdip
signal.signal(signal.SIGINT, signal.default_int_handler)
def objective(x, p):
    if p[0]:
        print("solving", flush=True)
        time.sleep(0.05)
    return np.cosh(x[0])
# With so large a Hessian the steps are tiny, and the solve would take hours.
problem = pdip.Problem(objective, [3.0], gradient=lambda x, p: np.sinh(x), params=[0.0],
                       hessian=lambda x, y, w, p: np.full((1, 1), 1e5))
pdip.solve_batch(problem, [1.0], method="mips", max_iter=10**6)
"""
    with start_python(script) as process:
        try:
            assert process.stdout.readline() == "solving\n"
            process.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in process.communicate(timeout=120)[1]
        finally:
            process.kill()


@pytest.mark.parametrize("room", [0, 30, 3000, 20_000])
def test_a_full_disk(tmp_path, monkeypatch, room):
    write = _checkpoint.Checkpoint._write

    def write_what_fits(checkpoint, data):
        if checkpoint._end + len(data) > room:
            write(checkpoint, data[: max(0, room - checkpoint._end)])
            raise OSError(errno.ENOSPC, "No space left on device")
        write(checkpoint, data)

    with monkeypatch.context() as patch:
        patch.setattr(_checkpoint.Checkpoint, "_write", write_what_fits)
        with pytest.raises(OSError, match=r"No space left.*repeat the call") as caught:
            pdip.solve_batch(DISC, POINTS, checkpoint=tmp_path)
    assert caught.value.errno == errno.ENOSPC
    batch = pdip.solve_batch(DISC, POINTS, checkpoint=tmp_path)
    assert_identical(batch, pdip.solve_batch(DISC, POINTS))


def test_a_log_may_be_torn_anywhere(tmp_path):
    expected = pdip.solve_batch(DISC, POINTS[:6], checkpoint=tmp_path)
    log = the_log(tmp_path)
    whole = log.read_bytes()
    for length in [*range(0, 40, 5), *range(40, len(whole), 97)]:
        folder = tmp_path / str(length)
        folder.mkdir()
        (folder / log.name).write_bytes(whole[:length])
        assert_identical(pdip.solve_batch(DISC, POINTS[:6], checkpoint=folder), expected)


def test_a_damaged_chunk_is_solved_again(tmp_path, solved):
    expected = pdip.solve_batch(DISC, POINTS, checkpoint=tmp_path)
    data = bytearray(the_log(tmp_path).read_bytes())
    data[-20] ^= 1
    the_log(tmp_path).write_bytes(data + bytes(100))
    with pytest.warns(RuntimeWarning, match="damaged"):
        assert_identical(pdip.solve_batch(DISC, POINTS, checkpoint=tmp_path), expected)
    assert 400 < len(solved) < 800


def test_two_runs_may_share_a_folder(tmp_path):
    points = targets(5000)
    with ThreadPoolExecutor(2) as pool:
        runs = [pool.submit(pdip.solve_batch, DISC, points, checkpoint=tmp_path) for _ in range(2)]
    for run in runs:
        assert_identical(run.result(), pdip.solve_batch(DISC, points, checkpoint=tmp_path))


def test_another_batch_is_refused_while_the_first_runs(tmp_path):
    def intrude(done, total):
        with pytest.raises(ValueError, match="another batch"):
            pdip.solve_batch(DISC, POINTS + 1, checkpoint=tmp_path)

    assert pdip.solve_batch(DISC, POINTS, checkpoint=tmp_path, progress=intrude).success.all()


def test_foreign_files_are_left_alone(tmp_path):
    foreign = {"notes.txt": b"mine", "run-1.chunks": b"", f"run-{'a' * 32}.chunks": b"also mine"}
    for name, content in foreign.items():
        (tmp_path / name).write_bytes(content)
    (tmp_path / f"run-{'b' * 32}.chunks").mkdir()
    for _ in range(2):
        assert pdip.solve_batch(DISC, POINTS, checkpoint=tmp_path).success.all()
    assert foreign.items() < contents(tmp_path).items()
    with pytest.raises(NotADirectoryError, match="must be a folder"):
        pdip.solve_batch(DISC, POINTS, checkpoint=tmp_path / "notes.txt")


def record(payload):
    return struct.pack("<QI", len(payload), zlib.crc32(payload)) + payload


def write_version_1(folder, version=1, release=pdip.__version__):
    """The layout in docs/formats.md, holding instance 1 of 3. Later releases must open this."""
    params = np.arange(6.0).reshape(3, 2)
    pdip.solve_batch(DISC, params, checkpoint=folder, max_iter=99)
    log = the_log(folder)
    data = log.read_bytes().split(b"\n", 1)[1]
    identity = {
        # This part holds digests of bytecode, which each version of Python writes its own way.
        "problem": json.loads(data[12 : 12 + struct.unpack_from("<Q", data)[0]])["identity"][
            "problem"
        ],
        "inputs": {"count": 3, "values": "74efb7a135a16ce4239e3b34c4e8c373"},
        "options": {"max_iter": "99.0"},
    }
    header = {"release": release, "count": 3, "n": 2, "m": 1, "identity": identity}
    chunk = struct.pack("<QQ", 1, 1) + struct.pack("<9d", *range(1, 10))
    chunk += struct.pack("<6q3b4i3d", *range(11, 17), 6, 2, 1, 0, -1, -1, -1, 0, 0, 0)
    chunk += b'{"1": "OSError: gone"}'
    first_line = b"pdip_numba checkpoint %d\n" % version
    log.write_bytes(first_line + record(json.dumps(header).encode()) + record(chunk))
    return functools.partial(pdip.solve_batch, DISC, params, checkpoint=folder, max_iter=99)


def test_version_1_opens(tmp_path):
    resume = write_version_1(tmp_path, release="0.0.1")
    with pytest.warns(RuntimeWarning, match="written by pdip_numba 0.0.1"):
        batch = resume()
    kept = batch[1]
    assert batch.success.tolist() == [True, False, True]
    assert [*kept.x, *kept.z, *kept.y, *kept.constraint_values] == [1, 2, 3, 4, 5, 6]
    assert (kept.fun, kept.violation, kept.optimality, kept.nit, kept.nhev) == (7, 8, 9, 11, 16)
    assert "constraints" in kept.message and "OSError: gone" in kept.message


def test_a_later_version_is_refused(tmp_path):
    with pytest.raises(ValueError, match=r"format 3.*upgrade"):
        write_version_1(tmp_path, version=3)()
