import contextlib
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from betawatch.model.expression import parse


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x**2 + 2**-1", -8.5),
        ("max(1, x, 2) - min(x, 7, 0.5, 4)", 2.5),
        ("where(1 < x <= 3, sqrt(x), 0)", math.sqrt(3)),
        ("exp(log(x)) * cos(pi) + abs(sin(0))", -3),
        ("x  # the span\n + 1", 4),
        (" + ".join(["x"] * 900), 2700),
    ],
    ids=lambda each: str(each)[:30],
)
def test_an_expression_means_what_it_does_in_mathematics(text, expected):
    assert parse(text)({"x": np.array(3.0)}) == pytest.approx(expected)


@pytest.mark.parametrize("text", ["sqrt(-x)", "where(log(-x) > 0, 1, 2)", "min(1, sqrt(-x))"])
def test_what_is_undefined_stays_undefined(text):
    assert np.isnan(parse(text)({"x": np.array(3.0)}))


@pytest.mark.parametrize(
    "text",
    [
        "x.real",
        "open('f')",
        "x[0]()",
        "lambda: 1",
        "'a'",
        "[x for x in y]",
        "x ^ 2",
        "1,5",
        "",
        "(",
    ],
)
def test_nothing_else_is_reachable(text):
    with pytest.raises(ValueError, match=r"\w"):
        parse(text)


@given(st.lists(st.sampled_from([*"x1.+-*/(),<=e ", "**", "min", "where", "1e308", "\0"])))
def test_any_text_is_refused_with_a_reason_or_gives_a_number(parts):
    expression = None
    with contextlib.suppress(ValueError):
        expression = parse("".join(parts))
    if expression:
        assert expression(dict.fromkeys(expression.names, np.array(2.0))).dtype == float
