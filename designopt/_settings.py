"""Checks of numeric settings, with errors that name the setting."""

from collections.abc import Callable
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np

Validator: TypeAlias = Callable[[Any, Any, Any], None]


def require_between(
    value: Any, what: str, low: float, high: float = np.inf, *, inclusive: bool = False
) -> None:
    """Refuse anything but a number above `low` and below (or `inclusive` of) `high`."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{what} must be a number, got {value!r:.60}")
    if not (low < float(value) < high or (inclusive and value == high)):
        interval = f"({low:g}, {high:g}{']' if inclusive else ')'}"
        raise ValueError(f"{what} must be in {interval}, got {value}")


def require_count(value: Any, what: str, least: int) -> None:
    """Refuse anything but a whole number of at least `least`."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole:
        raise TypeError(f"{what} must be a whole number, got {value!r:.60}")
    if value < least:
        raise ValueError(f"{what} must be at least {least}, got {value}")


def require_instance(value: Any, what: str, kind: type) -> None:
    """Refuse anything but an instance of `kind`."""
    if isinstance(value, type) and issubclass(value, kind):
        raise TypeError(f"{what} must be an instance, got the class {value.__name__}; add ()")
    if not isinstance(value, kind):
        raise TypeError(f"{what} must be an instance of {kind.__name__}, got {value!r:.60}")


def between(low: float, high: float = np.inf, *, inclusive: bool = False) -> Validator:
    """Return `require_between` as an attrs validator."""
    return lambda _, field, value: require_between(
        value, field.name, low, high, inclusive=inclusive
    )


def count(least: int) -> Validator:
    """Return `require_count` as an attrs validator."""
    return lambda _, field, value: require_count(value, field.name, least)


def instance(kind: type) -> Validator:
    """Return `require_instance` as an attrs validator."""
    return lambda _, field, value: require_instance(value, field.name, kind)
