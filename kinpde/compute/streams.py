"""Counter-based random numbers: a draw is a hash of (seed, use, particle) and has no state.

The hash is built on SplitMix64. Results therefore do not depend on threads or on
the order of particles in memory, and a resumed run needs only the count of uses.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from kinpde.compute.functions import cos_sin, log
from kinpde.compute.jit import inline, intrinsic, kernel
from kinpde.compute.lanes import LANES, WIDTH, Lanes, broadcast, fma, sqrt

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_FIRST, _SECOND = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_LOW = np.uint64(0xFFFFFFFF)


class Streams:
    """Hands out one independent stream for each use of randomness in a run."""

    def __init__(self, seed: int) -> None:
        self._seed = seed
        self.uses = np.zeros((), np.int64)

    def key(self) -> int:
        """The key of a new stream, for `bits`."""
        self.uses += 1
        return _key(self._seed, int(self.uses))

    def generator(self) -> np.random.Generator:
        """A new stream as NumPy's counter-based generator, for draws outside kernels."""
        return np.random.Generator(np.random.Philox(self.key() % 2**64))


@inline
def _mix(z: np.uint64) -> np.uint64:
    z = (z ^ (z >> np.uint64(30))) * _FIRST
    z = (z ^ (z >> np.uint64(27))) * _SECOND
    return z ^ (z >> np.uint64(31))


@inline
def quick_bits(key: int, index: int) -> np.uint64:
    """Plain SplitMix64, for choosing partners. Two keys give far-apart parts of one sequence."""
    return _mix(np.uint64(key) + np.uint64(index) * _GOLDEN)


@inline
def bits(key: int, index: int) -> np.uint64:
    """64 random bits: draw `index` of the stream `key`. Each key has a sequence of its own."""
    return _mix(quick_bits(key, index) ^ np.uint64(key))


@inline
def substream(key: int, index: int) -> np.int64:
    """The key of a stream of its own for one particle or one purpose."""
    return np.int64(bits(key, index))


@kernel
def _key(seed: int, use: int) -> np.int64:
    return substream(substream(0x5EED, seed), use)


@intrinsic
def below(typing_context: Any, draw: Any, count: Any) -> Any:
    """below(draw, count): a uniform integer in [0, count), the high half of their product."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        wide = ir.IntType(128)
        product = builder.mul(*(builder.zext(arg, wide) for arg in args))
        return builder.trunc(builder.lshr(product, wide(64)), args[0].type)

    return types.int64(types.uint64, types.int64), emit


@inline
def below_in_halves(draw: np.uint64, count: int) -> np.uint32:
    """The same for count < 2³², from products that a loop can do in SIMD registers."""
    factor, half = np.uint64(np.uint32(count)), np.uint64(32)
    return np.uint32(((draw >> half) * factor + ((draw & _LOW) * factor >> half)) >> half)


@inline
def two_uniforms(draw: np.uint64) -> tuple[float, float]:
    """Two numbers strictly between 0 and 1, of 32 bits each."""
    high, low = np.int64(draw >> np.uint64(32)), np.int64(draw & _LOW)
    return (high + 0.5) * 2.0**-32, (low + 0.5) * 2.0**-32


@intrinsic
def _draws(typing_context: Any, key: Any, indices: Any, i: Any, shift: Any) -> Any:
    """`bits` for eight indices at once; each lane gets the 32 bits from `shift` on, as a number."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        wide = ir.VectorType(ir.IntType(64), WIDTH)
        stored = ir.VectorType(context.get_data_type(indices.dtype), WIDTH)
        data = context.make_array(indices)(context, builder, args[1]).data
        address = builder.bitcast(builder.gep(data, [args[2]]), stored.as_pointer())
        z = builder.load(address, align=4, typ=stored)
        # A whole number is the low bits of its sum with 2⁵². AVX2 has no such conversion.
        offset = ir.VectorType(ir.DoubleType(), WIDTH)([2.0**52] * WIDTH)
        high_bits = builder.bitcast(offset, wide)
        if indices.dtype == types.float64:
            z = builder.xor(builder.bitcast(builder.fadd(z, offset), wide), high_bits)
        else:
            z = builder.zext(z, wide)

        def all_lanes(number: Any) -> Any:
            return wide([int(number)] * WIDTH)

        def shifted(z: Any, count: int) -> Any:
            return builder.xor(z, builder.lshr(z, all_lanes(count)))

        def mixed(z: Any) -> Any:
            z = builder.mul(shifted(z, 30), all_lanes(_FIRST))
            return shifted(builder.mul(shifted(z, 27), all_lanes(_SECOND)), 31)

        keys = broadcast(builder, args[0])
        z = mixed(builder.xor(mixed(builder.add(keys, builder.mul(z, all_lanes(_GOLDEN)))), keys))
        z = builder.and_(builder.lshr(z, broadcast(builder, args[3])), all_lanes(_LOW))
        return builder.fsub(builder.bitcast(builder.or_(z, high_bits), offset.type), offset)

    return LANES(types.int64, indices, types.int64, types.int64), emit


@inline
def uniform_lanes(key: int, indices: np.ndarray, i: int) -> tuple[Lanes, Lanes]:
    """`two_uniforms` for each of `indices[i : i + WIDTH]`, which are contiguous."""
    high, low = _draws(key, indices, i, 32), _draws(key, indices, i, 0)
    return fma(high, 2.0**-32, 2.0**-33), fma(low, 2.0**-32, 2.0**-33)


@inline
def normal_lanes(key: int, indices: np.ndarray, i: int) -> tuple[Lanes, Lanes]:
    """Two independent standard normals for each index, by Box and Muller's map."""
    first, second = uniform_lanes(key, indices, i)
    radius = sqrt(-2.0 * log(first))
    cos, sin = cos_sin(2 * math.pi * second)
    return radius * cos, radius * sin
