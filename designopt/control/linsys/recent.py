"""Results for the frequency grids that came up last."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

from designopt._arrays import Array

_Result = TypeVar("_Result")
_MOST_NUMBERS = 100_000  # in each kind of array that is kept, so that a fleet's stay small


class Recent(Generic[_Result]):
    """Keeps results of about `size` numbers a frequency, which their users must not change."""

    def __init__(self, size: int) -> None:
        self.size, self._room = size, _MOST_NUMBERS
        self._known: dict[bytes, _Result] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Recent, (self.size,)

    def at(self, omega: Array, compute: Callable[[Array], _Result]) -> _Result:
        """Return ``compute(omega)``, which must always be the same function."""
        numbers = self.size * len(omega)
        if self.size == 1 or 4 * numbers > _MOST_NUMBERS:  # too cheap, or too large
            return compute(omega)
        if (found := self._known.get(key := omega.tobytes())) is None:
            if numbers > self._room:
                self._known, self._room = {}, _MOST_NUMBERS
            found = self._known[key] = compute(omega)
            self._room -= numbers
        return found
