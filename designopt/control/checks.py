"""Validators for the settings of plants, structures and goals."""

from collections.abc import Callable
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np

Validator: TypeAlias = Callable[[Any, Any, Any], None]


def require_count(value: Any, what: str, least: int = 0) -> None:
    """Refuse anything but an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{what} must be an integer, got {value!r:.60}")
    if int(value) < least:
        raise ValueError(f"{what} must be at least {least}, got {value}")


def require_number(value: Any, what: str, low: float = -np.inf, *, strict: bool = False) -> None:
    """Refuse anything but a finite number from `low` up."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{what} must be a number, got {value!r:.60}")
    if not np.isfinite(float(value)):
        raise ValueError(f"{what} must be finite, got {value}")
    if float(value) < low or (strict and value == low):
        raise ValueError(f"{what} must be {'above' if strict else 'at least'} {low:g}, got {value}")


def count(_: Any, field: Any, value: Any) -> None:
    """Accept 0, 1, 2 and so on."""
    require_count(value, field.name)


def number(low: float = -np.inf, *, strict: bool = False) -> Validator:
    """Accept None, or a finite number from `low` up."""

    def validate(_: Any, field: Any, value: Any) -> None:
        if value is not None:
            require_number(value, field.name, low, strict=strict)

    return validate


def one_of(*choices: str) -> Validator:
    """Accept the given words."""

    def validate(_: Any, field: Any, value: Any) -> None:
        if not isinstance(value, str) or value not in choices:
            raise ValueError(f"{field.name} must be one of {', '.join(choices)}, got {value!r:.60}")

    return validate
