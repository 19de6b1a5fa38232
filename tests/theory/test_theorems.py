"""Runs obey the theorems: the cases of examples/convergence_rates.py, and random problems."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import designopt as do
from designopt.theory import diagnose, observed_rate, rate_bound

EXAMPLE = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "convergence_rates.py"))
CASES = {case.name: case for case in EXAMPLE["CASES"]}

# The theorem for an exact step, and 1 minus its bound, worked by hand from the example's data.
GAINS = {
    "Regular": ("3.2", 2 / 20),
    "No strict complementarity": ("3.2", 2 / 20),
    "Convex only on the subspace": ("3.2", 1 / 12),
    "Composite, common null space": ("5.1", 1 / 16),
    "Semi-infinite composite": ("5.1", 0.3**2),
    "Haar point": ("3.2", 2 / 4),
}


@pytest.mark.parametrize("name", CASES)
def test_an_exact_step_stays_within_its_bound(name):
    rate, bound = EXAMPLE["measure"](CASES[name], do.ExactLineSearch())
    theorem, gain = GAINS[name]
    assert (bound.theorem, bound.ratio) == (theorem, pytest.approx(1 - gain, rel=1e-6))
    assert rate.ratio <= bound.ratio
    if name == "Haar point":
        assert (rate.kind, rate.order) == ("superlinear", pytest.approx(2, abs=0.3))
    else:
        assert rate.kind == "linear"


@pytest.mark.parametrize("name", CASES)
def test_an_armijo_step_stays_within_its_bound(name):
    rate, bound = EXAMPLE["measure"](CASES[name], do.Armijo(alpha=0.5, beta=0.8))
    theorem, gain = GAINS[name]
    if theorem == "5.1":
        assert bound.ratio is None
        assert bound.failures[0].startswith("Hypothesis 3.2(i)")
    else:
        assert (bound.theorem, bound.ratio) == ("4.1", pytest.approx(1 - 0.4 * gain, rel=1e-6))
        assert rate.ratio <= bound.ratio


@pytest.mark.parametrize("name", CASES)
def test_each_case_is_what_its_name_says(name):
    case = CASES[name]
    found = diagnose(case.objective, do.minimize(case.objective, case.start))
    assert found.fun == pytest.approx(case.optimum, abs=1e-10)
    assert found.strict_complementarity == (name != "No strict complementarity")
    assert found.haar == (name == "Haar point")
    if "omposite" in name:
        assert np.abs(found.null_space.ravel()) == pytest.approx([0.5] * 4)


@pytest.mark.parametrize("seed", range(12))
def test_random_problems_with_a_gamma_for_each_piece(seed):
    rng = np.random.default_rng(seed)
    p, n = 2 + seed % 3, 6
    slopes, roots = rng.normal(size=(p, n)), rng.normal(size=(p, n, n))
    slopes -= slopes.mean(axis=0)
    hessians = roots @ roots.transpose(0, 2, 1) + np.eye(n)
    objective = do.finite_max(
        lambda x: 1 + slopes @ x + hessians @ x @ x / 2, lambda x: slopes + hessians @ x
    )
    rule = do.Armijo(alpha=0.9, beta=0.9) if seed % 2 else do.ExactLineSearch()
    algorithm = do.Pshenichnyi(gamma=rng.uniform(6, 10, p), step_rule=rule)
    result = do.minimize(objective, rng.normal(size=n), algorithm=algorithm)
    bound = rate_bound(algorithm, objective, result)
    tangents = np.linalg.svd(slopes)[2][p - 1 :]
    least = np.linalg.eigvalsh(tangents @ hessians.mean(axis=0) @ tangents.T)[0]
    assert bound.constants["m"] == pytest.approx(min(least, *algorithm.gamma), rel=1e-5)
    assert bound.constants["M"] == pytest.approx(np.linalg.eigvalsh(hessians).max(), rel=1e-5)
    assert observed_rate(result).ratio <= bound.ratio
