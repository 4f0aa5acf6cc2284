import pytest
from hypothesis import given, strategies as st

from surrogate_uq import Estimate
from surrogate_uq.core.results import justified_digits


@pytest.mark.parametrize(
    ("figure", "text"),
    [
        (Estimate(12.40271, (12.0312, 12.7742)), "12.4 [12.0, 12.8]"),
        (Estimate(2.1349e-4, (2.081e-4, 2.177e-4)), "2.13e-4 [2.08e-4, 2.18e-4]"),
        (Estimate(8.39e-4, (1.3e-5, 0.0107)), "8e-4 [1e-5, 0.011]"),
        (Estimate(31234.0, (26000.0, 36000.0)), "31000 [26000, 36000]"),
        (Estimate(1e6 + 0.0123, (1e6 + 0.0118, 1e6 + 0.0128)), "1000000.0123 [1000000.0118, 1000000.0128]"),
        (Estimate(0.0, (0.0, 0.0)), "0 [0, 0]"),
    ],
)
def test_only_justified_digits_are_shown(figure, text):
    assert repr(figure) == text


@given(st.floats(-1e12, 1e12), st.floats(1e-12, 1e6), st.floats(1e-12, 1e6))
def test_rounding_never_narrows_an_interval(value, below, above):
    figure = Estimate(value, (value - below, value + above))
    shown, low, high = map(float, justified_digits(figure))
    slack = 1e-5 * (below + above) + 1e-11 * abs(value)
    assert low - slack <= figure.interval[0] and figure.interval[1] <= high + slack and low <= shown <= high
