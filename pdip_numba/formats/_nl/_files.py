"""Get the bytes of an .nl file, and the names in the .col and .row files beside it."""

import codecs
import gzip
import io
import zlib
from pathlib import Path

_PIECE = 2**20
_BEST_COMPRESSION = 1032  # deflate cannot pack more bytes than this into one


class NLFormatError(ValueError):
    """An .nl file is malformed, or uses a feature that the solver does not support."""


def stub_of(path: Path) -> str:
    """The path without .nl or .nl.gz: the .col, .row and .sol files add their extensions to it."""
    stub = str(path)
    for extension in (".gz", ".nl"):
        if stub.lower().endswith(extension):
            stub = stub[: -len(extension)]
    return stub


def read_model_bytes(path: Path, max_bytes: int) -> bytes:
    """The file's content, unpacked and, if it is text, cleaned."""
    data = _read_limited(path, max_bytes)
    return data if data[:1].lower() in (b"b", b"z") else _plain_text(data)


def read_names(
    model: Path, extension: str, count: int, spare: int, max_bytes: int
) -> list[str] | None:
    """The first `count` names of a companion file, if there is one. Up to `spare` may follow."""
    companion = Path(stub_of(model) + extension)
    if not companion.is_file():
        return None
    # Names are only labels, so bytes that are not UTF-8 are shown as escapes and not refused.
    text = _plain_text(_read_limited(companion, max_bytes)).decode(errors="backslashreplace")
    names = [name for line in text.split("\n") if (name := line.strip())]
    if not names:  # Pyomo leaves empty files when it is not asked for names
        return None
    if not count <= len(names) <= count + spare:
        raise NLFormatError(
            f"{companion} has {len(names)} names, but {model.name} needs {count}; "
            "write them again together, or remove it"
        )
    return names[:count]


def _read_limited(path: Path, max_bytes: int) -> bytes:
    limit = min(max_bytes, 2**31 - 1)  # positions are 32-bit
    size = path.stat().st_size
    if size > limit:
        raise _too_large(path, limit)
    with path.open("rb") as file:
        if file.peek(2)[:2] != b"\x1f\x8b":
            return _drain(file, path, limit, keep=True)
        try:
            if size * _BEST_COMPRESSION > limit:  # measure a possible bomb before storing any
                _drain(gzip.GzipFile(fileobj=file), path, limit, keep=False)
                file.seek(0)
            return _drain(gzip.GzipFile(fileobj=file), path, limit, keep=True)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise NLFormatError(
                f"{path}: the gzip data is truncated or damaged ({error})"
            ) from None


def _drain(stream: io.BufferedIOBase, path: Path, limit: int, keep: bool) -> bytes:
    pieces, size = [], 0
    while piece := stream.read(_PIECE):
        size += len(piece)
        if size > limit:
            raise _too_large(path, limit)
        if keep:
            pieces.append(piece)
    return b"".join(pieces)


def _too_large(path: Path, limit: int) -> NLFormatError:
    return NLFormatError(f"{path}: larger than the limit of {limit:,} bytes (max_bytes)")


def _plain_text(data: bytes) -> bytes:
    """Undo what editors and shells do to text: byte-order marks, UTF-16, bare carriage returns."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16", "replace").encode()
    data = data.removeprefix(codecs.BOM_UTF8)
    return data if b"\n" in data else data.replace(b"\r", b"\n")
