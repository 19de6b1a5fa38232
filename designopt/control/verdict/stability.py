"""A second opinion on stability, which shares no computation with the search.

Computed poles alone do not settle it: round-off splits a pole at zero and its neighbour into two
that both look stable. So the loop must also keep clear of the boundary under every change of the
plant's and the controller's last digits.
"""

from functools import cached_property

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array
from scipy.sparse.csgraph import structural_rank

from designopt._arrays import EPS, Array
from designopt.control.linsys.matrices import Matrices, balanced, diagonal, side_by_side
from designopt.control.linsys.response import continuous_poles, stability_margins
from designopt.control.linsys.time_scales import integrators
from designopt.control.loops.graph import stacked
from designopt.control.loops.loop import Loop
from designopt.control.loops.plant_model import Capability, Network

# What an entry may be off by: a share of itself and, in the plant, of the largest in its matrix.
# Exact zeros are taken as meant.
_OWN_ERROR, _SHARED_ERROR = 100 * EPS, 4 * EPS
_DROPPED_ERROR = 100.0  # times a gain that was taken for round-off: it then changes S by 1% at most
_SUSPECT = 1e-5  # of the fastest pole: a margin that round-off in a repeated pole could fake
_MOST_SUSPECTS = 4  # each costs as much as the poles did
_RANK = 1e-10  # the relative singular value below which a plant has a zero
# Up to this turn of the delays Padé's error is 2e-5, too little to move a pole by this share.
_PADE_REACH, _CLEARLY = 2.0, 0.01

_DROPPED = (
    "; the plant's gain at z = 1 is as small as the round-off in a TransferFunction, so if it is "
    "meant, make the plant a StateSpace before sampling"
)


