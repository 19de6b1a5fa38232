"""An array of Taylor models that NumPy code can use in place of an array of numbers.

The boxes are a hidden axis: the code sees the shapes that it would see for one point. Anything
that would need the plain number is refused, so no dependence on the point can be lost.
"""

import itertools
from collections.abc import Callable, Hashable, Iterator
from functools import cache, partial
from math import prod
from typing import Any, NoReturn

import numpy as np
import scipy.sparse
from numpy.lib.mixins import NDArrayOperatorsMixin

from designopt._arrays import Array, Rows
from designopt.enclosures import piecewise, taylor
from designopt.enclosures.taylor import Taylor
from designopt.enclosures.trace import Trace, UntraceableError

# What stands in for each ufunc and function of NumPy. `ufuncs` and `array_functions` fill it.
HANDLERS: dict[Any, Callable[..., Any]] = {}

_MOST_ELEMENTS = 1_000_000  # an operation takes some hundreds of bytes for each
_SUPPORTED = "Write it with arithmetic, np.where and NumPy's elementary functions"
_ADVICE = {
    "argmax argmin argsort sort": "Use np.max, np.min, np.maximum or np.minimum.",
    "eig eigh eigvals eigvalsh roots svd": (
        "Use a closed form, or bound the coefficients of the characteristic polynomial."
    ),
    "fft rfft": "Write the sum itself: np.exp(-1j * np.outer(w, n)) @ h.",
    "isnan isfinite isinf nan_to_num nanmax nanmin nansum": (
        "Remove it, and keep arguments in their domains with np.maximum or np.clip."
    ),
    "searchsorted digitize": "Use np.interp, np.select or np.where.",
    "unwrap gradient": "It compares neighbouring index points; use a formula for one point.",
}
_NO_NUMBER = (
    "A traced value is a range, not a number: drop float() and dtype=, use np.sin for math.sin, "
    "build arrays with np.stack, and write only into new arrays from np.zeros_like(y)."
)
_METHODS = (
    "all any clip conj conjugate cumprod cumsum diagonal dot max mean min prod ravel repeat round "
    "squeeze std sum swapaxes take trace var "
    # NumPy looks for these on the items of an array of objects.
    "arccos arccosh arcsin arcsinh arctan arctan2 arctanh cbrt cos cosh deg2rad degrees exp exp2 "
    "expm1 fabs hypot log log10 log1p log2 rad2deg radians rint sin sinh sqrt tan tanh"
)
_serial_numbers = itertools.count()


class _Storage:
    """The models that an array and its views share.

    Where NumPy would share memory and we cannot, the storage is `frozen` against writes, and
    `source` holds the storage that it was made from, with that one's models at the time.
    Conditions may have a `formula` for their plain truth values, which keeps masks such as
    ``low`` and ``~low`` consistent on each path. `integer` says that NumPy would hold the values
    as integers, and so would truncate a fraction that is written among them.
    """

    def __init__(self, model: Taylor) -> None:
        self._model, self.frozen, self.integer = model, False, False
        self.source: tuple[_Storage, Taylor] | None = None
        self.formula: Callable[[], Array] | None = None

    @property
    def model(self) -> Taylor:
        if self.source and self.source[0].model is not self.source[1]:
            raise UntraceableError(
                "The .real or .imag of an array that was changed since cannot be enclosed. "
                "Write z = z * w, not z *= w."
            )
        return self._model

    @model.setter
    def model(self, model: Taylor) -> None:
        self._model, self.formula = model, None


