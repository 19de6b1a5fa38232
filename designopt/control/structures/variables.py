"""The map from the optimiser's variables to a controller's matrices, and its derivative."""

import copy
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from designopt import Context
from designopt._arrays import Array, Rows
from designopt.control.limits import MOST_DERIVATIVES, MOST_ORDER, MOST_TUNED, require_at_most
from designopt.control.linsys.matrices import Matrices
from designopt.control.structures.structure import Parameter, Sizing, Structure, built, declared
from designopt.problems.derivatives.differences import complex_step, differences

_SMALLER = "; use a lower order, or fix some entries"
_ROUND_OFF = 1e-9  # of the largest entry, for one that should be zero
_NEXT_TO_ZERO = 1e-30  # of a parameter's scale: too little to count, and enough to keep its term
_ASIDE = 0.05  # of each scale: a step off the special values of a start
_WRONG = 1e-3  # the relative error at which a derivative is wrong, and not merely inexact


def flattened(parameters: dict[str, Parameter], field: str) -> Array:
    """Return one field of all the parameters as a vector."""
    return np.concatenate([np.zeros(0), *(getattr(p, field).ravel() for p in parameters.values())])


class Variables:
    """The free entries of a structure's parameters, as one vector x."""

    def __init__(self, structure: Structure, plant: Sizing) -> None:
        self.structure, self.plant = structure, plant
        parameters = declared(structure, plant)
        self.affine = structure._affine_on(plant)
        self._shapes = {name: p.initial.shape for name, p in parameters.items()}
        self._all = flattened(parameters, "initial")
        self.free = flattened(parameters, "fixed") == 0
        self.initial, self.scale, self.lower, self.upper = (
            flattened(parameters, field)[self.free]
            for field in ("initial", "scale", "lower", "upper")
        )
        self.given: Array | None = None  # the caller's first start, in the place of `initial`
        require_at_most(self.initial.size, MOST_TUNED, "the count of numbers to tune", _SMALLER)
        bounded = np.isfinite(self.lower).any() or np.isfinite(self.upper).any()
        self.bounds = list(zip(self.lower, self.upper, strict=True)) if bounded else None
        starts = self.initial, self._off_zero(self.initial)
        self.states = max(len(self._system(x).a) for x in starts)
        require_at_most(self.states, MOST_ORDER, "the controller's order")
        entries = (self.states + plant.ncon) * (self.states + plant.nmeas)
        what = "the entries of the controller's matrices times the numbers to tune"
        require_at_most(entries * self.initial.size, MOST_DERIVATIVES, what, _SMALLER)

    def afresh(self) -> "Variables":
        """Return the same variables, with a `packed` that always asks the structure."""
        other = copy.copy(self)
        other.affine = False
        return other

    def with_states(self, kept: Rows) -> "Variables":
        """Return the same variables for a controller that has only some of its states."""
        return self if len(kept) == self.states else _SomeStates(self, kept)

    def sized(self, plant: Sizing) -> tuple[Array, Array]:
        """Return the initial values and the scales that the structure has for another sizing."""
        parameters = declared(self.structure, plant)
        return flattened(parameters, "initial")[self.free], flattened(parameters, "scale")[
            self.free
        ]

    def holding(self, values: Mapping[str, Any]) -> Array | None:
        """Return the point with these parameters; None if bounds or fixed entries forbid it."""
        every = {**self.named(self.initial), **values}
        flat = np.concatenate([np.ravel(every[name]) for name in self._shapes])
        x, kept = flat[self.free], ~self.free
        allowed = np.allclose(flat[kept], self._all[kept], rtol=1e-12, atol=0)
        return x if allowed and ((self.lower <= x) & (x <= self.upper)).all() else None

    def scale_with(self, scales: Mapping[str, Any]) -> Array:
        """Return the scale, with that of some parameters replaced."""
        every = {**self.named(self.scale), **scales}
        return np.concatenate([np.ravel(every[name]) for name in self._shapes])[self.free]

    def named(self, x: Array) -> dict[str, Any]:
        """Return all the parameters by name, scalars as plain numbers."""
        flat = self._all.astype(x.dtype)
        flat[self.free] = x
        values, start = {}, 0
        for name, shape in self._shapes.items():
            size = int(np.prod(shape)) if shape else 1
            values[name] = (
                flat[start : start + size].reshape(shape) if shape else flat[start].item()
            )
            start += size
        return values

    @property
    def labels(self) -> list[str]:
        """What messages call each variable."""
        every = [
            f"{name}{list(index) or ''}"
            for name, shape in self._shapes.items()
            for index in np.ndindex(shape)
        ]
        return [label for label, free in zip(every, self.free, strict=True) if free]

    def gradient(self, name: str) -> Array:
        """Return the derivative of a parameter, with the variables along a last axis."""
        if name not in self._shapes:
            raise ValueError(f"name must be one of {', '.join(self._shapes)}, got {name!r:.60}")
        sizes = [int(np.prod(shape)) for shape in self._shapes.values()]
        own = np.repeat([each == name for each in self._shapes], sizes)
        rows = np.flatnonzero(own)[:, None] == np.flatnonzero(self.free)
        return rows.astype(float).reshape(*self._shapes[name], self.initial.size)

    def inside(self, x: Array) -> Array:
        """Reflect at the bounds: a start on a bound, such as a zero gain, is often degenerate."""
        lower, upper = self.lower, self.upper
        inside = np.clip(x, lower, upper)
        return np.clip(2 * inside - x, lower, upper)

    def packed(self, x: Array) -> Array:
        """Return the controller's [[A, B], [C, D]]."""
        if self.affine and x.size:
            origin, jacobian = self._affine
            return origin + (jacobian @ x).reshape(origin.shape)
        return self.built(x)

    def matrices(self, x: Array) -> Matrices:
        """Return the controller."""
        return Matrices.unpacked(self.packed(x), self.states)

    def jacobian(self, x: Array) -> Array:
        """Return the derivative of the flattened `packed`, one column per variable."""
        return self._affine[1] if self.affine else self._differentiated(x)

    @cached_property
    def _affine(self) -> tuple[Array, Array]:
        # Built at zero so that entries which should vanish, as in an integrator, do so exactly.
        return self.built(np.zeros_like(self.initial)), self._differentiated(self.initial)

    def built(self, x: Array) -> Array:
        """Return `packed` straight from the structure, whatever it claims to be."""
        try:
            system = self._system(x)
            if len(system.a) < self.states:
                system = self._system(self._off_zero(x))
        except (ZeroDivisionError, OverflowError):
            # Python's numbers raise where NumPy's give inf. Either way there is no controller.
            return self._undefined(x)
        if len(system.a) < self.states:
            # A minimal realisation loses a state where a zero happens to cancel its pole.
            aside = self._system(self.inside(self.initial + _ASIDE * self.scale))
            if len(aside.a) == self.states:
                return self._undefined(x)
        if len(system.a) != self.states:
            raise ValueError(
                f"{type(self.structure).__name__}.build must always return {self.states} states, "
                f"got {len(system.a)} for {self.named(x)}; return (A, B, C, D) to keep the order"
            )
        return system.packed()

    def _system(self, x: Array) -> Matrices:
        return built(self.structure, self.plant, self.named(x))

    def _off_zero(self, x: Array) -> Array:
        """python-control drops the poles of a term whose gain is exactly zero."""
        return np.where(x == 0, _NEXT_TO_ZERO * np.where(self.upper > 0, 1, -1) * self.scale, x)

    def _undefined(self, x: Array) -> Array:
        shape = self.states + self.plant.ncon, self.states + self.plant.nmeas
        return np.full(shape, np.nan, x.dtype)

    def false_claim(self, x: Array) -> str:
        """Return what the structure claims and `build` contradicts at `x`, if anything."""
        if not x.size or not (self.affine or self.structure.complex_step):
            return ""
        name, entries, jacobian = type(self.structure).__name__, self.built(x), self.jacobian(x)
        sizes = np.maximum(np.abs(x), self.scale)
        changes = np.abs(jacobian) @ sizes
        if self.affine:
            error = np.abs(self.packed(x) - entries).ravel()
            allowed = _ROUND_OFF * (changes + np.abs(entries).ravel() + _WRONG * changes.max())
            if not (error <= allowed).all():
                return f"{name} sets affine, but its matrices are not affine in the parameters"
            return ""
        errors = np.abs(jacobian - self._differentiated(x, exact=False)) * sizes
        allowed = _WRONG * changes + _ROUND_OFF * (np.abs(entries).ravel() + changes.max())
        if (wrong := (errors > allowed[:, None]).any(axis=0)).any():
            label = self.labels[int(wrong.argmax())]
            return f"{name} sets complex_step, but differences contradict its derivative by {label}"
        return ""

    def _differentiated(self, x: Array, exact: bool = True) -> Array:
        if not x.size:
            return np.zeros((self.built(x).size, 0))
        # In units of a power of two near each scale, which the change of units leaves exact
        units = np.exp2(np.round(np.log2(self.scale)))
        context = Context(self.lower / units, self.upper / units)

        def entries(scaled: Array) -> Array:
            return self.built(scaled * units).ravel()

        if exact and self.structure.complex_step:
            size = (self.states + self.plant.ncon) * (self.states + self.plant.nmeas)
            try:
                return complex_step(entries, x / units, size, context) / units
            except TypeError as error:
                raise TypeError(
                    f"{type(self.structure).__name__} sets complex_step, but its build cannot take "
                    f"complex parameters ({error}). python-control's systems hold real numbers "
                    "only: return (A, B, C, D), or set complex_step to False"
                ) from error
        return differences(entries, x / units, entries(x / units), context) / units


class _SomeStates(Variables):
    def __init__(self, whole: Variables, kept: Rows) -> None:
        vars(self).update(vars(whole))
        rows, columns = (
            np.r_[kept, whole.states + np.arange(size)]
            for size in (whole.plant.ncon, whole.plant.nmeas)
        )
        self.whole, self.states = whole, len(kept)
        self._entries = rows[:, None] * (whole.states + whole.plant.nmeas) + columns

    def packed(self, x: Array) -> Array:
        return self.whole.packed(x).ravel()[self._entries]

    def built(self, x: Array) -> Array:
        return self.whole.built(x).ravel()[self._entries]

    def jacobian(self, x: Array) -> Array:
        return self.whole.jacobian(x)[self._entries.ravel()]
