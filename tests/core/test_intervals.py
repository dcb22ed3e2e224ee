"""Bounds and derivatives of formulas, against their values at many points."""

import numpy as np
import pytest

from kinpde.core.coefficient import Coefficient
from kinpde.core.derivatives import Dual, slope_of
from kinpde.core.formula import Formula
from kinpde.core.intervals import Interval
from kinpde.core.parser import FUNCTIONS

CALLS = [f"{name}({', '.join('xyt'[:count])})" for name, (_, count, _) in FUNCTIONS.items()]
SIGNS = ["+", "-", "*", "/", "//", "%", "**", "<", "<=", ">", ">=", "==", "!=", "and", "or"]
TEXTS = [
    *CALLS,
    *(f"x {sign} y" for sign in SIGNS),
    *(f"x**{power}" for power in (2, 3, -1, -2, 0.5, -1.5, 0)),
    "2**x",
    "-x",
    "not (x > 0)",
    "-1 < x < y",
    "x if y > 0 else sqrt(t)",
    "(abs(t - 0.8) < 0.1)/0.2*exp(-x**2) + sin(x*y)",
]


def random_boxes(rng, count=300):
    """Some boxes end at whole numbers, where functions jump, and some have no width."""
    boxes = {}
    for name in "xyt":
        ends = rng.uniform(-3, 3, count) + rng.uniform(-1, 1, (2, count)) ** 3
        ends = np.where(rng.random(ends.shape) < 0.2, ends.round(), ends)
        boxes[name] = Interval(ends.min(axis=0), ends.max(axis=0))
    return boxes


def points_in(boxes, rng):
    shares = {name: np.clip(rng.uniform(-0.2, 1.2, (200, 1)), 0, 1) for name in boxes}
    return {
        name: np.clip(box.low + shares[name] * (box.high - box.low), box.low, box.high) + 0.0
        for name, box in boxes.items()
    }


def assert_within(values, bounds):
    slack = 1e-9 * (1 + np.abs(values))
    inside = (bounds.low <= values + slack) & (values - slack <= bounds.high)
    assert inside[np.isfinite(values)].all()


def bound(formula, variables, along=""):
    return Coefficient("key", formula).bounds(variables, along)


@pytest.mark.parametrize("text", TEXTS)
@np.errstate(all="ignore")
def test_bounds_hold_every_value_and_slope(text):
    rng = np.random.default_rng(1)
    formula = Formula.parsed(text, "xyt")
    boxes = random_boxes(rng)
    points = points_in(boxes, rng)
    values = formula._evaluate(points)
    assert_within(values, bound(formula, boxes))
    slopes = slope_of(formula._evaluate(points | {"x": Dual(points["x"], 1.0)}))
    assert_within(slopes + 0 * values, bound(formula, boxes, "x"))


@pytest.mark.parametrize("text", TEXTS)
@np.errstate(all="ignore")
def test_bounds_and_slopes_at_a_point_are_exact(text):
    formula = Formula.parsed(text, "xyt")
    points = dict(zip("xyt", np.random.default_rng(2).uniform(-3, 3, (3, 100)), strict=True))
    values = formula._evaluate(points)
    defined = np.isfinite(values)
    boxes = {name: Interval(x, x) for name, x in points.items()}
    found = bound(formula, boxes)
    np.testing.assert_allclose(found.low[defined], values[defined], rtol=1e-12)
    np.testing.assert_allclose(found.high[defined], values[defined], rtol=1e-12)
    for name in "xy":
        ahead = formula._evaluate(points | {name: points[name] + 1e-7})
        behind = formula._evaluate(points | {name: points[name] - 1e-7})
        slope = bound(formula, boxes, name).broadcast_to(values.shape).middle
        difference = (ahead - behind) / 2e-7
        np.testing.assert_allclose(slope[defined], difference[defined], rtol=1e-4, atol=1e-6)


def test_a_function_is_bounded_only_if_it_uses_elementary_operations():
    span = {"t": Interval(0.0, 1.0)}
    pulse = Formula.parsed(lambda t: 3 * ((t > 0.3) & (t < 0.3001)), "t")
    assert bound(pulse, span).high == 3
    assert bound(Formula.parsed(lambda t: 1 if t < 0.5 else 2, "t"), span) is None
    assert bound(Formula.parsed(lambda t: np.interp(t, [0, 1], [1, 2]), "t"), span) is None
