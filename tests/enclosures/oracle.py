"""Random enclosures, judged by Arb's ball arithmetic at 400 bits.

For a long run: python -m tests.enclosures.oracle 1000000
"""

import operator
import sys
import time
from collections import Counter

import numpy as np
import scipy.special
from flint import acb, arb, ctx

from designopt.enclosures import taylor
from designopt.enclosures.estimates import estimate
from designopt.enclosures.tracing import enclose

BITS = 400


class Undecided(Exception):
    """Arb's ball is too wide, or the value is infinite: the oracle has no opinion."""


class Undefined(Exception):
    """The argument is outside the function's domain."""


def below(a, b):
    if a < b or a >= b:
        return bool(a < b)
    raise Undecided


def within(low, high, function):
    def checked(a):
        if below(a, low) or (high is not None and below(high, a)):
            raise Undefined
        return function(a)

    return checked


def divide(a, b):
    if a == 0 and b == 0:
        raise Undefined
    return a / b


def power(a, b):
    if b.is_integer() and abs(b) < 1000:
        return a ** int(b.unique_fmpz())
    if below(a, 0) and not b.contains_integer():
        raise Undefined
    return a**b


def floor(a):
    if not (whole := a.floor()).is_exact():
        raise Undecided
    return whole


def method(name):
    return operator.methodcaller(name)


def sign(a):
    return arb(below(0, a) - below(a, 0))


