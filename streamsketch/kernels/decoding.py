"""Fast decoders for plain numbers in delimited text, and for Parquet's run-length encoding.

They are several times as fast as Arrow's general readers. Each checks every byte that it reads,
and declines anything unusual. Arrow then reads those rows, and reports any fault.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from streamsketch.kernels.buffers import Array, read_only
from streamsketch.kernels.jit import jitable, kernel

_NEWLINE, _QUOTE, _PLUS, _MINUS, _ZERO, _SMALL_E, _LARGE_E = b'\n"+-0eE'
_POWERS_OF_TEN = np.array([float(10**k) for k in range(23)])  # all that float64 holds exactly
_MOST_DIGITS = 18  # which cannot overflow int64


def parse_numbers(text: Array, separator: int, mark: int, slots: Array, out: Array) -> int | None:
    """Read lines of delimited numbers, and return how many there were, or None to decline.

    Cell j of line i goes to ``out[slots[j], i]``, unless that slot is negative. Empty lines are
    passed over. ``mark`` is the byte of the decimal mark, or -1 if none is allowed.

    A number is taken only if its digits and its power of ten are both exact in float64. One
    division or product then rounds it correctly (Clinger, "How to read floating point numbers
    accurately", 1990), so the result equals Arrow's to the last bit.
    """
    if not len(text) or text[-1] != _NEWLINE:  # every loop below stops at a line feed
        return None
    rows = _parse_numbers(read_only(text), separator, mark, slots, out)
    return None if rows < 0 else rows


@kernel
def _parse_numbers(text: Array, separator: int, mark: int, slots: Array, out: Array) -> int:
    at = row = 0
    while at < len(text):
        if text[at] == _NEWLINE:
            at += 1
            continue
        if row == out.shape[1]:
            return -1
        for place in range(len(slots)):
            if slots[place] < 0:
                while text[at] != separator and text[at] != _NEWLINE and text[at] != _QUOTE:
                    at += 1
            else:
                is_negative = text[at] == _MINUS
                first = at + is_negative
                digits, at = _with_digits(0, text, first)
                count, power = at - first, 0
                if count and text[at] == mark:
                    first = at + 1
                    digits, at = _with_digits(digits, text, first)
                    count, power = count + at - first, first - at
                if text[at] == _SMALL_E or text[at] == _LARGE_E:
                    sign = text[at + 1]
                    first = at + 1 + (sign == _MINUS or sign == _PLUS)  # noqa: SIM109 (compiled)
                    exponent, at = _with_digits(0, text, first)
                    if not 0 < at - first <= 3:
                        return -1
                    power += -exponent if sign == _MINUS else exponent
                if not 0 < count <= _MOST_DIGITS or digits > 2**53 or not -22 <= power <= 22:
                    return -1
                value = float(digits)
                if power < 0:
                    value /= _POWERS_OF_TEN[-power]
                elif power > 0:
                    value *= _POWERS_OF_TEN[power]
                out[slots[place], row] = -value if is_negative else value
            if text[at] != (separator if place < len(slots) - 1 else _NEWLINE):
                return -1
            at += 1
        row += 1
    return row


@jitable
def _with_digits(number: Any, text: Array, at: int) -> tuple[int, int]:
    """Append the digits that start at ``text[at]`` to ``number``. Return it and their end."""
    while True:
        digit = np.int64(text[np.uint64(at)]) - _ZERO
        if digit < 0 or digit > 9:
            return number, at
        number, at = 10 * number + digit, at + 1


def unpack_runs(data: Array, width: int, out: Array) -> bool:
    """Fill ``out`` from Parquet's hybrid of run lengths and bit packing, or return False.

    Each value has ``width`` bits. A run begins with a varint: twice the number of times that one
    value repeats, or one more than twice the number of packed groups of eight.
    """
    return width <= 8 * out.itemsize and _unpack_runs(read_only(data), width, out)


@kernel
def _unpack_runs(data: Array, width: int, out: Array) -> bool:
    at = done = 0
    while done < len(out):
        header: Any = 0
        shift = 0
        while shift == 0 or data[at - 1] >= 128:
            if at >= len(data) or shift > 28:
                return False
            header, shift, at = header | np.int64(data[at] & 127) << shift, shift + 7, at + 1
        is_packed = header & 1
        run = out[done : done + (header >> 1) * (8 if is_packed else 1)]
        size = ((len(run) if is_packed else 1) * width + 7) // 8
        if not len(run) or at + size > len(data):
            return False
        source, held, taken = data[at : at + size], 0, 0
        bits: Any = 0
        for i in range(len(run) if is_packed else 1):
            while held < width:
                bits |= np.int64(source[np.uint64(taken)]) << held
                held, taken = held + 8, taken + 1
            run[i] = bits & (1 << width) - 1
            bits, held = bits >> width, held - width
        if not is_packed:
            if bits:
                return False
            run[:] = run[0]
        at, done = at + size, done + len(run)
    return True