class Traced(NDArrayOperatorsMixin):
    """An array whose entry at each place is element ``places[...]`` of a shared `Taylor`.

    Indexing and reshaping are left to NumPy, on `places`, so views behave as NumPy's own do.
    """

    __array_priority__ = 1000.0  # so that pandas and sparse matrices leave their operators to us

    def __init__(self, owner: Trace, model: Taylor, shape: Any, boolean: bool = False) -> None:
        self.owner, self.boolean, self.storage = owner, boolean, _Storage(model)
        count = len(model.remainder)
        self.places: Rows = np.arange(count).reshape(shape)
        self.whole = True  # whether `places` are all the elements, in order
        owner.largest = max(owner.largest, count)
        if owner.in_objects and model.is_complex and not self.places.ndim:
            self._refuse_complex_objects()

    @property
    def model(self) -> Taylor:
        """The models of the entries, flattened."""
        return self.storage.model if self.whole else self.storage.model.take(self.places.ravel())

    @property
    def is_scalar(self) -> bool:
        """Whether this stands for a NumPy scalar. An array of no dimensions is always a view."""
        return self.whole and not self.ndim

    def model_for(self, shape: tuple[int, ...]) -> Taylor:
        """Return the models of the entries, broadcast to `shape` and flattened."""
        if self.shape == shape or (self.size == 1 and 0 not in shape):
            return self.model
        return self.storage.model.take(np.broadcast_to(self.places, shape).ravel())

    def rearranged(self, arrange: Callable[[Rows], Any]) -> "Traced":
        """Apply a NumPy function that only moves entries. It gives a view where NumPy would."""
        places = arrange(self.places)
        if not (isinstance(places, np.ndarray) and np.may_share_memory(places, self.places)):
            model = self.storage.model.take(np.ravel(places))
            return Traced(self.owner, model, np.shape(places), self.boolean).typed_as(self)
        view = object.__new__(Traced)
        vars(view).update(vars(self.copy() if self.is_scalar else self), places=places, whole=False)
        return view

    def typed_as(self, *operands: "Traced") -> "Traced":
        """Return this new array, as one of integers if its operands are integers or truths."""
        if not self.boolean and all(each.dtype.kind in "bi" for each in operands):
            self.storage.integer = True
        return self

    def condition(self) -> Taylor:
        """Return the conditions that the entries are true, that is, not zero."""
        if self.boolean:
            return self.model
        model = self.real_model("The truth")
        return piecewise.opposite(piecewise.equal(model, taylor.constant(model.basis, 0.0)))

    def real_model(self, what: str) -> Taylor:
        """Return `model`, after checking that it is real."""
        if self.storage.model.is_complex:
            self.owner.refuse(f"{what} of complex values", "Take abs(), .real or .imag first.")
        return self.model

    def decided(self) -> Array:
        """Return plain truth values. Those that differ within a box start another path."""
        return self.truth()()

    def truth(self) -> Callable[[], Array]:
        """Return a function that gives `decided` of the entries as they are now."""
        owner, places, formula = self.owner, self.places, self.storage.formula
        if formula is not None:
            return lambda: np.array(np.ravel(formula())[places])
        conditions, key = self.condition(), self.identity()
        return lambda: current(owner).decide(conditions, key).reshape(places.shape).copy()

    def identity(self) -> Hashable:
        """Return a key that two arrays share only if they are equal at every point."""
        model = self.storage.model
        exact = len(model.coefficients) == 1 and not model.remainder.any()
        values = (model.centre.shape, model.centre.tobytes()) if exact else model
        return values, self.shape, self.places.tobytes()

    @property
    def shape(self) -> tuple[int, ...]:
        return self.places.shape

    @property
    def ndim(self) -> int:
        return self.places.ndim

    @property
    def size(self) -> int:
        return self.places.size

    @property
    def dtype(self) -> np.dtype:
        if self.storage.integer:
            return np.dtype(np.int64)
        return np.dtype(bool) if self.boolean else self.storage.model.coefficients.dtype

    @property
    def real(self) -> "Traced":
        return self._part(taylor.real) if self.dtype.kind == "c" else self

    @property
    def imag(self) -> "Traced":
        return self._part(taylor.imag)

    def _part(self, part: Callable[[Taylor], Taylor]) -> "Traced":
        result = Traced(self.owner, part(self.model), self.shape)
        if self.ndim:
            result.storage.frozen, result.storage.source = True, (self.storage, self.storage.model)
        return result

    @property
    def T(self) -> "Traced":
        return self.rearranged(np.transpose)

    @property
    def mT(self) -> "Traced":
        return self.rearranged(np.matrix_transpose)

    def reshape(self, *shape: Any, **options: Any) -> "Traced":
        return self.rearranged(lambda places: places.reshape(*shape, **options))

    def transpose(self, *axes: Any) -> "Traced":
        return self.rearranged(lambda places: places.transpose(*axes))

    def flatten(self, order: Any = "C") -> "Traced":
        return self.rearranged(lambda places: places.flatten(order))

    def copy(self, order: Any = "C") -> "Traced":
        return Traced(self.owner, self.model, self.shape, self.boolean).typed_as(self)

    def __copy__(self) -> "Traced":
        return self.copy()

    def __deepcopy__(self, memo: Any) -> "Traced":
        return self.copy()

    def __hash__(self) -> NoReturn:
        self.owner.refuse("A cache or look-up by a traced value", "Call the model directly.")

    def __reduce__(self) -> NoReturn:
        self.owner.refuse("Pickling a traced value", "Call the model directly, without a cache.")

    def astype(self, dtype: Any, copy: bool = True) -> "Traced":
        kind = np.dtype(dtype)
        if kind == self.dtype:
            return self.copy() if copy else self
        if kind == np.complex128:
            return Traced(self.owner, taylor.as_complex(self.model), self.shape)
        if kind.kind == "b":
            return Traced(self.owner, self.condition(), self.shape, True)
        if not (self.dtype.kind in "bi" and kind in (np.float64, np.int64)):
            self.owner.refuse(
                f"A conversion from {self.dtype} to {kind}",
                "Stay in double precision; use .real or np.floor if that is what is meant.",
            )
        result = Traced(self.owner, self.model, self.shape)
        return result.typed_as(self) if kind == np.int64 else result

    def item(self) -> "Traced":
        return self.reshape(()).copy()

    def tolist(self) -> Any:
        return [each.tolist() for each in self] if self.ndim else self.copy()

    def fill(self, value: Any) -> None:
        self[...] = value

    def __len__(self) -> int:
        return len(self.places)

    def __iter__(self) -> Iterator["Traced"]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, key: Any) -> "Traced":
        key = _plain_key(key)
        return self.rearranged(lambda places: places[key])

    def __setitem__(self, key: Any, value: Any) -> None:
        key, value = _plain_key(key), lift(self.owner, value)
        if self.storage.frozen or not self.places.flags.writeable:
            self.owner.refuse(
                "A write into .real, .imag or an array that np.asarray has seen",
                "Make a new array: a = a + b, not a += b.",
            )
        if not np.can_cast(value.dtype, self.dtype):
            self.owner.refuse(
                f"A write of {value.dtype} into an array of {self.dtype}",
                "Make the array with the dtype of its values.",
            )
        stored, fresh = self.storage.model, value.model
        count = len(stored.remainder)
        sources = self.places.copy()
        sources[key] = count + np.arange(value.size).reshape(value.shape)
        written = sources >= count
        elements = np.arange(count)
        elements[self.places[written]] = sources[written]
        self.storage.model = taylor.concatenate([stored, fresh]).take(elements)

    def __bool__(self) -> bool:
        return bool(self.decided()) if self.size == 1 else bool(np.ones(self.shape))

    def __float__(self) -> NoReturn:
        self.owner.refuse("A conversion to a plain number, by float() or math,", _NO_NUMBER)

    __complex__ = __int__ = __float__

    def __round__(self, digits: int = 0) -> "Traced":
        return HANDLERS[np.round](self, digits)

    def __floor__(self) -> "Traced":
        return HANDLERS[np.floor](self)

    def __ceil__(self) -> "Traced":
        return HANDLERS[np.ceil](self)

    def __repr__(self) -> str:
        # No two are alike, so that a cache with text for keys cannot take one for another.
        return f"<traced array {next(_serial_numbers)} of shape {self.shape}>"

    def __format__(self, specification: str) -> str:
        return repr(self)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        """Serve np.array([...]) and np.asarray, which NumPy does not dispatch, with objects."""
        if self.boolean:
            return self.decided().astype(dtype or bool)
        if dtype is not None and np.dtype(dtype).kind != "O":
            self.owner.refuse(f"A conversion to a plain array of {np.dtype(dtype)}", _NO_NUMBER)
        if self.dtype.kind == "c":
            self._refuse_complex_objects()
        current(self.owner).in_objects = True
        objects = np.empty(self.size, object)
        for index in range(self.size):
            objects[index] = self.rearranged(lambda places, at=index: places.flat[at])  # type: ignore[misc]
        # NumPy's asarray would share its memory with this array, so neither may be written to.
        objects.flags.writeable = bool(copy) or not self.ndim
        self.storage.frozen |= not objects.flags.writeable
        return objects.reshape(self.shape)

    def _refuse_complex_objects(self) -> NoReturn:
        # The .real of an array of objects is the array itself, and its .imag is zero.
        self.owner.refuse(
            "Complex arithmetic together with np.array or np.asarray of traced values",
            "Drop np.asarray, and build arrays with np.stack.",
        )

    @np.errstate(all="ignore")  # whatever the user's code has asked for
    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        current(self.owner)
        handler = HANDLERS.get(ufunc if method == "__call__" else (ufunc, method))
        if handler is None:
            self._refuse_function(ufunc.__name__ + f".{method}" * (method != "__call__"))
        (out,) = options.pop("out", (None,))
        if method == "__call__" and options:
            self.owner.refuse(
                f"{ufunc.__name__} with {next(iter(options))}=", "Leave it out, or use np.where."
            )
        operands = [lift(self.owner, each) for each in inputs]
        result = handler(*operands, **options)
        if method in ("__call__", "outer") and _keeps_integers(ufunc):
            result = result.typed_as(*operands)
        return result if out is None else _stored(result, out)

    @np.errstate(all="ignore")
    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        current(self.owner)
        if function not in HANDLERS:
            self._refuse_function(function.__name__)
        return HANDLERS[function](*arguments, **options)

    def _refuse_function(self, name: str) -> NoReturn:
        advice = (text for names, text in _ADVICE.items() if name in names.split())
        self.owner.refuse(f"The function {name}", next(advice, f"{_SUPPORTED}."))


