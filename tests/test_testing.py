"""The conformance checks pass the package's own parts, and say what is wrong with broken ones."""

import itertools

import attrs
import numpy as np
import pytest
import scipy.sparse

import designopt as do
from designopt import testing


def made(base, **members):
    return type("Broken", (base,), members)()


def cases(names, table):
    """Parametrise over rows that end with the message expected."""
    return pytest.mark.parametrize(names, table, ids=[row[-1] for row in table])


@pytest.mark.parametrize(
    ("check", "part"),
    [
        (testing.check_step_rule, do.Armijo()),
        (testing.check_step_rule, do.Interpolation()),
        (testing.check_step_rule, do.ExactLineSearch()),
        (testing.check_step_rule, do.Nonmonotone()),
        (testing.check_direction_solver, do.ActiveSet()),
        (testing.check_direction_solver, do.SimplexDual()),
        (testing.check_metric, do.BFGS()),
        (testing.check_metric, do.CompositeMetric()),
        (testing.check_algorithm, do.VariableMetric()),
        (testing.check_algorithm, do.Pshenichnyi()),
        (testing.check_algorithm, do.Pshenichnyi(delta=1, step_rule=do.ExactLineSearch())),
    ],
    ids=lambda each: getattr(each, "__name__", type(each).__name__),
)
def test_the_provided_parts_conform(check, part):
    check(part)


def test_a_fixed_step_conforms_only_without_descent():
    testing.check_step_rule(do.FixedStep(length=0.5), descent=False)
    with pytest.raises(AssertionError, match="must lower the merit"):
        testing.check_step_rule(do.FixedStep(length=0.5))


def halving(line, accept, steps=60, otherwise=0.0):
    return next((0.5**k for k in range(steps) if accept(0.5**k)), otherwise)


def endless(_, line):
    step = 1.0
    while not line(step) < line.value:
        step /= 2
    return step


CALLS = itertools.count(1)


@cases(
    ("search", "message"),
    [
        (lambda _, line: None, "must return a number >= 0, got None"),
        (lambda _, line: -1.0, "must return a number >= 0, got -1.0"),
        (lambda _, line: 0.0, "but search returned 0"),
        (lambda _, line: line.gradient, "raised AttributeError"),
        (lambda _, line: 1 / next(CALLS), "a second search must repeat the first"),
        (endless, "must give up and return 0.0"),
        (
            lambda _, line: halving(line, lambda t: line(t) < line.value - 1e-9),
            "absolute tolerance",
        ),
        (
            lambda _, line: halving(line, lambda t: line(t) < line.value, otherwise=1e-3),
            "must return 0.0 if no step is acceptable",
        ),
        (
            lambda _, line: do.Armijo().search(line) / (line.value > 0),
            "on a curved constraint.* raised",
        ),
    ],
)
def test_broken_step_rules(search, message):
    with pytest.raises(AssertionError, match=f"^Broken, .*{message}"):
        testing.check_step_rule(made(do.StepRule, search=search))


def exact(problem):
    return do.ActiveSet().solve(problem)


def altered(**changes):
    def solve(problem):
        found = exact(problem)
        return attrs.evolve(
            found, **{k: change(getattr(found, k)) for k, change in changes.items()}
        )

    return solve


def without_constraints(problem):
    count, rest = problem.count, problem.values.size - problem.count
    found = exact(do.Subproblem(problem.values[:count], problem.gradients[:count], count))
    return do.Solution(found.step, np.pad(found.multipliers, (0, rest)))


def overwriting(problem):
    found = exact(problem)
    problem.gradients *= 2
    return found


def never_none(problem):
    return exact(problem) or without_constraints(problem)


