"""Loops known only by their frequency response, whose stability the Nyquist criterion decides."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from designopt._arrays import Array, Rows
from designopt.control.linsys.matrices import determinants, inverses
from designopt.control.linsys.response import Factorised, points
from designopt.control.loops.interconnection import Channel
from designopt.control.loops.loop import HUGE, Loop
from designopt.control.loops.plant_model import PlantModel
from designopt.control.structures.variables import Variables

OUTPUTS = ("e", "y", "u", "v", "-u")


def _product(left: Array, right: Array) -> Array:
    """Multiply stacks of matrices; matmul is slow on a long stack of tiny ones."""
    if left.shape[-1] > 3:
        return left @ right
    total = left[..., :1] * right[..., :1, :]
    for k in range(1, left.shape[-1]):
        total += left[..., k : k + 1] * right[..., k : k + 1, :]
    return total


class Snapshot:
    """The loop at some complex points, from the responses there of the plant and the controller."""

    def __init__(self, model: PlantModel, plant: Array, controller: Array) -> None:
        self.model, self.plant, self.controller = model, plant, controller
        self.process = model.interconnection.process(plant)
        self.difference = np.eye(model.nmeas) + _product(self.process, controller)

    def determinant(self) -> Array:
        """Return det(I + G K)."""
        return determinants(self.difference)

    def loop_gain(self) -> Array:
        """Return a bound on the eigenvalues of G K that holds whatever the phases."""
        sizes = _product(np.abs(self.process), np.abs(self.controller))
        if sizes.shape[1] == 1:
            return sizes[:, 0, 0]
        largest = sizes.max(axis=(1, 2)) + 1e-300
        power = sizes / largest[:, None, None]
        for _ in range(4):
            power = _product(power, power)
        return largest * np.trace(power, axis1=1, axis2=2) ** (1 / 16)

    @cached_property
    def _s(self) -> Array:
        return inverses(self.difference)

    @cached_property
    def _si(self) -> Array:
        if self.process[0].size == 1:
            return self._s
        return inverses(np.eye(self.model.ncon) + _product(self.controller, self.process))

    def _block(self, source: str, target: str) -> Array:
        """Return a block of a feedback loop by its own formula: I - T would lose a small S."""
        g, k, s = self.process, self.controller, self._s
        if source == "r":
            if target == "e":
                return s
            ks = _product(k, s)
            return _product(g, ks) if target == "y" else -ks if target == "-u" else ks
        if target in ("e", "y"):
            return _product(s, g) * (1 if target == "y" else -1)
        if target == "v" or source == "u":
            return -self._si if target == "-u" else self._si
        return _product(k, _product(s, g)) * (1 if target == "-u" else -1)

    def _rows(self, source: str, rows: Rows) -> Array:
        """Return some outputs of a feedback loop, computing only the blocks that they are in."""
        heights = [self.model.nmeas if name in ("e", "y") else self.model.ncon for name in OUTPUTS]
        ends = np.cumsum(heights)
        first, last = ends.searchsorted([rows.min(), rows.max()], side="right")
        blocks = [self._block(source, target) for target in OUTPUTS[first : last + 1]]
        return np.concatenate(blocks, 1)[:, rows - (ends[first] - heights[first])]

    def _source(self, columns: Rows) -> tuple[str, Rows]:
        return (
            ("r", columns) if columns[0] < self.model.nmeas else ("d", columns - self.model.nmeas)
        )

    def response(self, channel: Channel) -> Array:
        """Return the channel's response."""
        if self.model.interconnection.plant_in_loop:
            source, columns = self._source(channel.columns)
            return self._rows(source, channel.rows)[:, :, columns]
        left, _ = self.factors(channel)
        to_y = self.plant[:, self.model.path[0], channel.columns]
        direct = self.plant[:, channel.rows][:, :, channel.columns]
        return direct + _product(_product(left, self.controller), to_y)

    def factors(self, channel: Channel) -> tuple[Array, Array]:
        """Return L and R such that a change dK of the controller's response adds L dK R."""
        if self.model.interconnection.plant_in_loop:
            source, columns = self._source(channel.columns)
            return self._rows("u", channel.rows), self._block(source, "e")[:, :, columns]
        to_z = self.plant[:, channel.rows, self.model.path[1]]
        to_y = self.plant[:, self.model.path[0], channel.columns]
        return _product(to_z, self._si), _product(self._s, to_y)


class FrequencyDomainLoop(Loop):
    """What loops with delays and loops around data share."""

    def __init__(self, model: PlantModel, variables: Variables, x: Array) -> None:
        super().__init__(model, variables, x)
        self.stable, self.defined = False, bool(np.abs(self.packed).max() < HUGE)
        if self.defined:
            self.factorised = Factorised(self.matrices, self.dt)
            with np.errstate(all="ignore"):
                self.stable = self._decide()

    @abstractmethod
    def _decide(self) -> bool:
        """Apply the Nyquist criterion."""

    def controller_at(self, s: Array) -> Array:
        """Return the controller's response at complex points."""
        if "controller" not in self.memo:
            self.memo["controller"] = self.factorised.part()
        return self.memo["controller"](s)

    def snapshot(self, omega: Array) -> Snapshot:
        """Return the loop at some frequencies."""
        return Snapshot(
            self.model, self.model.at(omega), self.controller_at(points(omega, self.dt))
        )

    def curve(self, channel: Channel) -> Callable[[Array], Array]:
        return lambda omega: self.snapshot(omega).response(channel)

    def sensitivities(self, channel: Channel, omega: Array) -> tuple[Array, Array]:
        left, right = self.snapshot(omega).factors(channel)
        return self.to_ports(left, right, points(omega, self.dt))

    def to_ports(self, left: Array, right: Array, s: Array) -> tuple[Array, Array]:
        """Turn factors around the controller's response into factors around its matrices."""
        a, b, c, _ = self.matrices
        if not len(a):
            return left, right
        resolvent = inverses(s[:, None, None] * np.eye(len(a)) - a)
        return (
            np.concatenate([_product(left, _product(c[None] + 0j, resolvent)), left], 2),
            np.concatenate([_product(_product(resolvent, b[None]), right), right], 1),
        )
