"""Turn the `workers` argument into a map."""

import contextlib
import multiprocessing
import os
import queue
import signal
import sys
import weakref
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from itertools import pairwise
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np

from designopt.parallel.batches import Batch, Conditions, Lent, Reply, on_worker, run_batch
from designopt.parallel.blas import blas_limit
from designopt.parallel.shipping import Parcel

Map: TypeAlias = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
Arrivals: TypeAlias = Generator[tuple[Batch, Reply], None, None]

_BATCHES_PER_WORKER = 8  # enough to even out unequal costs
_MOST_BATCHES = 256  # for an executor, until its size shows
_SMALL_FUNCTION = 50_000  # bytes; cheaper to send again than to risk a second trip
_IDLE_SECONDS = 30  # a process that has had no work for this long ends, and frees its memory
_IMPORTED_BY = os.getpid()


@contextlib.contextmanager
def spread(workers: Any) -> Iterator[Map]:
    """Yield a map that keeps its order and runs on `workers`.

    The mapped function may be a lambda or a closure. It runs under the caller's NumPy error state,
    with BLAS held to its share of the cores, and its first exception is raised here as itself.
    On a worker everything is serial, so pools never nest.

    Parameters
    ----------
    workers : None, int, concurrent.futures.Executor or map-like callable
        None and 1 give the built-in `map`. A number gives that many processes (-1: one for each
        core) from loky's reusable executor, which start when first needed. An executor is
        left open.

    Examples
    --------
    >>> with spread(2) as mapper:
    ...     list(mapper(lambda k: k * k, range(4)))
    [0, 1, 4, 9]
    """
    workers = _checked(workers)
    if workers is None or workers is map or on_worker():
        yield map
    elif isinstance(workers, Spread):
        yield workers
    else:
        with contextlib.closing(Spread(workers)) as mapper:
            yield mapper


def _checked(workers: Any) -> Any:
    if isinstance(workers, Integral) and not isinstance(workers, bool):
        count = _usable_cores() if workers == -1 else int(workers)
        if count < 1:
            raise ValueError(f"workers must be at least 1, or -1 for all cores, got {workers}")
        # A worker of multiprocessing.Pool or of Dask is a daemon, which may have no children.
        return count if count > 1 and not multiprocessing.current_process().daemon else None
    if isinstance(workers, type) and issubclass(workers, Executor):
        raise TypeError(f"workers must be an instance, got the class {workers.__name__}; add ()")
    if workers is None or isinstance(workers, Executor) or callable(workers):
        return workers
    hint = "; pass its map method" if hasattr(workers, "map") else ""
    if hasattr(workers, "get_executor"):
        hint = "; pass client.get_executor()"
    raise TypeError(
        "workers must be a whole number, a concurrent.futures.Executor or a map-like callable, "
        f"got {workers!r:.60}{hint}"
    )


def _usable_cores() -> int:
    import loky

    return loky.cpu_count()


def _in_child() -> bool:
    return multiprocessing.parent_process() is not None or os.getpid() != _IMPORTED_BY


def _local_pool(size: int, current: Any) -> Any:
    """Return fresh interpreters, for which scripts need no ``__main__`` guard.

    They are never forked, since a fork inherits the locks that other threads hold.
    """
    import loky

    options = {"timeout": _IDLE_SECONDS, "initializer": _leave_ctrl_c_to_the_caller}
    if _in_child():
        # A fork inherits the reusable executor, but not the threads that make it work.
        return current or loky.ProcessPoolExecutor(size, **options)
    # Processes that were started for another folder or import path are replaced.
    return loky.get_reusable_executor(size, initargs=(os.getcwd(), tuple(sys.path)), **options)


