"""Goals that jump, and the continuous functions that are searched in their place."""

from abc import abstractmethod

from designopt.control.goals.meter import Meter


class Relaxable(Meter):
    """A meter whose gradients do not show a jump coming. The verdict still takes its own value."""

    @abstractmethod
    def held_to(self, limit: float) -> Meter:
        """Return a continuous function that is at most `limit` only where the goal is."""

    @abstractmethod
    def relaxed(self, penalty: float, level: float) -> Meter:
        """Return the goal with each jump replaced by a ramp whose slope is `penalty`.

        The ramps start no lower than `level`, to which other objectives hold the design anyway.
        """
