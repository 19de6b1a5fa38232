"""The H-infinity norm."""

import contextlib
from typing import Any

import control
import numpy as np

from designopt.control.linsys.bilinear import continuous_image, is_delicate
from designopt.control.linsys.peaks import highest, whole_band, within
from designopt.control.linsys.realisation import period, realise
from designopt.control.linsys.response import (
    INFINITE,
    Factorised,
    Response,
    gains,
    points,
    search_grid,
)


def hinf_norm(system: Any) -> tuple[float, float]:
    """Compute the H-infinity norm of a linear system, and the frequency of its peak.

    The peaks are found from the poles, polished, and confirmed by the Hamiltonian level-set test.
    slycot is not needed.

    Parameters
    ----------
    system : control.StateSpace or control.TransferFunction
        Continuous or discrete, of any shape. Every mode of a state-space model counts towards
        stability, hidden or not; common factors of a transfer function do not.

    Returns
    -------
    value : float
        The largest singular value over all frequencies; inf if the system is unstable or has a
        pole on the boundary of stability.
    omega : float
        Where it is reached, in radians per unit of time. It may be 0 or inf, and is NaN for an
        unstable system.

    References
    ----------
    N. A. Bruinsma and M. Steinbuch, "A fast algorithm to compute the H-infinity norm of a transfer
    function matrix", Systems and Control Letters 14 (1990).

    Examples
    --------
    >>> import control
    >>> from designopt.control import hinf_norm
    >>> value, omega = hinf_norm(control.tf(1, [1, 0.2, 1]))
    >>> round(value, 6), round(omega, 6)
    (5.025189, 0.989949)
    >>> hinf_norm(control.tf(1, [1, -1]))
    (inf, nan)
    """
    matrices = realise(system, "system", exact=True)
    dt = period(system)
    factorised = Factorised(matrices, dt)
    if not factorised.stable:
        return np.inf, np.nan
    if not matrices.d.size:
        return 0.0, 0.0
    if dt and isinstance(system, control.TransferFunction) and is_delicate(system):
        with contextlib.suppress(ValueError):  # a cancelled pole at z = -1 has no image
            value, omega = hinf_norm(continuous_image(system))
            if value < np.inf:
                return value, float(2 * np.arctan(omega) / dt)
    grid = within(search_grid(factorised.poles, dt, density=10), whole_band(dt))

    def confirmed(response: Response) -> tuple[float, float]:
        return highest(lambda omega: response(points(omega, dt)), grid, matrices, dt)

    # Only plain solves keep their accuracy on a stiff system, so they have the last word.
    for response in (factorised.part(), matrices.at):
        value, omega = confirmed(response)
        checked = float(gains(matrices.at(points(np.array([omega]), dt)))[0])
        if abs(checked - value) <= 1e-9 * value:
            break
    return checked, np.inf if omega == INFINITE else omega
