"""Which delays turn the phase of a loop, where they are of very different lengths.

Split the process into its entries with long delays and the others, G = G_slow + G_fast. Then

    det(I + G K) = det(I + G_fast K) det(I + G_slow K (I + G_fast K)^-1).

Where the gain around the second loop is small whatever its phases, that factor stays near one, and
the phase needs no closer frequencies than the short delays ask for.
"""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from designopt._arrays import Array
from designopt.control.linsys.matrices import inverses, products
from designopt.control.loops.frequency_domain import Snapshot, perron_bound

_APART = 4.0  # a split must shorten the delays that are left by this factor, to be worth its cost
_RIPPLE = 0.15  # radians of the second factor: far less than a step of the phase may be


class SlowDelays:
    """The ways to split a process whose diagonal `blocks` have these delays.

    No term of its determinant is delayed by more than `longest`.

    Attributes
    ----------
    splits : list of (ndarray, float)
        Which entries are fast, and the most that a term of theirs is delayed; in falling order.
    """

    def __init__(self, blocks: Sequence[Array], longest: float) -> None:
        self.longest, self.splits = longest, []
        delays = scipy.linalg.block_diag(*blocks)
        for least in np.unique(np.concatenate(blocks, axis=None))[:0:-1]:
            fast = np.where(delays < least, delays, 0.0)
            left = float(min(fast.max(axis=0).sum(), fast.max(axis=1).sum()))
            if _APART * left < longest:
                self.splits.append((delays < least, longest := left))

    def felt(self, snapshot: Snapshot) -> Array:
        """Return the longest delay that turns the phase, at each frequency of a snapshot."""
        process, controller = snapshot.process, snapshot.controller
        found, size = np.full(len(process), self.longest), process.shape[1]
        for fast, left in self.splits:
            closed = inverses(np.eye(size) + products(process * fast, controller))
            gain = perron_bound(np.abs(process * ~fast), np.abs(products(controller, closed)))
            found[size * gain < _RIPPLE] = left
        return found
