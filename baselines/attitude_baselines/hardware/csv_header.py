"""What the columns of a CSV log hold, and in which units, from their names."""

import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from attitude_baselines.hardware.log import GRAVITY, TITLES, LogFormat

SENSORS = ("gyro", "acc", "mag")
# In order of trial: a pattern of words, its quantity, and its rank among rivals for that quantity.
_NAMES = (
    (r"g ?f(orce)?|total acc\w*", "acc", -1),
    (r"gyr\w*", "gyro", 0),
    (r"ang(ular)? ?(vel\w*|rate|speed)|omega|rot(ation)? ?rate|rate of turn|^as", "gyro", 1),
    (r"(lin(ear)?|user|free|earth|global|world) ?acc\w*|acc\w* (linear|without gravity)", "acc", 4),
    (r"acc(l|e|el|eleration|elerometer|elero)?s?", "acc", 0),
    (r"mag(n|neto|netometer)?|compass", "mag", 0),
    (r"magnetic( ?field)?|mag ?field", "mag", 1),
    (r"quat\w*|orientation", "truth", 0),
)
_LETTERS = {"g": "gyro", "w": "gyro", "a": "acc", "m": "mag", "b": "mag", "h": "mag", "q": "truth"}
_UNRELATED = (
    r"bias|offset|drift|(co)?var(iance)?|cov|std\w*|sigma|accuracy|status|temp(erature)?|clip\w*|calibration|"
    r"integral|dt|delta|id|error|angular acc\w*|ang acc\w*|time\w*"
)
_SECOND_BEST = r"uncal\w*|raw|filt\w*"
_TIME = (
    r"^(t|ts|millis|micros|secs?|seconds|nsecs?|nanosec)\b|\b(time\w*|stamp|date ?time|clock|utc|"
    r"elapsed)\b|^date$"
)
_NOT_TIME = r"\b(relative|dt|delta|diff\w*|step|interval|period|zone|offset|since last)\b"
_PLAIN_TIME = r"t|ts|time|stamp|timestamp|sample|elapsed|header|field|sensor|imu|chip|device|fine"
_PER_SECOND = r"( ?/ ?| per | )s(ec(ond)?)?(\^?-1)?"
# For each quantity and unit: how headers spell it, and its size in SI units or, for the field, in µT.
_UNITS = {
    "gyro": {
        "rad/s": (rf"rad(ian)?s?({_PER_SECOND})?|radps", 1.0),
        "deg/s": (rf"(deg(ree)?s?|°){_PER_SECOND}|dps|degps", math.pi / 180),
    },
    "acc": {
        "m/s2": (r"m ?[/ ] ?s ?(\^|\*\*)?-?2|m/s/s|mps2|ms\^?-?2|mss", 1.0),
        "g": (r"g|g ?f(orce)?[xyz]?", GRAVITY),
        "mg": (r"mg", GRAVITY / 1000),
    },
    "mag": {
        "uT": (r"[uμ] ?t|microtesla", 1.0),
        "nT": (r"n ?t", 1e-3),
        "T": (r"(?<! [uμnm] )t|tesla", 1e6),
        "G": (r"g|ga|gauss", 100.0),
        "mG": (r"mg|mgauss|milligauss", 0.1),
    },
    "time": {
        "s": (r"s|secs?|seconds?", 1.0),
        "ms": (r"ms|msecs?|millis(econds?)?", 1e-3),
        "us": (r"[uμ]s|usecs?|micros(econds?)?", 1e-6),
        "ns": (r"ns|nsecs?|nanos(ec(ond)?s?)?", 1e-9),
    },
}
COLUMNS_FLAG = "name the columns with --columns, such as t,gx,gy,gz,ax,ay,az,mx,my,mz"


class Group(NamedTuple):
    """The columns of one quantity, in the order of its axes."""

    positions: list[int]
    factors: list[float]
    rank: int
    has_unit: bool = True


