"""Loops known only by their frequency response, whose stability the Nyquist criterion decides."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np

from designopt._arrays import Array
from designopt.control.linsys.matrices import Matrices, determinants, inverses, products
from designopt.control.linsys.recent import Recent
from designopt.control.linsys.response import Factorised, points
from designopt.control.loops.flow import FlowSnapshot
from designopt.control.loops.interconnection import Channel, Interconnection, Route
from designopt.control.loops.loop import HUGE, Loop
from designopt.control.loops.plant_model import PlantModel
from designopt.control.structures.variables import Variables

_DOMINANT = 1.1  # the trace of a power's square over its squared trace, if none of it has cancelled


def perron_bound(first: Array, second: Array) -> Array:
    """Return a close upper bound on the spectral radii of products of non-negative matrices."""
    sizes = products(first, second)
    if sizes.shape[1] == 1:
        return sizes[:, 0, 0]
    largest = sizes.max(axis=(1, 2)) + 1e-300
    power = sizes / largest[:, None, None]
    for _ in range(4):
        power = products(power, power)
    trace = np.trace(power, axis1=1, axis2=2)
    bound = largest * trace ** (1 / 16)
    if sizes.shape[1] > 2:
        # Around a cycle of three or more the powers of the eigenvalues can cancel in the trace.
        squared = (power * power.mT).sum(axis=(1, 2))
        unsure = ~(squared < _DOMINANT * trace**2) & np.isfinite(largest)
        bound[unsure] = np.abs(np.linalg.eigvals(sizes[unsure])).max(axis=1, initial=0.0)
    return bound


class Snapshot:
    """The loop at some complex points, from the responses there of the plant and the controller."""

    def __init__(self, wiring: Interconnection, plant: Array, controller: Array) -> None:
        self.wiring, self.plant, self.controller = wiring, plant, controller
        self.process = wiring.process(plant)

    @cached_property
    def difference(self) -> Array:
        """I + G K."""
        total = products(self.process, self.controller)
        np.einsum("...ii->...i", total)[...] += 1
        return total

    def determinant(self) -> Array:
        """Return det(I + G K)."""
        return determinants(self.difference)

    def loop_gain(self) -> Array:
        """Return a bound on the eigenvalues of G K that holds whatever the phases."""
        return perron_bound(np.abs(self.process), np.abs(self.controller))

    @cached_property
    def sensitivity(self) -> Array:
        """The inverse of I + G K."""
        return inverses(self.difference)

    @cached_property
    def _si(self) -> Array:
        if self.process[0].size == 1:
            return self.sensitivity
        return inverses(np.eye(self.wiring.ncon) + products(self.controller, self.process))

    def response(self, channel: Channel) -> Array:
        """Return the channel's response."""
        return np.concatenate([self._closed(route) for route in self.wiring.routes(channel)], 1)

    def _closed(self, route: Route) -> Array:
        # At high gain the two terms of the general formula cancel, as in S = I - T, so a signal
        # that is measured, or added to the controls, is taken straight from a sensitivity.
        if route.measured is not None:
            return self._to_measurements(route)[:, route.measured]
        if route.injected is not None:
            return self._from_controls(route)[:, :, route.injected]
        controls = products(self.controller, self._to_measurements(route))
        return route.direct(self.plant) + products(route.from_controls(self.plant), controls)

    def factors(self, channel: Channel) -> tuple[Array, Array]:
        """Return L and R such that a change dK of the controller's response adds L dK R."""
        routes = self.wiring.routes(channel)
        left = np.concatenate([self._from_controls(route) for route in routes], 1)
        return left, self._to_measurements(routes[0])

    def _to_measurements(self, route: Route) -> Array:
        if route.reference:
            return self.sensitivity
        return products(self.sensitivity, route.to_measurements(self.plant))

    def _from_controls(self, route: Route) -> Array:
        return products(route.from_controls(self.plant), self._si)


