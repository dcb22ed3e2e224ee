"""Formulas: what they mean, what is refused, and initial data from them."""

import ast
import math
import pickle
import random
from contextlib import suppress

import numpy as np
import pytest

import kinpde
from kinpde.core.coefficient import Coefficient
from kinpde.core.formula import Formula
from kinpde.verify.harness import build, observe
from tests.helpers import ORDER, PEAKED, line

X = np.linspace(-2, 3, 11)
LINE = {"domain.cells": [20], "domain.boundary": ["periodic"]}


def value(text):
    return Coefficient("key", Formula.parsed(text, ["x", "density"])).at({"x": X})


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x**2 + 1/2", 0.5 - X**2),
        ("where(x > 0, sqrt(x), 0)", np.sqrt(np.maximum(X, 0))),
        ("(x > 0) - (x > 1)", (X > 0) & (X <= 1)),
        ("0 < x <= 2", (X > 0) & (X <= 2)),
        ("(x < 0) | (x > 2) & (x < 9)", (X < 0) | (X > 2)),
        ("1 if not x > 0 or x == 3 else 2", np.where((X <= 0) | (X == 3), 1, 2)),
        ("  max(x, 0, -x)\n + atan2(x, 1)", abs(X) + np.arctan(X)),
        ("2**-1 * cos(pi * x) % e", np.cos(np.pi * X) / 2 % np.e),
    ],
)
def test_meaning(text, expected):
    np.testing.assert_allclose(value(text), expected, atol=1e-15)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1 + pie", "character 5: unknown name 'pie'. Did you mean 'pi'"),
        ("1 + np.sin(x)", "character 5: an attribute is not allowed. Did you mean 'sin'"),
        ("x.__class__", "attribute"),
        ("2 * x[0]", "character 5: a subscript"),
        ("1 + sine(x)", "character 5: unknown function 'sine'. Did you mean 'sin'"),
        ("__import__('os')", "unknown function"),
        ("(lambda: 1)()", "not allowed"),
        ("2(x + 1)", "is a . missing"),
        ("x^2", "write a power as"),
        ("sin(x, x)", "takes 1 argument"),
        ("x > 0 & x < 1", "brackets"),
        ("'a' * 9", "only real"),
        ("1 +", "not a formula"),
        ("x # and more", "character 3"),
        ("x+" * 1500 + "x", "may have 2000"),
        ("-" * 1500 + "x", "nested more than 100"),
        ("(" * 500 + "x" + ")" * 500, "nested"),
        ("9**9**9", "finite"),
        ("1" + "0" * 400, "finite"),
        ("sin(y)", "uses y, but the domain's axes are: x"),
        ("1/(x - 0.25)**2", "is inf at x = 0.25"),
        ("3 - x", "is -0.25 at x = 3.25; it must be finite and at least 0"),
        (lambda rho: rho, "'rho' names no variable"),
    ],
    ids=lambda item: str(item)[:20] if isinstance(item, str) else "function",
)
def test_refusals(text, words):
    initial = {"kind": "formula", "density": text, "angle": 0}
    with pytest.raises(kinpde.InputError, match=f"initial.density.*{words}"):
        kinpde.Simulation("riemann_shock", "macro", LINE | {"initial": initial})


def test_any_text_is_refused_or_evaluates():
    pieces = (
        "x pi 1 2.5 1e308 ( ) ( ) + - * ** / // % , < == and not if else sin( where( max( . [ ]"
    )
    pieces = [*pieces.split(), *"'\"\\\0:=@~&|{}θ−\n", "lambda", " ", "for", "1j"]
    rng, accepted = random.Random(0), 0
    for _ in range(20_000):
        weights = [8] * 5 + [3] * 9 + [1] * (len(pieces) - 14)
        text = " ".join(rng.choices(pieces, weights, k=rng.randint(1, 7)))
        with suppress(ValueError):
            assert np.isfinite(value(text)).all()
            kinds = {type(node) for node in ast.walk(ast.parse(" ".join(text.split())))}
            assert not kinds & {ast.Attribute, ast.Subscript, ast.Lambda}
            accepted += 1
    assert accepted > 1000


