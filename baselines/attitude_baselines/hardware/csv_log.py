"""The sensors' streams in one CSV file, read in time and memory linear in its length."""

import itertools
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from attitude_baselines.hardware.csv_header import (
    COLUMNS_FLAG,
    Group,
    bare_axes,
    identify,
    quantity_named,
    time_columns,
)
from attitude_baselines.hardware.csv_table import HEAD_LINES, Parser, Shape, column_names, lines_of, shape_of
from attitude_baselines.hardware.log import MAX_SAMPLES, Finding, LogFormat, Stream
from attitude_baselines.hardware.times import at_rate, choose_time, clock_seconds, is_clock, unwrapped
from attitude_gym.jit import Array
from attitude_gym.text import detect_encoding

ATTITUDE_HEADER = "time_s,qw,qx,qy,qz,roll_deg,pitch_deg,yaw_deg"
"""Of the files that `replay` writes, which are no ground truth."""
_CHUNK_LINES = 20_000


class Contents(NamedTuple):
    streams: dict[str, Stream]
    names: list[str]
    skipped: int = 0
    findings: tuple[Finding, ...] = ()
    by_clock: bool = False


class _Labels(NamedTuple):
    """A column that says which sensor each row is from."""

    position: int
    codes: dict[str, int]

    def code(self, cell: str) -> float:
        return self.codes.get(cell.strip(), -1)


def _labelled_rows(
    shape: Shape, names: list[str], given: LogFormat
) -> tuple[_Labels | None, dict[str, Group]]:
    named = cache(quantity_named)
    for position in range(len(names)):
        labels = {
            row[position]: whose
            for row in shape.rows
            if len(row) > position and row[position][:1].isalpha() and (whose := named(row[position]))
        }
        best = {whose[0]: label for label, whose in sorted(labels.items(), key=lambda item: -item[1][1])}
        if len(best) > 1:
            groups = {
                quantity: group
                for label in best.values()
                for quantity, group in identify(names, given, labels[label]).items()
            }
            return _Labels(
                position, {best[quantity]: k for k, quantity in enumerate(groups) if quantity in best}
            ), groups
    return None, {}


def read_csv(path: Path, given: LogFormat) -> Contents:
    with path.open("rb") as raw:
        encoding = detect_encoding(raw.read(1 << 16))
    with path.open(encoding=encoding, errors="replace") as file:
        lines = lines_of(file)
        head = list(itertools.islice(lines, HEAD_LINES))
        shape = shape_of(head)
        if given.columns is None and not shape.header:
            raise ValueError(f"has no header; {COLUMNS_FLAG}")
        names = column_names(shape.header) if given.columns is None else given.columns.split(",")
        labels, groups = _labelled_rows(shape, names, given) if bare_axes(names) else (None, {})
        groups = groups or identify(names, given, quantity_named(path.stem))
        if not groups or ",".join(names) == ATTITUDE_HEADER:
            return Contents({}, names)

        time, findings = _time_group(shape, names, given)
        converters: dict[int, Callable[[str], float]] = {labels.position: labels.code} if labels else {}
        first_stamps = (row[time.positions[0]] for row in shape.rows if time and len(row) > time.positions[0])
        if by_clock := bool(time and is_clock(next(filter(None, first_stamps), ""))):
            converters[time.positions[0]] = clock_seconds  # type: ignore[union-attr]
        wanted = {key: group.positions for key, group in groups.items()}
        wanted |= ({"time": time.positions} if time else {}) | (
            {"label": [labels.position]} if labels else {}
        )
        positions = list(dict.fromkeys(itertools.chain(*wanted.values())))
        parser = Parser(
            shape,
            positions,
            len(names),
            given.decimal,
            converters,
            wanted.get("time", ()) if given.rate else (),
        )
        picks = {key: [positions.index(at) for at in own] for key, own in wanted.items()}
        parts = _read_columns(parser, itertools.chain(head[shape.first :], lines), shape.first + 1, picks)

    stamps = None
    if time:
        try:
            counted, notes = unwrapped(parts["time"][:, 0], given.time_wrap)
            stamps, findings = (
                counted * time.factors[0] + parts["time"][:, 1:] @ time.factors[1:],
                findings + notes,
            )
        except ValueError:
            if not given.rate:
                raise
    own_rows: dict[str, Any] = {key: np.isfinite(parts[key]).all(axis=1) for key in groups}
    if labels:
        own_rows = {key: rows & (parts["label"][:, 0] == k) for k, (key, rows) in enumerate(own_rows.items())}
    if given.rate:
        # Where each sensor has rows of its own, only the gyro's count as samples.
        shared = "gyro" not in own_rows or "acc" not in own_rows or (own_rows["gyro"] & own_rows["acc"]).any()
        ticks = np.ones(len(next(iter(own_rows.values()))), bool) if shared else own_rows["gyro"]
        even, notes = at_rate(int(ticks.sum()), given.rate, None if stamps is None else stamps[ticks])
        stamps, findings = np.append(even, np.nan)[np.maximum(np.cumsum(ticks) - 1, 0)], notes
    assert stamps is not None
    streams, used = {}, np.zeros(len(stamps), bool)
    for key, group in groups.items():
        rows, values = own_rows[key] & np.isfinite(stamps), parts.pop(key)
        values *= group.factors
        times, values = (stamps, values) if rows.all() else (stamps[rows], values[rows])
        streams[key], used = Stream(times, values, group.rank, group.has_unit), used | rows
    return Contents(streams, names, int(np.sum(~used)), tuple(findings), by_clock and not given.rate)


def _time_group(shape: Shape, names: list[str], given: LogFormat) -> tuple[Group | None, list[Finding]]:
    """With `--rate`, a time column serves only to show gaps."""
    if not (candidates := time_columns(names, given)):
        if not given.rate:
            raise ValueError(
                f"found no time column among {names[:20]}; give --rate, or name it with --time-column"
            )
        return None, []
    time, findings = choose_time(candidates, shape.rows, names)
    if not time.has_unit and not given.rate:
        raise ValueError(
            f"the column {names[time.positions[0]]!r} names no known unit; give --time-unit (s, "
            "ms, us, ns) or --rate"
        )
    return (time if time.has_unit else None), findings


def _read_columns(
    parser: Parser, lines: Iterator[str], number: int, picks: dict[str, list[int]]
) -> dict[str, Array]:
    chunks: dict[str, list[Array]] = {key: [] for key in picks}
    count = 0
    while chunk := list(itertools.islice(lines, _CHUNK_LINES)):
        values = parser.parse(chunk, number)
        for key, columns in picks.items():
            chunks[key].append(np.ascontiguousarray(values[:, columns]))
        number, count = number + len(chunk), count + len(values)
        if count > MAX_SAMPLES:
            raise ValueError(f"longer than the limit of {MAX_SAMPLES:,} samples; split it")
    return {key: np.concatenate(chunks.pop(key)) for key in picks}