class Feedback:
    """The controller and the plant's return path, joined from their matrices.

    With a continuous-time `delay` the path is Padé's approximation, which is exact only at zero
    frequency and close to it for slow poles. Its gains may be off by those `dropped` as round-off.
    """

    def __init__(
        self,
        path: Matrices,
        controller: Matrices,
        dt: float,
        delay: float,
        dropped: Array | float = 0.0,
    ) -> None:
        self.path, self.controller, self.dt = path, controller, dt
        self.delay, self.dropped = delay, dropped
        self.origin = 1.0 if dt else 0.0
        a, b, c, d = (diagonal(pair) for pair in zip(path, controller, strict=True))
        ncon, nmeas = controller.d.shape
        # The unknowns are the states, u and y; the equations those of the states, y and u.
        wiring = np.roll(np.eye(nmeas + ncon), ncon, axis=1)
        self.joined = Matrices(a, b, c, d - wiring)

    @classmethod
    def of(cls, loop: Loop) -> "Feedback | None":
        """Return the feedback of a loop around a model; None for data."""
        model = loop.model.rational_approximation() if loop.model.frequencies is None else None
        if model is None or not loop.defined or (path := model.return_path()) is None:
            return None
        controller = balanced(loop.matrices)
        delay = 0.0 if loop.model.offers(Capability.POLES) else loop.model.longest_delay
        if model.network is None:
            return cls(
                path, controller, loop.dt, delay, model.dropped_gains[-model.nmeas :, -model.ncon :]
            )
        return DiagramFeedback(model.network, controller, loop.dt, delay)

    @cached_property
    def poles(self) -> Array:
        """The closed-loop poles."""
        (a, b, c, d), controller = self.path, self.controller
        around = np.eye(len(controller.d)) - controller.d @ d
        u = np.linalg.solve(around, np.concatenate([controller.d @ c, controller.c], 1))
        y = np.concatenate([c, np.zeros((len(c), len(controller.a)))], 1) + d @ u
        closed = diagonal([a, controller.a]) + np.concatenate([b @ u, controller.b @ y])
        return np.linalg.eigvals(closed).astype(complex)

    def objection(self) -> str:
        """Return why the loop cannot be called stable, if it cannot."""
        if not len(self.joined.a):
            return ""
        if cancellation := self.pole_at_origin():
            return cancellation + _DROPPED * bool(np.any(self.dropped))
        if self.delay:
            slow = self.poles[np.abs(self.poles) * self.delay < _PADE_REACH]
            growth = slow.real[slow.real > _CLEARLY * np.abs(slow)].max(initial=0.0)
            return f"the closed loop has a pole with real part {growth:.3g}" if growth else ""
        margins = stability_margins(self.poles, self.dt)
        if not margins.min() > 0:
            growth = continuous_poles(self.poles, self.dt).real.max()
            return f"the closed loop has a pole with real part {growth:.3g}"
        close = (margins < _SUSPECT * np.abs(self.poles).max()) & (self.poles.imag >= 0)
        suspects = self.poles[close][np.argsort(margins[close])]
        nearest = np.exp(1j * np.angle(suspects)) if self.dt else 1j * suspects.imag
        for point in list(dict.fromkeys(nearest.tolist()))[:_MOST_SUSPECTS]:
            if self._singular_at(point) or not self._poles_explain(point):
                omega = np.angle(point) / self.dt if self.dt else point.imag
                return (
                    "a closed-loop pole is within round-off of the boundary of stability, at "
                    f"{omega:.4g} rad/s"
                )
        return ""

    def pole_at_origin(self) -> str:
        """Name the cancellation that leaves a closed-loop pole at s = 0 or z = 1, if one does."""
        place, dt = "z = 1" if self.dt else "s = 0", self.dt
        if _integrates(self.controller, dt) and self._zero_at_origin():
            return (
                f"the plant's zero at {place} cancels the controller's integrator, which leaves a "
                "closed-loop pole there whatever the gains, so use no integral action"
            )
        if not len(self.joined.a) or not self._singular_at(self.origin):
            return ""
        if _integrates(self.path, dt) and _blocks(self.path, self.origin):
            return (
                "an integrator of the plant, as one in a weight, is hidden from the controller and "
                f"stays at {place}"
            )
        if _integrates(self.path, dt) and _blocks(self.controller, self.origin):
            return f"the controller's zero at {place} cancels the plant's integrator"
        return f"the closed loop has a pole at {place}, to within round-off"

    def has_fixed_pole(self) -> bool:
        """Return whether the plant blocks an integrator, so that no gain can move its pole."""
        integrates = _integrates(self.path, self.dt) or _integrates(self.controller, self.dt)
        return integrates and _blocks(self.path, self.origin)

    def _zero_at_origin(self) -> bool:
        """Whether the plant has one, but for the round-off of a conversion, and it holds a pole."""
        if not _blocks(self.path, self.origin) or _integrates(self.path, self.dt):
            return False
        slowest = np.abs(np.linalg.eigvals(self.path.a) - self.origin).min(initial=np.inf)
        held = np.abs(self.poles - self.origin).min() < _RANK * slowest < np.inf
        return held or self._singular_at(self.origin)

    def _matrix(self, point: complex) -> Array:
        """Return the matrix that is singular if and only if `point` is a closed-loop pole."""
        a = self.joined.a
        return self.joined._replace(a=a - point * np.eye(len(a))).packed()

    @cached_property
    def _errors(self) -> Array:
        a, b, c, _ = (np.abs(each) for each in self.path)
        shared = (
            (a > 0) * a.max(initial=0.0),
            (b > 0) * b.max(axis=0, initial=0.0),
            (c > 0) * c.max(axis=1, keepdims=True, initial=0.0),
            np.zeros_like(self.path.d) + _DROPPED_ERROR * self.dropped / _SHARED_ERROR,
        )
        blocks = (diagonal([m, 0 * k]) for m, k in zip(shared, self.controller, strict=True))
        own = np.abs(self._matrix(self.origin))
        return _OWN_ERROR * own + _SHARED_ERROR * Matrices(*blocks).packed()

    def _singular_at(self, point: complex) -> bool:
        """Whether such errors could put a pole here, by the Bauer-Skeel condition number.

        That is the spectral radius of |inverse| errors, which no choice of units changes.
        """
        # It overlooks a matrix that its zeros alone make singular, if round-off finds an inverse.
        if structural_rank(csr_array((matrix := self._matrix(point)) != 0)) < len(matrix):
            return True
        try:
            spread = np.abs(np.linalg.inv(matrix))
        except np.linalg.LinAlgError:
            return True
        vector, radius = np.ones(len(spread)), 0.0
        for _ in range(12):
            vector = spread @ (self._errors @ vector)
            if not 0 < (radius := vector.max()) < np.inf:
                break
            vector /= radius
        return not radius < 1

    def _poles_explain(self, point: complex) -> bool:
        """Whether the computed poles give the characteristic polynomial its true phase here.

        A pole that was computed on the wrong side of the boundary would turn it by half a turn.
        """
        true = np.linalg.slogdet(self._matrix(point))[0] / np.linalg.slogdet(self.joined.d)[0]
        return bool((true * np.exp(-1j * np.angle(self.poles - point).sum())).real > 0)


