"""Run `minimize` from many starts, and rank what they find."""

import contextlib
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence, Sized
from functools import partial
from math import inf, isnan
from numbers import Real
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from designopt._arrays import Array, finite_vector
from designopt._records import stored_start
from designopt._settings import require_count
from designopt.parallel.workers import spread
from designopt.problems.base import MaxFunction
from designopt.problems.maximum import as_max_function
from designopt.problems.polyhedron import read_bounds
from designopt.progress import start_bar
from designopt.result import Result
from designopt.solving.minimize import minimize
from designopt.solving.racing import Race
from designopt.status import Status

_ROUND_OFF = 1e-9  # a violation this small, relative to x, does not count against a run
_SAME = 1e-6  # runs this close, relatively, reached the same worst case

_MOST_STARTS = 10**7  # every run is kept, and more would not fit in memory


@attrs.frozen(eq=False, kw_only=True)
class MultistartResult(Result):
    """The best run of `multistart`, as a `Result`, with all the runs.

    The counts `nit`, `nfev` and `njev` are the best run's own.

    Attributes
    ----------
    runs : tuple of Result
        Converged runs, then other feasible ones, each from the lowest worst case up; then the rest,
        from the least violation up. A run began at ``run.history[0].x``.

    Examples
    --------
    >>> import designopt as do
    >>> result = do.multistart(lambda x: (x[0] ** 2 - 1) ** 2 + x[0] / 2, starts=[[1], [-1]])
    >>> [round(run.fun, 3) for run in result.runs]
    [-0.515, 0.483]
    """

    runs: tuple[Result, ...] = attrs.field(repr=False)


def multistart(
    objective: MaxFunction | Callable[[Array], Any],
    x0: ArrayLike | Result | Mapping[str, Any] | None = None,
    *,
    starts: int | ArrayLike | Sequence[ArrayLike | Result | Mapping[str, Any]] = 16,
    radius: ArrayLike | None = None,
    seed: int | np.random.Generator = 0,
    progress: bool = False,
    workers: Any = None,
    **options: Any,
) -> MultistartResult:
    """Run `minimize` from several starts, and return the best run.

    More starts make it likelier that the best local minimum is the global one. They prove nothing.

    Parameters
    ----------
    objective : MaxFunction or callable
    x0 : array_like, Result or dict, optional
        The first start, and the centre of those that are drawn. It is needed unless `starts` are
        given or all the bounds are finite.
    starts : int or sequence
        How many starts in all, up to ten million, drawn from a scrambled Sobol sequence. Or the
        starts themselves, each a point, a `Result` to continue, or a dict from `Result.to_dict`.
    radius : float or array_like, optional
        Draw within this distance of `x0` in each variable, and inside the bounds. By default a
        variable with two finite bounds is drawn between them, and any other within twice its size
        in `x0` (within 1, if that is 0).
    seed : int or numpy.random.Generator
        With the same seed, a larger number of starts includes the smaller.
    progress : bool
        Show a live bar over the starts, with the best worst case so far.
    workers : int, concurrent.futures.Executor or map-like callable, optional
        Runs the starts side by side. The result is unchanged.
    **options
        Any other keyword of `minimize`. Budgets apply to each start, and a `callback` runs where
        its start runs.

    Returns
    -------
    MultistartResult

    Raises
    ------
    ValueError, TypeError
        If an argument is malformed. Any other exception, `KeyboardInterrupt` included, passes
        through with the best of the runs so far as its ``result`` attribute (None if none began).

    Examples
    --------
    >>> import designopt as do
    >>> wavy = lambda x: [(x[0] - 1) ** 2 / 10 - np.cos(3 * (x[0] - 1)), x[0] - 4]
    >>> round(do.minimize(wavy, [3]).fun, 2)
    -0.57
    >>> round(do.multistart(wavy, [3], bounds=[(-3, 5)]).fun, 2)
    -1.0
    """
    function = as_max_function(objective, "objective")
    known = list(inspect.signature(minimize).parameters)[2:]
    if unknown := [name for name in options if name not in known]:
        raise TypeError(f"options must be among {', '.join(known)}, got {unknown[0]!r}")
    # Every run reads the options again.
    options = {k: list(v) if isinstance(v, Iterator) else v for k, v in options.items()}
    if isinstance(starts, Real):
        require_count(starts, "starts", 1)
        if float(starts) > _MOST_STARTS:
            raise ValueError(f"starts must be at most {_MOST_STARTS:,}, got {starts}")
        points = _drawn(x0, int(float(starts)), options.get("bounds"), radius, seed)
    else:
        points = _given(x0, starts, radius)

    race = Race(_rank)
    with contextlib.ExitStack() as stack:
        mapper = stack.enter_context(spread(workers))
        show = stack.enter_context(start_bar(len(points))) if progress else None
        if len(points) == 1 and mapper is not map:
            options["workers"] = mapper  # a single run can use them itself
        attempt = partial(_attempt, partial(minimize, function, **options))
        try:
            race.run(attempt, [points], mapper, partial(_show, show) if show else None)
        except BaseException as error:
            runs = race.entries
            if isinstance(interrupted := getattr(error, "result", None), Result):
                runs.append(interrupted)
            with contextlib.suppress(AttributeError):
                error.result = _ranked(runs) if runs else None  # type: ignore[attr-defined]
            raise
    return _ranked(race.entries)


