"""The rate at which a run's values actually converged."""

from math import inf, log, nan
from typing import Literal, TypeAlias

import attrs
import numpy as np
from numpy.typing import ArrayLike

from designopt._arrays import EPS, Array, finite_vector
from designopt._settings import require_between
from designopt.report import Report, counted, number
from designopt.result import Result
from designopt.theory.pointwise import Printable

Kind: TypeAlias = Literal["finite", "superlinear", "linear", "sublinear", "undetermined"]

# An excess must be this many times the round-off for its ratios to be good to about 1%.
_CLEAR = 100.0


@attrs.frozen(eq=False, kw_only=True)
class ObservedRate(Printable):
    """How fast the values psi_i fell to their limit psi*, from `observed_rate`.

    Attributes
    ----------
    kind : str
        "linear"; "superlinear" if the ratios fall towards 0; "finite" if one step lands on the
        limit; "sublinear" if they were still climbing towards 1; "undetermined" if the run is too
        short, or does not converge.
    ratio : float
        The largest (psi_{i+1} - psi*) / (psi_i - psi*) in the later half of the run: the estimate
        of the lim sup that the theorems bound. If convergence is superlinear, the last one.
    mean_ratio : float
        The geometric mean of the same ratios: the gain of a typical iteration.
    order : float
        The q of ``excess[i + 1] ~ excess[i] ** q``: 1 if linear, about 2 if quadratic.
    excess : ndarray
        ``abs(psi_i - psi*)`` from the start, for as long as it is clear of round-off.
    optimum : float
        The psi* that was used; NaN if none was given and the values suggest none.

    Examples
    --------
    >>> from designopt.theory import observed_rate
    >>> print(observed_rate(3 + 0.5 ** np.arange(30), optimum=3))
    Linear convergence, with ratio 0.5 (mean 0.5).
    <BLANKLINE>
    From 30 values clear of round-off, with the limit 3.
    """

    kind: Kind
    ratio: float
    mean_ratio: float
    order: float
    excess: Array = attrs.field(repr=False)
    optimum: float

    def _report(self) -> Report:
        ratio, mean = number(self.ratio, 5), number(self.mean_ratio, 5)
        order = f" of order {self.order:.2g}" if self.order > 1 else ""
        verdict = {
            "finite": "Finite termination: the last step lands on the limit.",
            "superlinear": f"Superlinear convergence{order}; the last ratio is {ratio}.",
            "linear": f"Linear convergence, with ratio {ratio} (mean {mean}).",
            "sublinear": f"Sublinear so far: the ratio has climbed to {ratio}.",
            "undetermined": "No rate: the run is too short, or its values do not converge.",
        }[self.kind]
        values = counted(self.excess.size, "value")
        basis = f"From {values} clear of round-off, with the limit {number(self.optimum, 10)}."
        return Report(verdict, [basis if self.excess.size else ""])


def observed_rate(
    run: Result | ArrayLike, *, optimum: float | None = None, noise: float | None = None
) -> ObservedRate:
    """Measure a run's convergence ratio, and say whether it was linear or faster.

    A finite run can only suggest a limit: a small `tol` in `minimize` gives more to go on.

    Parameters
    ----------
    run : Result or array_like
        A result, or the values psi_i themselves.
    optimum : float, optional
        The limit psi*. The default estimates it, and leaves out the last values, whose excess
        depends on that.
    noise : float, optional
        The error in one value. The default is the round-off in the early values, or the jitter of
        the last ones if that is more. Values within 100 times this of the limit are left out.

    Returns
    -------
    ObservedRate

    Examples
    --------
    Steepest descent with a step of 1/4 leaves 3/4 of x, so 9/16 of the value:

    >>> import designopt as do
    >>> algorithm = do.Pshenichnyi(gamma=8.0)
    >>> rate = do.theory.observed_rate(do.minimize(lambda x: x @ x + 1, [5], algorithm=algorithm))
    >>> rate.kind, round(rate.ratio, 3)
    ('linear', 0.56...)
    """
    values = finite_vector(_values(run) if isinstance(run, Result) else run, "run")
    if optimum is not None:
        require_between(optimum, "optimum", -inf)
    if noise is not None:
        require_between(noise, "noise", 0)
    floor = _CLEAR * (_noise(values) if noise is None else noise)
    if optimum is not None:
        limit, doubt = float(optimum), 0.0
    elif isinstance(run, Result) and run.success and run.optimality >= 0:
        limit, doubt = float(values[-1] - run.optimality), run.optimality
    else:
        limit, doubt = _extrapolated(values, floor)

    excess = np.abs(values - limit)
    if optimum is not None and (excess[-1] > floor) and _monotone(values) and values[-1] < limit:
        raise ValueError(f"optimum must not exceed the last value, {values[-1]}, got {optimum}")
    if values.size > 1 and abs(values[-1] - values[-2]) <= floor / _CLEAR:
        doubt = max(doubt, excess[-1])  # the run came to rest short of the limit
    # A slow run that was cut short has nothing but values that depend on the extrapolation.
    if (excess > 10 * doubt).sum() > values.size / 4:
        floor = max(floor, 10 * doubt)
    unclear = np.flatnonzero(~(excess > floor))
    clear = excess[: unclear[0]] if unclear.size else excess
    # The first value lost in round-off still bounds one more ratio from above.
    last = (
        max(excess[clear.size], floor / _CLEAR) / clear[-1] if 0 < clear.size < excess.size else 1
    )
    moved = np.abs(np.diff(clear)) > floor / _CLEAR
    kind, ratios, order = _classify((clear[1:] / clear[:-1])[moved], last)
    return ObservedRate(
        kind=kind,
        ratio=float(ratios.max()),
        mean_ratio=float(np.exp(np.log(ratios).mean())) if ratios.all() else 0.0,
        order=order,
        excess=clear,
        optimum=limit,
    )


