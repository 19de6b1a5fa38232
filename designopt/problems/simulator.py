"""A family whose values are costly: none is computed twice, and workers share the rest."""

from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import attrs
import numpy as np

from designopt._arrays import Array, Rows, number_array, real_array
from designopt.problems.context import Batched, Context, check_budget, count_call
from designopt.problems.derivatives.differences import differences
from designopt.problems.family import Family, argument
from designopt.problems.one_sided import one_sided

_CAPACITY = 50_000_000  # bytes of results that one function keeps in a run
_OVERHEAD = 300  # bytes that Python needs to file one result


class Ledger:
    """The results of one run, by x and then by y. Those of the least recently used x go first."""

    def __init__(self) -> None:
        self._pages: OrderedDict[Any, dict[bytes, Array]] = OrderedDict()
        self._size = 0

    def page(self, name: Any) -> dict[bytes, Array]:
        """Return the results at one x."""
        self._pages.move_to_end(name) if name in self._pages else self._pages.update({name: {}})
        return self._pages[name]

    def enter(self, page: dict[bytes, Array], key: bytes, result: Array) -> None:
        """File a result."""
        page[key] = result
        self._size += _bytes(key, result)

    def trim(self) -> None:
        """Forget whole pages until the rest fits."""
        while self._size > _CAPACITY and self._pages:
            _, page = self._pages.popitem(last=False)
            self._size -= sum(_bytes(*each) for each in page.items())


def _bytes(key: bytes, result: Array) -> int:
    return len(key) + result.nbytes + _OVERHEAD


class _Call(NamedTuple):
    """The arguments of one call of the user's function."""

    x: Array
    y: Array
    matrices: Any


