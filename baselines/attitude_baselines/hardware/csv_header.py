"""What the columns of a CSV log hold, and in which units, from their names."""

import math
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from attitude_baselines.hardware.log import GRAVITY, LogFormat

_NAMES = {
    "gyro": r"gyr\w*|angular (velocity|rate)|omega|rotation rate",
    "acc": r"acc\w*",
    "mag": r"mag\w*|compass",
    "truth": r"quat\w*|orientation",
}
_LETTERS = {"g": "gyro", "w": "gyro", "a": "acc", "m": "mag", "q": "truth"}
_TITLES = {"gyro": "gyro", "acc": "accelerometer", "mag": "magnetometer", "time": "time"}
_PER_SECOND = r"( ?/ ?| per | )s(ec(ond)?)?(\^?-1)?"
# For each quantity and unit: how headers spell it, and its size in SI units.
_UNITS = {
    "gyro": {
        "rad/s": (rf"rad(ian)?s?{_PER_SECOND}|radps", 1.0),
        "deg/s": (rf"(deg(ree)?s?|°){_PER_SECOND}|dps|degps", math.pi / 180),
    },
    "acc": {
        "m/s2": (r"m ?[/ ] ?s ?(\^|\*\*)?-?2|m/s/s|mps2|ms\^?-?2|mss", 1.0),
        "g": (r"g", GRAVITY),
        "mg": (r"mg", GRAVITY / 1000),
    },
    "time": {
        "s": (r"s|secs?|seconds?", 1.0),
        "ms": (r"ms|msecs?|millis(econds?)?", 1e-3),
        "us": (r"[uμ]s|usecs?|micros(econds?)?", 1e-6),
        "ns": (r"ns|nsecs?|nanos(econds?)?", 1e-9),
    },
}


class Column(NamedTuple):
    position: int
    factor: float


def _words(name: str) -> str:
    name = unicodedata.normalize("NFKC", name).replace("\N{MINUS SIGN}", "-").lower()
    return " ".join(re.sub(r"[_.:#\[\](){}\"',]|(?<![s^])-", " ", name).split())


def _meaning(name: str) -> tuple[str, str] | None:
    """The quantity and the axis."""
    words = _words(name)
    if short := re.match(r"(?:imu )?([gwamq]) ?([wxyz0-4])\b", words):
        return _LETTERS[short[1]], short[2]
    words = re.sub(
        r"(?<=[a-z]{3})(?<!gyr)([wxyz0-4])\b|(?<=gyr)([xyz])\b", lambda found: " " + found[0], words
    )
    words = re.sub(r"\b([xyz])(?=gyr|acc|mag)", r"\1 ", words)
    for quantity, pattern in _NAMES.items():
        if re.search(rf"\b({pattern})\b", words) and not re.search(r"bias|offset|variance|accuracy", words):
            found = re.search(r"(?:^| )([wxyz0-4])(?: |$)" if quantity == "truth" else r"\b([xyz])\b", words)
            return (quantity, found[1]) if found else None
    if re.search(r"^(t|ts|millis|micros|seconds)\b|\btime", words):
        return "time", ""
    return ("movement", "") if words == "movement" else None


def _factor(quantity: str, name: str, flag: str | None) -> float:
    units = _UNITS.get(quantity)
    if units is None:
        return 1.0
    if flag:
        return units[flag][1]
    words = re.sub(r"^g (?=[xyz])", "", _words(name))
    found = [size for pattern, size in units.values() if re.search(rf"(?<![^ ])({pattern})(?![^ ])", words)]
    if len(found) != 1:
        raise ValueError(
            f"the column {name!r} names no known unit; give --{quantity}-unit ({', '.join(units)})"
            + (" or --rate" if quantity == "time" else "")
        )
    return found[0]


def _truth_axes(axes: set[str], order: str | None) -> Sequence[str]:
    """The axes that hold w, x, y and z."""
    if axes == set("wxyz"):
        return "wxyz"
    if axes not in (set("0123"), set("1234")):
        raise ValueError(f"the ground truth needs four columns, but has only {', '.join(sorted(axes))}")
    if order is None:
        raise ValueError(
            "the quaternion's columns are numbered, which hides their order; give --quaternion-order"
        )
    return [sorted(axes)[order.index(axis)] for axis in "wxyz"]


def identify(names: Sequence[str], given: LogFormat) -> dict[str, list[Column]]:
    """The columns of `gyro`, `acc` and `mag`, and of `time`, `truth` and `movement` where they are there."""
    found: dict[str, dict[str, int]] = {}
    for position, name in enumerate(names):
        meaning = _meaning(name)
        if meaning is None or (meaning[0] == "time" and given.rate):
            continue
        earlier = found.setdefault(meaning[0], {}).setdefault(meaning[1], position)
        if earlier != position:
            raise ValueError(
                f"the columns {names[earlier]!r} and {name!r} mean the same; choose with --columns"
            )
    for quantity in ("gyro", "acc", "mag"):
        if missing := sorted(set("xyz") - set(found.get(quantity, ()))):
            raise ValueError(
                f"found no {_TITLES[quantity]} column for {', '.join(missing)} among {names[:20]}; "
                "name the columns with --columns, such as t,gx,gy,gz,ax,ay,az,mx,my,mz"
            )
    if "time" not in found and not given.rate:
        raise ValueError("found no time column; give --rate, or name it with --columns")
    flags = {"gyro": given.gyro_unit, "acc": given.acc_unit, "time": given.time_unit}
    columns = {}
    for quantity, axes in found.items():
        order = (
            _truth_axes(set(axes), given.quaternion_order)
            if quantity == "truth"
            else "xyz"
            if "x" in axes
            else [""]
        )
        columns[quantity] = [
            Column(axes[axis], _factor(quantity, names[axes[axis]], flags.get(quantity))) for axis in order
        ]
    return columns
