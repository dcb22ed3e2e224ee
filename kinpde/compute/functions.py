"""Elementary functions and a small matrix product on lanes, accurate to a few ulp."""

import math

import numpy as np

from kinpde.compute.jit import inline, kernel
from kinpde.compute.lanes import (
    WIDE_REGISTERS,
    WIDTH,
    Lanes,
    binary_exponent,
    fma,
    load,
    maximum,
    minimum,
    polynomial,
    power_of_two,
    rint,
    splat,
    store,
)

_EXP = tuple(1 / math.factorial(k) for k in range(14))
_ATANH = tuple(2 / (2 * k + 1) for k in range(10))
_SIN = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(8))
_COS = tuple((-1) ** k / math.factorial(2 * k) for k in range(9))
_LN2_HIGH, _LN2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10


@inline
def exp(x: Lanes) -> Lanes:
    """eˣ, with x clamped to the range of normal doubles."""
    x = minimum(709.0, maximum(-708.0, x))
    n = rint(x * (1 / math.log(2)))
    return polynomial(fma(n, -_LN2_LOW, fma(n, -_LN2_HIGH, x)), _EXP) * power_of_two(n)


@inline
def log(x: Lanes) -> Lanes:
    """ln x for positive normal x, from 2 atanh((m − 1)/(m + 1)) of its mantissa m."""
    n = binary_exponent(x * math.sqrt(2))
    mantissa = x * power_of_two(-n)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    return fma(n, math.log(2), s * polynomial(s * s, _ATANH))


@inline
def cos_sin(angle: Lanes) -> tuple[Lanes, Lanes]:
    """(cos, sin), from the series of a quarter of the angle, doubled twice."""
    x = 0.25 * fma(rint(angle * (0.5 / math.pi)), -2 * math.pi, angle)
    cos, sin = polynomial(x * x, _COS), x * polynomial(x * x, _SIN)
    cos, sin = turn(cos, sin, cos, sin)
    return turn(cos, sin, cos, sin)


@inline
def turn(x: Lanes, y: Lanes, cos: Lanes, sin: Lanes) -> tuple[Lanes, Lanes]:
    """The complex product (x + iy)(cos + i sin)."""
    return fma(x, cos, -(y * sin)), fma(x, sin, y * cos)


def pack(matrix: np.ndarray) -> np.ndarray:
    """Lay out a (rows, columns) matrix for `multiply`: (⌈rows/4⌉, columns, 4), zero-padded."""
    whole = np.pad(matrix, ((0, -len(matrix) % 4), (0, 0)))
    return np.ascontiguousarray(whole.reshape(-1, 4, matrix.shape[1]).transpose(0, 2, 1))


@inline
def _accumulate(weights: np.ndarray, value: Lanes, sums: tuple[Lanes, ...]) -> tuple[Lanes, ...]:
    first, second = fma(weights[0], value, sums[0]), fma(weights[1], value, sums[1])
    return first, second, fma(weights[2], value, sums[2]), fma(weights[3], value, sums[3])


@inline
def multiply(packed: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """out = matrix @ x for (rows, WIDTH) arrays. Four or eight rows at a time stay in registers."""
    zero, pairs = splat(0.0), len(packed) // 2 if WIDE_REGISTERS else 0
    for pair in range(pairs):
        low = high = zero, zero, zero, zero
        for column in range(packed.shape[1]):
            value = load(x, (column, 0))
            low = _accumulate(packed[2 * pair, column], value, low)
            high = _accumulate(packed[2 * pair + 1, column], value, high)
        for row in range(4):
            store(out, (8 * pair + row, 0), low[row])
            store(out, (8 * pair + 4 + row, 0), high[row])
    for group in range(2 * pairs, len(packed)):
        low = zero, zero, zero, zero
        for column in range(packed.shape[1]):
            low = _accumulate(packed[group, column], load(x, (column, 0)), low)
        for row in range(4):
            store(out, (4 * group + row, 0), low[row])


@kernel
def scratch(blocks: int, rows: int) -> np.ndarray:
    """Zeros of shape (blocks, rows, WIDTH) for a kernel's own use, aligned to cache lines."""
    size = blocks * rows * WIDTH
    spare = np.zeros(size + 8)
    first = (64 - np.int64(spare.ctypes.data) % 64) // 8
    return spare[first : first + size].reshape(blocks, rows, WIDTH)
