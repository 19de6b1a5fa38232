"""Users' parts, written as plain classes, dataclasses or attrs classes."""

import copy
import dataclasses
import pickle

import attrs
import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

import designopt as do
from designopt.testing import check_algorithm

BASES = [do.StepRule, do.Metric, do.DirectionSolver, do.Algorithm]
BUILT_IN = [do.Armijo, do.BFGS, do.ActiveSet, do.VariableMetric]


def balls(x):
    return [x @ x, (x - 2) @ (x - 2)]


def plain(base):
    class Part(base):
        def __init__(self, share):
            self.share = share

    return Part


def decorated(decorator):
    return lambda base: decorator(type("Part", (base,), {"__annotations__": {"share": float}}))


@pytest.mark.parametrize("base", BASES + BUILT_IN)
@pytest.mark.parametrize(
    "style",
    [
        plain,
        *map(
            decorated,
            [dataclasses.dataclass, dataclasses.dataclass(frozen=True), attrs.frozen, attrs.define],
        ),
    ],
)
def test_settings_are_kept_under_copy(base, style):
    concrete = type("Concrete", (base,), dict.fromkeys(base.__abstractmethods__, lambda *_: None))
    part = copy.deepcopy(style(concrete)(share=0.3))
    assert part.share == 0.3
    assert "0.3" in repr(part) or base in BUILT_IN or base is do.Algorithm
    if issubclass(base, do.Algorithm):
        assert isinstance(part.step_rule, do.StepRule)


@dataclasses.dataclass(frozen=True)
class Short(do.StepRule):
    length: float = 1.0

    def search(self, line):
        return self.length


def test_settings_are_kept_under_pickle():
    algorithm = pickle.loads(pickle.dumps(do.Pshenichnyi(step_rule=Short(0.01))))
    assert algorithm == do.Pshenichnyi(step_rule=Short(0.01))
    assert do.minimize(balls, [5, 0], algorithm=algorithm, max_iterations=1).history[1].step == 0.01


def test_a_value_in_the_class_body_is_the_default():
    class Cautious(do.Armijo):
        beta = 0.1

    assert (Cautious().beta, Cautious(beta=0.9).beta, do.Armijo().beta) == (0.1, 0.9, 0.5)


def test_also_if_it_is_annotated_or_the_class_has_its_own_init():
    class Annotated(do.Armijo):
        beta: float = 0.1

    class Counting(Annotated):
        alpha = 0.2

        def __init__(self):
            super().__init__()
            self.searches = 0

    assert (Annotated().beta, Counting().beta, Counting().alpha) == (0.1, 0.1, 0.2)


class UnitStep(do.StepRule):
    def search(self, line):
        return 1.0 if line(1.0) < line.value + 0.01 * line.predicted else 0.0


class Levenberg(do.Algorithm):
    """Takes the unit step or none, and steers its length as a trust-region method does."""

    step_rule = UnitStep()

    def __init__(self):
        self.heard = []

    def start(self, model):
        self.heard.append("start")
        return 1e3

    def direction(self, model, radius):
        return self.solve(model, radius * np.eye(model.x.size))

    def reject(self, radius, direction, decrease, predicted):
        self.heard.append((decrease, predicted))
        return radius / 2

    def update(self, radius, secant):
        return 1.5 * radius if secant.decrease > 0.75 * secant.predicted else radius


def test_an_algorithm_hears_of_rejected_steps_and_keeps_its_state():
    algorithm = Levenberg()
    result = do.minimize(
        do.finite_max(lambda x: 1 + x @ x, lambda x: 2 * x), [1], algorithm=algorithm
    )
    assert result.success
    assert algorithm.heard.count("start") == 1
    step = -2e6
    assert algorithm.heard[1] == pytest.approx((1 - (1 + step) ** 2, 2e6))


def test_the_secant_tells_the_actual_decrease():
    seen = []

    class Listening(do.VariableMetric):
        def update(self, state, secant):
            seen.append(secant.decrease)
            return super().update(state, secant)

    function = do.finite_max(rosen, rosen_der)
    result = do.minimize(function, [-1.2, 1], algorithm=Listening(), max_iterations=15)
    assert seen == pytest.approx(-np.diff([each.fun for each in result.history]))


def test_a_trust_region_method_keeps_the_contract():
    check_algorithm(Levenberg())
