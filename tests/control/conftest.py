"""With ROUND_OFF_SEED set, every plant is changed in its last bits, as on another processor.

No test's outcome may depend on the seed.
"""

import os

import numpy as np
import pytest

from designopt.control.linsys.matrices import Matrices
from designopt.control.loops import kinds, measured


@pytest.fixture(autouse=True)
def _round_off(monkeypatch):
    if (seed := os.environ.get("ROUND_OFF_SEED")) is None:
        return
    realise, tidied = kinds.realise, measured.tidied

    def rounded(array):
        return array * (1 + 4e-16 * np.random.default_rng(int(seed)).normal(size=array.shape))

    def model(*arguments):
        system = realise(*arguments)
        return Matrices.unpacked(rounded(system.packed()), len(system.a))

    def data(*arguments):
        rows = tidied(*arguments)
        return rows._replace(response=rounded(rows.response))

    monkeypatch.setattr(kinds, "realise", model)
    monkeypatch.setattr(measured, "tidied", data)
