"""Live progress bars."""

import contextlib
from collections.abc import Callable, Iterator

from designopt.result import Iterate


@contextlib.contextmanager
def iteration_bar() -> Iterator[Callable[[Iterate], None]]:
    """Yield an observer that shows the worst case and optimality of each iterate."""
    from tqdm.auto import tqdm

    with tqdm(desc="minimize", unit=" iterations") as bar:

        def show(iterate: Iterate) -> None:
            text = f"worst case {iterate.fun:.8g}, optimality {iterate.optimality:.1e}"
            if iterate.violation > 0:
                text += f", violation {iterate.violation:.1e}"
            bar.set_postfix_str(text, refresh=False)
            bar.update()

        yield show
