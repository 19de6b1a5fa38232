"""Start local worker processes, and keep them from competing for cores."""

import functools
import gc
import os
import signal
import sys
import threading
import time
from contextlib import AbstractContextManager, nullcontext
from typing import Any


def usable_cores() -> int:
    """Return the number of cores that this process may use, within a container's quota."""
    import loky

    return loky.cpu_count()


def start_pool(size: int) -> Any:
    """Return an executor of `size` processes. Scripts need no ``__main__`` guard for it."""
    import multiprocessing

    import loky

    # A fresh interpreter spends most of a second on imports; a fork starts in milliseconds.
    context = multiprocessing.get_context("fork") if _safe_to_fork() else None
    return loky.ProcessPoolExecutor(
        size, context=context, initializer=_prepare_worker, initargs=(os.getpid(),)
    )


def blas_limit(threads: int) -> AbstractContextManager[Any]:
    """Hold BLAS and OpenMP to at most `threads`, until the returned context is left."""
    controller = _controller(len(sys.modules))
    libraries = controller.lib_controllers
    if above := [each.filepath for each in libraries if (each.num_threads or 0) > threads]:
        return controller.select(filepath=above).limit(limits=threads)
    return nullcontext()


@functools.lru_cache(maxsize=1)
def _controller(modules: int) -> Any:
    """The search takes milliseconds, so it is repeated only once more `modules` are loaded."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _safe_to_fork() -> bool:
    """Whether no thread could hold a lock in the child. OpenBLAS stops its own before a fork."""
    if sys.platform != "linux" or threading.active_count() > 1 or "jax" in sys.modules:
        return False
    libraries = _controller(len(sys.modules)).lib_controllers
    if any(each.internal_api != "openblas" for each in libraries):
        return False
    try:
        threads = len(os.listdir("/proc/self/task"))
    except OSError:
        return False
    return threads <= 1 + sum(each.num_threads - 1 for each in libraries)


def _prepare_worker(parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    gc.freeze()  # collecting would touch, and so copy, every page shared with the parent
    threading.Thread(target=_follow, args=(parent,), daemon=True).start()


def _follow(parent: int) -> None:
    """Exit once the parent is gone: if it was killed, nothing else would end this process."""
    if os.name == "posix":
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)
