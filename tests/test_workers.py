"""Workers change the speed and nothing else, also when things go wrong."""

import contextlib
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor
from types import SimpleNamespace

import cloudpickle
import dask
import loky
import numpy as np
import pandas as pd
import pytest
from distributed import Client, KilledWorker, LocalCluster
from threadpoolctl import threadpool_info, threadpool_limits

import designopt as do
from designopt.parallel.workers import spread

# Workers cannot import this file, as they cannot import a user's script.
cloudpickle.register_pickle_by_value(sys.modules[__name__])

KINDS = ["number", "threads", "processes", "map", "dask"]


@pytest.fixture(scope="module")
def number():
    with spread(2) as mapper:  # one pool for all the tests
        yield mapper


@pytest.fixture(scope="module")
def threads():
    with ThreadPoolExecutor(2) as executor:
        yield executor


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        yield executor


@pytest.fixture(scope="module")
def client():
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 1}),
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs=50,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):  # fmt: skip
        yield client


@pytest.fixture(params=KINDS)
def workers(request):
    if request.param == "dask":
        return request.getfixturevalue("client").get_executor()
    if request.param == "map":
        return request.getfixturevalue("processes").map
    return request.getfixturevalue(request.param)


def fingerprint(result):
    return {
        "path": [(each.x.tolist(), each.fun) for each in result.history],
        "counts": (result.nit, result.nfev, result.njev),
        "verdict": (result.status, result.fun, result.coverage),
        "active": [(a.name, np.ravel(a.point).tolist(), a.multiplier) for a in result.active],
    }


def cb2(x):
    """Charalambous and Bandler's problem, whose optimum is 1.9522245."""
    return np.array(
        [x[0] ** 2 + x[1] ** 4, (2 - x[0]) ** 2 + (2 - x[1]) ** 2, 2 * np.exp(x[1] - x[0])]
    )


class Fit(do.SemiInfiniteMax):
    index_set = do.Interval(0, 1)
    absolute = True

    def values(self, x, t):
        return x[0] + x[1] * t - np.exp(t)

    def jacobian(self, x, t):
        return np.c_[np.ones_like(t), t]


def every_kind():
    return do.maximum(
        Fit(),
        do.semi_infinite_max(lambda x, t: np.exp(t) - x[0] - x[1] * t, do.Interval(-0.5, 0)),
        do.maximum(
            do.finite_max(lambda x: x / 50, absolute=True),
            do.composite_max(lambda z: (z**2).sum(1), np.eye(2)[None] / 9, lambda z: 2 * z),
        ),
        do.finite_max(lambda x: (x - 1) ** 2 / 2, complex_step=True),
    )


class Awkward(Exception):
    """Plain pickle can neither call this __init__ again nor copy the lock."""

    def __init__(self, code, place):
        super().__init__(f"code {code} in {place}")
        self.code, self.lock = code, threading.Lock()


def elsewhere(action):
    """Return cb2, doing `action` on a worker once the run has made some progress."""
    home = os.getpid(), threading.get_ident()

    def values(x):
        if (os.getpid(), threading.get_ident()) != home and cb2(x).max() < 5:
            action()
        return cb2(x)

    return values


def assert_can_continue(result):
    assert result.status is do.Status.INTERRUPTED
    assert result.fun == cb2(result.x).max() < 5
    assert do.minimize(cb2, result).fun == pytest.approx(1.9522245)


def test_order_is_kept_for_closures(workers):
    offset = 7
    with spread(workers) as mapper:
        late_first = mapper(lambda k: time.sleep(0.05 * (k == 0)) or k + offset, iter(range(40)))
        assert list(late_first) == list(range(7, 47))
        assert list(mapper(abs, [])) == []


def test_the_error_state_follows_and_pools_do_not_nest(workers):
    def conditions(_):
        with spread(2) as inner:
            return np.geterr(), inner is map

    with spread(workers) as mapper, np.errstate(all="ignore", over="raise"):
        assert list(mapper(conditions, range(2))) == [(np.geterr(), True)] * 2