# name: (kinds of the arguments and of the result, NumPy's function, Arb's)
OPERATIONS = {
    "exp2": ("rr", np.exp2, lambda a: arb(2) ** a),
    "expm1": ("rr", np.expm1, method("expm1")),
    "log": ("rr", np.log, within(0, None, method("log"))),
    "log2": ("rr", np.log2, within(0, None, lambda a: a.log() / arb(2).log())),
    "log10": ("rr", np.log10, within(0, None, lambda a: a.log() / arb(10).log())),
    "log1p": ("rr", np.log1p, within(-1, None, method("log1p"))),
    "sqrt": ("rr", np.sqrt, within(0, None, method("sqrt"))),
    "cbrt": ("rr", np.cbrt, lambda a: sign(a) * abs(a).root(3)),
    "arcsin": ("rr", np.arcsin, within(-1, 1, method("asin"))),
    "arccos": ("rr", np.arccos, within(-1, 1, method("acos"))),
    "arctan": ("rr", np.arctan, method("atan")),
    "arcsinh": ("rr", np.arcsinh, method("asinh")),
    "arccosh": ("rr", np.arccosh, within(1, None, method("acosh"))),
    "arctanh": ("rr", np.arctanh, within(-1, 1, method("atanh"))),
    "sinc": ("rr", np.sinc, lambda a: (a * np.pi).sinc()),
    "expit": ("rr", scipy.special.expit, lambda a: 1 / (1 + (-a).exp())),
    "deg2rad": ("rr", np.deg2rad, lambda a: a * arb.pi() / 180),
    "rad2deg": ("rr", np.rad2deg, lambda a: a * 180 / arb.pi()),
    "abs": ("rr", abs, abs),
    "sign": ("rr", np.sign, sign),
    "floor": ("rr", np.floor, floor),
    "ceil": ("rr", np.ceil, lambda a: -floor(-a)),
    "a ** 1.5": ("rr", lambda a: a**1.5, lambda a: power(a, arb(1.5))),
    "a ** -0.3": ("rr", lambda a: a**-0.3, lambda a: power(a, arb(-0.3))),
    "clip": ("rr", lambda a: np.clip(a, -0.5, 0.7), lambda a: a.max(-0.5).min(0.7)),
    "interp": (
        "rr",
        lambda a: np.interp(a, [-1, 0, 2], [1, 3, -1]),
        lambda a: (3 + 2 * a.max(-1)).min(3 - 2 * a.min(2)),
    ),
    "power": ("rrr", operator.pow, power),
    "remainder": ("rrr", operator.mod, lambda a, b: a - floor(a / b) * b),
    "hypot": ("rrr", np.hypot, lambda a, b: (a * a + b * b).sqrt()),
    "arctan2": ("rrr", np.arctan2, arb.atan2),
    "logaddexp": ("rrr", np.logaddexp, lambda a, b: (a.exp() + b.exp()).log()),
    "maximum": ("rrr", np.maximum, arb.max),
    "minimum": ("rrr", np.minimum, arb.min),
    "mask": ("rrr", lambda a, b: (a >= b) * a, lambda a, b: a * (not below(a, b))),
    "if": ("rrr", lambda a, b: b if a < b else a * b, lambda a, b: b if below(a, b) else a * b),
    "complex": ("rrc", lambda a, b: a + 1j * b, acb),
    "phasor": ("rc", lambda a: np.exp(1j * a), lambda a: acb(0, a).exp()),
    "real": ("cr", np.real, lambda z: z.real),
    "imag": ("cr", np.imag, lambda z: z.imag),
    "modulus": ("cr", abs, abs),
    "angle": ("cr", np.angle, method("arg")),
    "conj": ("cc", np.conj, method("conjugate")),
    "complex log": ("cc", np.log, method("log")),
    "complex sqrt": ("cc", np.sqrt, method("sqrt")),
    "z ** 0.7": ("cc", lambda z: z**0.7, lambda z: z ** acb(0.7)),
    "complex power": ("ccc", operator.pow, operator.pow),
    "scaled": ("crc", operator.mul, operator.mul),
    "over a real": ("crc", operator.truediv, divide),
}  # fmt: skip
for k, prefix in ("r", ""), ("c", "complex "):
    for name in "exp", "sin", "cos", "tan", "sinh", "cosh", "tanh":
        OPERATIONS[prefix + name] = k * 2, getattr(np, name), method(name)
    for name, same in {
        "negative": lambda a: -a,
        "a * a": lambda a: a * a,
        "a ** 3": lambda a: a**3,
        "a ** 6": lambda a: a**6,
        "a ** -2": lambda a: a**-2,
        "1 / a": lambda a: 1 / a,
        "a / 0.3": lambda a: a / 0.3,
        "a - 0.1": lambda a: a - 0.1,
    }.items():
        OPERATIONS[prefix + name] = k * 2, same, same
    for same in operator.add, operator.sub, operator.mul:
        OPERATIONS[prefix + same.__name__] = k * 3, same, same
    OPERATIONS[prefix + "sum"] = (
        k * 3,
        lambda a, b: np.stack([a, b, 0.1 * a, -b, 0.3]).sum(),
        lambda a, b: a + 0.1 * a + 0.3 + 0 * b,
    )
    OPERATIONS[prefix + "divide"] = k * 3, operator.truediv, divide
    OPERATIONS[prefix + "where"] = "r" + k * 3, lambda a, b, c: np.where(a > 0.25, b, c), None
    OPERATIONS[prefix + "solve"] = (
        k * 3,
        lambda a, b: np.linalg.solve(np.stack([np.stack([a, 2]), np.stack([b, a])]), [1, 3])[0],
        lambda a, b: divide(a - 6, a * a - 2 * b),
    )


def leaf(generator, kind, dimension):
    """A coordinate, or a complex number made of two."""
    if kind == "c":
        return "complex", leaf(generator, "r", dimension), leaf(generator, "r", dimension)
    return int(generator.integers(dimension))


def expression(generator, kind, dimension, depth, name=None):
    """A random tree of operations, as nested tuples."""
    if not depth:
        return leaf(generator, kind, dimension)
    if name is None:
        names = [each for each, (kinds, *_) in OPERATIONS.items() if kinds[-1] == kind]
        name = names[generator.integers(len(names))]
    depths = [depth - 1, *generator.integers(depth, size=2)]
    kinds = OPERATIONS[name][0][:-1]
    return name, *(expression(generator, k, dimension, d) for k, d in zip(kinds, depths))  # noqa: B905


def evaluate(tree, point, exact):
    if isinstance(tree, int):
        return point[tree]
    if exact and tree[0].endswith("where"):  # the branch that is not chosen may be undefined
        return evaluate(tree[2 if below(0.25, evaluate(tree[1], point, True)) else 3], point, True)
    arguments = [evaluate(each, point, exact) for each in tree[1:]]
    value = OPERATIONS[tree[0]][2 if exact else 1](*arguments)
    if exact and not value.is_finite():
        raise Undecided
    return value