def _values(result: Result) -> list[float]:
    values = [each.fun for each in result.history if abs(each.fun) < inf]
    if not values:
        raise ValueError(f"run must have finite values, got a result with {result.status}")
    return values


def _monotone(values: Array) -> bool:
    return bool((np.diff(values) <= 0).all())


def _noise(values: Array) -> float:
    """Estimate the error in one value. A limit near 0 is often a difference of larger terms."""
    rounding = EPS * max(abs(values[-1]), abs(values[min(1, values.size - 1)]))
    after = values[values.argmin() :]
    jitter = float(np.ptp(after)) if after.size > 2 else 0.0
    return max(rounding, jitter if jitter < 1e-5 * np.ptp(values) else 0.0)


def _extrapolated(values: Array, floor: float) -> tuple[float, float]:
    """Return the limit, and how far it lies below the last value; NaN if the fall is not slowing.

    This is Aitken's formula on blocks of iterations, which averages over an uneven rate.
    """
    block = 1 if values.size < 12 else max(2, values.size // 16 * 2)
    while 2 * block < values.size:
        earlier, later = -np.diff(values[-2 * block - 1 :: block])
        if abs(later) <= floor:
            return float(values[-1]), 0.0
        if 0 < later < earlier:
            rest = float(later**2 / (earlier - later))
            return float(values[-1]) - rest, rest
        block *= 2
    return nan, nan


def _classify(ratios: Array, last: float) -> tuple[Kind, Array, float]:
    """Return the kind of convergence, the ratios that describe it, and the order."""
    if last < 1e-9 and last < 1e-3 * (ratios[-1] if ratios.size else 1.0) ** 6:
        return "finite", np.zeros(1), inf
    logs = np.log(ratios)
    known = logs.size
    if known and last < ratios[-1]:
        logs = np.append(logs, log(last))

    if logs.size >= 3:
        before, end = logs[-8:-2].mean(), logs[-2:]
        # Among many ratios, a lucky pair at the end is no trend.
        highest = before if logs.size < 10 else min(before, log(0.1))
        if end.mean() < min(before - log(4), log(0.1)) and end.max() < highest:
            measured = known >= 2 and logs[known - 1] < logs[known - 2] < 0
            order = float(logs[known - 1] / logs[known - 2]) if measured else nan
            return "superlinear", ratios[-1:], order
    tail = ratios[known // 2 :]
    if known < 4 or not np.log(tail).mean() < 0:
        return "undetermined", np.full(1, nan), nan
    return "sublinear" if _slowing(logs[:known]) else "linear", tail, 1.0


def _slowing(logs: Array) -> bool:
    """Whether the logarithms of the ratios fade as 1 / i does, which is how a power law falls.

    The falls over five equal stretches are compared, since those do not depend on the limit.
    """
    if not (stretch := logs.size // 5) >= 3:
        return False
    falls = -np.diff(np.exp(logs.cumsum())[logs.size - 1 - 4 * stretch :: stretch])
    if not falls.min() > 0:
        return False
    first, middle, last = np.log(falls[1:] / falls[:-1]) / stretch
    return bool(first < middle and max(0.65 * first, 0.9 * middle, -0.2) < last < 0)
