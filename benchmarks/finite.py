"""Finite problems: large ones beside three peers, and the small published ones beside SLSQP."""

from functools import partial

import attrs
import numpy as np
from scipy.optimize import Bounds, LinearConstraint

from benchmarks import report, solvers
from benchmarks.measure import Meter, Run, Settings, measure
from benchmarks.problems import luksan_vlcek
from benchmarks.problems.large import CASES
from benchmarks.report import COLUMNS, Ratio, Section, cells, compare, paragraph, table

# Each peer's settings, from its default on. The next is tried only if the answer falls short.
_PEERS = {
    "SLSQP": (solvers.slsqp, [{}, {"ftol": 1e-12}]),
    "IPOPT": (solvers.ipopt, [{}, {"tol": 1e-11}]),
    "Clarabel": (solvers.clarabel, [{}, {"tol": 1e-10}]),
}


def large(settings: Settings) -> Section:
    """Compare on convex problems with thousands of pieces."""
    rows, outcomes = [], {peer: [] for peer in _PEERS}
    for name, make in list(CASES.items())[: 3 if settings.quick else None : 1 + settings.quick]:
        runs = _large_case(make(), settings)
        for solver, run in runs.items():
            outcome = ""
            if solver in _PEERS:
                outcome = compare(name, solver, runs["designopt"], run, settings.accuracy)
                outcomes[solver].append(outcome)
            setup = report.duration(run.meter.setup) if run.meter.setup else ""
            rows.append(["" if outcome else name, solver, *cells(run), setup, outcome])
    method = """Sizes are variables x pieces. designopt and SLSQP (epigraph form, ftol=1e-9) get the
        same values and Jacobian. IPOPT gets a CasADi expression with exact Hessians, and Clarabel a
        vectorised CVXPY model; their times include the set-up, which is also shown alone. A peer
        that misses the accuracy is run again with a tighter tolerance, and only that run counts.
        Errors are measured from the best value that any solver found."""
    return Section(
        "Large finite problems",
        [
            paragraph(method),
            "\n".join(report.overall(peer, each) for peer, each in outcomes.items()),
            table(["problem", "solver", *COLUMNS, "set-up", "ratio"], rows),
        ],
        report.solved(outcome for each in outcomes.values() for outcome in each),
    )


def _large_case(case, settings: Settings) -> dict[str, Run]:
    def worst(run: Run) -> float:
        return (
            np.inf if run.answer is None else np.nan_to_num(case[0](run.answer).max(), nan=np.inf)
        )

    ours = measure(partial(solvers.designopt, case), settings, solvers.warm_up(solvers.designopt))
    runs, wanted = {"designopt": ours}, worst(ours) + settings.accuracy * abs(worst(ours))
    for peer, (solver, ladder) in _PEERS.items():
        for options in ladder:
            run = measure(partial(solver, case, **options), settings, solvers.warm_up(solver))
            runs[peer] = run
            if run.answer is None or worst(run) <= wanted:
                break
    best = min(map(worst, runs.values()))
    for run in runs.values():
        run.error = (worst(run) - best) / abs(best)
    return runs


def small(settings: Settings) -> Section:
    """Compare on the 40 problems of Luksan and Vlcek."""
    problems = (luksan_vlcek.PROBLEMS + luksan_vlcek.LINEARLY_CONSTRAINED)[
        :: 1 + 7 * settings.quick
    ]
    settings = attrs.evolve(settings, limit=min(settings.limit, 5.0))
    pairs = [_small_case(problem, settings) for problem in problems]
    outcomes = [
        compare(problem.name, "SLSQP", *pair, settings.accuracy)
        for problem, pair in zip(problems, pairs, strict=True)
    ]
    both = [pair for pair, each in zip(pairs, outcomes, strict=True) if isinstance(each, Ratio)]
    totals = []
    for label, chosen in ((f"all {len(pairs)}", pairs), (f"the {len(both)} both solve", both)):
        if chosen:
            ours, theirs = (_total(runs) for runs in zip(*chosen, strict=True))
            ratio = Ratio(f"total, {label}", "SLSQP", theirs.seconds / ours.seconds)
            counts = [sum(pair[k].error <= settings.accuracy for pair in chosen) for k in (0, 1)]
            totals.append([label, "designopt", counts[0], *cells(ours), ""])
            totals.append(["", "SLSQP", counts[1], *cells(theirs), ratio])
    ratios = report.solved(outcomes)
    details = [
        [problem.name, *cells(ours)[:3], *cells(theirs)[:3], outcome]
        for problem, (ours, theirs), outcome in zip(problems, pairs, outcomes, strict=True)
    ]
    method = """The problems of Luksan and Vlcek, with 2 to 20 variables, their bounds and their
        linear constraints. Both solvers get Jacobians by the complex step; SLSQP has ftol=1e-9. The
        error is the excess over the best published value, relative to its size plus 0.01, or the
        violation of a constraint if that is larger."""
    header = ["problem", *COLUMNS[:3], *(f"SLSQP {each}" for each in COLUMNS[:3]), "ratio"]
    return Section(
        "Small finite problems",
        [
            paragraph(method),
            report.overall("SLSQP", outcomes),
            table(["problems", "solver", "solved", *COLUMNS, "ratio"], totals),
            "<details><summary>Each problem</summary>",
            table(header, details, left=1),
            "</details>",
        ],
        ratios,
    )


def _small_case(problem, settings: Settings) -> list[Run]:
    linear = []
    if problem.A_ub is not None:
        linear.append(LinearConstraint(problem.A_ub, -np.inf, problem.b_ub))
    if problem.A_eq is not None:
        linear.append(LinearConstraint(problem.A_eq, problem.b_eq, problem.b_eq))
    bounds = None
    if problem.lower is not None:
        bounds = Bounds(problem.lower, np.inf if problem.upper is None else problem.upper)
    case = problem.fun, partial(luksan_vlcek.jacobian, problem.fun), problem.x0
    runs = []
    for solver in (solvers.designopt, solvers.slsqp):
        solve = partial(solver, case, bounds=bounds, constraints=linear)
        runs.append(run := measure(solve, settings, solvers.warm_up(solver)))
        if run.answer is not None:
            excess = (problem.fun(run.answer).max() - problem.best) / (abs(problem.best) + 0.01)
            limits = [*linear, bounds] if bounds else linear
            run.error = max([excess, *(-np.min(each.residual(run.answer)) for each in limits)])
    return runs


def _total(runs) -> Run:
    """The sums of times and calls, the largest error and the largest memory."""
    meter = Meter(*map(sum, zip(*(attrs.astuple(run.meter) for run in runs), strict=True)))
    memory, error = max(run.memory for run in runs), max(run.error for run in runs)
    return Run(sum(run.seconds for run in runs), (), meter, memory, error=error)
