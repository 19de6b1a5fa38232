"""The limits on a run's time and evaluations."""

import time
from math import inf

import attrs

from designopt.status import Halt, Status


@attrs.frozen
class Budget:
    """When a run must end, by the wall clock, and at how many points it may evaluate a function."""

    deadline: float = inf
    evaluations: float = inf

    def check_time(self) -> None:
        """Raise `Halt` if the time is up."""
        if self.deadline < inf and time.time() > self.deadline:
            raise Halt(Status.MAX_TIME)


UNLIMITED = Budget()
