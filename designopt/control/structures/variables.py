"""The map from the optimiser's variables to a controller's matrices, and its derivative."""

from functools import cached_property
from typing import Any

import numpy as np

from designopt import Context
from designopt._arrays import Array
from designopt.control.linsys.matrices import Matrices
from designopt.control.structures.structure import Parameter, Sizing, Structure, built, declared
from designopt.problems.derivatives.differences import complex_step, differences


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
        bounded = np.isfinite(self.lower).any() or np.isfinite(self.upper).any()
        self.bounds = list(zip(self.lower, self.upper, strict=True)) if bounded else None
        self.states = len(built(structure, plant, self.named(self.initial)).a)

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
        system = built(self.structure, self.plant, self.named(x))
        if len(system.a) != self.states:
            raise ValueError(
                f"{type(self.structure).__name__}.build must always return {self.states} states, "
                f"got {len(system.a)} for {self.named(x)}; return (A, B, C, D) to keep the order"
            )
        return system.packed()

    def _differentiated(self, x: Array) -> Array:
        if not x.size:
            return np.zeros((self.built(x).size, 0))
        # In units of a power of two near each scale, which the change of units leaves exact
        units = np.exp2(np.round(np.log2(self.scale)))
        context = Context(self.lower / units, self.upper / units)

        def entries(scaled: Array) -> Array:
            return self.built(scaled * units).ravel()

        if self.structure.complex_step:
            size = (self.states + self.plant.ncon) * (self.states + self.plant.nmeas)
            return complex_step(entries, x / units, size, context) / units
        return differences(entries, x / units, entries(x / units), context) / units
