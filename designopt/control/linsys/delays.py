"""Rational systems in the place of delays: exact in discrete time, and Padé's otherwise."""

from collections.abc import Callable

import control
import numpy as np

from designopt._arrays import Array
from designopt.control.limits import MOST_STATES, require_at_most
from designopt.control.linsys.matrices import (
    Matrices,
    balanced,
    companion,
    from_entries,
    series,
    side_by_side,
)
from designopt.control.linsys.minimal import minimal

_PADE_ORDER = 4  # right to 1% up to omega delay = 4, beyond the crossover of any stable loop


def separated(delay: Array) -> tuple[Array, Array] | None:
    """Return delays of the outputs and of the inputs that add up to `delay`, if there are any."""
    inputs = delay.min(axis=0)
    outputs = (delay - inputs).min(axis=1)
    return (outputs, inputs) if np.allclose(outputs[:, None] + inputs, delay, 1e-12, 0) else None


def with_lags(system: Matrices, delay: Array, lag: Callable[[float], Matrices]) -> Matrices:
    """Return `system` with each delay replaced by the rational system ``lag(delay)``."""
    split = separated(delay)
    if lag is shift_register:
        states = len(system.a) + (delay if split is None else np.concatenate(split)).sum()
        advice = "; each sample of delay is one, so sample more slowly or work in continuous time"
        require_at_most(states, MOST_STATES, "the plant's number of states", advice)
    if split is not None:
        after, before = (side_by_side([lag(each) for each in side]) for side in split)
        return balanced(series(series(before, system), after))
    table = [
        [series(lag(each), minimal(system.part([i], [j]))) for j, each in enumerate(row)]
        for i, row in enumerate(delay)
    ]
    whole = balanced(from_entries(table))
    poles = np.linalg.eigvals(system.a)
    return minimal(whole, poles) if poles.size else whole


def pade(delay: float) -> Matrices:
    """Return the Padé approximation of a continuous-time delay."""
    return (
        companion(*map(np.array, control.pade(delay, _PADE_ORDER)))
        if delay
        else Matrices.static(1.0)
    )


def shift_register(samples: float) -> Matrices:
    """Return a delay of a whole number of periods."""
    count = int(samples)
    if not count:
        return Matrices.static(1.0)
    return Matrices(
        np.eye(count, k=-1), np.eye(count, 1), np.eye(1, count, count - 1), np.zeros((1, 1))
    )
