"""The speed-up from two worker processes, their start included."""

import contextlib
import multiprocessing
import threading
import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import designopt as do
from benchmarks.measure import Settings
from benchmarks.problems import large, luksan_vlcek
from benchmarks.report import Section, duration, figure, paragraph, table

_PROBLEMS = {problem.name: problem for problem in luksan_vlcek.PROBLEMS}


def workers(settings: Settings) -> Section:
    """Time each kind of spreading, with functions that burn a fixed amount of CPU."""
    cost = 0.002 if settings.quick else 0.02
    costly = partial(_costly, cost)
    wong, cb2 = _PROBLEMS["Wong2"], _PROBLEMS["CB2"]
    values, jacobian, x0 = large.scenarios(10, 800)
    members = [
        do.finite_max(costly(values, rows), costly(jacobian, rows))
        for rows in np.split(np.arange(800), 8)
    ]
    cases = {
        "difference columns, 10 variables": partial(do.minimize, costly(wong.fun), wong.x0),
        "8 members, with Jacobians": partial(do.minimize, do.maximum(*members), x0),
        "8 starts": partial(do.multistart, costly(cb2.fun), cb2.x0, starts=8),
    }
    do.multistart(cb2.fun, cb2.x0, starts=2)  # or the serial run would pay for imports
    rows = []
    for name, solve in cases.items():
        serial, seconds = _timed(solve)
        forked, forked_seconds = _timed(partial(solve, workers=2))
        with _another_thread():
            fresh, fresh_seconds = _timed(partial(solve, workers=2))
        same = all(
            np.array_equal(each.x, serial.x)
            and (each.nfev, each.njev) == (serial.nfev, serial.njev)
            for each in (forked, fresh)
        )
        timings = [
            cell
            for each in (forked_seconds, fresh_seconds)
            for cell in (duration(each), figure(seconds / each))
        ]
        rows.append([name, duration(seconds), *timings, "yes" if same else "**no**"])
    method = f"""Each call of a function or Jacobian burns {1e3 * cost:g} ms of CPU. Times are for
        one run with workers=2, the start of the processes included. On Linux they are forked;
        beside other threads, as in a notebook, and on other systems they are fresh interpreters."""
    header = ["spread", "serial", "forked", "speed-up", "fresh", "speed-up", "identical"]
    ceiling = f"""Two processes that only burn CPU reach {figure(_ceiling(25 * cost))} times the
        speed of one on this machine; much less than 2 means that it is busy."""
    return Section("Two workers", [paragraph(method + " " + ceiling), table(header, rows, left=1)])


def _costly(seconds: float, function: Callable, rows=...) -> Callable:
    def slow(x):
        end = time.thread_time() + seconds
        while time.thread_time() < end:
            sum(range(1000))
        return function(x)[rows]

    return slow


def _ceiling(seconds: float) -> float:
    burn = partial(_costly(seconds, np.asarray), 0)
    pair = [multiprocessing.get_context("fork").Process(target=burn) for _ in range(2)]
    start = time.perf_counter()
    for process in pair:
        process.start()
    for process in pair:
        process.join()
    return 2 * seconds / (time.perf_counter() - start)


def _timed(solve: Callable) -> tuple[do.Result, float]:
    start = time.perf_counter()
    return solve(), time.perf_counter() - start


@contextlib.contextmanager
def _another_thread() -> Iterator[None]:
    done = threading.Event()
    thread = threading.Thread(target=done.wait)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
