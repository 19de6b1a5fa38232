"""The largest of several functions of any kind."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import accumulate
from typing import Any

import attrs
import numpy as np

from designopt._arrays import Array, Rows
from designopt._matrices import Matrix, rows_times, stacked
from designopt.problems import spread_members
from designopt.problems.base import MaxFunction, Pieces
from designopt.problems.context import Context
from designopt.problems.finite import finite_max
from designopt.report import joined_clauses


class Stacked(Pieces):
    """The pieces of several functions, one after the other."""

    def __init__(self, parts: Sequence[Pieces], context: Context, name: str | None = None) -> None:
        values = np.concatenate([part.values for part in parts])
        super().__init__(parts[0].x, values, context, name)
        self.parts = parts
        self.starts = np.array([0, *accumulate(part.values.size for part in parts)])
        self.fixed = all(part.fixed for part in parts)

    def split(self, rows: Rows) -> Iterator[tuple[int, Array, Rows]]:
        """Yield each part that `rows` touch: its number, where in `rows`, and its own rows."""
        owners = self.starts.searchsorted(rows, side="right") - 1
        for index in sorted(set(owners.tolist())):
            where = owners == index
            yield index, where, rows[where] - self.starts[index]

    def locate(self, row: int) -> tuple[int, int]:
        """Return the number of the part that owns `row`, and the row within it."""
        index = int(self.starts.searchsorted(row, side="right")) - 1
        return index, int(row - self.starts[index])

    def values_at(self, x: Array) -> Array:
        return np.concatenate([part.values_at(x) for part in self.parts])

    def differentiate(self) -> Array:
        return self.gradients(np.arange(self.values.size))

    def gradients(self, rows: Rows) -> Array:
        gradients = np.empty((len(rows), self.x.size))
        for index, where, own in self.split(rows):
            gradients[where] = self.parts[index].gradients(own)
        return gradients

    def slopes(self, step: Array) -> Array:
        return np.concatenate([part.slopes(step) for part in self.parts])

    def follow(self, earlier: Pieces, rows: Rows) -> Rows:
        if self.fixed:
            return rows
        assert isinstance(earlier, Stacked)
        followed = np.empty_like(rows)
        for index, where, own in earlier.split(rows):
            part = self.parts[index]
            followed[where] = part.follow(earlier.parts[index], own) + self.starts[index]
        return followed

    def accept(self, rows: Rows) -> None:
        owned = {index: own for index, _, own in self.split(rows)}
        for index, part in enumerate(self.parts):
            part.accept(owned.get(index, rows[:0]))

    def extended(self, trial: Pieces) -> Pieces:
        assert isinstance(trial, Stacked)
        return self._with([a.extended(b) for a, b in zip(self.parts, trial.parts, strict=True)])

    def refined(self) -> Pieces:
        return self._with([part.refined() for part in self.parts])

    def _with(self, parts: Sequence[Pieces]) -> "Stacked":
        if all(new is old for new, old in zip(parts, self.parts, strict=True)):
            return self
        return type(self)(parts, self.context, self.name)

    def matrix(self, row: int) -> Array | None:
        index, own = self.locate(row)
        return self.parts[index].matrix(own)

    def hessian(self, rows: Rows, weights: Array) -> Array | None:
        total = np.zeros((self.x.size, self.x.size))
        for index, where, own in self.split(rows):
            if (part := self.parts[index].hessian(own, weights[where])) is None:
                return None
            total += part
        return total

    def label(self, row: int) -> tuple[str | None, Any]:
        index, own = self.locate(row)
        name, point = self.parts[index].label(own)
        return name or f"{self.name or 'member'} {index}", point

    def coverage(self) -> str:
        return joined_clauses(part.coverage() for part in self.parts)

    def _sparse_jacobian(self) -> Matrix:
        return stacked([part._sparse_jacobian() for part in self.parts])

    def _origins(self) -> Rows:
        origins: list[Rows] = []
        for part in self.parts:
            origins.append(part._origins() + (origins[-1].max() + 1 if origins else 0))
        return np.concatenate(origins)

    def _leaves(self, rows: Rows) -> list[tuple[Pieces, Rows]]:
        return [leaf for i, _, own in self.split(rows) for leaf in self.parts[i]._leaves(own)]

    def _weighted_leaves(self, weights: Array, signed: bool) -> list[tuple[Pieces, Array]]:
        pairs = zip(self.parts, np.split(weights, self.starts[1:-1]), strict=True)
        return [leaf for part, own in pairs for leaf in part._weighted_leaves(own, signed)]


class Scaled(Stacked):
    """The pieces of several functions, each row multiplied by its entry of `factors`."""

    def __init__(self, parts: Sequence[Pieces], scales: Sequence[float | Array]) -> None:
        super().__init__(parts, parts[0].context)
        pairs = zip(scales, parts, strict=True)
        self.factors = np.concatenate([scale * np.ones(each.values.size) for scale, each in pairs])
        self.values = self.values * self.factors
        self.value = float(self.values.max()) if self.value < np.inf else np.inf

    def values_at(self, x: Array) -> Array:
        return super().values_at(x) * self.factors

    def gradients(self, rows: Rows) -> Array:
        return super().gradients(rows) * self.factors[rows, None]

    def slopes(self, step: Array) -> Array:
        return super().slopes(step) * self.factors

    def _sparse_jacobian(self) -> Matrix:
        return rows_times(super()._sparse_jacobian(), self.factors)

    def _weighted_leaves(self, weights: Array, signed: bool) -> list[tuple[Pieces, Array]]:
        return super()._weighted_leaves(weights * self.factors, signed)


class _SpreadStacked(Stacked):
    """The pieces of a `maximum` whose costly calls go to the run's workers."""

    def __init__(self, parts: Sequence[Pieces], context: Context, function: "Maximum") -> None:
        super().__init__(parts, context, function.name)
        self.function = function

    def values_at(self, x: Array) -> Array:
        everywhere = dict.fromkeys(range(len(self.parts)), (x,))
        return np.concatenate(self._each("values_at", everywhere, everywhere))

    def gradients(self, rows: Rows) -> Array:
        touched = list(self.split(rows))
        blocks = self._derivatives("gradients", {index: (own,) for index, _, own in touched})
        gradients = np.empty((len(rows), self.x.size))
        for (_, where, _), block in zip(touched, blocks, strict=True):
            gradients[where] = block
        return gradients

    def slopes(self, step: Array) -> Array:
        everywhere = dict.fromkeys(range(len(self.parts)), (step,))
        return np.concatenate(self._derivatives("slopes", everywhere))

    def extended(self, trial: Pieces) -> Pieces:
        assert isinstance(trial, Stacked)
        return self._revised("extended", [(part,) for part in trial.parts])

    def refined(self) -> Pieces:
        return self._revised("refined", [()] * len(self.parts))

    def _revised(self, method: str, arguments: list[Any]) -> Pieces:
        idle = getattr(Pieces, method)
        busy = [i for i, part in enumerate(self.parts) if getattr(type(part), method) is not idle]
        parts = self._each(method, dict(enumerate(arguments)), busy)
        if all(new is old for new, old in zip(parts, self.parts, strict=True)):
            return self
        return _SpreadStacked(parts, self.context, self.function)

    def _derivatives(self, method: str, arguments: dict[int, Any]) -> list[Array]:
        """Pieces keep their Jacobian, so only the first request is worth a journey."""
        first = [i for i in arguments if "_differentiated" not in vars(self.parts[i])]
        for index in first:
            vars(self.parts[index])["_differentiated"] = True
        differenced = all("differences" in self.parts[i].context.memory for i in first)
        # Run here, each member spreads its columns, which then make more and evener tasks.
        return self._each(
            method, arguments, () if differenced and len(first) < self.x.size else first
        )

    def _each(self, method: str, arguments: dict[int, Any], away: Iterable[int]) -> list[Any]:
        """Call a method of the parts in `arguments`: those in `away` on workers, the rest here."""
        calls = {i: (self.parts[i], method, own) for i, own in arguments.items()}
        return spread_members.perform(self.function.members, calls, set(away), self.context)


