"""The speed-up from two worker processes, with their start and without it."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import loky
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
        loky.get_reusable_executor().shutdown()
        fresh, fresh_seconds = _timed(partial(solve, workers=2))
        reused, reused_seconds = _timed(partial(solve, workers=2))
        same = all(
            np.array_equal(each.x, serial.x)
            and (each.nfev, each.njev) == (serial.nfev, serial.njev)
            for each in (fresh, reused)
        )
        timings = [
            cell
            for each in (fresh_seconds, reused_seconds)
            for cell in (duration(each), figure(seconds / each))
        ]
        rows.append([name, duration(seconds), *timings, "yes" if same else "**no**"])
    method = f"""Each call of a function or Jacobian burns {1e3 * cost:g} ms of CPU. Times are for
        one run with workers=2. The first run includes the start of the processes, and a later
        run reuses them."""
    header = ["spread", "serial", "first run", "speed-up", "later run", "speed-up", "identical"]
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
    burn = _costly(seconds, np.asarray)
    with loky.ProcessPoolExecutor(2) as pool:
        for _ in range(2):  # the first round starts the processes
            elapsed = _timed(lambda: list(pool.map(burn, range(2))))[1]
    return 2 * seconds / elapsed


def _timed(solve: Callable) -> tuple[Any, float]:
    start = time.perf_counter()
    return solve(), time.perf_counter() - start
