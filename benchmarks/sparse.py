"""Thousands of variables with sparse Jacobians, beside IPOPT."""

import time
from functools import partial

import numpy as np
import scipy.sparse
from scipy.optimize import Bounds

import designopt as do
from benchmarks import report
from benchmarks.measure import Meter, Settings, measure
from benchmarks.problems.sparse import CASES, Case, broyden
from benchmarks.report import COLUMNS, Section, cells, compare, paragraph, table


def many_variables(settings: Settings) -> Section:
    """Compare the default algorithm and `TrustRegion` with IPOPT."""
    solvers = {
        "designopt": partial(_designopt, None),
        "TrustRegion": partial(_designopt, do.TrustRegion()),
        "IPOPT": _ipopt,
    }
    rows, outcomes = [], []
    for n in (300,) if settings.quick else (1_000, 5_000):
        for kind, make in CASES.items():
            name, case = f"{kind}, {n:,}", make(n)
            runs = {
                solver: measure(
                    partial(solve, case), settings, partial(solve, broyden(300), Meter())
                )
                for solver, solve in solvers.items()
            }
            done = [run for run in runs.values() if run.answer is not None]
            values = [case.pieces(run.answer, np).max() for run in done]
            for run, value in zip(done, values, strict=True):
                run.error = (value - min(values)) / max(abs(min(values)), 1e-3)
            pair = runs["designopt"], runs["IPOPT"]
            outcomes.append(compare(name, "IPOPT", *pair, settings.accuracy))
            for solver, run in runs.items():
                ratio = outcomes[-1] if solver == "IPOPT" else ""
                rows.append([name * (solver == "designopt"), solver, *cells(run), ratio])
    method = """designopt gets the values and a sparse Jacobian. IPOPT gets the epigraph form as a
        CasADi expression with exact Hessians and tol=1e-10, and its time includes the set-up.
        Errors are measured from the best value that any solver found."""
    blocks = [
        paragraph(method),
        report.overall("IPOPT", outcomes),
        table(["problem", "solver", *COLUMNS, "ratio"], rows),
    ]
    return Section("Sparse problems", blocks, report.solved(outcomes))


def _designopt(algorithm: do.Algorithm | None, case: Case, meter: Meter) -> np.ndarray:
    function = do.finite_max(*meter.watch(lambda x: case.pieces(x, np), case.jacobian))
    result = do.minimize(
        function, case.x0, bounds=Bounds(case.lower), constraints=case.linear, algorithm=algorithm
    )
    if not result.success:
        raise RuntimeError(result.status.name)
    return result.x


def _ipopt(case: Case, meter: Meter) -> np.ndarray:
    import casadi

    start, x0 = time.perf_counter(), case.x0
    x, level = casadi.SX.sym("x", x0.size), casadi.SX.sym("level")
    rows = case.pieces(x, casadi) - level
    low, high = np.full(rows.numel(), -np.inf), np.zeros(rows.numel())
    if linear := case.linear:
        rows = casadi.vertcat(rows, casadi.DM(scipy.sparse.csc_matrix(linear.A)) @ x)
        low, high = np.r_[low, linear.lb], np.r_[high, linear.ub]
    solver = casadi.nlpsol(
        "epigraph", "ipopt", {"x": casadi.vertcat(x, level), "f": level, "g": rows},
        {"ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-10}, "print_time": False},
    )  # fmt: skip
    meter.setup = time.perf_counter() - start
    solution = solver(
        x0=np.r_[x0, case.pieces(x0, np).max()], lbg=low, ubg=high,
        lbx=np.r_[np.full(x0.size, case.lower), -np.inf],
    )  # fmt: skip
    return solution["x"].full().ravel()[:-1]
