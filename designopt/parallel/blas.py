"""Keep the BLAS threads of several workers from competing for cores."""

import contextlib
import functools
import sys
import threading
from collections.abc import Iterator
from typing import Any

_owner = threading.Lock()


@contextlib.contextmanager
def blas_limit(threads: int) -> Iterator[None]:
    """Hold BLAS and OpenMP to at most `threads`, unless another block is doing so already.

    The limit holds for the whole process. If two blocks that overlap both set it, the second
    would save the first one's limit, and restore that for good.
    """
    with contextlib.ExitStack() as stack:
        if _owner.acquire(blocking=False):
            stack.callback(_owner.release)
            controller = _controller(len(sys.modules))
            libraries = controller.lib_controllers
            if above := [each.filepath for each in libraries if (each.num_threads or 0) > threads]:
                stack.enter_context(controller.select(filepath=above).limit(limits=threads))
        yield


@functools.lru_cache(maxsize=1)
def _controller(modules: int) -> Any:
    """The search takes milliseconds, so it is repeated only once more `modules` are loaded."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
