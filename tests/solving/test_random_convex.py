from hypothesis import example, given, settings
from hypothesis import strategies as st

import designopt as do
from tests.solving.random_convex import judge


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 2**32))
@example(1016)  # a large offset, and a distant start
@example(2374)
def test_the_verdict_agrees_with_clarabel(seed):
    expected, result, outcome = judge(seed)
    # An objective drawn with no slope at all is reported as flat.
    assert outcome == "right" or result.status is do.Status.FLAT, (expected, result.message)