@cases(
    ("solve", "message"),
    [
        (lambda problem: None, "must return a Solution, got None"),
        (altered(step=lambda d: d[:, None]), r"step must have shape \(4,\)"),
        (altered(step=lambda d: 0.999 * d), "the step must reach the optimum"),
        (altered(multipliers=lambda mu: -mu), "must be non-negative"),
        (altered(multipliers=lambda mu: 2 * mu), "must sum to 1"),
        (altered(multipliers=lambda mu: np.roll(mu, 1)), "the multipliers must prove"),
        (altered(step=lambda d: d + 1e-9), "steps of size 1e-06"),
        (without_constraints, "the step must meet the constraints"),
        (never_none, "inconsistent constraints: solve must return None"),
        (overwriting, "must not modify problem.gradients"),
    ],
)
def test_broken_direction_solvers(solve, message):
    with pytest.raises(AssertionError, match=f"^Broken, .*{message}"):
        testing.check_direction_solver(made(do.DirectionSolver, solve=staticmethod(solve)))


def undamped(_, factor, secant):
    """Barzilai and Borwein's scaling, without a guard against curvature that is not positive."""
    s, y = secant.step, secant.change
    return np.sqrt(s @ s / (s @ y)) * np.eye(s.size)


@cases(
    ("members", "message"),
    [
        ({"start": lambda _, model: model.sizes}, r"start returns must have shape \(2, 2\)"),
        ({"start": lambda _, model: np.ones((2, 2))}, "must be nonsingular"),
        ({"update": lambda _, factor, secant: None}, "must be an ndarray, got None"),
        ({"update": lambda _, w, secant: np.multiply(w, 2, out=w)}, "must not modify factor"),
        ({"update": undamped}, "must be finite"),
        ({"start": lambda _, model: np.eye(2) * (1 + 1 / next(CALLS))}, "keep no state"),
    ],
)
def test_broken_metrics(members, message):
    with pytest.raises(AssertionError, match=f"^Broken, .*{message}"):
        testing.check_metric(made(do.BFGS, **members))


def redirected(change):
    return {"direction": lambda self, model, state: change(self.solve(model, np.eye(2)), model)}


def shifting(found, model):
    model.values -= 1
    return found


@cases(
    ("members", "message"),
    [
        (redirected(lambda d, _: d.step), "must return a Direction or None"),
        (redirected(lambda d, _: None), "the run must converge"),
        (redirected(lambda d, _: attrs.evolve(d, step=-d.step)), "factor @ scaled_step"),
        (redirected(lambda d, _: attrs.evolve(d, slope=2 * d.slope)), "slope must be"),
        (redirected(lambda d, _: attrs.evolve(d, gradients=-d.gradients)), "model.gradients"),
        (redirected(shifting), "must not modify model.values"),
        ({"start": lambda self, model: lambda: None}, "that start returns must pickle"),
    ],
)
def test_broken_algorithms(members, message):
    with pytest.raises(AssertionError, match=f"^Broken, .*{message}"):
        testing.check_algorithm(made(do.Pshenichnyi, **members))


def wave(x, t):
    return np.sin(3 * x[0] * t) + x[1] * np.cos(7 * t)


MATRICES = np.random.default_rng(0).standard_normal((5, 1, 2))


@pytest.mark.parametrize(
    "function",
    [
        do.finite_max(np.exp),
        do.finite_max(np.exp, lambda x: scipy.sparse.diags_array(np.exp(x)), absolute=True),
        do.composite_max(lambda z: np.cosh(z[:, 0]), MATRICES, np.sinh),
        do.semi_infinite_max(wave, do.Interval(0, 2) | do.Points([3]), absolute=True),
        do.semi_infinite_max(lambda x, y: wave(x, y[:, 0]) - y[:, 1] ** 2, do.Box([0, -1], [2, 1])),
        do.maximum(np.exp, do.semi_infinite_max(wave, do.Interval(0.1, 2, log=True))),
    ],
)
@pytest.mark.parametrize("x", [[0.7, -1.3], [0.0, 2.0]])
def test_the_provided_functions_conform(function, x):
    testing.check_max_function(function, x)


