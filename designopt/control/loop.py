"""A plant and a controller, closed."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import control
import numpy as np
from numpy.typing import ArrayLike

from designopt._arrays import Array, Rows, finite_vector
from designopt.control.matrices import Matrices
from designopt.control.model import Channel, Model
from designopt.control.response import INFINITE, points
from designopt.control.spectrum import Band
from designopt.control.variables import Variables


class StepResponse(ABC):
    """The step responses of a channel up to some time.

    Attributes
    ----------
    grid : ndarray
        Times close enough together to show every peak.
    smooth : bool
        Whether peaks can be polished between them.
    """

    grid: Array
    smooth: bool

    @abstractmethod
    def at(self, times: Array) -> Array:
        """Return the responses, shape (N, outputs, inputs)."""

    @abstractmethod
    def gradients(self, times: Array, outputs: Rows, inputs: Rows) -> Array:
        """Return the gradient in x of one entry at each time."""


class Loop(ABC):
    """One plant closed by one controller: what a `Goal` looks at. You do not make these yourself.

    Channels are named as for `PeakGain`.

    Attributes
    ----------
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
    """

    stable: bool
    doubt: str = ""
    stiffness = 0.0  # how much faster than the plant the controller has made the loop
    # Peaks are polished only between grid points closer than this; None allows none at all.
    resolution: float | None = np.inf

    def __init__(self, model: Model, variables: Variables, x: Array) -> None:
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
        """The controller."""
        return control.ss(*self.matrices, self.model.plant.system.dt)

    @property
    def poles(self) -> Array:
        """The closed-loop poles. A loop with continuous-time delays, or from data, has no list."""
        raise ValueError(f"poles cannot be computed for {self._kind()}")

    def response(
        self, channel: Any, omega: ArrayLike, *, inputs: Any = None, outputs: Any = None
    ) -> Array:
        """Return a channel's frequency response, shape (len(omega), outputs, inputs)."""
        curve = self.curve(self.model.channel(channel, inputs, outputs))
        return curve(np.minimum(np.atleast_1d(np.asarray(omega, float)), INFINITE))

    def step(
        self, channel: Any, times: ArrayLike, *, inputs: Any = None, outputs: Any = None
    ) -> Array:
        """Return a channel's step responses, shape (len(times), outputs, inputs)."""
        instants = finite_vector(times, "times")
        if instants.min() < 0:
            raise ValueError(f"times must not be negative, got {instants.min()}")
        chosen = self.model.channel(channel, inputs, outputs)
        return self.steps(chosen, float(instants.max()) or 1.0).at(instants)

    def system(
        self, channel: Any = None, *, inputs: Any = None, outputs: Any = None
    ) -> control.StateSpace:
        """Return a channel as a python-control system; not for delays or data."""
        matrices = self.realisation(self.model.channel(channel, inputs, outputs))
        if matrices is None:
            raise ValueError(f"there is no state-space model of {self._kind()}")
        return control.ss(*matrices, self.model.plant.system.dt)

    # What follows serves the built-in goals.

    @property
    def matrices(self) -> Matrices:
        """The controller's matrices."""
        return Matrices.unpacked(self.packed, self.variables.states)

    @cached_property
    def controller_jacobian(self) -> Array:
        """The derivative of the packed controller, with x along the last axis."""
        return self.variables.jacobian(self.x).reshape(*self.packed.shape, self.x.size)

    def chained(self, derivatives: Array) -> Array:
        """Turn derivatives in the controller's [[A, B], [C, D]] into gradients in x."""
        size = self.packed.size
        return derivatives.real.reshape(-1, size) @ self.controller_jacobian.reshape(size, -1)

    def moved(self, x: Array) -> "Loop":
        """Return the loop at another point."""
        return self.model.close(self.variables, x)

    @property
    def band(self) -> Band:
        """The frequencies at which the response can be evaluated."""
        return self.model.band

    @abstractmethod
    def frequencies(self, thorough: bool = False) -> Array:
        """Return unsorted frequencies that bracket the peaks of any channel."""

    @abstractmethod
    def curve(self, channel: Channel) -> Callable[[Array], Array]:
        """Return the channel's response as a function of frequency."""

    @abstractmethod
    def sensitivities(self, channel: Channel, omega: Array) -> tuple[Array, Array]:
        """Return L and R such that a change dK of `packed` changes the response by L dK R."""

    def open_loop(self, omega: Array) -> Array:
        """Return the loop gain G K, in the sign of negative feedback."""
        path = self.model.at(omega)[:, *self.model.path] * (1 if self.model.feedback else -1)
        gain = self.matrices.at(points(omega, self.dt))
        return np.nan_to_num(
            path @ gain if self.model.nmeas <= self.model.ncon else gain @ path, nan=1e100
        )

    def steps(self, channel: Channel, horizon: float) -> StepResponse:
        """Return the channel's step responses up to `horizon`."""
        raise ValueError(f"a step response cannot be computed for {self._kind()}")

    def realisation(self, channel: Channel) -> Matrices | None:
        """Return the channel's matrices, if it has any."""
        return None

    def _kind(self) -> str:
        measured = self.model.kind == "measured"
        return "a loop around frequency-response data" if measured else "a loop with a delay"