def test_blas_is_held_to_one_thread_and_then_restored(threads):
    def blas(_=None):
        return {each["num_threads"] for each in threadpool_info()}

    with threadpool_limits(2), spread(threads) as mapper:
        before = blas()
        assert list(mapper(blas, range(4))) == [{1} if before else set()] * 4
        assert blas() == before


def test_blas_is_restored_after_threaded_calls_that_overlap(monkeypatch):
    """The first call starts before the second, and also ends before it."""
    started, first_done = [threading.Event(), threading.Event()], threading.Event()

    def call(index, until):
        with ThreadPoolExecutor(2) as executor, spread(executor) as mapper:
            return list(mapper(lambda _: started[index].set() or until.wait(60), range(2)))

    # Which threads may set the real limit depends on threadpoolctl's version; here any may.
    @contextlib.contextmanager
    def limit(limits):
        saved, library.num_threads = library.num_threads, limits
        yield
        library.num_threads = saved

    library = SimpleNamespace(filepath="blas", num_threads=8)
    chosen = SimpleNamespace(limit=limit)
    controller = SimpleNamespace(lib_controllers=[library], select=lambda filepath: chosen)
    monkeypatch.setattr("designopt.parallel.blas._controller", lambda _: controller)
    with ThreadPoolExecutor(2) as callers:
        first = callers.submit(call, 0, started[1])
        assert started[0].wait(60) and library.num_threads == 1
        library.num_threads = 2  # or the second call would find nothing to limit
        second = callers.submit(call, 1, first_done)
        assert first.result() == [True, True]
        first_done.set()
        assert second.result() == [True, True]
    assert library.num_threads == 8


def test_workers_are_never_forked(monkeypatch):
    """A fork would inherit this attribute, and with it any lock that a native thread holds."""
    monkeypatch.setattr(np, "set_in_the_caller", True, raising=False)
    loky.get_reusable_executor().shutdown()
    with spread(2) as mapper:
        assert not any(mapper(lambda _: hasattr(np, "set_in_the_caller"), range(2)))


@pytest.mark.parametrize("kind", ["daemon", "executor", "loky", "dask"])
def test_a_number_of_workers_inside_the_worker_of_another_pool(kind, request):
    def solve():
        return do.minimize(cb2, [2, 2], workers=2).fun

    call = eval, "__import__('pickle').loads(data)()", {"data": cloudpickle.dumps(solve)}
    if kind == "daemon":
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            found = pool.apply_async(call[0], call[1:]).get(120)
    elif kind == "loky":
        with loky.ProcessPoolExecutor(1) as pool:
            found = pool.submit(solve).result(120)
    elif kind == "dask":
        found = request.getfixturevalue("client").submit(solve).result(120)
    else:
        found = request.getfixturevalue("processes").submit(*call).result(120)
    assert found == do.minimize(cb2, [2, 2]).fun


@pytest.mark.parametrize("kind", ["number", "here"])
@pytest.mark.parametrize("buffer", [pd.Series(np.zeros(3, complex)), [0j] * 3])
def test_a_reused_buffer_of_any_type_comes_back_with_its_new_values(buffer, kind, number):
    def values(x):
        if not np.iscomplexobj(x):
            return cb2(x)
        buffer[:] = cb2(x)
        return buffer

    function = do.finite_max(values, complex_step=True)
    workers = number if kind == "number" else lambda function, items: [*map(function, items)]
    result = do.minimize(function, [2, 2], workers=workers)
    assert result.fun == pytest.approx(1.9522245)
    assert fingerprint(result) == fingerprint(do.minimize(function, [2, 2]))


def test_stop_iteration_comes_back_as_itself(number):
    with pytest.raises(StopIteration):
        do.minimize(elsewhere(lambda: next(iter(()))), [2, 2], workers=number)


