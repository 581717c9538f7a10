"""The letters and numbers of an .nl file's body, in text or binary.

Every read checks the end of the data first. A failure raises `BadTokenError` with a fixed
sentence; the caller turns the scanner's position into a line number.
"""

import math

from pdip_numba._native import Bytes, Floats, Record, data_address, float_from_bits, kernel
from pdip_numba._native.text import strtod

_TAB, _NEWLINE, _RETURN, _SPACE, _HASH, _PLUS, _MINUS, _POINT, _ZERO = b"\t\n\r #+-.0"
_LOWER_CASE = 32
_D, _E, _I = b"dei"
_END = -1
DIGITS_KEPT = 40  # far more than the 17 that a double needs
BUFFER_SIZE = DIGITS_KEPT + 16


class BadTokenError(Exception):
    """What is wrong at the scanner's position."""


class Scanner(Record):
    data: Bytes
    position: int
    binary: bool
    big_endian: bool
    buffer: Bytes
    powers_of_ten: Floats  # those that are exact: 10^0 to 10^22


@kernel(inline=True)
def _peek(scanner: Scanner) -> int:
    return scanner.data[scanner.position] if scanner.position < len(scanner.data) else _END


@kernel(inline=True)
def _is_digit(byte: int) -> bool:
    return _ZERO <= byte <= _ZERO + 9


@kernel
def _skip_blanks(scanner: Scanner) -> int:
    """Move to the next byte that is not a blank, and return it."""
    byte = _peek(scanner)
    while byte == _SPACE or byte == _TAB or byte == _RETURN:
        scanner.position += 1
        byte = _peek(scanner)
    return byte


@kernel
def _skip_rest_of_line(scanner: Scanner) -> None:
    while _peek(scanner) != _NEWLINE and _peek(scanner) != _END:
        scanner.position += 1


@kernel
def end_line(scanner: Scanner) -> None:
    """Pass a comment, if any, and stop on the line break, so that errors name this line."""
    if scanner.binary:
        return
    if _skip_blanks(scanner) == _HASH:
        _skip_rest_of_line(scanner)
    if _peek(scanner) == _END:
        raise BadTokenError("the last line may be truncated; if it is whole, add a line break")
    if _peek(scanner) != _NEWLINE:
        raise BadTokenError("there is more on this line than expected")


@kernel
def at_end(scanner: Scanner) -> bool:
    """Move to the next line that holds anything, and say whether there is none."""
    while not scanner.binary:
        if _skip_blanks(scanner) == _HASH:
            _skip_rest_of_line(scanner)
        if _peek(scanner) != _NEWLINE:
            break
        scanner.position += 1
    return _peek(scanner) == _END


@kernel
def next_line(scanner: Scanner) -> None:
    if at_end(scanner):
        raise BadTokenError("the file ends too early; it is truncated")


@kernel
def read_letter(scanner: Scanner) -> int:
    """The first byte of the next line."""
    next_line(scanner)
    scanner.position += 1
    return scanner.data[scanner.position - 1]


@kernel
def _read_raw(scanner: Scanner, size: int) -> int:
    """The signed integer in the next `size` bytes."""
    if size > len(scanner.data) - scanner.position:
        raise BadTokenError("the file ends too early; it is truncated")
    value = 0
    for k in range(size):
        significance = size - 1 - k if scanner.big_endian else k
        value |= scanner.data[scanner.position + k] << (8 * significance)
    scanner.position += size
    unused_bits = 64 - 8 * size
    return (value << unused_bits) >> unused_bits


@kernel
def _read_sign(scanner: Scanner) -> int:
    byte = _peek(scanner)
    if byte == _MINUS or byte == _PLUS:
        scanner.position += 1
    return -1 if byte == _MINUS else 1


@kernel
def _read_digits(scanner: Scanner) -> int:
    sign = _read_sign(scanner)
    if not _is_digit(_peek(scanner)):
        raise BadTokenError("expected a whole number")
    value = 0
    while _is_digit(_peek(scanner)):
        value = 10 * value + _peek(scanner) - _ZERO
        scanner.position += 1
        if value >= 2**31:
            raise BadTokenError("a whole number is too large")
    return sign * value


