"""Start local worker processes, and keep them from competing for cores."""

import contextlib
import functools
import gc
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

_lock = threading.Lock()
_users = 0
_restore: list[tuple[Any, int]] = []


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


@contextlib.contextmanager
def blas_limit(threads: int) -> Iterator[None]:
    """Let BLAS and OpenMP use at most `threads`.

    The setting belongs to the process, so the first thread to enter sets it and the last to leave
    restores it.
    """
    global _users
    with _lock:
        if not _users:
            for library in _libraries(len(sys.modules)):
                if (library.num_threads or 0) > threads:
                    _restore.append((library, library.num_threads))
                    library.set_num_threads(threads)
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            while _restore and not _users:
                library, before = _restore.pop()
                library.set_num_threads(before)


@functools.lru_cache(maxsize=1)
def _libraries(modules: int) -> list[Any]:
    """The search takes milliseconds, so it is repeated only once more `modules` are loaded."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().lib_controllers


def _safe_to_fork() -> bool:
    """Whether no thread could hold a lock in the child. OpenBLAS stops its own before a fork."""
    if sys.platform != "linux" or threading.active_count() > 1 or "jax" in sys.modules:
        return False
    libraries = _libraries(len(sys.modules))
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
