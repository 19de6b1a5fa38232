"""Semi-infinite problems, beside SLSQP on a uniform grid and beside the Remez exchange."""

import functools
import itertools
import operator
from functools import partial

import attrs
import numpy as np
import scipy.ndimage
import scipy.optimize
import scipy.signal

import designopt as do
from benchmarks import report, solvers
from benchmarks.measure import Meter, Run, Settings, measure
from benchmarks.problems import continuous
from benchmarks.problems.continuous import Case
from benchmarks.problems.luksan_vlcek import jacobian as complex_step
from benchmarks.report import COLUMNS, Ratio, Section, cells, compare, paragraph, table

_MOST_POINTS = 1_100_000
_NEAR = 1e-3  # a grid with this error is on its way to the same minimum


def gridded(settings: Settings) -> Section:
    """Compare with SLSQP on the coarsest uniform grid that is accurate enough."""
    groups = {"published": continuous.PUBLISHED, "approximations and filters": continuous.DESIGNS}
    rows, outcomes = [], {group: [] for group in groups}
    for group, cases in groups.items():
        for case in cases[:: 1 + 4 * settings.quick]:
            ours = measure(partial(_designopt, case), settings, _warm_up)
            best = _reference(case, ours)
            theirs, points = _coarsest_grid(case, best, settings)
            _judge(case, [ours, theirs])
            outcome = compare(case.name, "SLSQP", ours, theirs, settings.accuracy)
            if ours.error <= settings.accuracy < theirs.error < _NEAR:
                outcome = Ratio(case.name, "SLSQP", theirs.seconds / ours.seconds, bound=True)
            outcomes[group].append(outcome)
            rows.append([case.name, "designopt", "", *cells(ours), ""])
            rows.append(["", "SLSQP", f"{points:,}", *cells(theirs), outcome])
    everything = [outcome for each in outcomes.values() for outcome in each]
    summary = [report.overall(f"SLSQP, {k}", v) for k, v in {"all": everything, **outcomes}.items()]
    method = f"""Uniform grids of 5, 7, 9, 13, 17, ... points a side are tried in turn, and SLSQP is
        timed on the first whose answer is accurate over the whole index set. The search is not
        charged to it, though a user would have to make it, and a grid that happens to hold the
        worst points counts. SLSQP forms its basis matrices once; designopt pays for them at every
        call. The search ends at {_MOST_POINTS:,} points or {settings.limit / 4:g} s a run; the
        ratio is then a lower bound. Published problems with three or more index dimensions are left
        out."""
    return Section(
        "Semi-infinite problems",
        [
            paragraph(method),
            "\n".join(summary),
            table(["problem", "solver", "grid", *COLUMNS, "ratio"], rows),
        ],
        report.solved(everything),
    )


def remez(settings: Settings) -> Section:
    """Compare with the specialised algorithm, on the filters that it can design."""
    rows, outcomes = [], []
    for taps in (31,) if settings.quick else (31, 101, 301):
        case = continuous.linear_phase(taps)
        ours = measure(partial(_designopt, case), settings, _warm_up)
        runs = {}
        for density in (16 * 2**k for k in range(11)):
            runs[density] = run = measure(partial(_remez, case, density), settings)
            _judge(case, [ours, run])
            if run.answer is None or run.error <= settings.accuracy:
                break
        finest = min(runs, key=lambda density: runs[density].error)
        _judge(case, [ours, runs[16], runs[finest]])
        outcomes.append(compare(case.name, "remez", ours, runs[finest], settings.accuracy))
        rough = Ratio(case.name, "remez", runs[16].seconds / ours.seconds)
        rows.append([case.name, "designopt", *cells(ours), ""])
        rows.append(["", "remez, default density 16", *cells(runs[16]), rough])
        rows.append(["", f"remez, density {finest:,}", *cells(runs[finest]), outcomes[-1]])
    method = """scipy.signal.remez is compiled and solves this one kind of problem, on a grid. It is
        shown at its default grid density, which is ample for most filters, and at the least
        doubling of it that reaches the accuracy; the summary and the plot use the latter."""
    return Section(
        "Linear-phase filters",
        [
            paragraph(method),
            report.overall("remez", outcomes),
            table(["problem", "solver", *COLUMNS, "ratio"], rows),
        ],
        report.solved(outcomes),
    )


def _designopt(case: Case, meter: Meter):
    parts = [do.Interval(*box[0]) if len(box) == 1 else do.Box(*box.T) for box in case.boxes]
    values, jacobian = meter.watch(lambda x, y: case.at(y)[0](x), lambda x, y: case.at(y)[1](x))
    index_set = functools.reduce(operator.or_, parts)
    worst = do.semi_infinite_max(values, index_set, jacobian, absolute=case.absolute)
    if case.objective is None:
        return do.minimize(worst, case.x0, bounds=_bounds(case)).x
    objective = do.finite_max(*_objective(case, meter))
    return do.minimize(objective, case.x0, bounds=_bounds(case), constraints=worst).x


