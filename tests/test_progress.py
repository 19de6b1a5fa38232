"""What the progress bars show."""

import threading

import pytest

import designopt as do


def last_frame(capsys):
    printed = capsys.readouterr()
    assert printed.out == ""
    assert printed.err.endswith("\n")
    return printed.err.split("\r")[-1]


def two_wells(x):
    """Least values 1 at x = 2, and 0.5 at x = -2."""
    return min((x[0] - 2) ** 2 + 1, (x[0] + 2) ** 2 + 0.5)


def test_runs_are_silent_by_default(capsys):
    do.multistart(two_wells, [1], starts=2)
    assert capsys.readouterr() == ("", "")


def test_the_bar_ends_on_the_last_iterate(capsys):
    result = do.minimize(lambda x: [x[0] ** 2, (x[0] - 3) ** 2], [9], progress=True)
    frame = last_frame(capsys)
    assert f"minimize: {result.nit} iterations" in frame
    assert "worst case 2.25, optimality" in frame
    assert "violation" not in frame


def test_the_bar_shows_a_violation(capsys):
    never = do.finite_max(lambda x: x[0] ** 2 + 3)
    do.minimize(lambda x: x[0], [2], constraints=never, progress=True)
    assert "violation 3.0e+00" in last_frame(capsys)


@pytest.mark.parametrize("workers", [None, lambda function, items: map(function, items)])
def test_the_bar_over_starts_keeps_the_best(capsys, workers):
    do.multistart(two_wells, starts=[[2.5], [-2.5], [2.2]], progress=True, workers=workers)
    frame = last_frame(capsys)
    assert "3/3" in frame
    assert "best worst case 0.5]" in frame


def test_an_exception_closes_the_bar(capsys):
    with pytest.raises(ZeroDivisionError):
        do.multistart(
            lambda x: two_wells(x) + 0 / int(x[0] < 50), starts=[[2.5], [99]], progress=True
        )
    assert "1/2" in last_frame(capsys)


def test_a_bar_leaves_no_thread_behind():
    before = set(threading.enumerate())
    do.minimize(two_wells, [1], progress=True)
    assert set(threading.enumerate()) <= before
