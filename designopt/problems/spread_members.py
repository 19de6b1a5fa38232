"""Run the members of a `maximum` on workers, to the same effect as running them here.

A member's context and pieces travel with each call and are updated in place from the answer. So
memory, counts and cached Jacobians are those of a serial run, and workers need remember nothing.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

from designopt._arrays import Array
from designopt.parallel.batches import Lent
from designopt.parallel.shipping import Parcel
from designopt.parallel.workers import Spread
from designopt.problems.base import MaxFunction, Pieces
from designopt.problems.context import Context, family
from designopt.problems.index_sets import IndexSet

Call = tuple[Any, str, tuple[Any, ...]]  # a member's number or its pieces, a method, the arguments


def evaluate(members: Sequence[MaxFunction], x: Array, context: Context) -> list[Pieces]:
    """Return every member's pieces at `x`."""
    calls = {i: (i, "pieces", (x, context.child(i))) for i in range(len(members))}
    return list(perform(members, calls, context).values())


def perform(
    members: Sequence[MaxFunction], calls: dict[int, Call], context: Context
) -> dict[int, Any]:
    """Return the results of one call for each of some members, by the member's number."""
    workers = context.map
    if len(calls) < 2 or not isinstance(workers, Spread) or not workers.parallel:
        return {index: _call(members, call) for index, call in calls.items()}
    if id(members) not in workers.parcels:  # the parcel keeps `members`, and so its id, alive
        workers.parcels[id(members)] = Parcel(partial(_call, members), (MaxFunction, IndexSet))
    parcel = workers.parcels[id(members)]
    items = [_lent(call, context._children[index]) for index, call in calls.items()]
    return dict(zip(calls, workers.ordered(parcel, items), strict=True))


def _call(members: Sequence[MaxFunction], call: Call) -> Any:
    target, method, arguments = call
    return getattr(members[target] if type(target) is int else target, method)(*arguments)


def _lent(call: Call, context: Context) -> Lent:
    contexts = family(context)
    changing = [*contexts, *(each.memory for each in contexts), *_pieces_in(call, set())]
    return Lent(call, changing, [context.map, context.lower, context.upper, *(context.kept or ())])


def _pieces_in(values: Any, seen: set[int]) -> Iterator[Pieces]:
    """Yield the pieces among `values`, and those that they wrap."""
    for value in values:
        if isinstance(value, list | tuple):
            yield from _pieces_in(value, seen)
        elif isinstance(value, Pieces) and id(value) not in seen:
            seen.add(id(value))
            yield value
            yield from _pieces_in(vars(value).values(), seen)
