"""The zero-order-hold equivalent of a continuous-time system with delays.

References
----------
K. J. Åström and B. Wittenmark, Computer-Controlled Systems, 3rd ed., 1997, section 2.3.
"""

import numpy as np
import scipy.linalg

from designopt._arrays import Array
from designopt.control.linsys.delays import separated
from designopt.control.linsys.matrices import Matrices, balanced, from_entries
from designopt.control.linsys.minimal import minimal

_SAME_INSTANT = 1e-9  # of a period; 0.3 / 0.1 is three periods, whatever round-off makes of it


def sampled(system: Matrices, delay: Array, dt: float) -> tuple[Matrices, Array]:
    """Return the discrete system, and the whole periods of delay that are left in each entry."""
    if (split := separated(delay)) is not None:
        return _with_delays_at_ports(system, split[0] / dt, split[1] / dt, dt)
    entries = [
        [
            _with_delays_at_ports(minimal(system.part([i], [j])), np.zeros(1), row[[j]] / dt, dt)
            for j in range(len(row))
        ]
        for i, row in enumerate(delay)
    ]
    joined = from_entries([[entry for entry, _ in row] for row in entries])
    periods = np.block([[whole for _, whole in row] for row in entries])
    if not np.isfinite(joined.a).all():
        return joined, periods
    # Poles that entries share are merged in z - 1, where the slow ones are not crowded together.
    a, b, c, d = minimal(balanced(joined._replace(a=joined.a - np.eye(len(joined.a)))))
    return Matrices(a + np.eye(len(a)), b, c, d), periods


def _with_delays_at_ports(
    system: Matrices, after: Array, before: Array, dt: float
) -> tuple[Matrices, Array]:
    """Sample a system whose outputs and inputs are delayed by so many periods.

    Within a period an input switches from its last value, which is one more state, to its new one.
    An output is read part of the way through an earlier period.
    """
    whole_before, whole_after = np.floor(before + _SAME_INSTANT), np.ceil(after - _SAME_INSTANT)
    switches, readings = before - whole_before, np.maximum(whole_after - after, 0)
    late = switches > _SAME_INSTANT
    switches = np.where(late, switches, 0.0)
    size, inputs = system.b.shape
    generator = dt * np.block([[system.a, system.b], [np.zeros((inputs, size + inputs))]])

    def flow(until: float) -> Array:
        """Return the state and the input at a time, from the state, last inputs and new inputs."""
        free = scipy.linalg.expm(until * generator)
        new = np.zeros((size + inputs, inputs))
        for switch in np.unique(switches[switches <= until + _SAME_INSTANT]):
            own = switches == switch
            held = scipy.linalg.expm(max(until - switch, 0) * generator) if switch else free
            new[:, own] = held[:, size:][:, own]
        return np.c_[free[:, :size], (free[:, size:] - new)[:, late], new]

    states = size + int(late.sum())
    flows = {until: flow(until) for until in {1.0, *readings.tolist()}}
    remembering = np.c_[np.zeros((states - size, states)), np.eye(inputs)[late]]
    reading = np.c_[system.c, system.d]
    outputs = [row @ flows[until] for row, until in zip(reading, readings.tolist(), strict=True)]
    packed = np.vstack([flows[1.0][:size], remembering, *outputs])
    return Matrices.unpacked(packed, states), whole_after[:, None] + whole_before
