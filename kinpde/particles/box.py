"""The walls and periodic sides that particles meet."""

from typing import NamedTuple

import numpy as np

from kinpde.compute.jit import inline
from kinpde.compute.lanes import Lanes, floor, splat, where
from kinpde.domain.box import Domain

OPEN, PERIODIC, REFLECT = range(3)


class Box(NamedTuple):
    """Per axis: the lower end, the length, and OPEN, PERIODIC or REFLECT.

    A mirror also changes the sign in the `odd_row` of a flock's planes, unless that is 0.
    """

    lower: np.ndarray
    sides: np.ndarray
    kinds: np.ndarray
    odd_row: int = 0


def box_of(domain: Domain, dimensions: int = 0, width: float = 1.0) -> Box:
    """The domain's box. Axes that it lacks, up to `dimensions`, are periodic strips."""
    extra = max(0, dimensions - domain.ndim)
    known = {"periodic": PERIODIC, "reflect": REFLECT}  # Other sides act after a move.
    kinds = [known.get(str(entry), OPEN) for entry in domain.boundary]
    return Box(
        np.array(domain.lower + [0.0] * extra),
        np.array(domain.sides + [width] * extra),
        np.array(kinds + [PERIODIC] * extra),
    )


@inline
def confine(x: Lanes, box: Box, axis: int) -> tuple[Lanes, Lanes]:
    """Bring a coordinate back into the box. Also returns −1 where a wall reversed it, else 1."""
    if box.kinds[axis] == OPEN:
        return x, splat(1.0)
    lower, side = box.lower[axis], box.sides[axis]
    period = side if box.kinds[axis] == PERIODIC else 2 * side
    offset = x - lower
    offset -= period * floor(offset * (1 / period))
    offset = where(offset < 0.0, 0.0, where(offset >= period, 0.0, offset))  # round-off
    mirrored = offset > side
    return lower + where(mirrored, period - offset, offset), where(mirrored, -1.0, 1.0)
