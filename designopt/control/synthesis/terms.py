"""One goal on one plant, as a `MaxFunction`."""

from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np

from designopt import Context, MaxFunction, Pieces, maximum
from designopt._arrays import Array, Rows
from designopt.control.goals.goal import Goal
from designopt.control.goals.meter import Meter
from designopt.control.loops.kinds import Opening
from designopt.control.loops.loop import Loop
from designopt.control.synthesis.barrier import Barrier
from designopt.control.synthesis.closed_loops import STIFFEST, ClosedLoops


@attrs.frozen(eq=False, slots=False)
class Term(MaxFunction):
    """One goal on one plant: ``offset + factor * (the meter's pieces)``, undefined if unstable."""

    loops: ClosedLoops
    plant: int
    meter: Meter
    name: str | None
    goal: Goal | None = None
    factor: float = 1.0
    offset: float = 0.0
    thorough: bool = True  # False while starts are raced, when nothing is reported
    barrier_weight: float = 0.0  # the share of the `Barrier` that the values carry
    needs_stability: bool = True
    opening: Opening | None = None
    sound: Callable[[Array], bool] | None = None  # a further test of stability

    def loop_among(self, loops: Sequence[Loop]) -> Loop:
        """Return the loop that the meter looks at, given those around all the plants."""
        return loops[self.plant] if self.opening is None else self.opening.of(loops[self.plant])

    def pieces(self, x: Array, context: Context) -> Pieces:
        context.nfev += 1
        loop = self.loop_among(self.loops.at(x))
        if self.needs_stability:
            defined = self.loops.stable(x) and (self.sound is None or self.sound(x))
        else:
            defined = loop.defined and loop.stiffness < STIFFEST
        if not defined:
            return _Undefined(x, np.array([np.inf]), context, self.name)
        return _Scaled(self, self.meter.pieces(loop, context), self.barrier(x))

    def barrier(self, x: Array) -> Barrier | None:
        """Return the barrier at a stabilising point, if it is in use."""
        return self.loops.barrier(x) if self.barrier_weight else None


class _Undefined(Pieces):
    fixed = False

    def values_at(self, x: Array) -> Array:
        return self.values

    def follow(self, earlier: Pieces, rows: Rows) -> Rows:
        return np.zeros_like(rows)


class _Scaled(Pieces):
    def __init__(self, term: Term, inner: Any, barrier: Barrier | None) -> None:
        self.term, self.inner, self.barrier, self.fixed = term, inner, barrier, inner.fixed
        self.plain = term.offset + term.factor * inner.values
        super().__init__(inner.x, self._with_barrier(self.plain, barrier), inner.context, term.name)

    def _with_barrier(self, plain: Array, barrier: Barrier | None) -> Array:
        return (
            plain
            if barrier is None
            else plain + self.term.barrier_weight * barrier.value * np.abs(plain)
        )

    def values_at(self, x: Array) -> Array:
        term = self.term
        plain = term.offset + term.factor * self.inner.values_at(x)
        return self._with_barrier(plain, term.barrier(x) if term.loops.stable(x) else None)

    def differentiate(self) -> Array:
        self.context.njev += 1
        gradients, barrier = self.term.factor * self.inner.jacobian(), self.barrier
        if barrier is None:
            return gradients
        barrier_weight = self.term.barrier_weight * np.sign(self.plain)[:, None]
        return (
            gradients * (1 + barrier_weight * barrier.value)
            + barrier_weight * self.plain[:, None] * barrier.gradient
        )

    def hessian(self, rows: Rows, weights: Array) -> Array | None:
        total = self.inner.hessian(rows, self.term.factor * weights)
        if total is None or self.barrier is None:
            return total
        # The other terms of the product rule are smaller than these by the factor `barrier_weight`.
        return (
            total
            + self.term.barrier_weight * (weights @ np.abs(self.plain[rows])) * self.barrier.hessian
        )

    def follow(self, earlier: Pieces, rows: Rows) -> Rows:
        assert isinstance(earlier, _Scaled)
        return self.inner.follow(earlier.inner, rows)

    def accept(self, rows: Rows) -> None:
        self.inner.accept(rows)

    def extended(self, trial: Pieces) -> Pieces:
        more = self.inner.extended(trial.inner) if isinstance(trial, _Scaled) else self.inner
        return self if more is self.inner else _Scaled(self.term, more, self.barrier)

    def refined(self) -> Pieces:
        finer = self.inner.refined() if self.term.thorough else self.inner
        return self if finer is self.inner else _Scaled(self.term, finer, self.barrier)

    def label(self, row: int) -> tuple[str | None, Any]:
        return self.name, self.inner.label(row)[1]

    def coverage(self) -> str:
        return self.inner.coverage() if self.term.thorough else ""


def joined(terms: Sequence[Term]) -> MaxFunction:
    """Return the largest of the terms."""
    return terms[0] if len(terms) == 1 else maximum(*terms)
