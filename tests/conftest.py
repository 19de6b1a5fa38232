"""With ROUND_OFF_SEED set, every subproblem is changed in its last bits, as on another processor.

No test's outcome may depend on the seed.
"""

import os

import numpy as np
import pytest

from designopt.algorithms import working_set


@pytest.fixture(autouse=True)
def _other_last_bits(monkeypatch, request):
    # Worker processes would not see the change.
    if (seed := os.environ.get("ROUND_OFF_SEED")) is None or "worker" in request.node.nodeid:
        return
    exact = working_set.Subproblem

    def rounded(values, gradients, *arguments, **options):
        errors = 4e-16 * np.random.default_rng(int(seed)).normal(size=gradients.shape[1])
        return exact(values, gradients * (1 + errors), *arguments, **options)

    monkeypatch.setattr(working_set, "Subproblem", rounded)