def _words(name: str, split_case: bool = True) -> str:
    name = unicodedata.normalize("NFKC", name).replace("\N{MINUS SIGN}", "-")
    if split_case:
        name = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", name)
    return " ".join(re.sub(r"[_.:#%\[\](){}\"',]|(?<![s^])-", " ", name.lower()).split())


def _has(pattern: str, words: str) -> bool:
    return bool(re.search(rf"(?<![^ ])({pattern})(?![^ ])", words))


def quantity_named(name: str) -> tuple[str, int] | None:
    """The quantity and its rank, from a column's or a file's name, or from a row's label."""
    words = re.sub(r"(?<=[a-z]{3})(?=\d)", " ", _words(name))
    if _has(_UNRELATED, words):
        return None
    for pattern, quantity, rank in _NAMES:
        if _has(pattern, words):
            return quantity, rank + 2 * _has(_SECOND_BEST, words)
    return (_LETTERS[words], 0) if words in ("g", "a", "m") else None


def _meaning(name: str) -> tuple[str, int, str] | None:
    """The quantity, its rank and the axis."""
    words = _words(name)
    if short := re.match(r"(?:imu |raw )?([gwambhq]) ?(?:rs (?:[sr] )?)?([wxyz0-4])\b", words):
        if (
            not _has(_UNRELATED, words)
            and (short[1] not in "bh" or short[2] in "xyz")
            and (short[2] != "w" or short[1] == "q")
        ):
            return _LETTERS[short[1]], 2 * _has(_SECOND_BEST, words) + (short[1] in "bh"), short[2]
        return None
    # An axis may be written on to a name, before or after.
    words = re.sub(
        r"\b(g f|as|[a-z]{3,}?)([wxyz]|\d)\b",
        lambda found: (
            f"{found[1]} {found[2]}" if quantity_named(found[1]) and found[0] != "gyr" else found[0]
        ),
        words,
    )
    words = re.sub(r"\b([xyz])(?=gyr|acc|mag)", r"\1 ", words)
    if named := quantity_named(words):
        letters = re.findall(
            r"(?<![^ ])[wxyz](?![^ ])" if named[0] == "truth" else r"(?<![^ ])[xyz](?![^ ])", words
        )
        if axes := letters or re.findall(r"(?<![^ ])(?<!\bs )[0-4](?![^ ])", words):
            return *named, axes[-1]
    return None


def _unit(quantity: str, name: str) -> float | None:
    for split_case in (False, True):
        words = re.sub(r"^g (?=[xyz])", "", _words(name, split_case))
        found = [size for pattern, size in _UNITS[quantity].values() if _has(pattern, words)]
        if len(found) == 1:
            return found[0]
    return None


def _factor(quantity: str, name: str, given: LogFormat) -> float | None:
    """None if the unit is not known, and need not be."""
    if quantity not in _UNITS:
        return 1.0
    flag, scale = (getattr(given, f"{quantity}_{key}", None) for key in ("unit", "scale"))
    size = _UNITS[quantity][flag][1] if flag else _unit(quantity, name)
    if size is None and scale is None and quantity in ("gyro", "acc"):
        units = ", ".join(_UNITS[quantity])
        raise ValueError(
            f"the column {name!r} names no known unit; give --{quantity}-unit ({units}) or, for "
            f"raw counts, --{quantity}-scale"
        )
    return size if scale is None else scale * (size or 1.0)


def _in_order(quantity: str, axes: set[str], order: str | None) -> Sequence[str] | None:
    """The axes that hold x, y and z, or w, x, y and z. None if some are missing."""
    if quantity != "truth":
        return next(
            (names for names in ("xyz", "012", "123") if axes >= set(names) and not axes & {"4"}), None
        )
    if axes == set("wxyz"):
        return "wxyz"
    if axes not in (set("0123"), set("1234")):
        return None
    if order is None:
        raise ValueError(
            "the quaternion's columns are numbered, which hides their order; give --quaternion-order"
        )
    return [sorted(axes)[order.index(axis)] for axis in "wxyz"]


