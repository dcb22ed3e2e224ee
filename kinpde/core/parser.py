"""Arithmetic from text. It is checked against a whitelist and never passed to `eval`."""

import ast
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from itertools import pairwise
from typing import Any, NoReturn

import numpy as np

from kinpde.errors import suggest

LONGEST, DEEPEST = 2000, 100
Evaluate = Callable[[Mapping[str, Any]], Any]


def _truth(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *values: test(*values) * 1.0  # A condition counts as 0 or 1.


def _erf(x: Any) -> Any:
    from scipy import special

    return special.erf(x)


def _power(base: Any, exponent: Any) -> Any:
    """The operator takes a short cut for squares, but gives complex roots of Python's numbers."""
    if isinstance(base, int | float):
        base = np.asarray(base)
    return base**exponent


_UNARY = (
    "sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arccosh arctanh exp expm1 log log1p "
    "log2 log10 sqrt cbrt square abs sign floor ceil round"
)
_BINARY = "arctan2 hypot mod power minimum maximum heaviside"
# Each function, with the fewest and the most arguments that it takes.
FUNCTIONS: dict[str, tuple[Callable[..., Any], int, float]] = {
    **{name: (getattr(np, name), 1, 1) for name in _UNARY.split()},
    **{name: (getattr(np, name), 2, 2) for name in _BINARY.split()},
    "erf": (_erf, 1, 1),
    "min": (lambda *values: reduce(np.minimum, values), 2, math.inf),
    "max": (lambda *values: reduce(np.maximum, values), 2, math.inf),
    "where": (np.where, 3, 3),
    "clip": (np.clip, 3, 3),
}
FUNCTIONS |= {f"a{name[3:]}": entry for name, entry in FUNCTIONS.items() if name[:3] == "arc"}
FUNCTIONS["pow"] = FUNCTIONS["power"]
_CONSTANTS = {"pi": math.pi, "e": math.e}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: _power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    **dict.fromkeys((ast.And, ast.BitAnd), _truth(np.logical_and)),
    **dict.fromkeys((ast.Or, ast.BitOr), _truth(np.logical_or)),
    **dict.fromkeys((ast.Not, ast.Invert), _truth(np.logical_not)),
}
_REFUSED = {ast.Attribute: "an attribute", ast.Subscript: "a subscript", ast.Tuple: "a comma"}


class Parser:
    """Turns text in some `variables` into `evaluate(values)`, and lists the `names` that it uses.

    All arithmetic is in doubles, so no formula can take long. A ValueError gives the position.
    """

    def __init__(self, text: str, variables: Sequence[str]) -> None:
        if len(text) > LONGEST:
            raise ValueError(f"is {len(text)} characters long; a formula may have {LONGEST}")
        self._variables, self.names = variables, set[str]()
        spaced = "".join(" " if character.isspace() else character for character in text)
        self._text = spaced.lstrip()
        self._indent = len(spaced) - len(self._text)
        for mark in "#\0\\":
            if mark in spaced:
                raise ValueError(f"at character {spaced.index(mark) + 1}: {mark!r} is not allowed")
        try:
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(self._text, mode="eval")
        except SyntaxError as error:
            place = self._indent + (error.offset or len(self._text))
            raise ValueError(f"at character {place}: is not a formula ({error.msg})") from None
        except (RecursionError, MemoryError):
            raise ValueError(f"is nested more than {DEEPEST} deep") from None
        self.evaluate = self._translate(tree.body, 1)

    def _refuse(self, node: ast.expr, reason: str) -> NoReturn:
        place = self._indent + len(self._text.encode()[: node.col_offset].decode()) + 1
        raise ValueError(f"at character {place}: {reason}")

    def _translate(self, node: ast.expr, depth: int) -> Evaluate:
        if depth > DEEPEST:
            self._refuse(node, f"is nested more than {DEEPEST} deep")
        if isinstance(node, ast.Name) and node.id in self._variables:
            self.names.add(name := node.id)
            return lambda values: values[name]
        if isinstance(node, ast.Name | ast.Constant):
            number = np.float64(self._number(node))
            return lambda values: number
        function, operands = self._application(node)
        parts = [self._translate(operand, depth + 1) for operand in operands]
        return lambda values: function(*[part(values) for part in parts])

    def _number(self, node: ast.Name | ast.Constant) -> float:
        if isinstance(node, ast.Name):
            if node.id in FUNCTIONS:
                self._refuse(node, f"{node.id} is a function; write {node.id}(...)")
            if node.id not in _CONSTANTS:
                hint = suggest(node.id, [*self._variables, *_CONSTANTS])
                self._refuse(node, f"unknown name {node.id!r}. {hint}")
            return _CONSTANTS[node.id]
        value = node.value
        if isinstance(value, bool) or not isinstance(value, int | float) or not value < 1e308:
            self._refuse(node, "only real, finite numbers are allowed")
        return float(value)

    def _application(self, node: ast.expr) -> tuple[Callable[..., Any], list[ast.expr]]:
        match node:
            case ast.BinOp(op=ast.BitXor()):
                self._refuse(node, "write a power as **, not as ^")
            case ast.BinOp(left, sign, right) if type(sign) in _OPERATORS:
                return _OPERATORS[type(sign)], [left, right]
            case ast.UnaryOp(sign, operand):
                return _OPERATORS[type(sign)], [operand]
            case ast.BoolOp(sign, operands):
                return lambda *values: reduce(_OPERATORS[type(sign)], values), operands
            case ast.IfExp(test, body, otherwise):
                return np.where, [test, body, otherwise]
            case ast.Compare(left, signs, others) if all(type(s) in _OPERATORS for s in signs):
                if any(map(self._is_bare_mask, [left, *others])):
                    self._refuse(node, "put each comparison in brackets, as in (a < b) & (b < c)")
                return _chain([_OPERATORS[type(sign)] for sign in signs]), [left, *others]
            case ast.Call():
                return self._function(node), node.args
        if isinstance(node, ast.Attribute):
            hint = suggest(node.attr, [*self._variables, *_CONSTANTS, *FUNCTIONS])
            self._refuse(node, f"an attribute is not allowed. {hint}")
        self._refuse(node, f"{_REFUSED.get(type(node), 'this construct')} is not allowed")

    def _is_bare_mask(self, node: ast.expr) -> bool:
        """In a < b & b < c, the & would bind first."""
        if not (isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)):
            return False
        return not all(isinstance(side, ast.Compare) for side in (node.left, node.right))

    def _function(self, call: ast.Call) -> Callable[..., Any]:
        if not isinstance(call.func, ast.Name):
            self._translate(call.func, DEEPEST)  # It words what is wrong with an attribute.
            self._refuse(call, "only a named function can be called; is a * missing?")
        if (name := call.func.id) not in FUNCTIONS:
            self._refuse(call, f"unknown function {name!r}. {suggest(name, FUNCTIONS)}")
        function, fewest, most = FUNCTIONS[name]
        if call.keywords or not fewest <= len(call.args) <= most:
            count = f"{fewest}{' or more' * (most > fewest)} argument{'s' * (fewest > 1)}"
            self._refuse(call, f"{name} takes {count}, without names")
        return function


def _chain(tests: list[Callable[..., Any]]) -> Callable[..., Any]:
    def compare(*values: Any) -> Any:
        results = (test(*pair) for test, pair in zip(tests, pairwise(values), strict=True))
        return reduce(np.logical_and, results) * 1.0

    return compare
