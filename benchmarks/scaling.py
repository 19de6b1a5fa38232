"""How time and memory grow with the size of a problem."""

from functools import partial

import attrs
import numpy as np

import designopt as do
from benchmarks import solvers
from benchmarks.measure import Meter, Settings, measure
from benchmarks.problems import large
from benchmarks.report import COLUMNS, Section, cells, figure, paragraph, table

_KINDS = {
    "ball": large.enclosing_ball,
    "linear fit": lambda n, p: large.linear_fit(n, p // 2),
    "scenarios": large.scenarios,
    "filter": large.low_delay_filter,
}


def scaling(settings: Settings) -> Section:
    """Solve each kind with ten times the pieces, twice over, and then with many variables."""
    counts = (1_000, 10_000) if settings.quick else (10_000, 100_000, 1_000_000)
    sizes = [(kind, 20, p) for kind in _KINDS for p in counts]
    wide = (50, 500) if settings.quick else (500, 5_000)
    sizes += [(kind, *wide) for kind in ("ball", "linear fit", "scenarios")]
    settings = attrs.evolve(settings, limit=2 * settings.limit)
    rows, times = [], {}
    for kind, n, p in sizes:
        case = _KINDS[kind](n, p)
        run = measure(partial(_solve, case), settings, solvers.warm_up(solvers.designopt))
        status, growth, held = "**unfinished**", "", ""
        if run.answer is not None:
            times[kind, n, p] = run.seconds
            verdict, x, pieces, weights = run.answer
            status = (
                "converged" if verdict is do.Status.CONVERGED else f"**{verdict.name.lower()}**"
            )
            run.error = _residual(case, x, pieces, weights)
            if earlier := times.get((kind, n, p // 10)):
                growth = figure(run.seconds / earlier)
            own = measure(partial(_one_jacobian, case), attrs.evolve(settings, budget=0.0))
            held = f"{run.memory / (8 * n * p):.1f} ({own.memory / (8 * n * p):.1f})"
        rows.append([f"{kind}, {n} x {p:,}", status, *cells(run), held, growth])
    method = """Growth is the time over that of the row above, which has a tenth of the pieces.
        Jacobians is the peak memory in units of one dense Jacobian, and in brackets the peak of one
        call of the user's Jacobian alone; at the smallest size a few MB of fixed costs inflate
        both. No peer runs here, so the residual is that of the optimality conditions, recomputed
        from the reported multipliers: the larger of the relative gap among the binding pieces and
        the share of their gradients that does not cancel."""
    columns = ["residual" if each == "error" else each for each in COLUMNS]
    header = ["problem", "status", *columns, "Jacobians", "growth"]
    return Section("Scaling", [paragraph(method), table(header, rows)])


def _solve(case, meter: Meter):
    result = do.minimize(do.finite_max(*meter.watch(*case[:2])), case[2])
    pieces = [each.point for each in result.active]
    return result.status, result.x, pieces, np.array([each.multiplier for each in result.active])


def _one_jacobian(case, meter: Meter):
    return case[1](case[2]).shape


def _residual(case, x, pieces, weights) -> float:
    if not pieces:
        return np.inf
    values, gradients = case[0](x), case[1](x)[pieces]
    gap = 1 - weights @ values[pieces] / values.max()
    share = np.linalg.norm(weights @ gradients) / (weights @ np.linalg.norm(gradients, axis=1))
    return max(abs(gap), share)