def _method(name: str) -> Callable[..., Any]:
    return lambda self, *arguments, **options: getattr(np, name)(self, *arguments, **options)


for _name in _METHODS.split():
    setattr(Traced, _name, _method(_name))


@cache
def _keeps_integers(ufunc: Any) -> bool:
    return any(each.endswith("l->l") for each in ufunc.types)


def _stored(result: Traced, out: Any) -> Traced:
    """Finish an operation in place."""
    if isinstance(out, Traced) and out.is_scalar:
        return result  # a NumPy scalar is never changed in place
    if not isinstance(out, Traced) and out.dtype.kind != "O":
        result.owner.refuse(
            "An update in place of a plain array",
            "Write a = a + b, not a += b, or make the array with np.zeros_like(y).",
        )
    out[...] = result
    return out


def _plain_key(key: Any) -> Any:
    if isinstance(key, tuple):
        return tuple(map(_plain_key, key))
    if not isinstance(key, Traced):
        return key
    if not key.boolean:
        key.owner.refuse("An index that is a traced value", "Use np.where or np.interp.")
    return key.decided()


def current(owner: Trace) -> Trace:
    """Return `owner`, after checking that its call has not ended."""
    if owner.finished:
        raise UntraceableError(
            "A traced value that was kept from an earlier call cannot be enclosed. "
            "Turn off the function's cache."
        )
    return owner


