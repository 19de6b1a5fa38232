"""However a subclass of a part is written, it has all its settings, and they tell it apart."""

import copy
import dataclasses
import functools
import pickle
import threading

import attrs
import control
import numpy as np
import pytest

import designopt as do
import designopt.control as dc

LAGS = control.tf(1, [1, 3, 3, 1])
DATACLASSES = [
    dataclasses.dataclass(frozen=frozen, slots=slots)
    for frozen in (False, True)
    for slots in (False, True)
]


def plain(cls):
    """Give `cls` an __init__ that does not call the inherited one."""
    defaults = {name: getattr(cls, name) for name in cls.__annotations__}

    def initialise(self, **given):
        for name, value in (defaults | given).items():
            setattr(self, name, value)

    return type(cls.__name__, cls.__bases__, {"__init__": initialise})


def subclass(style, base, **defaults):
    return style(
        type("Mine", (base,), {"__annotations__": dict.fromkeys(defaults, object), **defaults})
    )


@pytest.mark.parametrize("style", [*DATACLASSES, plain])
def test_inherited_settings_have_their_defaults_and_checks(style):
    mine = subclass(style, dc.PID, kind="PI")
    assert (mine().kind, mine().initial, copy.deepcopy(mine()).bounds) == ("PI", {}, {})
    assert mine().initial is not mine().initial
    assert subclass(style, dc.PeakGain, band=None)(band=[1, 2]).band == (1.0, 2.0)
    assert subclass(style, dc.StepEnvelope, horizon=9, overshoot=0.1)().limit == 0
    with pytest.raises(ValueError, match="kind must be one of"):
        mine(kind="PIE")
    with pytest.raises(ValueError, match="beta must be in"):
        subclass(style, do.Armijo, beta=2.0)()
    with pytest.raises(ValueError, match="horizon must exceed"):
        subclass(style, dc.StepEnvelope, horizon=1, settling_time=2)()
    with pytest.raises(TypeError, match="Mine needs the inherited setting order"):
        subclass(style, dc.FixedOrder, note="")()


def test_dataclasses_of_built_in_parts_are_tuned():
    structure = subclass(DATACLASSES[0], dc.PID, kind="PI")()
    goal = subclass(DATACLASSES[2], dc.PeakGain, channel="S", limit=1.4)()
    design = dc.tune(LAGS, structure, dc.IntegralGain(), constraints=goal, starts=1)
    assert design.value == pytest.approx(0.325317, rel=1e-5)


def test_a_post_init_of_ones_own_sees_the_defaults_and_may_supply_settings():
    @dataclasses.dataclass
    class Doubled(dc.FixedOrder):
        half: dataclasses.InitVar[int]
        fixed = {"D": 0}  # noqa: RUF012

        def __post_init__(self, half):
            self.order = 2 * half + len(self.initial)

    @dataclasses.dataclass
    class Further(Doubled):
        def __post_init__(self, half):
            super().__post_init__(half + 1)

    @dataclasses.dataclass
    class Same(Further):
        pass

    assert (Doubled(1).order, Further(1).order, Same(1).order, Same(1).fixed) == (2, 4, 4, {"D": 0})


@pytest.mark.parametrize("base", [do.Armijo, do.BFGS, do.Pshenichnyi, dc.PID, dc.PeakGain])
@pytest.mark.parametrize("style", [*DATACLASSES, plain, attrs.define, attrs.frozen])
def test_repr_and_equality_cover_own_settings(base, style):
    mine = subclass(style, base, share=None)
    assert "share=0.3" in repr(mine(share=0.3))
    assert mine(share=np.ones(2)) == mine(share=np.ones(2)) != mine(share=np.arange(2))
    assert mine() != base()


def test_repr_and_equality_cover_inherited_settings_but_no_caches():
    @dataclasses.dataclass
    class Mine(do.Armijo):
        log: list = dataclasses.field(default_factory=list, repr=False, compare=False)

        @functools.cached_property
        def square(self):
            return self.beta**2

    changed, used = Mine(), Mine([1])
    changed.beta = 0.125
    assert "beta=0.125" in repr(changed)
    assert used.square == 0.25
    assert changed != Mine() == used
    assert repr(used) == repr(Mine())


@pytest.mark.parametrize("style", [*DATACLASSES[2:], plain, attrs.frozen])
def test_equal_parts_hash_alike(style):
    mine = subclass(style, do.Armijo, share=0.1)
    assert len({mine(), mine(), mine(share=0.2), do.Armijo(), do.Armijo()}) == 3


class Effort(dc.Goal):
    def values(self, loop):
        return loop.parameters["gain"].ravel() ** 2


def test_a_goal_of_ones_own_takes_a_limit():
    class Root(Effort):
        def __init__(self, gain):
            super().__init__(limit=gain**2, name="effort")

    plant = control.tf(1, [1, -1])
    for goal in Effort(limit=9), Root(3):
        design = dc.tune(plant, dc.StaticGain(), dc.DecayRate(), constraints=goal, starts=1)
        assert design.value == pytest.approx(2)
    assert Effort().limit is None
    with pytest.raises(TypeError, match=r"Effort takes the keywords .*limit.*, got 'limt'"):
        Effort(limt=9)
    with pytest.raises(TypeError, match="limit"):
        dc.tune(plant, dc.StaticGain(), dc.DecayRate(), constraints=Effort(limit="9"))


def test_the_init_of_a_mixin_is_still_called():
    class Named:
        def __init__(self, label):
            self.label = label

    class Mine(Effort, Named):
        pass

    assert Mine("a").label == "a"


def cb2(x):
    return [x[0] ** 2 + x[1] ** 4, (2 - x[0]) ** 2 + (2 - x[1]) ** 2, 2 * np.exp(x[1] - x[0])]


class Scaled(do.Pshenichnyi):
    starts = 0

    def __init__(self, scale):
        super().__init__()
        self.scale = scale

    def __repr__(self):
        return "Scaled"

    def start(self, model):
        Scaled.starts += 1
        return np.eye(model.x.size) / 10

    def direction(self, model, factor):
        return self.solve(model, factor)


def in_the_body(scale):
    class Local(Scaled):
        size = scale

    return Local(0)


def in_a_method(scale):
    class Local(Scaled):
        def size(self):
            return scale

    return Local(0)


def is_warm(first, second):
    result = do.minimize(cb2, [2, 2], algorithm=first, max_iterations=1)
    before = Scaled.starts
    do.minimize(cb2, pickle.loads(pickle.dumps(result)), algorithm=second, max_iterations=1)
    return Scaled.starts == before


@pytest.mark.parametrize(
    "make",
    [
        Scaled,
        lambda scale: Scaled(np.r_[np.ones(999), scale, np.ones(999)]),
        lambda scale: Scaled(lambda: scale),
        lambda scale: Scaled(do.Armijo(beta=scale)),
        in_the_body,
        in_a_method,
    ],
)
def test_the_state_is_taken_over_only_by_the_same_settings(make):
    assert is_warm(make(0.25), make(0.25))
    assert not is_warm(make(0.25), make(0.5))


def test_settings_that_cannot_be_read_start_afresh():
    assert not is_warm(Scaled(threading.Lock()), Scaled(threading.Lock()))
