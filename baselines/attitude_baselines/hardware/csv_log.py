"""Reading a CSV log as people save it, in time and memory linear in its length."""

import csv
import itertools
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TextIO

import numpy as np

from attitude_baselines.hardware.csv_header import identify
from attitude_baselines.hardware.log import MAX_SAMPLES, Log, LogFormat, clean_log
from attitude_gym.jit import Array
from attitude_gym.text import detect_encoding

_SEPARATORS = ("\t", ";", "|", ",", " ")  # a comma comes late, since it may be a decimal mark
_LEAST_COLUMNS = 9
_HEAD_LINES, _CHUNK_LINES, _LONGEST_LINE = 1000, 20_000, 100_000
_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--"}
_MISSING |= {"#div/0!", "#value!", "#num!", "#ref!"}
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+!)")
_GROUPED = {
    "point": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    "comma": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_NUMERIC = re.compile(r"[-+\N{MINUS SIGN}]?[.,]?\d[\d.,]*(e[-+]?\d+)?", re.IGNORECASE)


def read_csv(path: Path, given: LogFormat) -> Log:
    with path.open("rb") as raw:
        encoding = detect_encoding(raw.read(1 << 16))
    with path.open(encoding=encoding, errors="replace") as file:
        lines = _lines(file)
        head = list(itertools.islice(lines, _HEAD_LINES))
        first, separator = _find_data(head)
        rows = _header_rows(head[:first], separator, len(_split(head[first], separator)))
        header = [_split(head[index], separator) for index in rows]
        first = rows[-1] + 1 if rows else first  # the first rows of data may have empty cells
        if given.columns is None and not header:
            raise ValueError(
                "has no header; name the columns with --columns, such as t,gx,gy,gz,ax,ay,az,mx,my,mz"
            )
        names = _names(header) if given.columns is None else given.columns.split(",")
        columns = identify(names, given)
        used = [column for group in columns.values() for column in group]
        parser = _Parser(separator, [column.position for column in used], len(names), header, given.decimal)
        values = parser.parse(itertools.chain(head[first:], lines), first + 1)
    values *= [column.factor for column in used]
    ends = np.cumsum([len(group) for group in columns.values()])
    parts = dict(zip(columns, np.split(values, ends[:-1], axis=1), strict=True))
    time = np.arange(len(values)) / given.rate if given.rate else parts["time"][:, 0]
    movement = parts["movement"][:, 0] if "movement" in parts else None
    return clean_log(time, parts["gyro"], parts["acc"], parts["mag"], parts.get("truth"), movement)


def _lines(file: TextIO) -> Iterator[str]:
    while line := file.readline(_LONGEST_LINE):
        if len(line) == _LONGEST_LINE:
            raise ValueError(f"has a line of over {_LONGEST_LINE:,} characters, so it is no CSV log")
        yield line


def _split(line: str, separator: str) -> list[str]:
    line = line.replace("\0", "").strip("\x1a\ufeff\r\n")
    if separator == " ":  # a unit in brackets belongs to the name before it
        return [
            cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+(?: [(\[][^)\]]*[)\]])?', line.lstrip("# "))
        ]
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]


def _find_data(head: Sequence[str]) -> tuple[int, str]:
    """The first line of numbers, and what separates them."""
    for index, line in enumerate(head):
        for separator in _SEPARATORS:
            cells = _split(line, separator)
            numbers = sum(bool(_NUMERIC.fullmatch(cell)) for cell in cells)
            if numbers >= _LEAST_COLUMNS and not _COMMENT.match(line):
                return index, separator
    raise ValueError(
        f"found no row of at least {_LEAST_COLUMNS} plain numbers, such as -1.5, in its first "
        f"{_HEAD_LINES} lines; a log needs gyro, accelerometer and magnetometer"
    )


def _header_rows(above: Sequence[str], separator: str, width: int) -> list[int]:
    """Where the last rows of words are that span the table, as a title does not."""
    rows = []
    for index, line in enumerate(above):
        cells = _split(line, separator)
        words = [cell for cell in cells if cell.lower() not in _MISSING and not _NUMERIC.fullmatch(cell)]
        if (
            len(words) >= 3
            and len(cells) >= min(width, _LEAST_COLUMNS) - 2
            and (separator != " " or len(cells) == width)
        ):
            rows.append(index)
    return rows[-3:]