def _show(show: Callable[..., None], best: Result) -> None:
    show(best.fun, 0.0 if _feasible(best) else best.violation)


def _attempt(solve: Callable[..., Result], incumbent: Result | None, start: Any) -> Result:
    """Take every start to its own verdict, whatever the others have found."""
    return solve(start)


def _given(x0: Any, starts: Any, radius: Any) -> list[Any]:
    if isinstance(starts, str | Mapping) or not np.iterable(starts):
        raise TypeError(f"starts must be a number or a sequence of points, got {starts!r:.60}")
    if radius is not None:
        raise ValueError("radius must be None when starts are given, since none is drawn")
    rows = np.asarray(starts) if hasattr(starts, "columns") else starts  # a DataFrame, by rows
    named = {} if x0 is None else {"x0": x0}
    named |= {f"starts[{index}]": each for index, each in enumerate(rows)}
    if not named:
        raise ValueError("starts must hold at least one point, got none")
    vectors = {name: _position(each, name) for name, each in named.items()}
    first = next(iter(vectors))
    for name, vector in vectors.items():
        if vector.size != vectors[first].size:
            raise ValueError(
                f"{name} must have {vectors[first].size} variables, as {first} has, "
                f"got {vector.size}"
            )
    return [each if isinstance(each, Result) else vectors[name] for name, each in named.items()]


def _position(start: Any, what: str) -> Array:
    return finite_vector(start.x if isinstance(start, Result) else stored_start(start, what), what)


def _drawn(x0: Any, count: int, bounds: Any, radius: Any, seed: Any) -> list[Any]:
    from scipy.stats import qmc

    if not isinstance(seed, np.random.Generator):
        require_count(seed, "seed", 0)
        seed = int(seed)
    low, high = _finite_bounds(bounds, radius) if x0 is None else _box(x0, bounds, radius)
    first = [] if x0 is None else [x0]
    unit = qmc.Sobol(low.size, rng=seed).random_base2(count.bit_length())[: count - len(first)]
    return [*first, *np.clip((1 - unit) * low + unit * high, low, high)]


def _finite_bounds(bounds: Any, radius: Any) -> tuple[Array, Array]:
    if radius is not None:
        raise ValueError("x0 must be given with radius, as its centre, got None")
    if bounds is not None:
        size = len(bounds) if isinstance(bounds, Sized) else np.size(getattr(bounds, "lb", 0))
        low, high = read_bounds(bounds, size)
        if np.isfinite([low, high]).all():
            return low, high
    raise ValueError("x0 must be given unless starts are, or all the bounds are finite, got None")


def _box(x0: Any, bounds: Any, radius: Any) -> tuple[Array, Array]:
    centre = _position(x0, "x0")
    lower, upper = read_bounds(bounds, centre.size)
    centre = np.clip(centre, lower, upper)
    if radius is None:
        reach = np.where(centre != 0, 2 * np.abs(centre), 1.0)
        reach[np.isfinite(lower) & np.isfinite(upper)] = inf
    else:
        reach = finite_vector(radius, "radius")
        if reach.size not in (1, centre.size) or (reach < 0).any():
            raise ValueError(
                f"radius must be one number >= 0 or one for each of the {centre.size} variables, "
                f"got {radius!r:.60}"
            )
    return np.maximum(centre - reach, lower), np.minimum(centre + reach, upper)


def _feasible(run: Result) -> bool:
    if run.status is Status.INFEASIBLE or not run.fun < inf:
        return False
    return run.success or run.violation <= _ROUND_OFF * np.abs(run.x).max()


def _rank(run: Result) -> tuple[int, float, float]:
    if _feasible(run):
        return int(not run.success), 0.0, run.fun
    if not run.fun < inf or isnan(run.violation):
        return 3, 0.0, 0.0
    return 2, run.violation, run.fun


def _ranked(runs: list[Result]) -> MultistartResult:
    ranked = sorted(runs, key=_rank)
    fields = {str(each.alias): getattr(ranked[0], each.name) for each in attrs.fields(Result)}
    fields["message"] += _census(ranked)
    return MultistartResult(**fields, runs=tuple(ranked))


def _census(ranked: list[Result]) -> str:
    """Say how often the best value was found, and whether an unfinished run went below it."""
    best = ranked[0]
    if not best.success:
        return f" This is the best of {len(ranked)} runs; none converged." * (len(ranked) > 1)
    converged = [run for run in ranked if run.success]
    margin = _SAME * abs(best.fun) + 10 * best.optimality
    alike = sum(run.fun <= best.fun + margin + 10 * run.optimality for run in converged)
    text = f" Of {len(ranked)} runs, {len(converged)} converged, {alike} to this worst case."
    for index, run in enumerate(ranked):
        if _feasible(run) and run.fun < best.fun - margin:
            return (
                f"{text} But runs[{index}] reached {run.fun:.8g} and ended as "
                f"{run.status.name}: see its message."
            )
    return text