class Simulator(Family):
    """A costly family. Unless it is `vectorized`, each call takes one index point."""

    def __init__(self, *arguments: Any, vectorized: bool) -> None:
        super().__init__(*arguments)
        self.vectorized = vectorized
        self._has_jacobian: bool | None = None  # not known before the first call

    def counted_values(self, x: Array, y: Array, matrices: Any, context: Context) -> Array:
        return self.values_at_each([x], y, matrices, context)[0]

    def values_at_each(
        self, xs: list[Array], y: Array, matrices: Any, context: Context
    ) -> list[Array]:
        """Return the values at each of `xs`, shape (m, k), and count those that are new."""

        def compute(calls: list[_Call]) -> Iterator[Array]:
            # A part of what is asked for would be of no use.
            check_budget(context, sum(len(call.y) for call in calls))
            results = iter(context.map(self._values_of, calls))

            def counted(call: _Call) -> Array:
                count_call(context, len(call.y))
                return self._of_one_width(next(results))

            return map(counted, calls)

        return self._recalled("values", compute, xs, y, matrices, context)

    def values(self, x: Array, y: Array, matrices: Any) -> Array:
        if self.vectorized:
            return super().values(x, y, matrices)
        return real_array(self._raw(y, matrices, x), self.what)

    def _raw(self, y: Array, matrices: Any, x: Array) -> Any:
        if self.vectorized:
            return super()._raw(y, matrices, x)
        rows = []
        for index in range(len(y)):
            given = self._values(*self._one_point(x, y, matrices, index))
            row = number_array(given, self.what)
            if not row.size or row.size != max(row.shape, default=1):
                raise ValueError(
                    f"{self.what} must be a number, or shape (k,) for k pieces, since "
                    f"vectorized=False passes one index point at a time; got shape {row.shape}"
                )
            rows.append(self._of_one_width(row.reshape(1, -1)))
        return np.concatenate(rows)

    def _one_point(self, x: Array, y: Array, matrices: Any, index: int) -> tuple[Array, Any]:
        return argument(x, self.part(matrices, index)), y[index].copy()

    def _values_of(self, call: _Call) -> Array:
        if np.iscomplexobj(call.x):
            raw = self._raw(call.y, call.matrices, call.x)
            return number_array(raw, self.what).reshape(len(call.y), -1)
        return self.values(*call)

    def _of_one_width(self, values: Array) -> Array:
        self.count = self.count or values.shape[1]
        if values.shape[1] != self.count:
            raise ValueError(
                f"{self.what} must hold equally many pieces at every point, "
                f"got {values.shape[1]} after {self.count}"
            )
        return values

    def _is_broadcast(self, x: Array, y: Array, matrices: Any) -> bool:
        return False  # the test would repeat a point, and the next call shows it too

    def _given_gradients(self, x: Array, y: Array, matrices: Any, context: Context) -> Array | None:
        def compute(calls: list[_Call]) -> Iterator[Array]:
            def counted(gradients: Array) -> Array:
                context.njev += 1
                context._budget.check_time()
                return gradients

            if self._has_jacobian is None and (first := self._gradients_of(calls[0])) is not None:
                self._has_jacobian = True
                return map(counted, [first, *context.map(self._gradients_of, calls[1:])])
            self._has_jacobian = bool(self._has_jacobian)
            if not self._has_jacobian:
                raise _NoJacobian
            return map(counted, context.map(self._gradients_of, calls))

        try:
            (gradients,) = self._recalled("gradients", compute, [x], y, matrices, context)
        except _NoJacobian:
            return None
        return gradients.reshape(-1, self.variables)

    def _gradients_of(self, call: _Call) -> Array | None:
        """Return the user's gradients, a row of k n numbers for each point."""
        x, y, matrices = call
        if not callable(self._jacobian):
            return None
        if self.vectorized:
            given = self._jacobian(argument(x, matrices), y.copy())
        elif (given := self._jacobian(*self._one_point(x, y, matrices, 0))) is not None:
            given = self._as_batch(given, x.size if matrices is None else matrices.shape[-2])
        if given is None:
            return None
        return self._gradients(given, len(y), matrices).reshape(len(y), -1)

    def _as_batch(self, given: Any, width: int) -> Array:
        what = f"the jacobian of {self.name or 'the function'}"
        rows, shape = number_array(given, what), (self.count, width)
        if [n for n in rows.shape if n != 1] != [n for n in shape if n != 1]:
            raise ValueError(
                f"{what} must have shape {shape[self.count == 1 :]}, since vectorized=False "
                f"passes one index point at a time; got shape {rows.shape}"
            )
        return rows.reshape(1, *shape)

    def _differences(
        self, x: Array, y: Array, matrices: Any, entries: Rows | slice, values: Array,
        context: Context,
    ) -> Array:  # fmt: skip
        at = _Varied(self, y, matrices, entries, context)
        jacobian = one_sided(at, x, values, context)
        return differences(at, x, values, context) if jacobian is None else jacobian

    def _varied_complex(self, y: Array, matrices: Any, context: Context) -> Any:
        return _Varied(self, y, matrices, slice(None), context)

    def _recalled(
        self, kind: str, compute: Callable[[list[_Call]], Iterable[Array]], xs: list[Array],
        y: Array, matrices: Any, context: Context,
    ) -> list[Array]:  # fmt: skip
        """Return the results at each of `xs`, a row for each point; `compute` those not known."""
        ledger = context._scratch.setdefault("ledger", Ledger())
        ledger.trim()
        keys = [row.tobytes() for row in y.reshape(len(y), -1) + 0.0]  # -0.0 becomes 0.0
        names = [(kind, (x + 0.0).tobytes()) for x in xs]
        pages = {name: ledger.page(name) for name in names}
        calls, wanted = [], []
        for name, x in dict(zip(names, xs, strict=True)).items():
            page = pages[name]
            if new := list({key: i for i, key in enumerate(keys) if key not in page}.values()):
                for some in [new] if self.vectorized else [[i] for i in new]:
                    own = self.matrices(y[some]) if matrices is None else self.part(matrices, some)
                    calls.append(_Call(x, y[some], own))
                    wanted.append((page, some))
        results = iter(compute(calls) if calls else ())
        for page, some in wanted:
            for index, row in zip(some, next(results), strict=True):
                ledger.enter(page, keys[index], row)
        return [np.array([pages[name][key] for key in keys]) for name in names]


class _NoJacobian(Exception):
    """The user's `jacobian` asks for differences."""


@attrs.frozen(eq=False)
class _Varied(Batched):
    """Some entries of the values at fixed index points, as a function of x."""

    simulator: Simulator
    y: Array
    matrices: Any
    entries: Rows | slice
    context: Context

    def at_each(self, items: Iterable[Array]) -> Iterator[Array]:
        found = self.simulator.values_at_each(list(items), self.y, self.matrices, self.context)
        return (values.reshape(-1)[self.entries] for values in found)