def _slsqp(case: Case, y, ftol: float, meter: Meter):
    values, jacobian = meter.timed(case.at, y)
    if case.objective is None:
        if case.absolute:
            values, jacobian = partial(_both, values), partial(_both, jacobian)
        return solvers.slsqp((values, jacobian, case.x0), meter, bounds=_bounds(case), ftol=ftol)
    values, jacobian = meter.watch(values, jacobian)
    objective, gradient = _objective(case, meter)
    return scipy.optimize.minimize(
        objective, case.x0, jac=gradient, method="SLSQP", bounds=_bounds(case),
        constraints={"type": "ineq", "fun": lambda x: -values(x), "jac": lambda x: -jacobian(x)},
        options={"ftol": ftol, "maxiter": 1000},
    ).x  # fmt: skip


def _remez(case: Case, density: int, meter: Meter):
    middle = case.x0.size - 1
    taps = scipy.signal.remez(
        2 * middle + 1,
        np.ravel(case.boxes),
        [1, 0],
        fs=2 * np.pi,
        grid_density=density,
        maxiter=100,
    )
    return np.append(taps[middle], 2 * taps[middle + 1 :])


def _both(function, x):
    value = function(x)
    return np.concatenate((value, -value))


def _bounds(case: Case):
    return None if case.bounds is None else scipy.optimize.Bounds(*case.bounds.T)


def _objective(case: Case, meter: Meter):
    return meter.watch(case.objective, partial(complex_step, case.objective))


def _warm_up() -> None:
    for case in (continuous.polynomial(2), continuous.PUBLISHED[-1]):
        _designopt(case, Meter())


def _coarsest_grid(case: Case, best: float, settings: Settings) -> tuple[Run, int]:
    """Return SLSQP's run on the first grid that is accurate enough, or else on its best."""
    ftol = min(1e-9, 0.01 * settings.accuracy * abs(best))  # SLSQP's tolerance is absolute
    once, warm_up = attrs.evolve(settings, budget=0.0), solvers.warm_up(solvers.slsqp)
    tried = []
    for side in (base * 2**k + 1 for k in itertools.count() for base in (4, 6)):
        y = _uniform(case.boxes, side)
        if len(y) > _MOST_POINTS:
            break
        run = measure(partial(_slsqp, case, y, ftol), once)
        tried.append((_error(case, run, best), y))
        if tried[-1][0] <= settings.accuracy or not run.seconds < settings.limit / 4:
            break
    _, y = min(tried, key=lambda each: each[0])
    return measure(partial(_slsqp, case, y, ftol), settings, warm_up), len(y)


def _uniform(boxes, side: int):
    """A grid of about `side` points a side; several intervals share them by length."""
    if len(boxes[0]) > 1:
        return np.stack(np.meshgrid(*np.linspace(*boxes[0].T, side).T), -1).reshape(
            -1, len(boxes[0])
        )
    lengths = np.ptp(boxes, axis=2).ravel()
    counts = np.maximum(np.round(side * lengths / lengths.sum()), 2).astype(int)
    return np.concatenate([np.linspace(*box[0], m) for box, m in zip(boxes, counts, strict=True)])


def _reference(case: Case, *runs: Run) -> float:
    """The published optimum, or else the least worst case of the runs."""
    if case.best is not None:
        return case.best
    return min((worst_case(case, r.answer) for r in runs if r.answer is not None), default=np.inf)


def _judge(case: Case, runs: list[Run]) -> None:
    best = _reference(case, *runs)
    for run in runs:
        run.error = _error(case, run, best)


def _error(case: Case, run: Run, best: float) -> float:
    if run.answer is None or not np.isfinite(run.answer).all():
        return np.inf
    worst = worst_case(case, run.answer)
    if case.objective is None:
        return (worst - best) / abs(best)
    return max((case.objective(run.answer) - best) / abs(best), worst)


def worst_case(case: Case, x) -> float:
    """The true worst case, found without designopt: sample densely, then zoom in on the peaks."""
    return max(_worst_in_box(case, x, box) for box in case.boxes)


def _worst_in_box(case: Case, x, box) -> float:
    def heights(points):
        flat = points.reshape(-1, len(box))
        values = case.at(flat[:, 0] if len(box) == 1 else flat)[0](x)
        return (np.abs(values) if case.absolute else values).reshape(points.shape[:-1])

    side = max(4001, 60 * x.size) if len(box) == 1 else 201
    points = _uniform([box], side).reshape(*[side] * len(box), len(box))
    sampled = heights(points)
    peaks = sampled == scipy.ndimage.maximum_filter(sampled, 3)
    centres = points[peaks][np.argsort(-sampled[peaks])[:500]]
    stencil = _uniform([np.array([[-1.0, 1.0]] * len(box))], 9).reshape(-1, len(box))
    width = np.ptp(box, axis=1) / (side - 1)
    for _ in range(8):
        around = np.clip(centres[:, None] + stencil * width, *box.T)
        found = heights(around)
        centres, width = around[np.arange(len(around)), found.argmax(axis=1)], width / 4
    return float(found.max(initial=sampled.max()))