def test_difference_columns_give_the_serial_result(workers):
    result = do.minimize(cb2, [2, 2], workers=workers)
    assert result.fun == pytest.approx(1.9522245)
    assert fingerprint(result) == fingerprint(do.minimize(cb2, [2, 2]))


def test_members_give_the_serial_result(workers):
    result = do.minimize(every_kind(), [0, 0], workers=workers)
    assert result.success
    assert fingerprint(result) == fingerprint(do.minimize(every_kind(), [0, 0]))


@pytest.mark.parametrize("kind", ["processes", "threads", "thread map"])
def test_a_spent_budget_gives_the_serial_result(kind, request):
    workers = request.getfixturevalue("processes" if kind == "processes" else "threads")
    workers = workers.map if kind == "thread map" else workers
    finite = do.maximum(cb2, lambda x: x @ x, do.maximum(cb2, lambda x: x[0]))
    for worst, budgets in (finite, [1, 2, 4, 7, 12, 25, 45]), (every_kind(), [5, 150, 700, 2000]):
        for budget in budgets:
            serial, spread_out = (
                do.minimize(worst, [2, 2], max_evaluations=budget, workers=each)
                for each in (None, workers)
            )
            np.testing.assert_equal(fingerprint(spread_out), fingerprint(serial))


def test_an_exception_in_a_member_leaves_the_serial_counts(workers):
    def failing(x):
        return x[0] if x[0] > 1.5 else 1 / 0

    counts = []
    for each in None, workers:
        with pytest.raises(ZeroDivisionError) as caught:
            do.minimize(do.maximum(cb2, failing, cb2), [2, 2], workers=each)
        counts.append(caught.value.result.nfev)
    assert counts[0] == counts[1]


def test_members_of_a_constraint_and_their_memory_carry_over(number):
    def run(workers):
        limits = do.maximum(
            do.semi_infinite_max(lambda x, t: x @ [np.cos(t), np.sin(t)] - 1, do.Interval(0, 2)),
            do.semi_infinite_max(lambda x, y: y @ x - 2, do.Box([0, 0], [1, 1])),
        )
        options = {"constraints": limits, "workers": workers}
        first = do.minimize(lambda x: -x[0] - 2 * x[1], [0, 0], max_iterations=2, **options)
        return do.minimize(lambda x: -x[0] - 2 * x[1], first, **options)

    result = run(number)
    assert result.fun == pytest.approx(-np.sqrt(5))
    assert fingerprint(result) == fingerprint(run(None))


def test_values_jacobians_and_searches_of_members_all_leave_this_process(number):
    home, calls = os.getpid(), []

    def member(centre):
        def values(x, t):
            calls.append(os.getpid())
            return (x[0] - centre - t) ** 2

        def jacobian(x, t):
            calls.append(os.getpid())
            return 2 * (x[0] - centre - t)

        return do.semi_infinite_max(values, do.Interval(0, 1), jacobian)

    worst = do.maximum(member(0), member(3))
    context = do.Context(np.array([-9.0]), np.array([9.0]), number)
    pieces = worst.pieces(np.array([1.0]), context)
    pieces.slopes(np.ones(1))
    assert pieces.gradients(pieces.values.argmax(keepdims=True)).tolist() == [[-6]]
    assert pieces.refined().value == 9
    assert home not in calls
    assert [context.child(i).njev for i in range(2)] == [1, 1]


def test_a_wrong_jacobian_in_a_member_is_still_named(number):
    wrong = do.finite_max(lambda x: (x[0] - 1) ** 2, lambda x: [1 - x[0]], name="bent")
    worst = do.maximum(wrong, lambda x: -(x[0] ** 2))
    result = do.minimize(worst, [3], workers=number)
    assert "Jacobian" in result.message
    assert result.message == do.minimize(worst, [3]).message


