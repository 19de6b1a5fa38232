"""No enclosure misses the value that Arb computes."""

from collections import Counter

import numpy as np
import pytest
from flint import arb, ctx

from designopt._arrays import EPS
from designopt.enclosures import intervals, taylor
from designopt.enclosures.tracing import enclose
from tests.enclosures.oracle import BITS, OPERATIONS, trial

LIBRARY = "exp expm1 log log1p sin cos sinh cosh tanh arcsin arccos arctan arcsinh arccosh arctanh"


@pytest.mark.parametrize("name", OPERATIONS)
def test_every_operation(name):
    first = 4 * list(OPERATIONS).index(name)
    tally = sum((trial(seed, 60, name) for seed in range(first, first + 4)), Counter())
    assert tally["tight"] >= 5  # an enclosure of everything would never miss


def test_random_expressions():
    tally = sum((trial(seed, 40) for seed in range(1000, 1150)), Counter())
    assert tally["tight"] > 3000 and tally["undefined"] > 100


@pytest.mark.parametrize(
    ("module", "constant", "name"),
    [
        (taylor, "ROUNDOFF", "mul"),
        (taylor, "ROUNDOFF", "complex add"),
        (intervals, "EPS", "divide"),
    ],
)
def test_the_oracle_sees_rounding_that_is_left_out(monkeypatch, module, constant, name):
    monkeypatch.setattr(module, constant, 0.0)
    with pytest.raises(AssertionError):
        for seed in range(20):
            trial(seed, 60, name)


@pytest.mark.parametrize("name", [*LIBRARY.split(), "sqrt", "cbrt"])
def test_this_numpy_is_as_accurate_as_the_proofs_assume(name):
    generator = np.random.default_rng(0)
    arguments = generator.uniform(-1, 1, 1500) * 10.0 ** generator.choice([-9, 0, 0, 1, 2, 9], 1500)
    with np.errstate(all="ignore"):
        values = getattr(np, name)(arguments)
    usable = np.isfinite(values) & (np.abs(values) > 1e-300)
    with ctx.workprec(BITS):
        pairs = zip(arguments[usable].tolist(), values[usable].tolist(), strict=True)
        worst = max(float(abs(OPERATIONS[name][2](arb(a)) / v - 1)) for a, v in pairs)
    assert worst <= 4 * EPS == intervals.LIBRARY_ERROR


@pytest.mark.parametrize(
    ("function", "low", "high"),
    [
        (lambda t: np.sqrt(1 - t**2), -1, 1),
        (lambda t: np.sqrt(1 - (t / 0.3) ** 2), -0.3, 0.3),
        (lambda t: np.sqrt(t * np.sin(t)), 0, 1),
        (lambda t: np.sqrt(t - 0.1) ** 0.3, 0.1, 1),
        (lambda t: np.sqrt(np.log(t)), 1, 2),
        (lambda t: np.arccos(np.cos(t)), -4, 4),
        (lambda t: np.exp(-1 / t), 0, 1),
    ],
)
def test_rounding_does_not_push_an_argument_over_the_edge_of_its_domain(function, low, high):
    model = enclose(function, np.array([[low]], float), np.array([[high]], float)).model
    assert np.isfinite(model.bounds).all()


@pytest.mark.parametrize(
    "function",
    [
        lambda t: np.tanh(np.sin(t) / t),
        lambda t: np.tanh(t * (1 / t)),
        lambda t: np.tanh(1 / t - 1 / t),
        lambda t: np.minimum(np.sqrt(t), -5),
        lambda t: np.where(np.log(t) > 0, 1.0, 1.0),
        lambda t: 1.0 if np.sqrt(t) > 5 else 0.0,
        lambda t: np.tanh(np.linalg.solve(t.reshape(1, 1), [1.0])),
        lambda t: 0 * np.sqrt(t),
        lambda t: np.sqrt(t) ** 0,
    ],
)
def test_what_may_be_undefined_stays_so(function):
    assert np.isnan(enclose(function, np.array([[-1.0]]), np.array([[2.0]])).model.bounds).all()