def _leave_ctrl_c_to_the_caller(*where: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


class Spread:
    """The map that `spread` yields. With `workers` of None it is serial."""

    def __init__(self, workers: Any) -> None:
        self._workers = workers
        self.parcels: dict[int, Parcel] = {}  # for callers that send one function many times
        self._pool: Any = None
        self._abandoned = False  # whether the pool may still be working for nobody
        self._open: weakref.WeakSet[Arrivals] = weakref.WeakSet()
        self._name = os.urandom(16)
        self._delivered: set[bytes] = set()
        self._seen: set[Any] = set()  # the workers that have answered
        self._threads = max(1, _usable_cores() // workers) if isinstance(workers, int) else 1

    def __reduce__(self) -> tuple[Any, ...]:
        return Spread, (None,)

    @property
    def parallel(self) -> bool:
        """Whether a call from this thread would go to the workers."""
        return self._workers is not None and not on_worker()

    def __call__(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        """Return the results in order. An exception is raised in the place of its result."""
        items = list(items)
        if len(items) < 2 or not self.parallel:
            return map(function, items)
        return self.ordered(Parcel(function), items)

    def ordered(self, parcel: Parcel, items: list[Any]) -> Iterator[Any]:
        """As a call, for a function that is kept for many calls and for items that are `Lent`."""
        batches = self._batches(parcel, items, self._most_batches())
        return map(_raised_or_returned, _in_order(self._arrivals(batches)))

    def unordered(
        self, function: Callable[[Any], Any], items: list[Any]
    ) -> Generator[tuple[int, Any], None, None]:
        """Yield each item's position and result as soon as it is ready."""
        batches = self._batches(Parcel(function), items, len(items))
        with contextlib.closing(self._arrivals(batches)) as arrivals:
            for batch, reply in arrivals:
                yield from enumerate(batch.results(reply), batch.start)
                if reply.error is not None:
                    raise batch.error(reply)

    def close(self) -> None:
        """End local processes that are working for nobody. Later calls are serial."""
        for arrivals in list(self._open):  # a traceback may be keeping a half-read map alive
            arrivals.close()
        pool, self._pool, self._workers = self._pool, None, None
        # A child process cannot exit while it has idle children of its own.
        if pool is not None and (self._abandoned or _in_child()):
            pool.shutdown(wait=True, kill_workers=self._abandoned)

    def _most_batches(self) -> int:
        if isinstance(self._workers, int):
            return _BATCHES_PER_WORKER * self._workers
        # A task on a cluster costs many milliseconds. Two a worker still find any that are new.
        return max(4, 2 * len(self._seen)) if self._seen else _MOST_BATCHES

    def _batches(self, parcel: Parcel, items: list[Any], most: int) -> list[Batch]:
        count = min(len(items), most)
        size, longer = divmod(len(items), count)
        edges = [k * size + min(k, longer) for k in range(count + 1)]
        conditions = Conditions(np.geterr(), self._threads)
        return [Batch(parcel, a, items[a:b], conditions, self._address) for a, b in pairwise(edges)]

    def _address(self, parcel: Parcel) -> tuple[bytes, bool]:
        """The name under which workers keep a function, and whether to count on that."""
        sealed = parcel.sealed
        known = len(sealed.data) > _SMALL_FUNCTION and sealed.digest in self._delivered
        return self._name + sealed.digest, known

    def _arrivals(self, batches: list[Batch]) -> Arrivals:
        self._open.add(arrivals := self._receive(batches))
        return arrivals

    def _receive(self, batches: list[Batch]) -> Arrivals:
        by_map = not isinstance(self._workers, int | Executor)
        source = self._from_map(batches) if by_map else self._from_executor(batches)
        # The workers may be threads of this process.
        limit = contextlib.nullcontext() if isinstance(self._workers, int) else blas_limit(1)
        with limit, contextlib.closing(source):
            for batch, reply in source:
                if reply.pickled:
                    self._seen.add(reply.worker)
                    self._delivered.add(batch.parcel.sealed.digest)
                yield batch, reply

    def _from_executor(self, batches: list[Batch]) -> Arrivals:
        if isinstance(self._workers, int):
            self._pool = _local_pool(self._workers, self._pool)
        executor = self._pool or self._workers
        threads = isinstance(executor, ThreadPoolExecutor)
        pending: dict[Future[Reply], Batch] = {}
        finished: queue.SimpleQueue[Future[Reply]] = queue.SimpleQueue()

        def submit(batch: Batch) -> None:
            # Sealed here, since executors bury an error that arises while they pickle.
            future = executor.submit(run_batch, batch if threads else batch.sealed())
            pending[future] = batch
            future.add_done_callback(finished.put)

        abandoned, self._abandoned = self._abandoned, True
        try:
            for batch in batches:
                submit(batch)
            while pending:
                future = finished.get()
                batch, reply = pending.pop(future), future.result()
                if reply.lacks_function:
                    batch.insist = True
                    submit(batch)
                    continue
                self._abandoned = abandoned or bool(pending)
                yield batch, reply
        finally:
            if executor is self._workers:  # a pool of our own is killed instead
                running = [future for future in pending if not future.cancel()]
                if threads and type(batches[0].items[0]) is Lent:
                    wait(running)  # they are changing the caller's objects

    def _from_map(self, batches: list[Batch]) -> Arrivals:
        while batches:
            waiting = {batch.start: batch for batch in batches}
            lent = type(batches[0].items[0]) is Lent
            replies, batches = self._workers(run_batch, batches), []
            replies = replies if np.iterable(replies) else [replies]
            # Threads must have stopped changing the caller's objects before an error is raised.
            for reply in list(replies) if lent else replies:
                if not isinstance(reply, Reply) or reply.start not in waiting:
                    raise TypeError(
                        "workers(function, items) must return the function's results, "
                        f"got {reply!r:.60}; for Dask pass client.get_executor()"
                    )
                batch = waiting.pop(reply.start)
                if reply.lacks_function:
                    batch.insist = True
                    batches.append(batch)
                else:
                    yield batch, reply
            if waiting:
                raise ValueError(
                    "workers(function, items) must return one result for each item, "
                    f"got {len(waiting)} too few"
                )


def _in_order(arrivals: Arrivals) -> Iterator[tuple[Any, BaseException | None]]:
    """Yield each result with None, and at last None with the first exception."""
    early: dict[int, tuple[Batch, Reply]] = {}
    position = 0
    with contextlib.closing(arrivals):
        for arrival in arrivals:
            early[arrival[0].start] = arrival
            while position in early:
                batch, reply = early.pop(position)
                position += len(batch.items)
                yield from ((value, None) for value in batch.results(reply))
                if reply.error is not None:
                    arrivals.close()
                    yield None, batch.error(reply)
                    return


def _raised_or_returned(pair: tuple[Any, BaseException | None]) -> Any:
    """Raise outside any generator, which would turn a StopIteration into a RuntimeError."""
    value, error = pair
    if error is not None:
        raise error
    return value