def lift(owner: Trace, value: Any) -> Traced:
    """Return numbers, traced arrays, or nested lists or object arrays of either, as one array."""
    if isinstance(value, Traced):
        if current(value.owner) is not owner:
            owner.refuse("A proof inside a proof", "Certify one function at a time.")
        return value
    if isinstance(value, np.ma.MaskedArray | np.matrix):
        owner.refuse(f"A {type(value).__name__}", "Use a plain array.")
    if isinstance(value, list | tuple) and owner_of(value):
        parts = [lift(owner, each) for each in value]
        return joined(parts, np.stack)
    array = value.toarray() if scipy.sparse.issparse(value) else np.asarray(value)
    if array.dtype.kind == "O" and owner_of(array):
        return lift(owner, list(array.flat)).reshape(array.shape)
    if array.dtype.kind == "O":
        array = np.array(array.tolist())
    if array.dtype.kind not in "biufc" or array.dtype.char in "gG":
        owner.refuse(f"A value of type {array.dtype}", "Use numbers in double precision.")
    model = taylor.constant(owner.basis, array.reshape(-1, 1))
    # A constant is made outside any array of objects, so it is no scalar until it is reshaped.
    result = Traced(owner, model, -1, array.dtype.kind == "b")
    result.places = result.places.reshape(array.shape)
    result.storage.integer = array.dtype.kind in "iu"
    return result


def owner_of(value: Any) -> Trace | None:
    """Return the trace of the first traced array in `value`, which may be nested."""
    if isinstance(value, Traced):
        return value.owner
    if isinstance(value, np.ndarray) and value.dtype.kind == "O":
        value = list(value.flat)
    if isinstance(value, list | tuple):
        return next(filter(None, map(owner_of, value)), None)
    return None


def lifted(*values: Any) -> list[Traced]:
    """Lift values of which at least one holds a traced array."""
    owner = owner_of(values)
    assert owner is not None
    return list(map(partial(lift, owner), values))


def joined(parts: list[Traced], join: Callable[[list[Rows]], Any]) -> Traced:
    """Apply a NumPy function that only moves the entries of several arrays into one."""
    starts = itertools.accumulate((each.size for each in parts), initial=0)
    places = join([a + np.arange(p.size).reshape(p.shape) for a, p in zip(starts, parts)])  # noqa: B905
    model = taylor.concatenate([each.model for each in parts]).take(places.ravel())
    boolean = all(each.boolean for each in parts)
    return Traced(parts[0].owner, model, places.shape, boolean).typed_as(*parts)


def elementwise(operation: Callable[..., Taylor], *arrays: Traced, boolean: bool = False) -> Traced:
    """Apply an operation on Taylor models, with NumPy's broadcasting."""
    shape = arrays[0].shape
    if any(each.shape != shape for each in arrays):
        shape = np.broadcast_shapes(*(each.shape for each in arrays))
    if (size := prod(shape)) > _MOST_ELEMENTS:
        arrays[0].owner.refuse(f"An array of {size:,} traced values", "Make the model smaller.")
    models = {id(each): each.model_for(shape) for each in arrays}  # so that a * a is a square
    result = operation(*(models[id(each)] for each in arrays))
    if len(result.remainder) != size:
        result = result.take(np.zeros(size, np.intp))
    return Traced(arrays[0].owner, result, shape, boolean)
