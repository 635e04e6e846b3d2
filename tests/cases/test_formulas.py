import math

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st

import vms_fenicsx as vms
from vms_fenicsx.cases import syntax
from vms_fenicsx.cases.entries import Entry
from vms_fenicsx.cases.formulas import FUNCTIONS


@pytest.fixture(scope="module")
def square():
    return vms.unit_square(1).mesh


@pytest.fixture(scope="module")
def cube():
    return vms.unit_cube(1).mesh


def entry(text, **parameters):
    root = Entry({"parameters": parameters, "value": text})
    return root.with_parameters(root.section("parameters")).section("value")


def value_at(text, mesh, point, **parameters):
    """By UFL's own evaluation, which shares nothing with the package's."""
    return ufl.as_ufl(entry(text, **parameters).formula().on(mesh))(point)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1e-3", 1e-3),
        (" +.5E+1\t", 5),
        ("1_000.", 1000),
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2**-1", 0.5),
        ("-2^-2", -0.25),
        ("2*-3", -6),
        ("1 - 2 - 3 - 4 + 5", -3),
        ("8/4/2*3", 3),
        ("1/2", 0.5),
        ("\N{FULLWIDTH DIGIT THREE}\N{FULLWIDTH PLUS SIGN}1", 4),
        ("1 + 2*3^2", 19),
        ("max(1, 4, 2) - min(3, -1)", 5),
        ("if(1 < 2 < 2, 1, 0)", 0),
        ("if(1 < 2 or 1 > 2 and 1 > 2, 1, 0)", 1),
        ("if(not 1 > 2 and 1 != 1, 1, 0)", 0),
        ("if(0 > 0, 1/0, 7)", 7),
        ("\N{MINUS SIGN}2\N{MULTIPLICATION SIGN}3²\N{NO-BREAK SPACE}", -18),
        ("+".join(["1"] * 1500), 1500),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_arithmetic(text, expected):
    assert entry(text).number() == expected


@pytest.mark.parametrize("name", sorted(FUNCTIONS.keys() - {"if"}))
def test_each_function_agrees_with_math_on_numbers_and_coordinates(name, square):
    others = {"abs": abs, "ln": math.log, "max": max, "min": min, "sign": lambda _: 1}
    reference = others.get(name) or getattr(math, name)
    point = (0.3, 0.8)[: FUNCTIONS[name].arity]
    expected = pytest.approx(reference(*point), rel=1e-14)
    assert entry(f"{name}({', '.join(map(str, point))})").number() == expected
    assert value_at(f"{name}({', '.join('xy'[: len(point)])})", square, (0.3, 0.8)) == expected


@st.composite
def arithmetic(draw, depth=3):
    """Text with few brackets, so that the binding of the operators decides its value."""
    if depth == 0 or draw(st.integers(0, 4)) == 0:
        return draw(st.sampled_from(["x", "y", "2.0", "0.75", "1e-1"]))
    patterns = ["A + B", "A - B", "A*B", "A/(2 + sin(B))", "-A", "(A)^2", "2^-cos(A)", "(A)*B"]
    patterns += ["abs(1*abs(A))", "max(A, B)", "(A)^1/1 + 0*B"]
    first, second = draw(arithmetic(depth - 1)), draw(arithmetic(depth - 1))
    return draw(st.sampled_from(patterns)).replace("A", first).replace("B", second)


@settings(max_examples=150)
@given(text=arithmetic(), x=st.floats(0, 1), y=st.floats(0, 1))
def test_operators_bind_as_in_python(square, text, x, y):
    expected = eval(text.replace("^", "**"), {"x": x, "y": y, "sin": math.sin, "cos": math.cos})
    assert value_at(text, square, (x, y)) == pytest.approx(expected, abs=1e-11)
    assert entry(text).formula().at(np.array([[x], [y]])) == pytest.approx(expected, abs=1e-11)


@settings(max_examples=400)
@given(
    pieces=st.lists(
        st.sampled_from(
            [*"xz0(),^-*/<", "0*x", "if(", "sqrt(", "ln(", " not ", " or ", "9e99", ".5"]
        )
        | st.text(max_size=2),
        max_size=9,
    )
)
def test_any_text_gives_a_scalar_or_an_input_error(cube, pieces):
    try:
        value = entry("".join(pieces)).formula().on(cube)
    except vms.InputError as error:
        assert str(error).startswith("value: ")
    else:
        assert math.isfinite(value) if isinstance(value, float) else value.ufl_shape == ()


