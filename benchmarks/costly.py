"""Costly simulators and boxes of tolerances, beside SLSQP on fixed points of the index set."""

from collections.abc import Callable
from functools import partial
from statistics import geometric_mean

import attrs
import numpy as np
import scipy.optimize

import designopt as do
from benchmarks import report, solvers
from benchmarks.measure import Meter, Settings, measure
from benchmarks.report import COLUMNS, Section, cells, compare, paragraph, table

_TOL, _SAMPLES = 1e-3, 60
_JUDGED = 200_000  # points of the grid on which answers are judged
_MOST_POINTS = 3000  # of a grid for SLSQP
_TOLERANCE = 0.05  # of each coefficient of the fit


@attrs.frozen(eq=False)
class Simulation:
    """Minimise the largest `phi` over a box. It takes index points as rows, shape (m, s)."""

    name: str
    phi: Callable
    box: list[tuple[float, float]]
    x0: list[float]
    bounds: list[tuple[float, float]] | None = None


def _absorber(x, y):
    """A mass's amplitude under a tuned absorber of 5% of it. y is the frequency, then errors."""
    w, errors = y[:, 0], np.pad(y[:, 1:], ((0, 0), (0, 3 - y.shape[1])))
    tuning, damping = (x * (1 + [0.03, 0.1] * errors)).T
    spring = tuning**2 + 2j * damping * tuning * w
    return 1 / np.abs(1 + 0.02j * w - w**2 * (1 + 0.05 * spring / (spring - w**2)))


def _cubic(x, y):
    return np.abs(np.polyval(x, y[:, 0]) - np.exp(y[:, 0]))


def _decay(x, y):
    return np.abs(x[0] * np.exp(x[1] * y[:, 0]) - 1 / (1 + y[:, 0]))


def _plane(x, y):
    return np.abs(x[0] + y @ x[1:] - np.exp(y[:, 0] + y[:, 1] / 2))


def _saddle(x, y):
    return x @ x + y[:, :2] @ (x - 1) + np.sin(y[:, 2] + x[0]) * y[:, 3] - (y**2).sum(axis=1)


_BAND, _ERROR, _LIMITS = (0.5, 1.5), (-1.0, 1.0), [(0.5, 1.5), (0.01, 0.5)]
SIMULATIONS = [
    Simulation("absorber", _absorber, [_BAND], [1, 0.1], _LIMITS),
    Simulation("cubic for exp", _cubic, [(-1, 1)], [0, 0, 1, 1]),
    Simulation("exponential fit", _decay, [(0, 1)], [1, -1]),
    Simulation("absorber, 1 tolerance", _absorber, [_BAND, _ERROR], [1, 0.1], _LIMITS),
    Simulation("absorber, 2 tolerances", _absorber, [_BAND, _ERROR, _ERROR], [1, 0.1], _LIMITS),
    Simulation("plane for a surface", _plane, [(0, 1)] * 2, [1, 1, 1]),
    Simulation("saddle, 4 parameters", _saddle, [_ERROR] * 4, [2, 1]),
]


def evaluations(settings: Settings) -> Section:
    """Count the pairs (x, y) at which each solver evaluates a simulator."""
    rows, ratios = [], []
    for case in SIMULATIONS[: 2 if settings.quick else None]:
        side = round(_JUDGED ** (1 / len(case.box))) // 2 * 2 + 1
        judged = _grid(case.box, side)
        ours, count = _simulated(case)
        tried = [_on_grid(case, _grid(case.box, side)) for side in _sides(len(case.box))]
        worst = [case.phi(x, judged).max() for x in (ours.x, *(each[0] for each in tried))]
        errors = np.array(worst) / min(worst) - 1
        good = np.flatnonzero(errors[1:] <= _TOL)
        index = good[0] if good.size else errors[1:].argmin()
        _, points, theirs = tried[index]
        if ours.success and errors[0] <= _TOL and good.size:
            ratios.append(theirs / count)
        rows.append([case.name, "designopt", ours.status.name, f"{count:,}", f"{errors[0]:.0e}"])
        rows.append(["", "SLSQP", f"{points:,} points", f"{theirs:,}", f"{errors[1 + index]:.0e}"])
    method = f"""Neither solver has a Jacobian. designopt has `samples={_SAMPLES}`,
        `vectorized=False` and `tol={_TOL:g}`. SLSQP is shown on the first uniform grid, of 3, 5, 9,
        17, ... points a side, on which its answer has that accuracy, or else on its best of up to
        {_MOST_POINTS:,} points. The coarser grids are not charged to it, though a user would have
        to try them, and it checks nothing between its points. The error is the worst case on about
        {_JUDGED:,} points, relative to the least that any run reached."""
    summary = "- No case was solved by both."
    if ratios:
        summary = (
            f"- SLSQP takes {report.figure(geometric_mean(ratios))} times the evaluations "
            f"(geometric mean of {len(ratios)}), and fewer on {sum(r < 1 for r in ratios)}."
        )
    header = ["problem", "solver", "status or grid", "evaluations", "error"]
    return Section("Costly simulators", [paragraph(method), summary, table(header, rows, left=3)])


