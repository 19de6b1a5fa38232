"""The unit of work that a worker receives, and the conditions under which it runs."""

import contextlib
import copy
import os
import platform
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import attrs
import numpy as np

from designopt.parallel.blas import blas_limit
from designopt.parallel.shipping import Parcel

_KEPT_FUNCTIONS = 8


class _Local(threading.local):
    """Each thread unpickles its own functions, so they need not be thread-safe."""

    def __init__(self) -> None:
        self.working = False
        self.parcels: OrderedDict[bytes, Parcel] = OrderedDict()


_local = _Local()


def on_worker() -> bool:
    """Return whether this thread is running a batch."""
    return _local.working


class Conditions(NamedTuple):
    """What a worker takes over from the caller."""

    errors: Any  # NumPy's error state
    threads: int  # for BLAS

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        """Work under these conditions."""
        before, _local.working = _local.working, True
        try:
            with np.errstate(**self.errors), blas_limit(self.threads):
                yield
        finally:
            _local.working = before


@attrs.frozen(eq=False)
class Lent:
    """An item whose call changes some `objects`: the changes come back with its result or error.

    The `fixed` objects keep their identity but are not updated.
    """

    item: Any
    objects: list[Any]
    fixed: list[Any]

    def states(self) -> list[dict[Any, Any]]:
        """Return a shallow copy of the state of each object."""
        return [dict(_state(each)) for each in self.objects]

    def restore(self, states: list[dict[Any, Any]]) -> None:
        """Put the objects in these `states`."""
        for each, state in zip(self.objects, states, strict=True):
            own = _state(each)
            own.update(state)
            for key in own.keys() - state.keys():
                del own[key]


@attrs.define(eq=False)
class Reply:
    """The results of a batch, up to its first exception."""

    start: int
    values: list[Any] = attrs.Factory(list)
    error: Any = None
    unfinished: bytes | None = None  # the states in which the error left a `Lent` item
    pickled: bool = False
    worker: Any = None  # who ran it, if it was pickled
    lacks_function: bool = False


class Batch:
    """Consecutive items of one map. It is pickled only if the executor pickles it."""

    def __init__(
        self, parcel: Parcel, start: int, items: list[Any], conditions: Conditions,
        address: Callable[[Parcel], tuple[bytes, bool]],
    ) -> None:  # fmt: skip
        self.parcel, self.start, self.items = parcel, start, items
        self.conditions, self.address = conditions, address
        self.insist = False  # on sending the function, which the worker turned out to lack

    @cached_property
    def _pickled_items(self) -> list[bytes]:
        return [self.parcel.dumps(each, (), "the arguments") for each in self.items]

    def sealed(self) -> "SealedBatch":
        """Return the batch as plain data."""
        key, delivered = self.address(self.parcel)
        data = None if delivered and not self.insist else self.parcel.sealed.data
        return SealedBatch(key, data, self.start, self._pickled_items, self.conditions)

    def __reduce__(self) -> tuple[Any, ...]:
        return SealedBatch, attrs.astuple(self.sealed(), recurse=False)

    def run(self) -> Reply:
        """Call the function, in the process that made the batch."""
        reply = Reply(self.start)
        try:
            with self.conditions.applied():
                for item in self.items:
                    value = self.parcel.function(item.item if type(item) is Lent else item)
                    # The function may write its next result into the same buffer.
                    buffer = isinstance(value, list) or hasattr(value, "__array__")
                    reply.values.append(copy.copy(value) if buffer else value)
        except BaseException as error:
            reply.error = error
        return reply

    def results(self, reply: Reply) -> Iterator[Any]:
        """Yield the results in `reply`."""
        for item, value in zip(self.items, reply.values, strict=False):
            if not reply.pickled:
                yield value
            elif type(item) is not Lent:
                yield self.parcel.loads(value, ())
            else:
                value, states = self.parcel.loads(value, item.objects + item.fixed)
                item.restore(states)
                yield value

    def error(self, reply: Reply) -> BaseException:
        """Return the exception that cut `reply` short, and take over what its call had changed."""
        if reply.unfinished is not None:
            item = self.items[len(reply.values)]
            item.restore(self.parcel.loads(reply.unfinished, item.objects + item.fixed))
        return self.parcel.loads_error(*reply.error) if reply.pickled else reply.error


@attrs.frozen(eq=False, repr=False)
class SealedBatch:
    """A `Batch` in another process. `data` is None if the worker should have the function."""

    key: bytes
    data: bytes | None
    start: int
    items: list[bytes]
    conditions: Conditions

    def run(self) -> Reply:
        """Call the function, and pickle what it returns or raises."""
        worker = platform.node(), os.getpid(), threading.get_ident()
        reply, parcels = Reply(self.start, pickled=True, worker=worker), _local.parcels
        if self.key not in parcels:
            if self.data is None:
                return Reply(self.start, lacks_function=True)
            parcels[self.key] = Parcel.opened(self.data)
            if len(parcels) > _KEPT_FUNCTIONS:
                parcels.popitem(last=False)
        parcels.move_to_end(self.key)
        parcel = parcels[self.key]
        try:
            with self.conditions.applied():
                for data in self.items:
                    reply.values.append(_answer(parcel, parcel.loads(data, ()), reply))
        except BaseException as error:
            reply.error = parcel.dumps_error(error)
        return reply


def run_batch(batch: Batch | SealedBatch) -> Reply:
    """The one function that executors are given."""
    return batch.run()


def _answer(parcel: Parcel, item: Any, reply: Reply) -> bytes:
    if type(item) is not Lent:
        return parcel.dumps(parcel.function(item), (), "the results")
    known = item.objects + item.fixed
    try:
        value = parcel.function(item.item)
    except BaseException:
        with contextlib.suppress(TypeError):  # the error matters more than what does not pickle
            reply.unfinished = parcel.dumps(item.states(), known, "the results")
        raise
    return parcel.dumps((value, item.states()), known, "the results")


def _state(value: Any) -> dict[Any, Any]:
    return value if type(value) is dict else vars(value)
