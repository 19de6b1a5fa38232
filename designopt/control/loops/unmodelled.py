"""Unmodelled dynamics: the user's weights, and the places where perturbations enter a loop."""

from typing import Any, NamedTuple

import control
import numpy as np

from designopt._arrays import Rows, real_array
from designopt.control.linsys.response import continuous_poles

_ON_BOUNDARY = 1e-7  # a growth rate, relative to the fastest pole, that round-off can give


class Perturbation(NamedTuple):
    """Some outputs of an interconnection, fed back to some inputs by `weight` times Delta.

    Delta is any stable system of gain at most 1, and `name` is what messages call the weight.
    """

    rows: Rows
    columns: Rows
    weight: Any
    name: str


def check_weight(weight: Any, what: str) -> None:
    """Refuse what cannot bound a stable perturbation."""
    if isinstance(weight, control.FrequencyResponseData):
        raise TypeError(f"{what} cannot be data; pass a function of omega that interpolates")
    if isinstance(weight, control.LTI):
        dt = 1.0 if weight.isdtime(strict=True) else 0.0
        poles = continuous_poles(weight.poles(), dt)
        if (poles.real > _ON_BOUNDARY * (dt or np.abs(poles).max(initial=0.0))).any():
            raise ValueError(
                f"{what} must have no unstable pole, since a perturbation cannot change the number "
                "of those; only its gain counts, so mirror the pole"
            )
    elif isinstance(weight, control.InputOutputSystem):
        raise TypeError(f"{what} must be linear, got a nonlinear system; use control.linearize")
    elif not callable(weight):
        if weight is None or isinstance(weight, str | bool):
            raise TypeError(
                f"{what} must be a number, a system or a function of omega, got {weight!r:.60}"
            )
        if (gain := real_array(weight, what)).ndim > 2 or not np.isfinite(gain).all():
            raise ValueError(f"{what} must be a finite number or matrix, got {weight!r:.60}")


def input_weights(uncertainty: Any, count: int) -> dict[int, Any]:
    """Return the weight of each input that is uncertain, by its position among `count`."""
    several = isinstance(uncertainty, list | tuple) or (
        isinstance(uncertainty, np.ndarray) and uncertainty.ndim > 0
    )
    weights = list(uncertainty) if several else [uncertainty] * count
    if len(weights) != count:
        raise ValueError(
            f"uncertainty must be one weight, or a list with one for each of the {count} inputs "
            f"that the controller drives, got {len(weights)}"
        )
    return {index: each for index, each in enumerate(weights) if each is not None}


def check_input_weights(uncertainty: Any, count: int) -> None:
    """Refuse an ``uncertainty`` that does not give each input a scalar weight."""
    for weight in input_weights(uncertainty, count).values():
        check_weight(weight, "uncertainty")
        if not (weight.issiso() if isinstance(weight, control.LTI) else np.size(weight) == 1):
            raise ValueError(
                "uncertainty must be scalar for each input; for a matrix weight, or errors that "
                "couple the inputs, put an Unmodelled block in a Diagram"
            )
