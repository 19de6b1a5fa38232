"""Turn the `workers` argument into a map."""

import contextlib
from collections.abc import Iterator
from typing import Any

from designopt.problems.context import Map


@contextlib.contextmanager
def spread(workers: Any) -> Iterator[Map]:
    """Yield a map that keeps its order and runs on `workers`."""
    if workers is not None and not callable(workers):
        raise TypeError(f"workers must be a map-like callable, got {workers!r:.60}")
    yield workers or map