@attrs.frozen(eq=False, slots=False)
class Maximum(MaxFunction):
    """The function that `maximum` returns."""

    members: tuple[MaxFunction, ...]
    name: str | None

    def pieces(self, x: Array, context: Context) -> Pieces:
        if context.map is not map:
            return _SpreadStacked(spread_members.evaluate(self.members, x, context), context, self)
        parts = [member.pieces(x, context.child(i)) for i, member in enumerate(self.members)]
        return Stacked(parts, context, self.name)


def as_max_function(function: Any, what: str) -> MaxFunction:
    """Return a `MaxFunction` as it is, and read any other callable as `finite_max`."""
    if isinstance(function, MaxFunction):
        if not callable(function.pieces):
            raise TypeError(
                f"{what} must keep its method `pieces`, got a field of that name; rename it"
            )
        return function
    if isinstance(function, type) and issubclass(function, MaxFunction):
        raise TypeError(f"{what} must be an instance, got the class {function.__name__}; add ()")
    if not callable(function):
        raise TypeError(f"{what} must be a MaxFunction or a callable, got {function!r:.60}")
    return finite_max(function)


def maximum(
    *functions: MaxFunction | Callable[[Array], Any], name: str | None = None
) -> MaxFunction:
    """Make the largest of several functions, of any kinds.

    With `workers`, `minimize` evaluates, differentiates and searches the members side by side.

    Parameters
    ----------
    *functions : MaxFunction or callable
        The members. A plain callable is read as `finite_max`.
    name : str, optional
        What reports call the whole. Members keep their own names.

    Returns
    -------
    MaxFunction

    Examples
    --------
    >>> import designopt as do
    >>> worst = do.maximum(lambda x: (x[0] - 1) ** 2, lambda x: (x[0] + 3) ** 2)
    >>> do.minimize(worst, [5]).x.round(6)
    array([-1.])
    """
    if not functions:
        raise ValueError("functions must hold at least one function, got none")
    members = [as_max_function(each, f"functions[{i}]") for i, each in enumerate(functions)]
    return Maximum(tuple(members), name)
