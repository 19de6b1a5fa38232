"""Telling an objective without an optimum from a spare parameter that drifts off."""

from collections.abc import Sequence

import attrs
import numpy as np

from designopt import Iterate
from designopt._arrays import Array
from designopt.solving.stopping import Diverging

# An objective that gained less than this share, while the parameters grew by this factor, has a
# limit. Even a logarithm gains more.
_GAIN, _GROWTH = 0.02, 30.0


def gains_with_size(iterates: Sequence[Iterate], scale: Array) -> bool:
    """Return whether the objective was still improving while the parameters last grew."""
    last = iterates[-1]
    size = np.abs(last.x / scale).max()
    for each in reversed(iterates):
        if _GROWTH * np.abs(each.x / scale).max() <= size:
            return bool(abs(each.fun - last.fun) > _GAIN * abs(last.fun))
    return True


@attrs.frozen(eq=False)
class GainsDiverging(Diverging):
    """As `Diverging`, but only while the growth of the variables still pays."""

    def after_iteration(self, iterates: Sequence[Iterate]) -> bool:
        return super().after_iteration(iterates) and gains_with_size(iterates, self.ceiling)
