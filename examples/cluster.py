"""Design a vibration absorber on a Dask cluster.

A machine's stiffness is known only to within 15%. We choose the absorber's tuning and damping so
that the highest resonance, over all frequencies and five sampled machines, is least. Each machine
is one member of a `maximum`, and the members are searched side by side.

This model is so cheap that the cluster slows it down; it stands in for a finite-element model.
For real machines, replace the LocalCluster by Client("tcp://scheduler:8786").
"""

import numpy as np
from distributed import Client, LocalCluster

import designopt as do

MASS_RATIO = 0.1


def amplification(stiffness):
    """The machine's displacement over its static one, for x = (tuning, damping ratio)."""

    def values(x, omega):
        s = 1j * omega
        link = x[0] ** 2 + 2 * x[1] * x[0] * s
        return np.abs(stiffness / (s**2 + stiffness + MASS_RATIO * s**2 * link / (s**2 + link)))

    return do.semi_infinite_max(values, do.Interval(0.3, 2), name=f"stiffness {stiffness:.3g}")


def main():
    worst = do.maximum(*map(amplification, np.linspace(0.85, 1.15, 5)))
    options = {"x0": [1 / (1 + MASS_RATIO), 0.17], "bounds": [(0.5, 1.5), (0.01, 1)]}
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
    )  # fmt: skip
    with cluster, Client(cluster) as client:
        result = do.minimize(worst, **options, workers=client.get_executor())
    print(result)

    serial = do.minimize(worst, **options)
    assert result.success
    assert np.array_equal(result.x, serial.x)
    assert result.nfev == serial.nfev
    print("\nThe serial run gives the same point, to the last bit, in the same number of calls.")


if __name__ == "__main__":  # Dask's local workers import this file
    main()