def test_dolfinx_integrates_a_step_with_parameters():
    mesh = vms.unit_square(4).mesh
    text = "if(edge < x <= 1 and not y > 0.5, height, 0)"
    step = entry(text, height="lambda*y", edge="1/4", **{"lambda": 8}).formula().on(mesh)
    assert fem.assemble_scalar(fem.form(step * ufl.dx)) == pytest.approx(0.75)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("0,001", "decimal comma"),
        ("1.000,5", "decimal comma"),
        ("sin(0,5)", "decimal comma"),
        ("2*(0,5 + x)", "decimal comma"),
        ("2x", r"Put \* between"),
        ("0.5 m/s", "units"),
        ("x(1 - x)", "not a function"),
        ("(1 + x", "Missing"),
        ("1 + x)", "closes no bracket"),
        ("1 +", "at the end"),
        ("x[0]", "coordinates are x, y and z"),
        ("sine(x)", "Did you mean 'sin'"),
        ("Pi", "Did you mean 'pi'"),
        ("sin", "is a function"),
        ("z", "mesh is 2D"),
        ("x < 1", r"if\(condition, 1, 0\)"),
        ("2*(x < 1)", r"if\(condition, 1, 0\)"),
        ("if(x, 1, 0)", "needs a condition"),
        ("if(x == 1, 1, 0)", "unreliable"),
        ("x/(1 - 1)", "divides by zero"),
        ("x/(0*x)", "no finite real value"),
        ("x + sqrt(-1)", r"sqrt\(-1\)"),
        ("(-8)^(1/3)", "not a finite real"),
        ("9^9^9^9", "not a finite real"),
        ("1/exp(1000)", "not a finite real"),
        ("1e999", "too large"),
        (math.nan, "finite"),
        (10**400, "finite"),
        (True, "not true"),
        ("__import__('os').getpid()", "Expected a number"),
        ("x.real", "Unexpected"),
        ("1" * (syntax.MAX_CHARACTERS + 1), "characters"),
        ("(" * 500 + "x" + ")" * 500, "nesting"),
        ("-" * 500 + "x", "nesting"),
        ("not " * 500 + "x", "nesting"),
        ("x^" * 500 + "x", "nesting"),
        ("x*" * 500 + "x", "inside one another"),
        ("if(0 < " * 25 + "x" + " < 1, 1, 0)" * 25, "2000 operations"),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_bad_formulas_name_their_cause(square, text, message):
    with pytest.raises(vms.InputError, match=message):
        entry(text).formula().on(square)


def test_the_deepest_formula_allowed_reaches_the_solution():
    domain = vms.unit_interval(2)
    nested = "max(0, " * syntax.MAX_NESTING + "x" + ")" * syntax.MAX_NESTING
    line = entry(nested + "/2*2" * ((syntax.MAX_DEPTH - syntax.MAX_NESTING) // 2)).formula()
    assert line.depth == syntax.MAX_DEPTH
    value = line.on(domain.mesh)
    problem = vms.AdvectionDiffusion(
        domain, velocity=1, diffusivity=1 + value, bcs=[vms.Dirichlet(value)]
    )
    solution = vms.solve(problem, degree=1, enrichment=1, stabilization="supg")
    assert solution.evaluate([0.3]) == pytest.approx(0.3)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"a": "b", "b": "2*a"}, "defined by each other"),
        ({"a": "kapa", "kappa": 1}, "parameters.a: .*Did you mean 'kappa'"),
        ({"x": 1}, "has a meaning"),
        ({"my-name": 1}, "A name is"),
        ({"a": [1, 2]}, "not a list"),
        ({"a0": "x"} | {f"a{n + 1}": f"a{n} + a{n}" for n in range(40)}, "2000 operations"),
    ],
)
def test_bad_parameters_name_their_cause(parameters, message):
    with pytest.raises(vms.InputError, match=message):
        entry("1", **parameters)
