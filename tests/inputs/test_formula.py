import math

import numpy as np
import pytest
from hypothesis import given, strategies as st

from surrogate_uq import InputError
from surrogate_uq.core.numbers import parse_number
from surrogate_uq.inputs.formula import Formula
from surrogate_uq.simulators.coupling.template import Template
from surrogate_uq.simulators.outcome import RunFailure

VALUES = {"x": 3.0, "lambda": 0.5, "µ": 2.0, "e": 7.0}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-x**2", -9),
        ("2 * x^2", 18),
        ("2^3^2", 512),
        ("x - 1 - 1", 1),
        ("lambda * µ + e", 8),
        ("1.e2 + .5", 100.5),
        ("max(1, x, 2) + min(x, 0)", 3),
        ("where(x > 2, 10, 20)", 10),
        ("atan2(1, 1) * 4 / pi", 1),
        ("log(exp(x))\n+ 1", 4),
        ("+".join(["x"] * 900), 2700),
    ],
    ids=lambda v: str(v)[:20],
)
def test_values(text, value):
    assert Formula(text, VALUES)(VALUES) == pytest.approx(value)


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').system('true')",
        "x.real",
        "x[0]",
        "open(x)",
        "2 x",
        "x +",
        "",
        "1,5",
        "sin(x, x)",
        "y",
        "x if x else x",
        "(" * 60 + "x" + ")" * 60,
        "x+" * 6000 + "x",
        "-" * 9000 + "x",
        "1e999",
        "()",
        "sin(*x)",
    ],
    ids=lambda text: text[:20],
)
def test_anything_but_arithmetic_is_refused(text):
    with pytest.raises(InputError):
        Formula(text, VALUES)


def test_a_failed_computation_never_becomes_a_number():
    for text in ("9**9**9**9", "1 / (x - 3)", "max(sqrt(-x), 1)", "where(log(-x) > 0, 1, 2)"):
        assert not np.isfinite(Formula(text, VALUES)(VALUES))


def _joined(pair):
    (left, a), symbol, (right, b) = pair
    return f"({left} {symbol} {right})", {"+": a + b, "-": a - b, "*": a * b}[symbol]


trees = st.recursive(
    st.one_of(st.just(("x", 3.0)), st.floats(0, 100).map(lambda value: (repr(value), value))),
    lambda children: st.tuples(children, st.sampled_from("+-*"), children).map(_joined),
    max_leaves=12,
)


@given(trees)
def test_random_arithmetic_agrees_with_python(tree):
    assert Formula(tree[0], VALUES)(VALUES) == tree[1]


@given(st.text("x12.e+-*/^()<=, sin_é٣²", max_size=14))
def test_any_text_is_a_value_or_a_clear_error(text):
    try:
        assert np.ndim(Formula(text, VALUES)(VALUES)) == 0
    except InputError as error:
        assert str(error)


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_printed_numbers_read_back(value):
    for text in (repr(value), f" {value:.17E} ", f"{value:.17E}".replace("E", "D")):
        assert parse_number(text) == value


@given(st.text("0123456789+-.eD_* naif", max_size=10))
def test_any_text_is_a_finite_number_or_none(text):
    value = parse_number(text)
    assert value is None or math.isfinite(value) and "_" not in text


def test_fortran_numbers():
    texts = ["1.5D+03", "2.5-120", "-.5+101", "********", "NaN", "Infinity", "12-100", "1e999"]
    assert list(map(parse_number, texts)) == [1500, 2.5e-120, -5e100, None, None, None, None, None]


def test_only_double_braces_are_special():
    text = (
        '{% x %} ${x} {# #} {"k": {{x}}} {{ n }} {{ n * 2 }} {{ n / 4 }} [{{ x / 2:10.3e }}|{{ n:4d }}|{{ x:.1D }}] '
        '{{ "{{" }}\r\n'
    )
    filled = '{% x %} ${x} {# #} {"k": 3.0} 14 28 3.5 [ 1.500e+00|  14|3.0D+00] {{\r\n'
    assert Template(text, ["x", "n"], "deck").render({"x": 3.0, "n": 14}) == filled


def test_template_errors_name_the_line_and_overflow_fails_the_run():
    with pytest.raises(InputError, match="deck, line 2: unknown name 'Forse'. Did you mean 'Force'"):
        Template("\n{{ Forse }}", ["Force"], "deck")
    with pytest.raises(InputError, match="line 1.*not closed"):
        Template("{{ x }", ["x"], "deck")
    with pytest.raises(RunFailure, match="overflows its field of 5"):
        Template("{{ x:5.1f }}", ["x"], "deck").render({"x": 12345.0})
