"""Results as plain data for JSON. The keys are kept for good: see docs/saving.md."""

import math
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

# Raise it only when a key changes its meaning, and go on reading the older numbers.
FORMAT = 1

# JSON has no such numbers. Python's float and JavaScript's Number both read these names.
_NAMES = {math.inf: "Infinity", -math.inf: "-Infinity"}
_NAN = "NaN"

# Listed, so that a new or renamed attribute does not change the format unnoticed.
_RESULT = "success", "message", "x", "fun", "violation"
_SPECIFICATION = "name", "value", "limit", "relation", "point", "multiplier", "binding"
_CERTIFICATE = "lower", "upper", "point", "success", "message"


def plain(value: Any) -> Any:
    """Return a copy made of dicts, lists, strings, finite numbers, booleans and None."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, Real):
        number = float(value)
        return _NAN if math.isnan(number) else _NAMES.get(number, number)
    if isinstance(value, complex):
        return plain([value.real, value.imag])
    if isinstance(value, Mapping):
        return {str(key): plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    return str(value)  # text, or a label that a user's own function gave to a piece


def numbers(value: Any) -> Any:
    """Undo what `plain` does to numbers that are not finite."""
    if isinstance(value, list):
        return [numbers(each) for each in value]
    named = isinstance(value, str) and value in (_NAN, *_NAMES.values())
    return float(value) if named else value


def picked(source: Any, names: tuple[str, ...]) -> dict[str, Any]:
    """Return some attributes of an object."""
    return {name: getattr(source, name) for name in names}


def record(kind: str, source: Any, **entries: Any) -> dict[str, Any]:
    """Return the plain data of a result or a design, under the heading that both have."""
    return plain({"format": FORMAT, "kind": kind, "status": source.status.name.lower(), **entries})


def result_record(result: Any) -> dict[str, Any]:
    """Return the plain data of a `Result`."""
    return record(
        "result",
        result,
        **picked(result, _RESULT),
        specifications=[picked(each, _SPECIFICATION) for each in result.specifications],
        certificate=result.certificate and picked(result.certificate, _CERTIFICATE),
    )


def stored(data: Mapping[str, Any], kind: str, key: str, what: str) -> Any:
    """Return one entry of a record, after checking that this version can read the record."""
    source = f"{kind.capitalize()}.to_dict()"
    number = data.get("format")
    if isinstance(number, bool) or not isinstance(number, Integral) or int(number) < 1:
        raise ValueError(
            f"{what} is a dict, so it must come from {source}, with a whole number under "
            f"'format'; got {number!r:.60}"
        )
    if int(number) > FORMAT:
        raise ValueError(
            f"{what} has format {number}, and this version of designopt reads formats up to "
            f"{FORMAT}; upgrade designopt"
        )
    if data.get("kind") != kind:
        raise ValueError(f"{what} must come from {source}, got the kind {data.get('kind')!r:.60}")
    if key not in data:
        raise ValueError(f"{what} must come from {source}, but it has no {key!r}")
    return data[key]


def stored_start(start: Any, what: str) -> Any:
    """Return the point in the record of a `Result`, and any other start as it is."""
    return numbers(stored(start, "result", "x", what)) if isinstance(start, Mapping) else start