def _simulated(case: Simulation) -> tuple[do.Result, int]:
    seen = []

    def simulator(x, y):
        seen.append(y)
        return case.phi(x, y[None])[0]

    where = do.Box(*np.transpose(case.box), samples=_SAMPLES)
    worst = do.semi_infinite_max(simulator, where, vectorized=False)
    return do.minimize(worst, case.x0, bounds=case.bounds, tol=_TOL), len(seen)


def _sides(dimension: int) -> list[int]:
    return [side for k in range(1, 9) if (side := 2**k + 1) ** dimension <= _MOST_POINTS]


def _grid(box, side: int):
    axes = [np.linspace(low, high, side) for low, high in box]
    return np.stack(np.meshgrid(*axes), -1).reshape(-1, len(box))


def _on_grid(case: Simulation, y):
    """Return SLSQP's answer, the grid's size and the evaluations; no x is charged twice."""
    known = {}

    def values(x):
        return known.setdefault(x.tobytes(), case.phi(x, y))

    def jacobian(x):
        return scipy.optimize.approx_fprime(x, values)

    x0 = np.array(case.x0, float)
    bounds = case.bounds and scipy.optimize.Bounds(*np.transpose(case.bounds))
    # SLSQP's tolerance is absolute. With this one it stops about as near as designopt is asked to.
    ftol = 0.1 * _TOL * _least_on(case, y, x0, bounds)
    x = solvers.slsqp((values, jacobian, x0), Meter(), bounds=bounds, ftol=ftol)
    return x, len(y), len(known) * len(y)


def _least_on(case: Simulation, y, x0, bounds) -> float:
    """The least worst case on a grid, from a run that is not charged."""
    values = partial(case.phi, y=y)
    jacobian = partial(scipy.optimize.approx_fprime, f=values)
    return max(values(solvers.slsqp((values, jacobian, x0), Meter(), bounds=bounds)).max(), 1e-6)


def tolerances(settings: Settings) -> Section:
    """Compare with SLSQP on all the corners, for a function whose worst case lies at one."""
    rows, outcomes = [], []
    for size in (6,) if settings.quick else (6, 10, 14, 17):
        name = f"fit with {size} tolerances"
        runs = [
            measure(partial(solve, size), settings, partial(solve, 2, Meter()))
            for solve in (_on_box, _on_corners)
        ]
        worst = [
            np.inf if run.answer is None else _fit(size)[0](run.answer, _corners(size)).max()
            for run in runs
        ]
        for run, value in zip(runs, worst, strict=True):
            run.error = value / min(worst) - 1 if value < np.inf else np.inf
        outcomes.append(compare(name, "SLSQP", *runs, settings.accuracy))
        rows.append([name, "designopt", *cells(runs[0]), ""])
        rows.append(["", f"SLSQP, {2**size:,} corners", *cells(runs[1]), outcomes[-1]])
    method = f"""A least-squares fit is to be best when each coefficient may be off by
        {_TOLERANCE:.0%}. The residual is convex in those errors, so SLSQP is exact on the corners,
        and answers are judged there. designopt is not told so, and searches the whole box. Both
        have the Jacobian."""
    return Section(
        "Boxes of tolerances",
        [
            paragraph(method),
            report.overall("SLSQP", outcomes),
            table(["problem", "solver", *COLUMNS, "ratio"], rows),
        ],
        report.solved(outcomes),
    )


def _fit(size: int):
    """Return the squared residual and its Jacobian, as functions of x and of rows of errors."""
    generator = np.random.default_rng(size)
    matrix, target = generator.normal(size=(2 * size, size)), generator.normal(size=2 * size)

    def residuals(x, y):
        return (x * (1 + _TOLERANCE * y)) @ matrix.T - target

    return (
        lambda x, y: (residuals(x, y) ** 2).sum(axis=1),
        lambda x, y: 2 * residuals(x, y) @ matrix * (1 + _TOLERANCE * y),
    )


def _corners(size: int):
    return 2.0 * (np.arange(2**size)[:, None] >> np.arange(size) & 1) - 1


def _on_box(size: int, meter: Meter):
    values, jacobian = meter.watch(*_fit(size))
    worst = do.semi_infinite_max(values, do.Box([-1] * size, [1] * size), jacobian)
    return do.minimize(worst, np.ones(size)).x


def _on_corners(size: int, meter: Meter):
    values, jacobian = (partial(each, y=_corners(size)) for each in _fit(size))
    return solvers.slsqp((values, jacobian, np.ones(size)), meter)
