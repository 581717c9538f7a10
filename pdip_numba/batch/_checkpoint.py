"""The checkpoint: a folder in which each run appends its finished chunks to a log of its own.

A record counts only if it is whole and its checksum is right, which makes each append atomic
however the run ends. Since no run writes to another's file, nothing needs a lock, and nothing
that a run did not create is ever changed or deleted. docs/formats.md gives the layout.
"""

import contextlib
import itertools
import json
import math
import os
import re
import struct
import time
import uuid
import warnings
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from pdip_numba._version import __version__
from pdip_numba.batch._columns import Chunk, Extra, fields
from pdip_numba.batch._identity import Identity, differences

VERSION = 2  # which added the arrays of covariances and sensitivities
_LOG_NAME = re.compile(r"run-[0-9a-f]{32}\.chunks")
_FIRST_LINE = re.compile(rb"pdip_numba checkpoint (\d+)\n")
_FRAME = struct.Struct("<QI")  # a record's length and CRC-32
_SPAN = struct.Struct("<QQ")  # a chunk's start and count
_CHUNKS_TO_PROVE = 8
_SYNC_SECONDS = 1.0  # a killed process loses nothing written; a power cut, about this much


class Checkpoint:
    def __init__(
        self,
        folder: Path,
        identity: Identity,
        count: int,
        n: int,
        m: int,
        extra: Extra = (),
        is_own: Callable[[Chunk], bool] | None = None,
    ) -> None:
        """`is_own` tells whether a chunk holds results of this batch's problem.

        It is asked if another release wrote a log that differs only in a file's expressions. Their
        digest is of their compiled form, which may change with the release.
        """
        if folder.exists() and not folder.is_dir():
            raise NotADirectoryError(f"checkpoint must be a folder, but {folder} is a file")
        self._folder, self._identity, self._count = folder, identity, count
        self._is_own = is_own
        self._fields = [*fields(n, m), *extra]
        # A log is of the earliest version that can hold it, so that older releases can resume it.
        self._version = 2 if any(field.name == "degeneracy" for field in extra) else 1
        self._header = {"release": __version__, "count": count, "n": n, "m": m}
        self._path = folder / f"run-{uuid.uuid4().hex}.chunks"
        self._log: BinaryIO | None = None
        self._end = 0  # of the last whole record
        self._has_chunks = False
        self._sync_at = 0.0

    def chunks(self) -> Iterator[Chunk]:
        """All that earlier runs finished. A checkpoint of another batch is refused."""
        for path, header, records in self._logs():
            if header.get("release") != __version__:
                _warn(
                    f"{path} was written by pdip_numba {header.get('release')}; its results are "
                    f"kept, though {__version__} may not give the same to the last bit"
                )
            is_damaged = False
            for record in records:
                chunk = None if record is None else self._decode(record)
                if chunk is None:
                    is_damaged = True
                else:
                    yield chunk
            if is_damaged:
                _warn(f"part of {path} is damaged; the instances in that part are solved again")

    def start_log(self) -> None:
        header = json.dumps({**self._header, "identity": self._identity}).encode()
        with self._explaining_failure():
            self._folder.mkdir(parents=True, exist_ok=True)
            self._log = open(self._path, "xb", buffering=0)
            self._write(b"pdip_numba checkpoint %d\n" % self._version + _framed(header))
        _sync_folder(self._folder)
        for _ in self._logs():  # another batch may have claimed the folder since it was read
            pass

    def append(self, chunk: Chunk) -> None:
        parts = [_SPAN.pack(chunk.start, chunk.stop - chunk.start)]
        parts += [chunk.columns[field.name].tobytes() for field in self._fields]
        parts.append(json.dumps(chunk.errors).encode())
        with self._explaining_failure():
            self._write(_framed(b"".join(parts)))
            self._has_chunks = True
            if time.monotonic() >= self._sync_at:
                assert self._log is not None
                os.fsync(self._log.fileno())
                self._sync_at = time.monotonic() + _SYNC_SECONDS

    def close(self) -> None:
        if self._log is None:
            return
        # By now there is either a result or another error to give the caller.
        with contextlib.suppress(OSError), self._log:
            os.fsync(self._log.fileno())
        if not self._has_chunks:  # a run that finished nothing has no claim on the folder
            with contextlib.suppress(OSError):
                self._path.unlink()

    def _write(self, data: bytes) -> None:
        assert self._log is not None
        if self._log.tell() != self._end:  # the last write was cut short
            self._log.seek(self._end)
            self._log.truncate()
        left = memoryview(data)
        while left:
            left = left[self._log.write(left) :]
        self._end += len(data)

    @contextlib.contextmanager
    def _explaining_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise OSError(
                error.errno,
                f"cannot write the checkpoint in {self._folder}: {error.strerror or error}. "
                "What it holds is intact; mend the cause and repeat the call to go on",
            ) from error

    def _logs(self) -> Iterator[tuple[Path, dict[str, Any], Iterator[bytes | None]]]:
        """Each log in the folder, with its checked header and its other records."""
        for path in sorted(self._folder.iterdir()) if self._folder.is_dir() else ():
            if not (_LOG_NAME.fullmatch(path.name) and path.is_file()):
                continue
            # Another run may just have removed its own empty log.
            with contextlib.suppress(FileNotFoundError), open(path, "rb") as log:
                first_line = _FIRST_LINE.fullmatch(log.readline(64))
                if first_line is None:
                    continue
                if not 1 <= int(first_line[1]) <= VERSION:
                    raise ValueError(
                        f"{path} has checkpoint format {int(first_line[1])}, but this release "
                        f"reads only formats up to {VERSION}; upgrade pdip_numba"
                    )
                records = _records(log)
                if (header := next(records, None)) is not None:
                    start = log.tell()
                    checked = self._checked(path, header, records)
                    log.seek(start)
                    yield path, checked, _records(log)

    def _checked(self, path: Path, record: bytes, rest: Iterator[bytes | None]) -> dict[str, Any]:
        try:
            header: dict[str, Any] = json.loads(record)
            differing = differences(self._identity, header["identity"])
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise ValueError(f"{path} is not a checkpoint's log: its header is invalid") from error
        is_other_release = header.get("release") != __version__
        if differing == ["problem (expressions)"] and is_other_release and self._is_own:
            chunks = filter(None, map(self._decode, filter(None, rest)))
            if all(map(self._is_own, itertools.islice(chunks, _CHUNKS_TO_PROVE))):
                return header
        if differing:
            raise ValueError(
                f"the checkpoint in {self._folder} belongs to another batch: it differs in its "
                f"{' and '.join(differing)}. Give another folder, or delete its run-*.chunks files "
                "to start afresh"
            )
        return header

    def _decode(self, record: bytes) -> Chunk | None:
        try:
            start, count = _SPAN.unpack_from(record)
            if start + count > self._count:
                return None
            columns, offset = {}, _SPAN.size
            for name, dtype, shape, _ in self._fields:
                values = np.frombuffer(record, dtype, count * math.prod(shape), offset)
                columns[name] = values.reshape(count, *shape)
                offset += values.nbytes
            errors = {int(index): text for index, text in json.loads(record[offset:]).items()}
        except (ValueError, AttributeError, struct.error):
            return None
        return Chunk(start, columns, errors)


def _framed(payload: bytes) -> bytes:
    return _FRAME.pack(len(payload), zlib.crc32(payload)) + payload


def _records(log: BinaryIO) -> Iterator[bytes | None]:
    """The records up to a torn end, with None for each whose checksum is wrong."""
    size = os.fstat(log.fileno()).st_size
    while len(frame := log.read(_FRAME.size)) == _FRAME.size:
        length, checksum = _FRAME.unpack(frame)
        if not 0 < length <= size - log.tell():  # a power cut can leave zeros at the end
            return
        payload = log.read(length)
        yield payload if zlib.crc32(payload) == checksum else None


def _sync_folder(folder: Path) -> None:
    """Make a new file's name last through a power cut, on systems that allow it."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=5)
