"""Time one solver on one problem, in a process of its own that can be stopped."""

import contextlib
import ctypes
import multiprocessing
import re
import time
from collections.abc import Callable
from math import inf, nan
from pathlib import Path
from typing import Any

import attrs

_MOST_REPEATS = 7


@attrs.frozen(kw_only=True)
class Settings:
    """What the command line chose."""

    quick: bool
    limit: float  # seconds for one run of a solver
    accuracy: float  # the relative error that counts as solved
    budget: float  # seconds within which a short run is repeated


@attrs.define
class Meter:
    """Counts and times the calls of the user's functions."""

    values: int = 0
    jacobians: int = 0
    seconds: float = 0.0
    setup: float = 0.0  # seconds that a modelling language took before its solver began

    def watch(self, values: Callable, jacobian: Callable) -> tuple[Callable, Callable]:
        """Return the two functions, metered."""

        def counted_values(*arguments: Any) -> Any:
            self.values += 1
            return self.timed(values, *arguments)

        def counted_jacobian(*arguments: Any) -> Any:
            self.jacobians += 1
            return self.timed(jacobian, *arguments)

        return counted_values, counted_jacobian

    def timed(self, function: Callable, *arguments: Any) -> Any:
        """Call a function, and count its time as the user's."""
        start = time.perf_counter()
        value = function(*arguments)
        self.seconds += time.perf_counter() - start
        return value


@attrs.define
class Run:
    """The fastest of a few runs. Without an `answer` it was stopped, or else it has a `failure`."""

    seconds: float
    answer: Any = None
    meter: Meter = attrs.Factory(Meter)
    memory: float = nan  # bytes by which the first run raised the resident set, at its peak
    failure: str = ""
    error: float = inf  # relative; filled in by the suite, never by the solver

    @property
    def stopped(self) -> bool:
        """Whether the time limit ended it."""
        return self.answer is None and not self.failure


def measure(
    solve: Callable[[Meter], Any], settings: Settings, warm_up: Callable[[], Any] | None = None
) -> Run:
    """Run ``solve(meter)`` in a forked process, after `warm_up` has loaded the libraries."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=_child, args=(solve, warm_up, settings.budget, sender))
    child.start()
    sender.close()
    try:
        message = receiver.recv()  # None, once the clock starts
        if message is None and receiver.poll(settings.limit + settings.budget):
            message = receiver.recv()
        return message or Run(settings.limit)
    except EOFError:
        return Run(nan, failure="the process died")
    finally:
        child.kill()
        child.join()
        receiver.close()


def _child(solve: Callable, warm_up: Callable | None, budget: float, sender: Any) -> None:
    try:
        if warm_up:
            warm_up()
        resident = _reset_peak()
        sender.send(None)
        runs = [_once(solve)]
        memory = _status("VmHWM") - resident
        while (
            len(runs) < _MOST_REPEATS and runs[-1].seconds + sum(r.seconds for r in runs) < budget
        ):
            runs.append(_once(solve))
        sender.send(attrs.evolve(min(runs, key=lambda run: run.seconds), memory=memory))
    except Exception as error:
        sender.send(Run(nan, failure=f"{type(error).__name__}: {error}"[:80]))


def _once(solve: Callable) -> Run:
    meter, start = Meter(), time.perf_counter()
    answer = solve(meter)
    return Run(time.perf_counter() - start, answer, meter)


def _reset_peak() -> float:
    """Return the resident bytes, having made them the peak. NaN off Linux."""
    with contextlib.suppress(OSError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)  # or freed memory would be used again unseen
        Path("/proc/self/clear_refs").write_text("5")
        return _status("VmRSS")
    return nan


def _status(key: str) -> float:
    with contextlib.suppress(OSError):
        if found := re.search(rf"{key}:\s+(\d+) kB", Path("/proc/self/status").read_text()):
            return 1024.0 * int(found[1])
    return nan
