"""The ten text lines that start every .nl file."""

import re
from dataclasses import dataclass

# The fewest numbers that lines 2 to 10 may have; older writers leave out the later ones.
_REQUIRED = (3, 2, 2, 2, 2, 2, 2, 2, 5)
# How many at the start of a line say what the file holds. The others may be -1, for "not counted".
_SIZES = {2: 3, 8: 2, 10: 5}
_FIRST_WORD = re.compile(rb"[gbz](?![a-z])", re.IGNORECASE)  # text, binary, and shorter binary
_LINE = re.compile(rb"([^\n#]{0,1000})(?:#[^\n]*)?\n")


class HeaderError(Exception):
    """Arguments: the line, and what is wrong with it."""


@dataclass(frozen=True)
class Header:
    binary: bool
    big_endian: bool
    operator_bytes: int  # of an operator's code, in a binary file
    options: tuple[int, ...]  # a .sol file echoes them, and the tolerance
    bound_tolerance: float | None
    variables: int
    rows: int
    objectives: int
    jacobian_entries: int
    gradient_entries: int
    defined_variables: int
    size: int  # in bytes


def read_header(data: bytes) -> Header:
    """Parse the header, refusing unsupported features and counts that the file cannot hold."""
    start = len(data) - len(data.lstrip())
    try:
        return _read_header_at(data, start)
    except HeaderError as error:  # count the blank lines that an editor left above it
        raise HeaderError(error.args[0] + data.count(b"\n", 0, start), error.args[1]) from None


def _read_header_at(data: bytes, start: int) -> Header:
    if start == len(data):
        raise HeaderError(1, "the file is empty")
    if not _FIRST_WORD.match(data, start):
        raise HeaderError(
            1, "this is not an .nl file, which starts like 'g3 1 1 0' (text) or 'b3 1 1 0' (binary)"
        )
    lines, position = [], start + 1
    for number in range(1, 11):
        match = _LINE.match(data, position)
        if match is None:
            raise HeaderError(number, "the header is truncated or malformed")
        lines.append(match[1].split())
        position = match.end()
    options, bound_tolerance = _read_options(lines[0])
    counts = [_read_counts(number, lines[number - 1]) for number in range(2, 11)]
    sizes, nonlinear, _, _, functions, discrete, entries, _, defined = counts
    _refuse_features(sizes[5], nonlinear[2], functions[1], sum(discrete))
    form = data[start : start + 1].lower()
    header = Header(
        binary=form != b"g",
        big_endian=functions[2] == 2,
        operator_bytes=2 if form == b"z" else 4,
        options=options,
        bound_tolerance=bound_tolerance,
        variables=sizes[0],
        rows=sizes[1],
        objectives=sizes[2],
        jacobian_entries=entries[0],
        gradient_entries=entries[1],
        defined_variables=sum(defined),
        size=position,
    )
    _require_room(header, len(data) - position)
    return header


def _read_options(words: list[bytes]) -> tuple[tuple[int, ...], float | None]:
    try:
        count = int(words[0]) if words else 0
        options = tuple(int(word) for word in words[1 : 1 + max(count, 0)])
        has_tolerance = options[1:2] == (3,) and len(words) > 1 + count
        return options, float(words[1 + count]) if has_tolerance else None
    except ValueError:
        raise HeaderError(1, "this is not an .nl file: expected numbers after the letter") from None


def _read_counts(number: int, words: list[bytes]) -> list[int]:
    required = _REQUIRED[number - 2]
    if number == 3:  # the later counts only say more about the complementarity constraints
        words = words[:3]
    sizes = _SIZES.get(number, 0)
    words = words[:sizes] + [b"0" if word == b"-1" else word for word in words[sizes:]]
    if len(words) < required or not all(word.isdigit() for word in words):
        raise HeaderError(number, f"expected at least {required} counts, none negative")
    return [int(word) for word in words] + [0] * 6


def _refuse_features(logical: int, complementarity: int, functions: int, discrete: int) -> None:
    features = [
        (2, logical, "logical constraints"),
        (3, complementarity, "complementarity constraints"),
        (6, functions, "imported functions"),
        (7, discrete, "integer variables"),
    ]
    found = [(line, f"{name} ({count})") for line, count, name in features if count]
    if found:
        names = " and ".join(name for _, name in found)
        raise HeaderError(found[0][0], f"{names} are not supported: the problem must be smooth")


def _require_room(header: Header, available: int) -> None:
    """Each thing that the header counts takes some bytes, so arrays are bounded by the file."""
    if header.variables == 0:
        raise HeaderError(2, "the problem has no variables")
    claims = [
        (2, header.variables + 6 * (header.rows + header.objectives), "variables and rows"),
        (8, 4 * (header.jacobian_entries + header.gradient_entries), "nonzeros"),
        (10, 6 * header.defined_variables, "defined variables"),
    ]
    for line, least_bytes, what in claims:
        if least_bytes > available:
            raise HeaderError(
                line,
                f"the header claims more {what} than the remaining {available:,} bytes can hold; "
                "the file is truncated or damaged",
            )
