"""Test claimed slopes along one line against one-sided differences at many step lengths.

No single step suits every piece, and none tells round-off, noise, a kink or a singularity from a
wrong slope. Over a ladder of steps a slope shows as a plateau, and they do not.
"""

import attrs
import numpy as np

from designopt._arrays import EPS, Array

RATIO = 4.3  # between steps; no power of two, so that their rounding errors are unrelated

_ROUND_OFF = 20 * EPS  # of a value, relative to its terms
_SAFETY = 10  # the error of an estimate, over its distance from those of the neighbouring steps
_CONVERGING = 0.5  # the distance must shrink by this; beside a singularity it stays or grows
_LEVEL = 0.02  # or be this small beside the estimate, as on a plateau with noise
_APART = 3  # widths between two plateaus; the slope from one to the other is not a third
_SINGULAR = 5  # runs that climb as a power of the step does; noise imitates fewer
_UNFELT = 1e-6  # of its size: a piece computed in single precision need not feel less


@attrs.frozen(eq=False)
class Plateaus:
    """Estimates of the slopes to one side: a row for each run of four steps, the longest first."""

    centre: Array
    width: Array  # how far the slope may be from it
    settled: Array  # whether the differences are converging there

    @classmethod
    def of(
        cls, steps: Array, changes: Array, magnitudes: Array, nearby: float, rtol: float
    ) -> "Plateaus":
        """Read the pieces' `changes` over `steps` that shrink by `RATIO`.

        `magnitudes` are the sizes of the pieces' terms. Steps up to `nearby` are short beside x.
        """
        quotients = changes / steps[:, None]
        estimates = (RATIO * quotients[1:] - quotients[:-1]) / (RATIO - 1)  # Richardson's
        moves, centre = np.diff(estimates, axis=0), estimates[1:-1]
        longer, shorter, lengths = np.abs(moves[:-1]), np.abs(moves[1:]), np.abs(steps[3:, None])

        # A piece that does not feel the short steps is rounded to the least change that it feels.
        least = np.where(np.abs(changes) > 0, np.abs(changes), np.inf).min(axis=0)
        felt = least < np.inf
        rounding = _ROUND_OFF * magnitudes + np.where(felt & (changes == 0).any(axis=0), least, 0.0)
        noise = np.nan_to_num(shorter[-2:] * lengths[-2:]).max(axis=0)
        width = _SAFETY * np.maximum(longer, shorter) + (rounding + noise) / lengths
        # That nothing happens far away does not rule out a slope here too faint to be felt.
        faint = _UNFELT * magnitudes / min(nearby, abs(steps[0]))
        width = np.where(np.abs(centre) > width, width, np.maximum(width, faint))

        climbing = (moves[:-1] * np.sign(moves[1:]) > 0) & (shorter > _CONVERGING * longer)
        powers = climbing & (shorter < 0.9 * RATIO * longer)  # noise and jumps climb by RATIO
        singular = np.abs((np.sign(moves[1:]) * powers).sum(axis=0)) >= _SINGULAR
        settled = ~climbing | (shorter < _LEVEL * np.abs(centre))
        return cls(centre, width + rtol * np.abs(centre), settled & ~singular)

    def contradict(self, claimed: Array) -> Array:
        """Return 1 for each `claimed` slope that is clearly too high, -1 if too low, else 0."""
        inside = np.abs(claimed - self.centre) <= self.width
        against = self.settled & (np.abs(claimed - self.centre) > self.width)
        shortest = len(against) - 1 - against[::-1].argmax(axis=0)
        found = self.centre[shortest, np.arange(claimed.size)]
        # Steps on the near and the far side of a kink or a ripple differ, and either may be meant.
        support = inside & (np.abs(found - self.centre) > _APART * self.width)
        return np.where(against.any(axis=0) & ~support.any(axis=0), np.sign(claimed - found), 0)

    def confirm(self, slopes: Array) -> Array:
        """Return which of `slopes` lie on a plateau."""
        inside = self.settled & (np.abs(slopes - self.centre) <= self.width)
        return inside.any(axis=0) & (self.contradict(slopes) == 0)
