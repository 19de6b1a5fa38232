"""The map from the optimiser's variables to a controller's matrices, and its derivative."""

from functools import cached_property
from typing import Any

import numpy as np

from designopt._arrays import Array
from designopt.control.linsys.matrices import Matrices
from designopt.control.structures.structure import Parameter, Sizing, Structure, built, declared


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

    def packed(self, x: Array) -> Array:
        """Return the controller's [[A, B], [C, D]]."""
        if self.affine and x.size:
            origin, jacobian = self._affine
            return origin + (jacobian @ x).reshape(origin.shape)
        return self._built(x)

    def matrices(self, x: Array) -> Matrices:
        """Return the controller."""
        return Matrices.unpacked(self.packed(x), self.states)

    def jacobian(self, x: Array) -> Array:
        """Return the derivative of the flattened `packed`, one column per variable."""
        return self._affine[1] if self.affine else self._differentiated(x)

    @cached_property
    def _affine(self) -> tuple[Array, Array]:
        # Built at zero so that entries which should vanish, as in an integrator, do so exactly.
        return self._built(np.zeros_like(self.initial)), self._differentiated(self.initial)

    def _built(self, x: Array) -> Array:
        system = built(self.structure, self.plant, self.named(x))
        if len(system.a) != self.states:
            raise ValueError(
                f"{type(self.structure).__name__}.build must always return {self.states} states, "
                f"got {len(system.a)} for {self.named(x)}; return (A, B, C, D) to keep the order"
            )
        return system.packed()

    def _differentiated(self, x: Array) -> Array:
        shape = self.states + self.plant.ncon, self.states + self.plant.nmeas
        columns = np.empty((x.size, shape[0] * shape[1]))
        for i, unit in enumerate(np.eye(x.size)):
            if self.structure.complex_step:
                step = 2.0**-100 * np.exp2(np.round(np.log2(self.scale[i])))
                columns[i] = self._built(x + 1j * step * unit).imag.ravel() / step
            else:
                step = 3e-6 * max(abs(x[i]), 1e-2 * self.scale[i])
                low, high = (np.clip(x + t * unit, self.lower, self.upper) for t in (-step, step))
                columns[i] = (self._built(high) - self._built(low)).ravel() / (high[i] - low[i])
        return columns.T
