import ast
import contextlib
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from betawatch.model.expression import MAX_LENGTH, MAX_NESTING, parse
from betawatch.model.scope import Scope


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x**2 + 2**-1", -8.5),
        ("max(1, x, 2) - min(x, 7, 0.5, 4)", 2.5),
        ("where(1 < x <= 3, sqrt(x), 0)", math.sqrt(3)),
        ("exp(log(x)) * cos(pi) + abs(sin(0))", -3),
        ("x  # the span\n + 1", 4),
        ("2 × x − 1_0.5e-1 – .5", 4.45),
        ("erf(1 / x) + 2 * erfc(x)", math.erf(1 / 3) + 2 * math.erfc(3)),
        ("gamma(x + 1) * gamma(0.5)**2 + lgamma(x)", 6 * math.pi + math.log(2)),
        ("Phi_inv(0.975) + ln(x) + log2(8)", 1.959964 + math.log(3) + 3),
        ("floor(-x / 2) + 10 * ceil(x / 2) + 100 * sign(-x)", -82),
        ("asin(1) + arccos(0) + atan2(x, -x) + arctan(1)", 2 * math.pi),
        ("asinh(sinh(x)) + arccosh(cosh(x)) + atanh(0.5)", 6 + math.log(3) / 2),
        ("prod([x, 2, 4]) + mod(-1, x) + hypot(x, 4) + clip(x, 0, 1) + pow(2, x)", 40),
        ("interp(x, [0, 2, 6], [5, 7, 8]) + interp(x, [0, 1], [0, x])", 10.25),
        ("2 * (x ≥ 3 and not x > 4) + (x < 1 or 0)", 2),
        ("[1, x,][1] + max([x, 4])", 7),
        ("(" + " + ".join(["1.5 * x"] * 20_000) + ")", 90_000),
        ("max(0, 1 + 1 * " * MAX_NESTING + "x" + ")" * MAX_NESTING, MAX_NESTING + 3),
    ],
    ids=lambda each: str(each)[:30],
)
def test_an_expression_means_what_it_does_in_mathematics(text, expected):
    assert parse(text)({"x": np.array(3.0)}) == pytest.approx(expected)


@pytest.mark.parametrize(
    "text",
    [
        "sqrt(-x)",
        "where(log(-x) > 0, 1, 2)",
        "min(1, sqrt(-x))",
        "0 and sqrt(-x)",
        "1 or log(-x) > 0",
        "not sqrt(-x)",
        "Phi_inv(x)",
        "interp(sqrt(-x), [0, 1], [2, 2])",
        "interp(1, [x, 0], [1, 2])",
    ],
)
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


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("x + " * MAX_LENGTH + "x", "over 500,000 characters"),
        *((part * 10_000 + "x", "over 100 deep") for part in ["(", "[", "-", "x**", "abs("]),
        ("9" * 10_000, "too large"),
        ("2 x", "near \"2 x\": one of .* not 'x'"),
        ("x ^ 2", r'write "\*\*"'),
        ("x² + 1", r'write "\*\*"'),
        ("1 if x > 0 else 2", r"where\(test, yes, no\)"),
        ("x > 0 && x < 1", 'write "and"'),
        ("np.exp(x)", r'Write "exp\(x\)"'),
        ("2(x + 1)", r'write "\*" for a product'),
        ("x % 1", r"mod\(a, b\)"),
        ("norminv(x)", 'Did you mean "Phi_inv"'),
        ("prod(x, 2)", r"prod\(\[a, b, c\]\)"),
        ("interp(x, [2, 1], [1, 2])", "must rise"),
    ],
    ids=lambda each: each[:20],
)
def test_a_refusal_names_its_cause(text, reason):
    with pytest.raises(ValueError, match=reason):
        parse(text)


def test_a_table_may_differ_from_point_to_point():
    x, a = np.random.default_rng(0).uniform([[-1], [1]], [[5], [3]], (2, 50))
    got = parse("interp(x, [0, a, 4], table)")(
        Scope({"table": "[5, 2 * a, 1]"}, 1, {"x": x, "a": a})
    )
    assert got == pytest.approx(
        [np.interp(p, [0, q, 4], [5, 2 * q, 1]) for p, q in zip(x, a, strict=True)]
    )


def test_a_name_may_also_be_that_of_a_function():
    assert parse("gamma * gamma(gamma) + sign")({"gamma": np.array(4.0), "sign": 1}) == 25


def test_the_outermost_operation_is_known():
    assert parse("(min(é - 1, max(x, 2)))").branches == ("min", "é - 1", "max(x, 2)")
    assert parse("min(x, 1) + 1").branches == parse("min(x)").branches == ()
    assert [parse(x).is_comparison for x in ("(x < 1)", "2 * (x < 1)")] == [True, False]


PARTS = [*"xé1.+-*/()[],<=e_ ²\0\ud800", "**", "min(", "where(", "sum(", "1e308", "if"]
PARTS += [" and ", " or ", "not ", "interp("]


@settings(max_examples=500)
@given(st.lists(st.sampled_from(PARTS)).map("".join) | st.text())
def test_any_text_is_refused_with_a_reason_or_gives_a_number(text):
    with contextlib.suppress(ValueError):
        expression = parse(text)
        assert expression(dict.fromkeys(expression.names, np.array(2.0))).dtype == float


formulas = st.recursive(
    st.sampled_from(["x", "y", "z"]),
    lambda inner: (
        st.tuples(
            inner, st.sampled_from(["+", "-", "*", "/", "**", "<", ">=", " and ", " or "]), inner
        ).map("".join)
        | st.builds(
            str.format, st.sampled_from(["({})", "-{}", "+{}", "abs({})", "(not {})"]), inner
        )
    ),
    max_leaves=10,
)


def bracketed(node):
    """Write Python's own tree with every bracket, so that no precedence is left to decide."""
    for key, value in ast.iter_fields(node):
        if isinstance(value, ast.expr) and key != "func":
            setattr(node, key, ast.Name(bracketed(value)))
        elif key in ("args", "comparators", "values"):
            setattr(node, key, [ast.Name(bracketed(each)) for each in value])
    return f"({ast.unparse(node)})"


@settings(max_examples=300)
@given(formulas)
def test_operators_bind_as_they_do_in_python(text):
    scope = {"x": np.array(1.3), "y": np.array(0.7), "z": np.array(2.0)}
    explicit = bracketed(ast.parse(text, mode="eval").body)
    np.testing.assert_equal(parse(text)(scope), parse(explicit)(scope))
