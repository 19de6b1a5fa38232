"""What a step response offers, whichever way it is computed."""

from abc import ABC, abstractmethod

from designopt._arrays import Array, Rows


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
