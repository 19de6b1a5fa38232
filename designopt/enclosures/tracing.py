"""Run a NumPy function on boxes, and return Taylor models that hold all its values there."""

import linecache
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from designopt._arrays import Array, Rows
from designopt.enclosures import linear_algebra, piecewise, taylor  # noqa: F401 (its handlers)
from designopt.enclosures.basis import basis_for
from designopt.enclosures.taylor import Taylor
from designopt.enclosures.trace import Trace, UntraceableError
from designopt.enclosures.traced import Traced, lift
from designopt.status import Halt

# Each undecided `if` can double the number of calls.
_MOST_PATHS = 256
_LIBRARIES = "designopt", "numpy", "scipy", "control", "pandas"
_WITHOUT_LIBRARIES = (
    "Write it with NumPy, for example with np.polyval, np.interp or np.linalg.solve."
)


class Enclosure(NamedTuple):
    """What `enclose` returns."""

    model: Taylor  # of the function's values, flattened, for every box
    shape: tuple[int, ...]
    largest: int  # the most elements in any array on the way
    branched: bool  # whether Python asked for the truth of a traced value


def enclose(
    function: Callable[[Any], Any], lower: Array, upper: Array, varying: Rows | None = None
) -> Enclosure:
    """Enclose ``function(y)``, for y of shape (s,), over boxes with corners of shape (boxes, s).

    The models are polynomials in the coordinates `varying`; by default those that have any width.
    The function returns numbers, a traced array, or nested lists of them. Raises
    `UntraceableError` if it does anything for which there is no enclosure.
    """
    if varying is None:
        varying = np.flatnonzero((upper > lower).any(axis=0))
    basis, boxes = basis_for(len(varying)), len(lower)
    scripts: list[list[bool]] = [[]]
    traces: list[Trace] = []
    outputs: list[tuple[Trace, Traced]] = []
    failure = None
    with np.errstate(all="ignore"):
        point = taylor.coordinates(basis, lower, upper, varying)
        while scripts:
            traces.append(trace := Trace(basis, boxes, scripts.pop()))
            try:
                outputs.append((trace, _call(function, trace, point, len(traces))))
            except _RaisedOnBranch as raised:
                trace.undefined |= trace.alive
                failure = raised.__cause__
            scripts += trace.alternatives
        if not outputs:
            assert isinstance(failure, Exception)
            raise _refusal(failure) from failure
        shapes = {output.shape for _, output in outputs}
        if len(shapes) > 1:
            raise UntraceableError(f"A result whose shape varies cannot be enclosed, got {shapes}.")
        model = _merged(outputs, traces) if traces[0].decisions else outputs[0][1].model
        return Enclosure(
            taylor.concatenate([model], boxes), shapes.pop(),
            max(each.largest for each in traces), bool(traces[0].decisions),
        )  # fmt: skip


class _RaisedOnBranch(Exception):
    """The function rejected its argument, on a branch that no point may ever take."""


def _call(function: Callable[[Any], Any], trace: Trace, point: Taylor, path: int) -> Traced:
    try:
        if path > _MOST_PATHS:
            trace.refuse(f"More than {_MOST_PATHS} paths through `if` and masks", "Use np.where.")
        output = lift(trace, function(Traced(trace, point, -1)))
        if trace.refusal:
            raise trace.refusal
        return output
    except (Halt, MemoryError, Warning):
        raise
    except Exception as error:
        rejected = isinstance(error, ValueError | ArithmeticError | AssertionError)
        if rejected and trace.decisions and not trace.refusal:
            raise _RaisedOnBranch from error
        raise _refusal(error, trace.refusal) from error
    finally:
        trace.finished = True


def _refusal(error: Exception, first: UntraceableError | None = None) -> UntraceableError:
    """Return the refusal for an exception, with the line of the user's code that led to it."""
    cause = first or error
    text = str(cause)
    if not isinstance(cause, UntraceableError):
        text = (
            f"A step that needs plain numbers cannot be enclosed ({type(error).__name__}: "
            f"{text:.200}). Write it with NumPy's own functions, and build arrays with np.stack."
        )
    called = None  # by the user's line
    for frame, number in reversed(list(traceback.walk_tb(error.__traceback__))):
        file, package = frame.f_code.co_filename, str(frame.f_globals.get("__name__")).split(".")[0]
        if package not in _LIBRARIES:
            if called:
                text = f"{called} cannot be enclosed. {_WITHOUT_LIBRARIES}"
            line = linecache.getline(file, number).strip()
            text += f" See {Path(file).name}, line {number}{': ' * bool(line)}{line:.200}"
            break
        if package not in ("designopt", "numpy") and "<locals>" not in frame.f_code.co_qualname:
            called = f"{frame.f_code.co_qualname} of {package}"
    return UntraceableError(text)


def _merged(outputs: list[tuple[Trace, Traced]], traces: list[Trace]) -> Taylor:
    """Return models that hold, for each box, the result of every path that it may take."""
    basis = traces[0].basis
    doubt = np.sum([each.doubt for each in traces], axis=0)
    merged, seen = outputs[0][1].model, outputs[0][0].alive
    for trace, output in outputs[1:]:
        taken = np.array((trace.alive & ~seen, trace.alive), float)[:, None]
        merged = piecewise.where(taylor.between(basis, taken, doubt), output.model, merged)
        seen = seen | trace.alive
    undefined = np.any([~seen, *(each.undefined for each in traces)], axis=0)
    unknown = taylor.between(basis, np.full((2, 1, len(seen)), np.nan), doubt)
    return taylor.select(undefined[None], unknown, merged)
