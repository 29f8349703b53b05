"""Rows of numbers as CSV text. Python's own formatting would take a fifth of the time of a long replay."""

from collections.abc import Sequence

import numpy as np

from attitude_gym.jit import Array, kernel

_MOST_DIGITS = 18
_MINUS, _POINT, _COMMA, _NEWLINE, _ZERO = b"-.,\n0"


@kernel
def _write_backwards(units: Array, places: Array, text: Array) -> int:
    """Fill the end of `text`, and say where the rows start."""
    at = len(text)
    for row in range(len(units) - 1, -1, -1):
        for k in range(len(places) - 1, -1, -1):
            at -= 1
            text[at] = _NEWLINE if k == len(places) - 1 else _COMMA
            rest, digits = abs(units[row, k]), 0
            while rest or digits <= places[k]:
                if digits == places[k]:
                    at -= 1
                    text[at] = _POINT
                at -= 1
                text[at], rest, digits = _ZERO + rest % 10, rest // 10, digits + 1
            if units[row, k] < 0:
                at -= 1
                text[at] = _MINUS
    return at


def csv_rows(table: Array, places: Sequence[int]) -> bytes:
    """Each column with its number of decimal `places`, of which it has at least one."""
    units = np.rint(table * 10.0 ** np.array(places))
    if not np.all(np.abs(units) < 10.0**_MOST_DIGITS):
        line = ",".join(f"%.{count}f" for count in places) + "\n"
        return (line * len(table) % tuple(table.ravel().tolist())).encode()
    text = np.empty(units.size * (_MOST_DIGITS + 3), np.uint8)
    return text[_write_backwards(units.astype(np.int64), np.array(places), text) :].tobytes()
