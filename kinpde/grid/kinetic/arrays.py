"""The named arrays that the parts of a kinetic step share."""

import numpy as np

from kinpde.compute import threads
from kinpde.compute.jit import kernel
from kinpde.compute.lanes import WIDTH, fma, load, minimum, prefetch, splat, store
from kinpde.grid.field import Field, vector_mirrors
from kinpde.grid.velocity.circle import VelocitySpace
from kinpde.grid.velocity.sphere import Sphere

Headings = VelocitySpace | Sphere
# The rows of the moments: ρ, the components of the order J, and the mass of f's negative values.
DENSITY = 0
ORDER = slice(1, -1)
NEGATIVE = -1


class Arrays:
    """`f` and its `moments` are fields on the same cells.

    `smoothness` (storage cell) is 1 where the flow is smooth and 0 at a jump. `inside` (*cells)
    marks the cells that agents can reach, and `fraction` is their open share if there are walls.
    """

    def __init__(self, f: Field, space: Headings, fold: int) -> None:
        self.f = f
        self.space = space
        self.components = space.velocities.shape[1]
        mirrors = vector_mirrors(self.components + 2, 1, self.components)
        # A nematic order has its own mirror image, which is the same in x as in y.
        self.moments = f.companion(mirrors if fold == 1 else [mirrors[1]] * 2)
        self.smoothness = np.ones(f.flat.shape[1])
        self.fraction = f.domain.open_fraction(f.block)
        self.inside = np.ones(f.cells, bool) if self.fraction is None else self.fraction > 0


def contract(f: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """out[m] = Σ_s weights[s, m] f[s] for 3 or 4 m; then the same of max(−f, 0) for m = 0."""
    threads.share(_contract, f.shape[1] // WIDTH, len(weights) * f.shape[1] / 2, f, weights, out)


@kernel
def _contract(start: int, stop: int, f: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    for group in range(start, stop):
        i = group * WIDTH
        density = x = y = z = negative = splat(0.0)
        for s in range(len(weights)):
            prefetch(f, (s, i + 3 * WIDTH))
            value = load(f, (s, i))
            density = fma(weights[s, 0], value, density)
            x, y = fma(weights[s, 1], value, x), fma(weights[s, 2], value, y)
            if len(out) > 4:
                z = fma(weights[s, 3], value, z)
            negative = fma(-weights[s, 0], minimum(0.0, value), negative)
        store(out, (0, i), density)
        store(out, (1, i), x)
        store(out, (2, i), y)
        store(out, (3, i), z)
        store(out, (len(out) - 1, i), negative)
