"""Robust performance of a distillation column, beside D-K iteration in dkpy.

The problem is that of Skogestad, Morari and Doyle (1988).
"""

import time
from collections.abc import Callable
from functools import partial
from importlib import metadata, util
from typing import Any

import attrs
import control
import numpy as np
from scipy.optimize import minimize

import designopt.control as dc
from benchmarks.measure import Meter, Settings, measure
from benchmarks.report import Section, duration, paragraph, table

_WAIT = 45  # times the limit on a solver, since these take minutes
s = control.tf("s")
GAIN = np.array([[87.8, -86.4], [108.2, -109.6]])
COLUMN = control.ss(-np.eye(2) / 75, np.eye(2) / 75, GAIN, 0)
UNCERTAINTY, PERFORMANCE = (s + 0.2) / (0.5 * s + 1), (0.5 * s + 0.05) / (s + 1e-6)


def _ours(order: int) -> control.StateSpace:
    plant, goal = dc.Plant(COLUMN, uncertainty=UNCERTAINTY), dc.PeakGain("S", weight=PERFORMANCE)
    return dc.tune(plant, dc.FixedOrder(order), goal).controller


def _theirs(iterations: int) -> control.StateSpace:
    import dkpy

    iteration = dkpy.DkIterFixedOrder(
        controller_synthesis=dkpy.HinfSynSlicot(),
        structured_singular_value=dkpy.SsvLmiBisection(n_jobs=1),
        d_scale_fit=dkpy.DScaleFitSlicot(),
        n_iterations=iterations,
        fit_order=4,
    )
    blocks = [dkpy.ComplexFullBlock(size, size) for size in (1, 1, 2)]
    plant = dkpy.example_skogestad2006_p325()["P"]  # the same column and weights
    return iteration.synthesize(plant, 2, 2, np.geomspace(1e-3, 1e3, 61), blocks)[0]


def _timed(design: Callable[[], control.StateSpace], meter: Meter) -> tuple[float, Any]:
    start, found = time.process_time(), design()
    return time.process_time() - start, (found.A, found.B, found.C, found.D)


def peak_mu(controller: control.StateSpace) -> float:
    """Return mu for robust performance, without either solver's code; inf if unstable.

    For three complex blocks, mu is the least largest singular value over the scalings.
    """
    if control.feedback(COLUMN * controller, np.eye(2)).poles().real.max() >= 0:
        return np.inf

    def scaled(logs: np.ndarray, matrix: np.ndarray) -> float:
        d = np.exp([*logs, 0, 0])
        return np.linalg.norm(d[:, None] * matrix / d, 2)

    peak, logs = 0.0, np.zeros(2)
    for point in 1j * np.geomspace(1e-7, 1e5, 241):
        g, k = COLUMN(point), controller(point)
        errors = np.linalg.solve(np.eye(2) + g @ k, np.c_[g, np.eye(2)])
        matrix = np.r_[-UNCERTAINTY(point) * k @ errors, PERFORMANCE(point) * errors]
        options = {"initial_simplex": logs + 0.3 * np.eye(3, 2), "xatol": 1e-3, "fatol": 1e-6}
        least = minimize(scaled, logs, (matrix,), "Nelder-Mead", options=options)
        peak, logs = max(peak, least.fun), least.x.clip(-12, 12)
    return peak


def synthesis(settings: Settings) -> Section:
    """Design with each solver, and judge all the controllers in the same way."""
    tasks = [("designopt", partial(_ours, 2 if settings.quick else 8))]
    peer = "dkpy is not installed, so it was skipped; `pip install dkpy` adds it."
    if util.find_spec("dkpy"):
        iterations = 1 if settings.quick else 3
        tasks.append(("dkpy", partial(_theirs, iterations)))
        peer = f"""dkpy {metadata.version("dkpy")} makes {iterations} D-K iterations with scalings
            of order 4 on 61 frequencies, as in its own example, with CVXPY's default solver."""
    patient, rows = attrs.evolve(settings, limit=_WAIT * settings.limit), []
    for name, design in tasks:
        run = measure(partial(_timed, design), patient, partial(__import__, name))
        if run.answer is None:
            rows.append([name, "", "", run.failure or "did not stop"])
            continue
        seconds, matrices = run.answer
        mu = peak_mu(control.ss(*matrices))
        rows.append([name, len(matrices[0]), f"{mu:.4f}", duration(seconds)])
    method = f"""A distillation column with uncertain inputs has robust performance if mu is below
        1. Each controller's mu is recomputed on 241 frequencies. designopt tunes a `FixedOrder`
        controller from its default starts. {peer}"""
    header = ["solver", "states", "mu", "CPU time"]
    return Section("Unmodelled dynamics", [paragraph(method), table(header, rows, left=1)])
