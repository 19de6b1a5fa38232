"""Live progress bars."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

from designopt.result import Iterate


@contextlib.contextmanager
def iteration_bar() -> Iterator[Callable[[Iterate], None]]:
    """Yield an observer that shows the worst case and optimality of each iterate."""
    with _bar_class()(desc="minimize", unit=" iterations", miniters=1) as bar:

        def show(iterate: Iterate) -> None:
            text = f"worst case {iterate.fun:.8g}, optimality {iterate.optimality:.1e}"
            _advance(bar, text, iterate.violation)

        yield show


@contextlib.contextmanager
def start_bar(total: int, title: str = "multistart") -> Iterator[Callable[..., None]]:
    """Yield ``show(best, violation=0)``, to be called as each of `total` starts ends."""
    with _bar_class()(desc=title, total=total, unit=" starts", miniters=1) as bar:

        def show(best: float, violation: float = 0.0) -> None:
            _advance(bar, f"best worst case {best:.8g}", violation)

        yield show


@contextlib.contextmanager
def round_bar(title: str) -> Iterator[Callable[[str, float], None]]:
    """Yield ``show(text, violation)``, to be called as each of some rounds ends."""
    with _bar_class()(desc=title, unit=" rounds", miniters=1) as bar:
        yield functools.partial(_advance, bar)


def _advance(bar: Any, text: str, violation: float) -> None:
    if violation > 0:
        text += f", violation {violation:.1e}"
    bar.set_postfix_str(text, refresh=False)
    bar.update()


@functools.cache
def _bar_class() -> Any:
    from tqdm.auto import tqdm

    # tqdm's monitor thread outlives the bar, and workers start slowly beside another thread.
    return type("Bar", (tqdm,), {"monitor_interval": 0})