def bare_axes(names: Sequence[str]) -> bool:
    return {"x", "y", "z"} <= {_bare_axis(name) for name in names}


def _bare_axis(name: str) -> str | None:
    found = re.match(r"(?:(?:value|axis) ?)?([wxyz])(?: |$)", _words(name))
    return found and found[1]


def identify(
    names: Sequence[str], given: LogFormat, whose: tuple[str, int] | None = None
) -> dict[str, Group]:
    """The sensors, `truth` and `movement` that are there. Columns named by a bare axis are `whose`."""
    found: dict[tuple[str, int], dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
    groups = {}
    for position, name in enumerate(names):
        if meaning := _meaning(name):
            found[meaning[:2]][meaning[2]].append(position)
        elif whose and (axis := _bare_axis(name)):
            found[whose][axis].append(position)
        elif _words(name) == "movement":
            groups["movement"] = Group([position], [1.0], 0)
    partial = {}
    for (quantity, rank), axes in sorted(found.items(), key=lambda item: item[0][1]):
        if quantity in groups or (quantity == "mag" and given.ignore_mag):
            continue
        order = _in_order(quantity, set(axes), given.quaternion_order)
        if order is None:
            partial[quantity] = [names[at] for positions in axes.values() for at in positions]
            continue
        if twice := next((axes[axis] for axis in order if len(axes[axis]) > 1), None):
            raise ValueError(
                f"the columns {names[twice[0]]!r} and {names[twice[1]]!r} mean the same; choose "
                "with --columns"
            )
        positions = [axes[axis][0] for axis in order]
        factors = [_factor(quantity, names[at], given) for at in positions]
        groups[quantity] = Group(positions, [factor or 1.0 for factor in factors], rank, None not in factors)
    for quantity, columns in partial.items():
        # One stray name is no sensor, and three angles of orientation are no quaternion.
        if (
            quantity not in groups
            and len(columns) > 1
            and not (quantity == "truth" and "orient" in columns[0].lower())
        ):
            raise ValueError(
                f"the {TITLES[quantity]} has only the columns {', '.join(columns)}; {COLUMNS_FLAG}"
            )
    return groups


def time_columns(names: Sequence[str], given: LogFormat) -> list[Group]:
    """Each column that may hold the time, or a pair for seconds and nanoseconds. Plainer ones rank lower."""
    if given.time_column is not None:
        chosen = [
            at
            for at, name in enumerate(names)
            if _words(given.time_column) in (_words(name), _words(re.split(r"[(\[]", name)[0]))
        ]
        if len(chosen) != 1:
            raise ValueError(f"--time-column {given.time_column!r} is not one of the columns {names[:20]}")
    else:
        chosen = [
            at
            for at, name in enumerate(names)
            if re.search(_TIME, _words(name)) and not re.search(_NOT_TIME, _words(name))
        ]
    parts = {_words(names[at]).split()[-1]: at for at in chosen if _words(names[at])}
    whole, fraction = (
        next((parts[key] for key in keys if key in parts), None)
        for keys in (("sec", "secs"), ("nsec", "nsecs", "nanosec"))
    )
    if whole is not None and fraction is not None:
        return [Group([whole, fraction], [1.0, 1e-9], 0)]
    groups = []
    for at in chosen:
        factor, known = (
            _factor("time", names[at], given),
            "|".join([_PLAIN_TIME, *(unit for unit, _ in _UNITS["time"].values())]),
        )
        rank = any(not re.fullmatch(known, word) for word in _words(names[at]).split())
        groups.append(Group([at], [factor or 1.0], rank, factor is not None))
    return groups


def missing_sensors(found: Sequence[str], where: str) -> str:
    """A refusal that says what there is and what there is not."""
    lacking = " and no ".join(TITLES[quantity] for quantity in ("gyro", "acc") if quantity not in found)
    present = ", ".join(TITLES[quantity] for quantity in SENSORS if quantity in found) or "no sensor"
    return f"found {present}, but no {lacking} {where}; give every sensor's file, or {COLUMNS_FLAG}"