def test_output_buffers_may_be_reused(number):
    def into(buffer, function):
        return lambda x: buffer.__setitem__(..., function(x)) or buffer

    def member(centre):
        return do.finite_max(
            lambda x: np.full(6000, (x - centre) @ (x - centre)),
            into(np.empty((6000, 2)), lambda x: 2 * (x - centre)),
        )

    result = do.minimize(do.maximum(member(0), member(2)), [5, -3], workers=number)
    assert result.fun == pytest.approx(2)
    with spread(lambda function, items: map(function, items)) as mapper:
        assert np.ravel(list(mapper(into(np.empty(1), abs), range(600)))).tolist() == [*range(600)]


def test_a_large_function_is_sent_again_only_to_a_worker_that_lacks_it():
    table, sizes = np.arange(100_000), []

    def on_threads(pool):
        def mapped(function, items):
            messages = [cloudpickle.dumps(item) for item in items]
            sizes.append(max(map(len, messages)) > table.nbytes)
            return pool[0].map(lambda data: function(cloudpickle.loads(data)), messages)

        return mapped

    with ThreadPoolExecutor(1) as old, ThreadPoolExecutor(1) as new:
        pool = []
        with spread(on_threads(pool)) as mapper:
            for executor in (old, old, new):
                pool[:] = [executor]
                assert list(mapper(table.item, [3, 4])) == [3, 4]
    assert sizes == [True, False, False, True]


def test_items_are_batched_once_the_number_of_workers_shows(processes):
    sizes = []

    def counting(function, items):
        sizes.append(len(items))
        return processes.map(function, items)

    with spread(counting) as mapper:
        for _ in range(2):
            assert list(mapper(abs, range(30))) == list(range(30))
    assert sizes == [30, 4]


def test_an_exception_comes_back_as_itself(workers):
    def fail():
        raise Awkward(7, "the mesh")

    with pytest.raises(Awkward) as caught:
        do.minimize(elsewhere(fail), [2, 2], workers=workers)
    assert (str(caught.value), caught.value.code) == ("code 7 in the mesh", 7)
    assert_can_continue(caught.value.result)


def test_an_exception_in_a_member_shows_where_it_arose(number):
    worst = do.maximum(elsewhere(lambda: open(os.devnull + "/mesh")), lambda x: 0.0)  # noqa: SIM115
    with pytest.raises(OSError, match="mesh") as caught:
        do.minimize(worst, [2, 2], workers=number)
    assert "in values" in str(caught.value.__cause__)
    assert caught.value.result.fun == cb2(caught.value.result.x).max()


def test_an_exception_in_a_start_brings_its_best_point(workers):
    def fail():
        raise Awkward(7, "the mesh")

    with pytest.raises(Awkward) as caught:
        do.multistart(elsewhere(fail), starts=[[2, 2], [2, 2]], workers=workers)
    assert caught.value.result.fun == cb2(caught.value.result.x).max() <= 20


def test_a_dead_process_loses_nothing_and_leaves_no_other_behind():
    before = set(multiprocessing.active_children())
    with pytest.raises(BrokenExecutor) as caught:
        do.minimize(elsewhere(lambda: os._exit(1)), [2, 2], workers=2)
    assert_can_continue(caught.value.result)
    assert set(multiprocessing.active_children()) <= before


def test_dask_repeats_the_work_of_a_worker_that_dies(client, tmp_path):
    def die_once():
        try:
            (tmp_path / "died").touch(exist_ok=False)
        except FileExistsError:
            return
        os._exit(1)

    result = do.minimize(elsewhere(die_once), [2, 2], workers=client.get_executor())
    assert (tmp_path / "died").exists()
    assert fingerprint(result) == fingerprint(do.minimize(cb2, [2, 2]))


def test_dask_gives_up_on_work_that_kills_every_worker(client):
    with pytest.raises(KilledWorker) as caught:
        do.minimize(elsewhere(lambda: os._exit(1)), [2, 2], workers=client.get_executor())
    assert_can_continue(caught.value.result)