def test_a_function_is_evaluated_only_inside_the_bounds():
    def values(x):
        assert (x >= 1).all()
        return x**2

    testing.check_max_function(do.finite_max(values), [1, 1.1], bounds=[(1, None)] * 2)
    with pytest.raises(ValueError, match=r"x must lie inside the bounds, got 0\.0 at index 1"):
        testing.check_max_function(do.finite_max(values), [1, 0], bounds=[(1, None)] * 2)


class Tangent(do.Pieces):
    """|x| as the largest of u @ x over unit vectors u, and one lower piece."""

    fixed = False

    def __init__(self, x, context):
        self.rows = np.array([x / np.linalg.norm(x), [0.1, 0.0]])
        super().__init__(x, self.rows @ x, context)

    def values_at(self, x):
        return self.rows @ x

    def differentiate(self):
        return self.rows


def norm(kind=Tangent, before=lambda x, context: None, calls=1):
    def pieces(_, x, context):
        context.nfev += calls
        before(x, context)
        return kind(x, context)

    return made(do.MaxFunction, pieces=pieces)


def with_pieces(**members):
    return norm(type("BrokenPieces", (Tangent,), members))


def doubled(pieces, factor):
    return do.finite_max(lambda _: factor * pieces.values).pieces(pieces.x, pieces.context)


def too_curved(self, x):
    return self.rows @ x + (x - self.x) @ (x - self.x)


class Cubes(do.Pieces):
    def __init__(self, x, context):
        super().__init__(x, x**3, context)

    def values_at(self, x):
        return x**3

    def hessian(self, rows, weights):
        return np.diag(6 * self.x * np.bincount(rows, weights, self.x.size))


class Unweighted(Cubes):
    def hessian(self, rows, weights):
        return np.diag(6 * self.x)


@pytest.mark.parametrize("kind", [Tangent, Cubes])
def test_a_new_kind_of_function_conforms(kind):
    testing.check_max_function(norm(kind), [3, 4])


@cases(
    ("function", "message"),
    [
        (norm(lambda x, context: x), "must return a Pieces"),
        (norm(calls=0), "context.nfev"),
        (norm(before=lambda x, _: x.fill(1)), "must not modify x"),
        (norm(before=lambda _, c: c.memory.update(f=lambda: 0)), "context.memory must pickle"),
        (do.finite_max(lambda x: np.nan), "psi must be finite"),
        (
            do.finite_max(lambda x: x @ x, lambda x: x),
            "FiniteMax, at x: .* has 4 at row 0, column 1",
        ),
        (with_pieces(values_at=lambda p, x: p.rows @ x + 1), r"values_at\(x\) must agree"),
        (with_pieces(values_at=too_curved), "must lie under psi"),
        (with_pieces(fixed=True), "with fixed = True"),
        (with_pieces(slopes=lambda p, step: -p.rows @ step), "slopes must agree"),
        (with_pieces(gradients=lambda p, rows: p.rows), "with the rows reversed"),
        (with_pieces(follow=lambda p, earlier, rows: 1 - rows), "continue the highest piece"),
        (with_pieces(follow=lambda p, earlier, rows: rows + 1), "row numbers below 2"),
        (with_pieces(refined=lambda p: doubled(p, 0.5)), "refined must not lower psi"),
        (with_pieces(extended=lambda p, trial: trial), "extended must return Pieces at the same x"),
        (with_pieces(extended=lambda p, trial: doubled(p, 2)), "extended must keep"),
        (with_pieces(hessian=lambda p, rows, weights: np.tri(2)), "its transpose"),
        (norm(Unweighted), "hessian @ step must agree"),
        (with_pieces(label=lambda p, row: row), "label must return"),
        (with_pieces(matrix=lambda p, row: np.ones((1, 2))), "row space"),
    ],
)
def test_broken_functions(function, message):
    with pytest.raises(AssertionError, match=message):
        testing.check_max_function(function, [3, 4])


@pytest.mark.parametrize("name", sorted(set(testing.__all__) - {"check_max_function"}))
def test_the_wrong_kind_of_part_is_a_type_error(name):
    with pytest.raises(TypeError, match=r"must be an instance of \w+, got 3"):
        getattr(testing, name)(3)
