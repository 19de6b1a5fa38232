"""Starting points: drawn to suit the plant, and made stabilising."""

from functools import cached_property
from math import inf

import attrs
import numpy as np

from designopt import Iterate, Nonmonotone, VariableMetric, minimize
from designopt._arrays import Array
from designopt.control.loops.plant_model import Capability
from designopt.control.structures.structure import declared
from designopt.control.structures.variables import flattened
from designopt.control.synthesis.closed_loops import ClosedLoops
from designopt.control.synthesis.local import Candidate, Deadline
from designopt.control.synthesis.metric import ExactHessian
from designopt.control.synthesis.problem import TuningProblem, growth_rates
from designopt.control.synthesis.terms import joined

# Steps of the R2 sequence, which spreads the first few starts evenly over frequency and gain
_SPREAD = np.array([0.7548776662466927, 0.5698402909980532])
_DRAWS = 40


class Starts:
    """Makes the starts of one problem. Start k depends only on k and the seed."""

    def __init__(self, problem: TuningProblem, seed: int, deadline: Deadline) -> None:
        self.problem, self.seed, self.deadline = problem, seed, deadline
        self.loops, self.variables = problem.loops, problem.loops.variables
        hints = [term.meter.frequencies() for term in problem.terms]
        low, high = self.loops.models[0].span
        high = min(high, 2 * self.variables.plant.fastest)
        wanted = np.clip(np.concatenate(hints), low / 10, high * 10)
        self.span = wanted.min(initial=min(low, high)), wanted.max(initial=high)

    def make(self, index: int) -> Candidate:
        """Return start `index`, stabilising if that can be done. The first is the nominal one."""
        rng, variables = np.random.default_rng([self.seed, index]), self.variables
        if index:
            x, scale = self._drawn((0.5 + (index - 1 + self.seed) * _SPREAD) % 1, rng)
        else:
            x, scale = variables.initial, variables.scale
        with np.errstate(all="ignore"):
            if self.loops.stable(x):
                return self._stable(x, scale)
            exact = all(model.offers(Capability.POLES) for model in self.loops.models)
            # Without poles to go by, more draws are cheaper than tuning on an approximation.
            for _ in range(0 if exact else _DRAWS):
                other = self._drawn(rng.uniform(size=2) * [1, 0.7], rng)
                if self.loops.stable(other[0]):
                    return self._stable(*other)
            return self._stabilised(x, scale, rng)

    def near(self, run: Candidate, index: int, distance: float = 1.0) -> Candidate:
        """Return a start that is a good run's point, well shaken."""
        rng = np.random.default_rng([self.seed, index])
        with np.errstate(all="ignore"):
            for size in distance * 0.7 ** np.arange(12):
                stretch, shift = size * rng.standard_normal((2, run.x.size))
                x = self._inside(
                    run.x * np.exp(stretch + size * rng.standard_normal()) + 0.3 * shift * run.scale
                )
                if self.loops.stable(x):
                    return self._stable(x, run.scale)
        return self.make(index)

    def _stable(self, x: Array, scale: Array) -> Candidate:
        return Candidate(x, scale, (0.0, inf))

    def _drawn(self, place: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return a point and its scale; `place` in the unit square sets frequency and gain."""
        variables, models, (low, high) = self.variables, self.loops.models, self.span
        omega = low * (high / low) ** place[0]
        if variables.plant.dt:
            omega = min(omega, 1 / variables.plant.dt)
        factor = 10 ** (2.5 * place[1] - 1.5) * (-1 if rng.uniform() < 0.25 else 1)
        gain = models[int(rng.integers(len(models)))].sizing(omega, factor).gain
        sizing = attrs.evolve(variables.plant, omega=omega, gain=gain)
        parameters = declared(variables.structure, sizing)
        centre, scale = (flattened(parameters, f)[variables.free] for f in ("initial", "scale"))
        x = self._inside(centre + 0.6 * scale * rng.standard_normal(scale.size))
        return x, np.sqrt(scale * variables.scale)

    def _inside(self, x: Array) -> Array:
        """Reflect at the bounds: a start on a bound, such as a zero gain, is often degenerate."""
        lower, upper = self.variables.lower, self.variables.upper
        inside = np.clip(x, lower, upper)
        return np.clip(2 * inside - x, lower, upper)

    @cached_property
    def _approximations(self) -> ClosedLoops:
        models = [model.rational_approximation() for model in self.loops.models]
        if all(new is old for new, old in zip(models, self.loops.models, strict=True)):
            return self.loops
        return ClosedLoops([model for model in models if model is not None], self.variables)

    def _stabilised(self, x: Array, scale: Array, rng: np.random.Generator) -> Candidate:
        """Move the rightmost poles to the left until the loops are stable."""
        terms = growth_rates(self._approximations)
        if not terms:
            return Candidate(x, scale, (inf, inf))
        levels: list[float] = []
        stable: list[Array] = []
        enough = -1e-3 * self.variables.plant.omega

        def watch(iterate: Iterate) -> None:
            levels.append(min([iterate.fun, *levels[-1:]]))
            if iterate.fun < 0 and self.loops.stable(iterate.x):
                stable.append(np.array(iterate.x))
                # A barely stable loop is a poor start, so it gets a few more steps.
                if iterate.fun < enough or len(stable) > 3:
                    raise StopIteration
            if len(levels) > 20 and levels[-21] - levels[-1] < 0.02 * abs(levels[-1]):
                raise StopIteration

        result = minimize(
            joined(terms),
            # Off the start a little, where poles often coincide and have no gradient
            self._inside(x + 1e-2 * scale * rng.standard_normal(x.size)),
            bounds=self.variables.bounds,
            # Steps that must always descend end where poles meet, on many more plants.
            algorithm=VariableMetric(
                metric=ExactHessian(scale=scale), step_rule=Nonmonotone(memory=5)
            ),
            tol=1e-4,
            max_iterations=200,
            max_time=self.deadline.left(),
            callback=watch,
        )
        if stable or self.loops.stable(result.x):
            return self._stable(stable[-1] if stable else result.x, scale)
        return Candidate(result.x, scale, (inf, result.fun if result.fun < inf else inf))
