"""A user's pair force, compiled into a loop over a block of pairs."""

from collections.abc import Callable
from typing import Any

import numba

from kinpde.compute.numba_private import NumbaError
from kinpde.errors import InputError
from kinpde.particles.swarms.pairs import FOLLOWING, OFFSET, OTHER, OWN, PUSH, ROWS, SLOTS

PairForce = Callable[[Any, Any, Any], Any]

# Kernels hold only the address, so the compiled code must live as long as the process.
_compiled_forces: list[Any] = []


def compiled_pair_force(force: PairForce) -> int:
    """Compile `force(offset, v, w) → (fx, fy, fz)` into a loop; return its address."""
    compiled = numba.njit(getattr(force, "py_func", force), error_model="numpy")

    def add_to_block(pointer: Any, count: int) -> None:
        b = numba.carray(pointer, (ROWS, SLOTS))
        for n in range(count):
            offset = b[OFFSET, n], b[OFFSET + 1, n], b[OFFSET + 2, n]
            own = b[OWN, n], b[OWN + 1, n], b[OWN + 2, n]
            x, y, z = compiled(offset, own, (b[OTHER, n], b[OTHER + 1, n], b[OTHER + 2, n]))
            b[PUSH, n] += b[FOLLOWING, n] * x
            b[PUSH + 1, n] += b[FOLLOWING, n] * y
            b[PUSH + 2, n] += b[FOLLOWING, n] * z

    try:
        loop = numba.cfunc("void(CPointer(float64), int64)", error_model="numpy")(add_to_block)
    except (NumbaError, TypeError, ValueError) as error:
        raise InputError(
            "pair_force must be a function that numba can compile, which takes three 3-tuples "
            f"(offset, v, w) and returns three numbers. numba says: {error}"
        ) from None
    _compiled_forces.append(loop)
    return _compiled_forces[-1].address
