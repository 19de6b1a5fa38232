"""Validators for the settings of plants, structures and goals."""

from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from designopt._arrays import Array, real_array
from designopt._settings import Validator, require_count


def require_number(value: Any, what: str, low: float = -np.inf, *, strict: bool = False) -> None:
    """Refuse anything but a finite number from `low` up."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{what} must be a number, got {value!r:.60}")
    if not np.isfinite(float(value)):
        raise ValueError(f"{what} must be finite, got {value}")
    if float(value) < low or (strict and value == low):
        raise ValueError(f"{what} must be {'above' if strict else 'at least'} {low:g}, got {value}")


def whole(least: int = 0) -> Validator:
    """Accept an integer from `least` up, and None if that is the default."""

    def validate(_: Any, field: Any, value: Any) -> None:
        if isinstance(value, float):
            raise TypeError(f"{field.name} must be an integer, got {value!r}")
        if value is not None or field.default is not None:
            require_count(value, field.name, least)

    return validate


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


def shaped(value: ArrayLike, shape: tuple[int, ...], what: str) -> Array:
    """Return `value` as a float array of the given shape; one number stands for all entries."""
    array = real_array(value, what)
    if array.shape == shape:
        return array
    if array.size == 1:
        return np.full(shape, array.item())
    if array.ndim == 1 and array.size == max(shape, default=1) == np.prod(shape):
        return array.reshape(shape)
    raise ValueError(f"{what} must be one number or have shape {shape}, got shape {array.shape}")


def listed(value: Any) -> list[Any]:
    """Return a list or tuple as a list, and anything else as a list of one."""
    return list(value) if isinstance(value, list | tuple) else [value]
