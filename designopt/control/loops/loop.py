"""A plant and a controller, closed."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import control
import numpy as np
from numpy.typing import ArrayLike

from designopt._arrays import Array, Rows, finite_vector
from designopt.control.linsys.matrices import Matrices, balanced
from designopt.control.linsys.peaks import Band
from designopt.control.linsys.response import INFINITE, ModalProduct, points
from designopt.control.loops.interconnection import Channel
from designopt.control.loops.plant_model import Capability, PlantModel
from designopt.control.loops.steps import StepResponse
from designopt.control.structures.slots import Slots
from designopt.control.structures.variables import Variables

HUGE = 1e150  # the product of two larger numbers overflows


class Loop(ABC):
    """One plant closed by one controller: what a `Goal` looks at. You do not make these yourself.

    Channels are named as for `PeakGain`; between the signals of a `Diagram` the channel is None.
    The frequency response, the step response, the poles and the parameters each have a gradient,
    with the entries of `x` along a last axis.

    Attributes
    ----------
    x : ndarray
        The entries of the parameters that are tuned, in their order.
    stable : bool
        Whether the loop is shown to be internally stable.
    doubt : str
        Why stability could not be decided, if so.

    Examples
    --------
    >>> import control
    >>> from designopt.control import tune_pid
    >>> loop = tune_pid(control.tf(1, [1, 1]), delay=1.0).loops[0]
    >>> loop.stable, abs(loop.response("S", [0.1, 1.0])).shape
    (True, (2, 1, 1))
    >>> loop.step("T", [0.9, 30.0]).round(3).ravel() + 0
    array([0., 1.])
    >>> loop.response_gradient("S", [0.1, 1.0, 10.0]).shape    # by kp and ki
    (3, 1, 1, 2)
    """

    stable: bool
    doubt: str = ""
    well_posed = True  # whether I + G K is invertible at infinite frequency
    defined = True  # whether it is well posed and nothing overflows
    stiffness = 0.0  # how much faster than the plant the controller has made the loop
    # Peaks are polished only between grid points closer than this; None allows none at all.
    resolution: float | None = np.inf

    def __init__(self, model: PlantModel, variables: Variables, x: Array) -> None:
        self.model, self.variables, self.x, self.dt = model, variables, x, model.dt
        self.packed = variables.packed(x)
        self.memo: dict[Any, Any] = {}  # costly findings of goals

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "memo": {}}

    @property
    def parameters(self) -> dict[str, Any]:
        """The controller's parameters by name."""
        return self.variables.named(self.x)

    @property
    def controller(self) -> control.StateSpace:
        """The controller, with its states balanced."""
        finite = np.isfinite(self.packed).all()
        matrices = balanced(self.matrices) if finite else self.matrices
        return control.ss(*matrices, self.model.plant.system.dt or 0)

    @property
    def blocks(self) -> dict[str, control.StateSpace]:
        """For a `Diagram`, the controller in each slot, with the slot's name and signals."""
        structure, network = self.variables.structure, self.model.network
        if network is None or not isinstance(structure, Slots):
            return {}
        systems = structure.systems(self.variables.plant, self.parameters)
        return {
            ports.name: control.ss(
                *(balanced(each) if np.isfinite(each.packed()).all() else each),
                network.dt,
                name=ports.name,
                inputs=network.graph.named(ports.inputs),
                outputs=network.graph.named(ports.outputs),
            )
            for ports, each in zip(network.graph.slots, systems, strict=True)
        }

    @property
    def poles(self) -> Array:
        """The closed-loop poles. A loop with continuous-time delays, or from data, has no list."""
        raise self._lacking(Capability.POLES, "Loop.poles")

    def response(
        self,
        channel: Any,
        omega: ArrayLike,
        *,
        inputs: Any = None,
        outputs: Any = None,
        at: Any = None,
    ) -> Array:
        """Return a channel's frequency response, shape (len(omega), outputs, inputs)."""
        curve = self.curve(self.model.interconnection.channel(channel, inputs, outputs, at))
        return curve(self._checked(omega))

    def step(
        self,
        channel: Any,
        times: ArrayLike,
        *,
        inputs: Any = None,
        outputs: Any = None,
        at: Any = None,
    ) -> Array:
        """Return a channel's step responses, shape (len(times), outputs, inputs)."""
        instants = _instants(times)
        chosen = self.model.interconnection.channel(channel, inputs, outputs, at)
        return self.steps(chosen, float(instants.max()) or 1.0).at(instants)

    def system(
        self, channel: Any = None, *, inputs: Any = None, outputs: Any = None, at: Any = None
    ) -> control.StateSpace:
        """Return a channel as a python-control system; not for delays or data."""
        matrices = self.realisation(
            self.model.interconnection.channel(channel, inputs, outputs, at)
        )
        if matrices is None:
            raise self._lacking(Capability.STATE_SPACE, "Loop.system")
        return control.ss(*matrices, self.model.plant.system.dt or 0)

    def response_gradient(
        self,
        channel: Any,
        omega: ArrayLike,
        *,
        inputs: Any = None,
        outputs: Any = None,
        at: Any = None,
    ) -> Array:
        """Return the gradient of `response`, shape (len(omega), outputs, inputs, len(x))."""
        chosen = self.model.interconnection.channel(channel, inputs, outputs, at)
        left, right = self.sensitivities(chosen, self._checked(omega))
        return right.mT[:, None] @ np.tensordot(left, self.controller_jacobian, 1)

    def step_gradient(
        self,
        channel: Any,
        times: ArrayLike,
        *,
        inputs: Any = None,
        outputs: Any = None,
        at: Any = None,
    ) -> Array:
        """Return the gradient of `step`, shape (len(times), outputs, inputs, len(x))."""
        instants = _instants(times)
        chosen = self.model.interconnection.channel(channel, inputs, outputs, at)
        shape = len(instants), len(chosen.rows), len(chosen.columns)
        when, rows, columns = np.indices(shape).reshape(3, -1)
        steps = self.steps(chosen, float(instants.max()) or 1.0)
        return steps.gradients(instants[when], rows, columns).reshape(*shape, self.x.size)

    def pole_gradient(self) -> Array:
        """Return the gradient of `poles`, shape (len(poles), len(x)).

        A repeated pole has none.
        """
        raise self._lacking(Capability.POLES, "Loop.pole_gradient")

    def parameter_gradient(self, name: str) -> Array:
        """Return the gradient of ``parameters[name]``: its shape, and then len(x)."""
        return self.variables.gradient(name)

    def assumptions(self) -> list[str]:
        """Return what `stable` rests on, in whole sentences. A given model needs none."""
        sentences = self.model.assumptions()
        if self.model.interconnection.perturbations and self.model.frequencies is not None:
            unseen = "The unmodelled dynamics cannot destabilise the loop where there are no data."
            return [*sentences, unseen]
        return sentences

    # What follows serves the built-in goals.

    @cached_property
    def reservation(self) -> str:
        """Why a loop that counts as stable is still not to be relied on."""
        with np.errstate(all="ignore"):
            return self._reservation() if self.stable else ""

    def _reservation(self) -> str:
        return self.model.reservation(self.matrices)

    @property
    def matrices(self) -> Matrices:
        """The controller's matrices."""
        return Matrices.unpacked(self.packed, self.variables.states)

    def ill_posed_loop(self) -> str:
        """Return what is wrong with a loop that is not `well_posed`."""
        return self.model.ill_posed(self.matrices) or self.doubt

    @cached_property
    def controller_jacobian(self) -> Array:
        """The derivative of the packed controller, with x along the last axis."""
        return self.variables.jacobian(self.x).reshape(*self.packed.shape, self.x.size)

    def chained(self, derivatives: Array) -> Array:
        """Turn derivatives in the controller's [[A, B], [C, D]] into gradients in x."""
        size = self.packed.size
        jacobian = self.controller_jacobian.reshape(size, self.x.size)
        return derivatives.real.reshape(-1, size) @ jacobian

    def moved(self, x: Array) -> "Loop":
        """Return the loop at another point."""
        return type(self)(self.model, self.variables, x)

    @property
    def band(self) -> Band:
        """The frequencies at which the response can be evaluated."""
        return self.model.band

    @abstractmethod
    def frequencies(self, thorough: bool = False) -> Array:
        """Return unsorted frequencies that bracket the peaks of any channel."""

    def gain_frequencies(self) -> tuple[Array, float | None]:
        """Return the `frequencies` that a quick search of a gain needs, and their `resolution`."""
        return self.frequencies(), self.resolution

    def far_peaks(
        self, curve: Callable[[Array], Array], thorough: bool, features: Array, reached: float = 0.0
    ) -> Array:
        """Return more frequencies, at the peaks of a curve that `frequencies` leaves unresolved.

        The `features` are the frequencies that its weights and its band add. Peaks that are far
        below a gain that is `reached` elsewhere may be left out.
        """
        return np.zeros(0)

    @abstractmethod
    def curve(self, channel: Channel) -> Callable[[Array], Array]:
        """Return the channel's response as a function of frequency."""

    @abstractmethod
    def sensitivities(self, channel: Channel, omega: Array) -> tuple[Array, Array]:
        """Return L and R such that a change dK of `packed` changes the response by L dK R."""

    def product(self, channel: Channel) -> ModalProduct | None:
        """Return the channel as a product with vectors, if that is cheaper than its `curve`."""
        return None

    def open_loop(self, omega: Array) -> Array:
        """Return the loop gain G K, in the sign of negative feedback."""
        path = self.model.interconnection.process(self.model.at(omega))
        gain = self.matrices.at(points(omega, self.dt))
        return np.nan_to_num(
            path @ gain if self.model.nmeas <= self.model.ncon else gain @ path, nan=1e100
        )

    def return_difference(self, omega: Array) -> Array:
        """Return det(I + G K), which is zero at a closed-loop pole."""
        gain = self.open_loop(omega)
        return np.linalg.det(np.eye(gain.shape[1]) + gain)

    def steps(self, channel: Channel, horizon: float) -> StepResponse:
        """Return the channel's step responses up to `horizon`."""
        raise self._lacking(Capability.STEP_RESPONSE, "Loop.step")

    def realisation(self, channel: Channel) -> Matrices | None:
        """Return the channel's matrices, if it has any."""
        return None

    def widths(self, omega: Array) -> Array | None:
        """Return about how far from each frequency the response stays smooth.

        None means that the loop has no second derivatives, and so no `with_ports`.
        """
        return None

    def with_ports(self, channel: Channel, omega: Array) -> tuple[Array, Array, Array, Array]:
        """Return the response, the two `sensitivities`, and the response from port to port."""
        raise self._lacking(Capability.STATE_SPACE, "Loop.with_ports")

    def pole_derivatives(self, which: Rows) -> Array:
        """Return the derivatives of some poles in the s-plane, in the packed controller."""
        raise self._lacking(Capability.POLES, "Loop.pole_derivatives")

    def pole_hessian(self, which: Rows, weights: Array) -> Array:
        """Return the weighted sum of the Hessians in x of some poles' real parts in the s-plane."""
        raise self._lacking(Capability.POLES, "Loop.pole_hessian")

    def through_realisation(self, derivatives: Array, channel: Channel) -> Array:
        """Turn derivatives in the packed `realisation` of a channel into gradients in x."""
        raise self._lacking(Capability.STATE_SPACE, "Loop.through_realisation")

    def _checked(self, omega: ArrayLike) -> Array:
        return np.minimum(np.atleast_1d(np.asarray(omega, float)), INFINITE)

    def _lacking(self, capability: Capability, who: str) -> ValueError:
        return ValueError(f"{who} needs {capability.value}, and {self.model.lacks[capability]}")


def _instants(times: ArrayLike) -> Array:
    instants = finite_vector(times, "times")
    if instants.min() < 0:
        raise ValueError(f"times must not be negative, got {instants.min()}")
    return instants