def _names(header: list[list[str]]) -> list[str]:
    """One name for each column. A heading merged over x, y and z is saved only above the first."""
    rows = [list(row) for row in zip(*itertools.zip_longest(*header, fillvalue=""), strict=True)]
    for row, below in itertools.pairwise(rows):
        for k in range(1, len(row)):
            if not row[k] and re.match(r"[wxyz]\b", below[k].lower()):
                row[k] = row[k - 1]
    return [" ".join(cells).strip() for cells in zip(*rows, strict=True)]


class _Parser:
    def __init__(
        self, separator: str, positions: list[int], width: int, header: list[list[str]], decimal: str | None
    ) -> None:
        self._separator, self._positions, self._width = separator, positions, width
        self._header, self._decimal = header, decimal
        self._marks_seen: dict[str, str] = {}

    def parse(self, lines: Iterator[str], number: int) -> Array:
        chunks, count = [], 0
        while chunk := list(itertools.islice(lines, _CHUNK_LINES)):
            values = self._quickly(chunk)
            chunks.append(self._carefully(chunk, number) if values is None else values)
            number, count = number + len(chunk), count + len(chunks[-1])
            if count > MAX_SAMPLES:
                raise ValueError(f"longer than the limit of {MAX_SAMPLES:,} samples; split it")
        return np.concatenate(chunks)

    def _quickly(self, lines: list[str]) -> Array | None:
        """NumPy's reader, for lines that hold only numbers and one kind of decimal mark."""
        text = "".join(lines)
        marks = {mark for mark in ".," if mark != self._separator and mark in text}
        if (
            len(
                marks
                | set(self._marks_seen)
                | {{"point": ".", "comma": ","}.get(self._decimal or "", "")} - {""}
            )
            > 1
        ):
            return None
        try:
            with warnings.catch_warnings(action="ignore"):  # of a chunk with no rows
                rows = (text.replace(",", ".") if "," in marks else text).split("\n")
                values = np.loadtxt(
                    rows,
                    delimiter=None if self._separator == " " else self._separator,
                    ndmin=2,
                    comments=None,
                )
        except ValueError:
            return None
        if values.shape[1] != self._width:
            return None
        self._marks_seen |= {mark: f"earlier lines have {mark!r}" for mark in marks}
        return values[:, self._positions]

    def _carefully(self, lines: list[str], first: int) -> Array:
        rows = []
        for number, line in enumerate(lines, first):
            cells = _split(line, self._separator)
            if not any(cells) or _COMMENT.match(line) or cells in self._header:
                continue
            if any(cells[self._width :]):
                raise ValueError(
                    f"line {number} has {len(cells)} cells for {self._width} columns; name every column "
                    "with --columns or, if commas are both separator and decimal mark, use semicolons"
                )
            if len(cells) <= max(self._positions) and not line.endswith("\n"):
                cells = []  # the logger stopped in mid-line, perhaps in mid-number
            cells += [""] * (self._width - len(cells))
            rows.append([self._number(cells[position], number) for position in self._positions])
        return np.array(rows).reshape(-1, len(self._positions))

    def _number(self, cell: str, line: int) -> float:
        text = cell.replace("\N{MINUS SIGN}", "-")
        if self._decimal:
            if _GROUPED[self._decimal].fullmatch(text):
                text = text.replace("," if self._decimal == "point" else ".", "")
        else:
            for mark in ".,":
                if mark in text and _NUMERIC.fullmatch(text):
                    self._marks_seen.setdefault(mark, f"line {line} has {cell!r}")
            if len(self._marks_seen) > 1:
                raise ValueError(
                    f"the decimal mark is unclear: {' and '.join(dict.fromkeys(self._marks_seen.values()))}; "
                    "give --decimal point or --decimal comma"
                )
        try:
            return float(text.replace(",", "."))
        except ValueError:
            if text.lower() in _MISSING:
                return np.nan
            raise ValueError(
                f"line {line}: {cell!r} is not a number; mend it or, if that column holds dates, give --rate"
            ) from None
