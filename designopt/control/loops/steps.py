"""What a step response offers, whichever way it is computed."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from designopt._arrays import Array, Rows

EFFORTS = 4  # the levels of `StepResponse.transient`, each some times dearer than the last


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

    @abstractmethod
    def transient(self, effort: int) -> "Transient":
        """Return the responses of a stable loop, whatever the horizon, until they have died out."""


class Doubt(NamedTuple):
    """From `time` on, a part of the response of about this `size` is not followed."""

    time: float
    size: float


class Transient(StepResponse):
    """Step responses whose `grid` ends where they have reached their final values.

    In discrete time the samples are joined by straight lines.

    Attributes
    ----------
    final : ndarray, shape (outputs, inputs)
    final_frequency : float
        Where the frequency response is `final`: zero, or next to it if the loop has no value there.
    resolution : float
        A response that is no larger is not told from zero.
    complete : bool
        Whether more effort would change nothing.
    doubts : list of Doubt
    """

    final: Array
    final_frequency: float
    resolution: float = 0.0
    complete: bool
    doubts: list[Doubt]

    @abstractmethod
    def summed_gradient(self, times: Array, weights: Array) -> Array:
        """Return the gradient in x of the sum of ``weights * at(times)``."""
