"""Run the members of a `maximum` on workers, to the same effect as running them here.

A member's context and pieces travel with each call and are updated in place from the answer. So
memory, counts and cached Jacobians are those of a serial run, and workers need remember nothing.
"""

from collections.abc import Collection, Iterator, Sequence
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
    return perform(members, calls, calls, context)


def perform(
    members: Sequence[MaxFunction], calls: dict[int, Call], away: Collection[int], context: Context
) -> list[Any]:
    """Return the results of `calls`, by member: those in `away` on workers, and the rest here.

    If one raises, as at the end of a budget, the members are left as a serial run leaves them:
    those before it have made their calls, and those after it have not.
    """
    workers = context.map
    # A member that takes one point a call spreads those calls, which keeps more workers busy.
    away = [index for index in away if getattr(members[index], "vectorized", True)]
    if len(away) < 2 or not isinstance(workers, Spread) or not workers.parallel:
        return [_call(members, call) for call in calls.values()]
    if id(members) not in workers.parcels:  # the parcel keeps `members`, and so its id, alive
        workers.parcels[id(members)] = Parcel(partial(_call, members), (MaxFunction, IndexSet))
    items = {i: _lent(call, context._children[i]) for i, call in calls.items() if i in away}
    before = {index: item.states() for index, item in items.items()}
    answers = workers.ordered(workers.parcels[id(members)], list(items.values()))
    done: dict[int, Any] = {}
    failure = None
    try:
        for index in items:
            done[index] = next(answers)
    except Exception as error:
        failure = error
    results = []
    try:
        for index, call in calls.items():
            if before.pop(index, None) is None:
                results.append(_call(members, call))
            elif index in done:
                results.append(done[index])
            else:
                assert failure is not None
                raise failure
    finally:
        for index, states in before.items():
            items[index].restore(states)
    return results


def _call(members: Sequence[MaxFunction], call: Call) -> Any:
    target, method, arguments = call
    return getattr(members[target] if type(target) is int else target, method)(*arguments)


def _lent(call: Call, context: Context) -> Lent:
    contexts = family(context)
    tables = [table for each in contexts for table in (each.memory, each._children)]
    changing = [*contexts, *tables, *_pieces_in(call, set())]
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
