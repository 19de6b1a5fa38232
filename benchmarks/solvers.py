"""designopt and its peers on finite problems. Each takes a `Meter` last, and returns x."""

import time
from types import SimpleNamespace

import numpy as np
import scipy.optimize

import designopt as do
from benchmarks.measure import Meter
from benchmarks.problems.large import enclosing_ball


def designopt(case, meter, **options):
    """designopt at its default settings."""
    values, jacobian, x0 = case
    return do.minimize(do.finite_max(*meter.watch(values, jacobian)), x0, **options).x


def slsqp(case, meter, *, bounds=None, constraints=(), ftol=1e-9):
    """SciPy's SLSQP on the epigraph form: minimise t subject to values(x) <= t."""
    values, jacobian = meter.watch(*case[:2])
    x0, last = case[2], np.eye(len(case[2]) + 1)[-1]
    if bounds is not None:
        x0 = np.clip(x0, bounds.lb, bounds.ub)
        free = np.zeros(x0.size)
        bounds = scipy.optimize.Bounds(
            np.append(bounds.lb + free, -np.inf), np.append(bounds.ub + free, np.inf)
        )

    def slack_jacobian(z):
        rows = jacobian(z[:-1])
        matrix = np.ones((len(rows), z.size))
        np.negative(rows, out=matrix[:, :-1])
        return matrix

    slack = {"type": "ineq", "fun": lambda z: z[-1] - values(z[:-1]), "jac": slack_jacobian}
    return scipy.optimize.minimize(
        lambda z: z[-1], np.append(x0, values(x0).max()), jac=lambda z: last, method="SLSQP",
        bounds=bounds, constraints=[slack, *map(_widened, constraints)],
        options={"ftol": ftol, "maxiter": 1000},
    ).x[:-1]  # fmt: skip


def _widened(linear):
    """A x <= b or A x == b in the epigraph's variables, in SLSQP's own form."""
    matrix = -np.c_[linear.A, np.zeros(len(linear.A))]
    kind = "eq" if (linear.lb == linear.ub).all() else "ineq"
    return {"type": kind, "fun": lambda z: linear.ub + matrix @ z, "jac": lambda z: matrix}


def ipopt(case, meter, *, tol=1e-8):
    """IPOPT on the epigraph form, as a CasADi expression with exact Hessians."""
    import casadi

    start, x0 = time.perf_counter(), case[2]
    ops = SimpleNamespace(
        affine=lambda matrix, x, offset: casadi.DM(matrix) @ x + casadi.DM(offset),
        sum_squares=casadi.sumsqr,
        hypot=lambda a, b: a**2 + b**2,  # the same minimiser, and smooth as IPOPT requires
        softplus=lambda z: casadi.log1p(casadi.exp(z)),
    )
    z = casadi.MX.sym("z", x0.size + 1)
    excess = case.model(ops, z[:-1]) - z[-1]
    options = {"print_level": 0, "sb": "yes", "tol": tol, "mu_strategy": "adaptive"}
    if casadi.is_linear(excess, z):
        options |= {"jac_d_constant": "yes", "hessian_constant": "yes"}
    solver = casadi.nlpsol(
        "epigraph", "ipopt", {"x": z, "f": z[-1], "g": excess},
        {"ipopt": options, "print_time": False, "record_time": True},
    )  # fmt: skip
    level = casadi.Function("excess", [z], [excess])(np.append(x0, 0)).full().max()
    meter.setup = time.perf_counter() - start
    solution = solver(x0=np.append(x0, level), ubg=0)
    stats = solver.stats()
    meter.values, meter.jacobians = stats["n_call_nlp_g"], stats["n_call_nlp_jac_g"]
    meter.seconds = sum(value for key, value in stats.items() if key.startswith("t_wall_nlp_"))
    return solution["x"].full().ravel()[:-1]


def clarabel(case, meter, *, tol=1e-8):
    """Clarabel, on the cone program that CVXPY makes of a vectorised model."""
    import cvxpy

    start = time.perf_counter()
    ops = SimpleNamespace(
        affine=lambda matrix, x, offset: matrix @ x + offset,
        sum_squares=cvxpy.sum_squares,
        hypot=lambda a, b: cvxpy.norm(cvxpy.vstack([a, b]), axis=0),
        softplus=cvxpy.logistic,
    )
    x = cvxpy.Variable(case[2].size)
    problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.max(case.model(ops, x))))
    problem.solve(solver="CLARABEL", tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol, max_threads=1)
    meter.setup = time.perf_counter() - start - problem.solver_stats.solve_time
    if x.value is None:
        raise RuntimeError(problem.status)
    return x.value


def warm_up(solver):
    """Return a function that loads what `solver` needs, by solving a tiny problem."""
    return lambda: solver(enclosing_ball(3, 20), Meter())