class DiagramFeedback(Feedback):
    """A diagram's blocks as they were given, side by side, with the wiring in the controller.

    The search joins the fixed blocks first, which could round a pole off the boundary.
    """

    def __init__(self, network: Network, slots: Matrices, dt: float, delay: float) -> None:
        graph, blocks = network.graph, network.rational_blocks()
        ports, nodes = stacked([*graph.blocks, graph.controller]), np.eye(2 * graph.size)
        # The path also carries the controls and the nodes through, each to where it is read.
        through = Matrices.static(np.eye(len(graph.controller.outputs)))
        a, b, c, d = side_by_side([*(system for _, system in blocks), through])
        reads = diagonal([nodes[stacked(graph.blocks).inputs], through.d])
        drives = np.r_[nodes[:, ports.outputs], np.zeros((slots.d.shape[1], len(ports.outputs)))]
        static = np.r_[graph.constant, nodes[graph.controller.inputs]]
        direct = drives @ d @ reads + np.c_[static, np.zeros((len(static), len(through.d)))]
        path = Matrices(a, b @ reads, drives @ c, direct)
        gains = diagonal([*(each.dropped_gains for each in network.blocks), 0 * through.d])
        controller = side_by_side([Matrices.static(nodes), slots])
        super().__init__(path, controller, dt, delay, np.abs(drives) @ gains @ np.abs(reads))

    def pole_at_origin(self) -> str:
        if not len(self.joined.a) or not self._singular_at(self.origin):
            return ""
        return (
            f"the closed loop has a pole at {'z = 1' if self.dt else 's = 0'}, as it does if an "
            "integrator is on no loop, is cancelled by a zero, or does the same job as another"
        )

    def has_fixed_pole(self) -> bool:
        return True  # the gains of a search that failed would hardly put it there exactly


def is_sound(loop: Loop) -> bool:
    """Return whether the second opinion has no objection to a loop."""
    if "sound" not in loop.memo:
        feedback = Feedback.of(loop)
        loop.memo["sound"] = feedback is None or not feedback.objection()
    return loop.memo["sound"]


def _integrates(system: Matrices, dt: float) -> bool:
    size = np.abs(system.a).max(initial=0.0)
    return bool(integrators(np.linalg.eigvals(system.a), dt, size).any())


def _blocks(system: Matrices, point: float) -> bool:
    """Whether the system has a zero, or a hidden mode, at a point."""
    pencil = system._replace(a=system.a - point * np.eye(len(system.a)))
    size = np.abs(pencil.a).max(initial=0.0) or 1.0
    inputs = np.abs(pencil.b).max(axis=0, initial=0.0) / size
    outputs = np.abs(pencil.c).max(axis=1, initial=0.0) / size
    ones = np.ones(len(pencil.a))
    rows, columns = (np.r_[ones, np.where(each, each, 1.0)] for each in (outputs, inputs))
    sizes = scipy.linalg.svdvals(pencil.packed() / rows[:, None] / columns)
    return bool(sizes[-1] <= _RANK * sizes[0])