def test_random_arithmetic_means_what_it_does_in_python():
    rng = random.Random(1)

    def tree(depth):
        if not depth:
            return rng.choice([("x", X), ("2.5", 2.5), ("pi", math.pi), ("3", 3)])
        (a, p), (b, q) = tree(depth - 1), tree(rng.randrange(depth))
        options = [(f"({a} - {b})", p - q), (f"{a} * {b}", p * q), (f"tanh({a})", np.tanh(p))]
        return rng.choice([*options, (f"min({a}, {b})", np.minimum(p, q))])

    for _ in range(200):
        text, expected = tree(4)
        np.testing.assert_allclose(value(text), expected, rtol=1e-9, atol=1e-12)


def test_a_formula_survives_pickling():
    formula = pickle.loads(pickle.dumps(Formula.parsed("2 * x", ["x", "y"])))
    assert Coefficient("key", formula).at({"x": 2.0}) == 4


STARTS = [
    {"density": "1 + 0.5*sin(pi*x/5)", "angle": "x/4", "concentration": 2},
    {"density": lambda x: 1 + 0.5 * np.sin(np.pi * x / 5), "angle": "x/4", "concentration": "2"},
    {"f": "(1 + 0.5*sin(pi*x/5)) * exp(2*cos(theta - x/4)) / (2*pi*2.2795853023360673)"},
]


@pytest.mark.parametrize("start", STARTS)
@pytest.mark.parametrize("solver", ["kinetic", "macro", "particles"])
def test_initial_formulas_at_every_level(start, solver):
    changes, count = LINE | {"initial": {"kind": "formula", **start}}, 400_000
    found = observe(
        build(
            "riemann_shock",
            solver,
            changes | {"solver.particles": count} if solver == "particles" else changes,
        )
    )
    x = (np.arange(20) + 0.5) / 2
    density, order = 1 + 0.5 * np.sin(np.pi * x / 5), 0.6977746579640081
    order = kinpde.coefficients.vicsek(0.2).c1 if solver == "macro" else order
    tolerance = 4 * np.sqrt(1.5 * 20 / count) if solver == "particles" else 1e-12
    np.testing.assert_allclose(found["density"], density, atol=tolerance)
    np.testing.assert_allclose(
        found["flux"] @ [1, 1j], order * density * np.exp(x / 4 * 1j), atol=tolerance
    )


def test_particles_follow_the_formula_inside_a_cell():
    initial = {"kind": "formula", "density": "x < 1.25", "angle": 0}
    changes = {"initial": initial, "domain.cells": [2], "solver.particles": 1000}
    found = observe(build("riemann_shock", "particles", changes))
    assert found["position"][:, 0].max() < 1.25
    assert found["mass"] == pytest.approx(1.25)


@pytest.mark.parametrize("solver", ["mean_field_grid", "nanbu"])
def test_a_swarm_starts_from_a_formula_in_v(solver):
    initial = {"kind": "formula", "f": "exp(-x**2/2 - (v - 1)**2/0.5) / pi"}
    found = observe(build("cucker_smale_1d", solver, {"initial": initial}))
    assert found["mass"] == pytest.approx(1, abs=1e-6)
    assert found["mean_velocity_x"] == pytest.approx(1, abs=0.02)
    assert found["velocity_variance"] == pytest.approx(0.25, abs=0.02)


def test_python_functions_get_one_time_at_once():
    potential = {"kind": "formula", "value": lambda x, t: 0 * x * math.cos(t)}
    model = {"sigma": lambda t: 0.3 if t < 1 else 0.1, "rate": 0, "potential": potential}
    run = kinpde.Simulation(line(model, PEAKED), "kinetic")
    run.run(2)
    assert run.diagnostics["polarisation"] == pytest.approx(ORDER * np.exp(-0.4), abs=0.01)


@pytest.mark.parametrize(
    "f, words", [("exp(-theta**2)", "from 0 to 2π"), ("exp(-((theta - 1)/0.005)**2)", "too sharp")]
)
def test_f_that_its_angles_miss_is_named(f, words):
    case = line({"sigma": 0.2}, {"kind": "formula", "f": f})
    with pytest.warns(kinpde.Notice, match=words):
        kinpde.Simulation(case, "macro").run(0.1)
