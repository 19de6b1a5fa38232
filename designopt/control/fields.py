"""Reading the settings of plants, structures and goals, beyond the checks that all share."""

from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from designopt._arrays import Array, real_array
from designopt._settings import Validator, between

FINITE = between(-np.inf)
FINITE_OR_NONE: Validator = attrs.validators.optional(FINITE)
NOT_NEGATIVE: Validator = attrs.validators.and_(FINITE, attrs.validators.ge(0))


def whole(value: Any) -> Any:
    """Read a float such as 2.0, which `count` accepts, as an integer."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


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