def random_boxes(generator, count, dimension):
    """Boxes from single points to wide ones, at ordinary, special and extreme places."""
    shape = count, dimension
    ordinary = generator.normal(size=shape) * 10.0 ** generator.choice([-1, 0, 0, 0, 1], shape)
    special = generator.choice([0, 0, 1, -1, 0.25, 0.5, 2, np.pi, np.pi / 2, 709.7, -745], shape)
    extreme = generator.normal(size=shape) * 10.0 ** generator.uniform(-323, 307, shape)
    kind = generator.choice(3, shape, p=[0.75, 0.15, 0.1])
    corner = np.choose(kind, [ordinary, special, extreme])
    digits = generator.uniform(-17, 1, (count, 1)) * generator.choice([1, 0.2], (count, 1))
    width = np.where(kind == 1, 1, np.abs(corner)) * 10.0**digits * generator.random(shape)
    other = corner + width * generator.choice([-1, 0, 1], shape, p=[0.45, 0.1, 0.45])
    return np.minimum(corner, other), np.maximum(corner, other)


def judge(tree, dimension, generator, count):
    """Enclose `tree` over random boxes, and hold every claim to the truth at a point of each."""
    lower, upper = random_boxes(generator, count, dimension)
    if generator.random() < 0.1:
        upper = lower
    varying = np.flatnonzero((upper > lower).any(axis=0))
    model = enclose(lambda y: evaluate(tree, y, False), lower, upper).model
    shares = np.clip(generator.uniform(-0.5, 1.5, lower.shape), 0, 1)
    points = np.clip(lower * (1 - shares) + upper * shares, lower, upper)
    with np.errstate(all="ignore"):
        axes = taylor.coordinates(model.basis, lower, upper, varying).coefficients
        threshold = float(generator.normal())
        found = None if model.is_complex else estimate(model, threshold)
    tally = Counter()
    for box, point in enumerate(points.tolist()):
        where = f"{tree} at {point} in {lower[box].tolist()} to {upper[box].tolist()}"
        radius = float(model.remainder[0, box])
        try:
            true = evaluate(tree, [arb(each) for each in point], True)
        except Undecided:
            continue
        except Undefined:
            assert radius == np.inf and (found is None or found.undefined[box]), where
            tally["undefined"] += 1
            continue
        scaled = [
            (arb(point[k]) - axes[0, k, box]) / (axes[1 + i, k, box] or 1.0)
            for i, k in enumerate(varying)
        ]
        if found is not None:
            low, high = model.bounds[:, 0, box].tolist()
            assert not (true < low or true > high or true > float(found.upper[box])), where
            starts, ends = found.region[:, :, box].tolist()
            cut = [t < a or t > b for t, a, b in zip(scaled, starts, ends, strict=True)]
            assert not (true > threshold and any(cut)), where
        if radius < np.inf:
            value, factors = acb(0), [*scaled, 1]
            column = model.coefficients[:, 0, box].tolist()
            for coefficient, monomial in zip(column, model.basis.factors.tolist()):  # noqa: B905
                if coefficient:
                    term = acb(coefficient)
                    for index in monomial:
                        term *= factors[index]
                    value += term
            assert value.is_finite() and not abs(value - true) > radius, where
            tally["finite"] += 1
            tally["tight"] += bool(abs(true) * 1e-6 >= radius)
        tally["judged"] += 1
    return tally


def trial(seed, count, name=None):
    """Judge one random expression, which ends in the operation `name` if that is given."""
    generator = np.random.default_rng(seed)
    dimension = int(generator.choice([1, 1, 2, 2, 3, 4, 13]))
    depth = 1 + seed % 2 if name else generator.integers(1, 6)
    tree = expression(generator, generator.choice(["r", "r", "c"]), dimension, depth, name)
    with ctx.workprec(BITS):
        return judge(tree, dimension, generator, count)


if __name__ == "__main__":
    total, seed = Counter(), 10_000
    names = [*OPERATIONS, *[None] * len(OPERATIONS)]
    while total["judged"] < int(sys.argv[1]):
        total += trial(seed := seed + 1, 250, names[seed // 2 % len(names)])
    print(f"No miss in {seed - 10_000:,} expressions: {dict(total)}, {time.process_time():.0f} s")
