"""Loops known only by their frequency response, whose stability the Nyquist criterion decides."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from designopt._arrays import Array
from designopt.control.loop import Loop
from designopt.control.model import Channel, Model
from designopt.control.response import Factorised, points
from designopt.control.variables import Variables


def _product(left: Array, right: Array) -> Array:
    """Multiply stacks of matrices; matmul is slow on a long stack of tiny ones."""
    if left.shape[-1] > 3:
        return left @ right
    total = left[..., :1] * right[..., :1, :]
    for k in range(1, left.shape[-1]):
        total += left[..., k : k + 1] * right[..., k : k + 1, :]
    return total


def _determinant(m: Array) -> Array:
    if m.shape[1] > 2:
        return np.linalg.det(m)
    return m[:, 0, 0] * m[:, 1, 1] - m[:, 0, 1] * m[:, 1, 0] if m.shape[1] == 2 else m[:, 0, 0]


def _inverse(m: Array) -> Array:
    if m.shape[1] == 1:
        return 1 / m
    if m.shape[1] == 2:
        adjugate = m[:, ::-1, ::-1].transpose(0, 2, 1) * np.array([[1, -1], [-1, 1]])
        return adjugate / _determinant(m)[:, None, None]
    try:
        return np.linalg.inv(m)
    except np.linalg.LinAlgError:
        return m * np.nan


class Snapshot:
    """The loop at some complex points, from the responses there of the plant and the controller."""

    def __init__(self, model: Model, plant: Array, controller: Array) -> None:
        self.model, self.plant, self.controller = model, plant, controller
        path = plant[:, *model.path]
        self.process = path if model.feedback else -path
        self.difference = np.eye(model.nmeas) + _product(self.process, controller)

    def determinant(self) -> Array:
        """Return det(I + G K)."""
        return _determinant(self.difference)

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

    def parts(self, channel: Channel) -> tuple[Array, Array, Array]:
        """Return the response, and L and R such that a change dK changes it by L dK R."""
        g, k, s = self.process, self.controller, _inverse(self.difference)
        ks, sg = _product(k, s), _product(s, g)
        inner = _inverse(np.eye(self.model.ncon) + _product(k, g)) if g[0].size > 1 else s
        if not self.model.feedback:
            rows, columns = self.plant[:, channel.rows], self.plant[:, :, channel.columns]
            to_z, to_y = rows[:, :, self.model.path[1]], columns[:, self.model.path[0]]
            response = rows[:, :, channel.columns] + _product(_product(to_z, ks), to_y)
            return response, _product(to_z, inner), _product(s, to_y)
        # Each block by its own formula: differences such as I - T lose S where it is small.
        if channel.columns[0] < self.model.nmeas:
            columns, blocks = channel.columns, [s, _product(sg, k), ks, ks, -ks]
        else:
            columns, back = channel.columns - self.model.nmeas, _product(ks, g)
            blocks = [-sg, sg, -back, inner, back]
        response = np.concatenate(blocks, 1)[:, channel.rows][:, :, columns]
        left = np.concatenate([-sg, sg, inner, inner, -inner], 1)[:, channel.rows]
        return response, left, blocks[0][:, :, columns]


class SampledLoop(Loop):
    """What loops with delays and loops around data share."""

    def __init__(self, model: Model, variables: Variables, x: Array) -> None:
        super().__init__(model, variables, x)
        self.stable = False
        if np.abs(self.packed).max() < 1e150:
            self.factorised = Factorised(self.matrices, self.dt)
            with np.errstate(all="ignore"):
                self.stable = self._decide()

    @abstractmethod
    def _decide(self) -> bool:
        """Apply the Nyquist criterion."""

    @abstractmethod
    def plant_at(self, omega: Array) -> Array:
        """Return the response of the user's system, delays included."""

    def controller_at(self, s: Array) -> Array:
        """Return the controller's response at complex points."""
        if "controller" not in self.memo:
            self.memo["controller"] = self.factorised.part()
        return self.memo["controller"](s)

    def snapshot(self, omega: Array) -> Snapshot:
        """Return the loop at some frequencies."""
        return Snapshot(
            self.model, self.plant_at(omega), self.controller_at(points(omega, self.dt))
        )

    def curve(self, channel: Channel) -> Callable[[Array], Array]:
        return lambda omega: self.snapshot(omega).parts(channel)[0]

    def sensitivities(self, channel: Channel, omega: Array) -> tuple[Array, Array]:
        _, left, right = self.snapshot(omega).parts(channel)
        return self.to_ports(left, right, points(omega, self.dt))

    def to_ports(self, left: Array, right: Array, s: Array) -> tuple[Array, Array]:
        """Turn factors around the controller's response into factors around its matrices."""
        a, b, c, _ = self.matrices
        if not len(a):
            return left, right
        resolvent = _inverse(s[:, None, None] * np.eye(len(a)) - a)
        return (
            np.concatenate([_product(left, _product(c[None] + 0j, resolvent)), left], 2),
            np.concatenate([_product(_product(resolvent, b[None]), right), right], 1),
        )


def pole_phase(omega: Array, poles: Array, dt: float) -> Array:
    """Return the phase of the product of s - p, or of 1 - p / z, less its value at the far end.

    det(I + G K) times this product is the characteristic function, which has no poles to pass
    around. The far end is infinite frequency, or z = -1.
    """
    s = points(omega, dt)[:, None]
    if dt:
        outside = np.abs(poles) > 1
        phases = np.angle(1 - poles[~outside] / s).sum(axis=1)
        phases += np.angle(1 - s / poles[outside]).sum(axis=1)
        return phases + outside.sum() * (np.pi - omega * dt)
    side = np.where(poles.real > 0, -1, 1)
    return (np.angle(side * (s - poles)) - side * np.pi / 2).sum(axis=1)


def phase_steps(phases: Array) -> Array:
    """Return the differences of successive phases, each taken the short way round."""
    return (np.diff(phases) + np.pi) % (2 * np.pi) - np.pi


def unstable_zeros(phases: Array, last: Array, poles: int, dt: float) -> float:
    """Count the closed-loop poles beyond the boundary; NaN if there may be one on it at zero.

    `phases` are those of the characteristic function from nearly zero frequency up to a point
    beyond which the loop gain stays below one, and `last` is the phase still to be lost there.
    `poles` is the number of open-loop poles that went into `pole_phase`.
    """
    start = (phases[0] + np.pi / 2 + (0 if dt else poles * np.pi / 2)) % np.pi - np.pi / 2
    if not abs(start) < np.pi / 4:
        return np.nan
    turned = start + phase_steps(phases).sum() - last
    return float(np.rint((0 if dt else poles / 2) - turned / np.pi))


def remaining_phase(difference: Array) -> float:
    """Return the phase of det(I + G K) that unwinds as a loop gain below one dies away."""
    return float(np.angle(np.linalg.eigvals(difference)).sum())