@kernel
def _require_separator(scanner: Scanner) -> None:
    if _peek(scanner) > _SPACE and _peek(scanner) != _HASH:
        raise BadTokenError("a number is malformed")


@kernel
def read_integer(scanner: Scanner, binary_size: int) -> int:
    if not scanner.binary:
        _skip_blanks(scanner)
        value = _read_digits(scanner)
        _require_separator(scanner)
        return value
    return _read_raw(scanner, binary_size)


@kernel
def read_index(scanner: Scanner, limit: int) -> int:
    """A whole number from 0 up to, but not including, `limit`."""
    index = read_integer(scanner, 4)
    if index < 0 or index >= limit:
        raise BadTokenError("an index or count is outside the range that the header allows")
    return index


@kernel
def _round_correctly(scanner: Scanner, digits: int, exponent: int) -> float:
    """Have C convert the buffer's digits. Without a decimal point, the locale cannot matter."""
    scanner.buffer[digits] = _E
    scanner.buffer[digits + 1] = _MINUS if exponent < 0 else _PLUS
    magnitude = abs(exponent)
    for k in range(10):
        scanner.buffer[digits + 11 - k] = _ZERO + magnitude % 10
        magnitude //= 10
    scanner.buffer[digits + 12] = 0
    return strtod(data_address(scanner.buffer))


@kernel
def _read_infinity(scanner: Scanner) -> float:
    word, stop = 0, scanner.position + 8
    while _peek(scanner) > _HASH and scanner.position < stop:
        word = (word << 8) | _peek(scanner) | _LOWER_CASE
        scanner.position += 1
    if word != 0x696E66 and word != 0x696E66696E697479:  # "inf" and "infinity"
        raise BadTokenError("expected a number")
    _require_separator(scanner)
    return math.inf


@kernel
def _read_decimal(scanner: Scanner) -> float:
    if _peek(scanner) | _LOWER_CASE == _I:
        return _read_infinity(scanner)
    seen, digits, exponent, mantissa = 0, 0, 0, 0.0
    in_fraction = False
    while _is_digit(_peek(scanner)) or (_peek(scanner) == _POINT and not in_fraction):
        byte = _peek(scanner)
        scanner.position += 1
        if byte == _POINT:
            in_fraction = True
            continue
        seen += 1
        exponent -= in_fraction
        if digits == DIGITS_KEPT:
            exponent += 1
        elif digits > 0 or byte != _ZERO:
            scanner.buffer[digits] = byte
            mantissa = 10.0 * mantissa + (byte - _ZERO)
            digits += 1
    if seen == 0:
        raise BadTokenError("expected a number")
    if _peek(scanner) | _LOWER_CASE == _E or _peek(scanner) | _LOWER_CASE == _D:
        scanner.position += 1
        exponent += _read_digits(scanner)
    _require_separator(scanner)
    if digits > 15 or abs(exponent) >= len(scanner.powers_of_ten):
        return _round_correctly(scanner, digits, exponent)
    # Both factors are exact, so one operation rounds correctly.
    power = scanner.powers_of_ten[abs(exponent)]
    return mantissa * power if exponent >= 0 else mantissa / power


@kernel
def read_real(scanner: Scanner) -> float:
    if not scanner.binary:
        _skip_blanks(scanner)
        return _read_sign(scanner) * _read_decimal(scanner)
    value = float_from_bits(_read_raw(scanner, 8))
    if value != value:
        raise BadTokenError("a number is NaN")
    return value


@kernel
def read_name(scanner: Scanner) -> tuple[int, int]:
    """Pass a name, and return where it starts and stops."""
    if scanner.binary:
        length = read_index(scanner, len(scanner.data) - scanner.position - 3)
        scanner.position += length
        return scanner.position - length, scanner.position
    _skip_blanks(scanner)
    start = scanner.position
    while _peek(scanner) > _SPACE:
        scanner.position += 1
    return start, scanner.position
