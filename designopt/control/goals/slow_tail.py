"""Step responses that seem to settle short of their final value, and creep the rest of the way."""

from collections.abc import Sequence

import numpy as np

from designopt.control.goals.traces import Deviation

# A response rests if, from some time to this multiple of it, it moves by less than this share of
# what it has left to go. The tail is then some fifty times slower than all before it.
_LONG, _STILL = 10.0, 0.2
_NEAREST, _FARTHEST = 0.01, 0.5  # of the final value: gaps that are visible, and pass for an offset
_PER_DECADE = 8


def slow_tails(traces: Sequence[Deviation], title: str) -> list[str]:
    """Return a warning for each trace, in units of its final value, that rests below that."""
    return [
        f"The step response rests at {level:.3g} of its final value from about t = {time:.2g}, so "
        f"a test that ends before the slow tail shows an overshoot of {100 * overshoot:.2g}%, "
        f"whatever the {title}: limit SettlingTime or IntegralGain too."
        for time, level, overshoot in filter(None, map(_rest, traces))
    ]


def _rest(trace: Deviation) -> tuple[float, float, float] | None:
    """Return when and where a trace first rests, and by what share it has passed that level."""
    times, values = trace.times, trace.values
    first = max(times[np.argmax(values > -_FARTHEST)], times[min(1, len(times) - 1)])
    if not 0 < first < times[-1] / _LONG:
        return None
    response = trace.responses.function(trace.entry)
    for start in 10 ** np.arange(np.log10(first), np.log10(times[-1] / _LONG), 1 / _PER_DECADE):
        ends = response(start * np.array([1, _LONG])) / trace.scale.value
        window = np.r_[ends, values[(times > start) & (times < _LONG * start)]]
        gap = -float(np.mean(ends))
        if _NEAREST < gap < _FARTHEST and np.ptp(window) < _STILL * gap:
            # By then the fast modes have died out, and the tail has hardly begun.
            level = 1 + response(np.array([3 * start]))[0] / trace.scale.value
            peak = 1 + values[times <= 3 * start].max()
            return float(start), level, max(peak / level - 1, 0.0)
    return None