@lru_cache(maxsize=4)
def _factorised(packed: bytes, shape: tuple[int, ...], states: int, dt: float) -> Factorised:
    """Factorise a controller, once for all the plants."""
    return Factorised(Matrices.unpacked(np.frombuffer(packed).reshape(shape).copy(), states), dt)


class FrequencyDomainLoop(Loop):
    """What loops with delays and loops around data share.

    Attributes
    ----------
    rest : Factorised
        The rational system across from the delays or the data: the controller, or all the rest of
        a diagram.
    """

    def __init__(self, model: PlantModel, variables: Variables, x: Array) -> None:
        super().__init__(model, variables, x)
        self.stable, self.defined = False, bool(np.abs(self.packed).max() < HUGE)
        if self.defined:
            self.factorised = _factorised(
                self.packed.tobytes(), self.packed.shape, variables.states, self.dt
            )
            with np.errstate(all="ignore"):
                rest = self._close_rest()
                self.defined, self.rest = rest is not None, rest or self.factorised
                self.stable = self.defined and self._decide()

    def _close_rest(self) -> Factorised | None:
        """Return `rest`, if it is defined."""
        return self.factorised

    @abstractmethod
    def _decide(self) -> bool:
        """Apply the Nyquist criterion."""

    def controller_at(self, s: Array) -> Array:
        """Return the controller's response at complex points."""
        if "controller" not in self.memo:
            self.memo["controller"] = self.factorised.part()
        return self.memo["controller"](s)

    def around(self, omega: Array) -> Snapshot:
        """Return the loop through `rest` at some frequencies, for the Nyquist criterion."""
        controller = self.controller_at(points(omega, self.dt))
        return Snapshot(self.model.interconnection, self.model.at(omega), controller)

    def return_difference(self, omega: Array) -> Array:
        return self.around(omega).determinant()

    def snapshot(self, omega: Array) -> Snapshot | FlowSnapshot:
        """Return the loop at some frequencies, for its channels."""
        if Snapshot not in self.memo:  # goals mostly ask for the same ones
            self.memo[Snapshot] = Recent(self.model.delay.size)
        return self.memo[Snapshot].at(omega, self.around)

    def snapshot_of(self, plant: Array, controller: Array) -> Snapshot | FlowSnapshot:
        """Return the same from other responses, of which the plant's are shaped as its `delay`."""
        return Snapshot(self.model.interconnection, plant, controller)

    def curve(self, channel: Channel) -> Callable[[Array], Array]:
        return lambda omega: self.snapshot(omega).response(channel)

    def sensitivities(self, channel: Channel, omega: Array) -> tuple[Array, Array]:
        left, right = self.snapshot(omega).factors(channel)
        return self.to_ports(left, right, points(omega, self.dt))

    def with_ports(self, channel: Channel, omega: Array) -> tuple[Array, Array, Array, Array]:
        snapshot, s, states = self.around(omega), points(omega, self.dt), self.variables.states
        middle = -products(snapshot.sensitivity, snapshot.process)
        middle = self.to_ports(middle, middle, s)[0]
        middle = self.to_ports(middle[..., states:], middle, s)[1]
        if states:
            middle[:, :states, :states] += self._resolvent(s)
        return snapshot.response(channel), *self.to_ports(*snapshot.factors(channel), s), middle

    def _resolvent(self, s: Array) -> Array:
        a = self.matrices.a
        return inverses(s[:, None, None] * np.eye(len(a)) - a)

    def to_ports(self, left: Array, right: Array, s: Array) -> tuple[Array, Array]:
        """Turn factors around the controller's response into factors around its matrices."""
        a, b, c, _ = self.matrices
        if not len(a):
            return left, right
        resolvent = self._resolvent(s)
        return (
            np.concatenate([products(left, products(c[None] + 0j, resolvent)), left], 2),
            np.concatenate([products(products(resolvent, b[None]), right), right], 1),
        )