FORKING = """
import multiprocessing, os, signal, warnings
from concurrent.futures import ProcessPoolExecutor
from designopt.parallel.workers import spread

warnings.simplefilter("ignore", DeprecationWarning)  # about forking beside threads

def job():
    signal.alarm(100)  # a child that hangs must not outlive the test
    with spread(2) as mapper:
        return sum(mapper(abs, [-1, -2]))

fork = multiprocessing.get_context("fork")
print(job(), flush=True)
with ProcessPoolExecutor(1, fork) as pool:
    print(pool.submit(job).result(), flush=True)
with fork.Pool(1) as pool:
    print(pool.apply(job), flush=True)
if not (child := os.fork()):
    os._exit(job())
print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), job())
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forking is usual only on Linux")
def test_a_fork_does_not_use_the_processes_of_its_parent():
    command = [sys.executable, "-c", FORKING]
    run = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (run.stdout.split(), run.stderr) == (["3"] * 5, "")


SCRIPT = """
import os, signal, time
import designopt as do

signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits "ignore"

class Failure(Exception):
    pass

class Model(do.FiniteMax):
    def values(self, x):
        if os.getpid() != home and x[0] < 0:
            raise Failure
        if os.getpid() != home and x[0] > 50:
            if x[1] > 0:
                time.sleep(0.3)  # for the run that this worker finished to arrive
                os.kill(home, signal.SIGINT)
            time.sleep(600)
        return (x - 3) ** 2 + 1

home, method = os.getpid(), Model.values
print(round(do.minimize(do.maximum(Model(), Model()), [5, 1], workers=2).fun, 6))
try:
    do.minimize(Model(), [-5, 1], workers=2)
except Failure as error:
    print(error.result.fun, Model.values is method)
try:
    do.multistart(Model(), starts=[[99, 0], [5, 1], [99, 1]], workers=2)
except KeyboardInterrupt as error:
    print(round(error.result.fun, 6))
"""


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs POSIX signals")
def test_a_script_needs_no_main_guard_and_ctrl_c_ends_busy_workers(tmp_path):
    script = tmp_path / "design.py"
    script.write_text(SCRIPT)
    run = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=120)
    assert (run.stdout.split(), run.stderr) == (["1.0", "65.0", "True", "1.0"], "")


def test_no_process_starts_unless_there_is_something_to_spread():
    before, seen = set(multiprocessing.active_children()), set()
    square = do.finite_max(lambda x: x**2, lambda x: np.diag(2 * x))
    do.minimize(
        square,
        [1, 2],
        workers=-1,
        callback=lambda _: seen.update(multiprocessing.active_children()),
    )
    assert seen <= before


def test_an_unpicklable_function_is_refused_by_processes_and_run_by_threads(number, threads):
    lock = threading.Lock()

    def guarded(x):
        with lock:
            return cb2(x)

    with pytest.raises(TypeError, match=r"need the function to be picklable.*ThreadPoolExecutor"):
        do.minimize(guarded, [2, 2], workers=number)
    assert do.minimize(guarded, [2, 2], workers=threads).success


@pytest.mark.parametrize(
    ("bad", "kind", "message"),
    [
        (0, ValueError, "workers must be at least 1, or -1 for all cores, got 0"),
        (-2, ValueError, "got -2"),
        (True, TypeError, "workers must be a whole number.*got True"),
        (2.5, TypeError, "got 2.5"),
        ("all", TypeError, "got 'all'"),
        (ThreadPoolExecutor, TypeError, "got the class ThreadPoolExecutor"),
        (lambda function, items: None, TypeError, "must return the function's results, got None"),
        (lambda function, items: [], ValueError, "one result for each item"),
    ],
)
def test_malformed_workers_are_named(bad, kind, message):
    with pytest.raises(kind, match=message):
        do.minimize(cb2, [2, 2], workers=bad)


def test_a_dask_client_is_pointed_to_its_executor(client):
    with pytest.raises(TypeError, match=r"client\.get_executor\(\)"):
        do.minimize(cb2, [2, 2], workers=client)
