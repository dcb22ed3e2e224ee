"""The exponential collision step, ∂t f = Q(f)/ε, stable for any Δt/ε.

In each cell: transform to Fourier modes, turn them into the frame of θ̄, multiply the even and odd
blocks by matrices that are the same for all cells, and go back.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from kinpde.compute import threads
from kinpde.compute.functions import multiply, pack, scratch, turn
from kinpde.compute.jit import inline, kernel
from kinpde.compute.lanes import (
    WIDTH,
    Lanes,
    any_lane,
    fma,
    load,
    prefetch,
    splat,
    sqrt,
    store,
    where,
)
from kinpde.grid.generators import Generator, exponential
from kinpde.grid.kinetic import KineticState
from kinpde.splitting import Operator

# Below this ratio of flux to density, θ̄ is round-off and the cell only diffuses.
NEGLIGIBLE_FLUX = 1e-12
# A non-local θ̄ is frozen during a step, so the step must resolve the alignment time.
NONLOCAL_STEP = 0.1


class _Matrices(NamedTuple):
    forward: np.ndarray  # packed; (even cos, odd cos, even sin, odd sin) of the folded angles
    backward: np.ndarray
    aligned: np.ndarray  # packed; (even block, odd block)
    free: np.ndarray
    nyquist: float


class ExponentialCollision(Operator):
    """Apply exp(hT) to the even block and exp(hL) to the odd one, with h = Δt/ε.

    L follows the motion of the cell's own θ̄, and keeps the GCI. If `neighbourhood_flux` gives a
    non-local flux (2, storage cells), θ̄ is its direction and T serves both blocks.
    """

    def __init__(
        self,
        generator: Generator,
        n_theta: int,
        epsilon: float,
        neighbourhood_flux: Callable[[KineticState], np.ndarray] | None = None,
    ) -> None:
        self._generator, self._epsilon, self._flux = generator, epsilon, neighbourhood_flux
        self._transforms = _folded_transforms(n_theta)
        self._n_theta = n_theta
        self._matrices = lru_cache(maxsize=8)(self._build_matrices)

    def _build_matrices(self, h: float) -> _Matrices:
        generator = self._generator
        even, odd = generator.aligned
        mass = np.eye(len(even))[0]
        if self._flux:
            odd = exponential(odd, h)
        else:
            odd = exponential(generator.following, h, generator.gci)
        aligned = np.stack([pack(exponential(even, h, mass)), pack(odd)])
        free = [exponential(generator.free[0], h, mass), exponential(generator.free[1], h)]
        nyquist = math.exp(-h * generator.nyquist_rate) / self._n_theta
        return _Matrices(*self._transforms, aligned, np.stack([pack(m) for m in free]), nyquist)

    def advance(self, state: KineticState, dt: float) -> None:
        f = state.field.data.reshape(state.space.size, -1)
        flux = self._flux(state) if self._flux else np.empty((0, 0))
        # Steps that differ by round-off share their matrices.
        matrices = self._matrices(float(f"{min(dt / self._epsilon, 1e30):.13g}"))
        work = f.size * (2 + state.space.size / 32)
        threads.share(_collide, f.shape[1] // WIDTH, work, f, self._n_theta, flux, *matrices)


def _folded_transforms(n_theta: int) -> tuple[np.ndarray, np.ndarray]:
    """The Fourier transform on the angles of one quadrant, which symmetry makes four small ones.

    The Nyquist mode is left out. An angle of exactly π/2 is its own mirror image and counts half.
    """
    modes, quadrant = n_theta // 2, -(-n_theta // 4)
    theta = (np.arange(quadrant) + 0.5) * (2 * math.pi / n_theta)
    share = np.where(2 * np.arange(quadrant) + 1 == modes, 0.5, 1.0)
    forward, backward = [], []
    for wave in (np.cos, np.sin):
        for parity in (0, 1):
            k = 2 * np.arange(quadrant)[:, None] + parity
            values = wave(k * theta) * (k < modes)
            forward.append(pack(values * share))
            backward.append(pack((values * np.where(k == 0, 1, 2)).T / n_theta))
    return np.stack(forward), np.stack(backward)


@inline
def _fold(f: np.ndarray, i: int, folded: np.ndarray) -> Lanes:
    """Combine each angle with its three mirror images. Returns the Nyquist sum Σ (−1)ˢ f_s."""
    n, nyquist = len(f), splat(0.0)
    for s in range((n + 3) // 4):
        east, west = s, n // 2 - 1 - s
        rows = (east, west, n - 1 - east, n - 1 - west)
        for row in rows:
            prefetch(f, (row, i + 3 * WIDTH))
        north_east, south_east = load(f, (rows[0], i)), load(f, (rows[2], i))
        north_west, south_west = load(f, (rows[1], i)), load(f, (rows[3], i))
        east_sum, east_gap = north_east + south_east, north_east - south_east
        west_sum, west_gap = north_west + south_west, north_west - south_west
        store(folded, (0, s, 0), east_sum + west_sum)
        store(folded, (1, s, 0), east_sum - west_sum)
        store(folded, (2, s, 0), east_gap - west_gap)
        store(folded, (3, s, 0), east_gap + west_gap)
        weight = (1 - 2 * (s & 1)) * (0.5 if east == west else 1.0)
        nyquist = fma(weight, load(folded, (2 + n // 2 % 2, s, 0)), nyquist)
    return nyquist


@inline
def _unfold(folded: np.ndarray, nyquist: Lanes, f: np.ndarray, i: int) -> None:
    n = len(f)
    for s in range((n + 3) // 4):
        even_cos, odd_cos = load(folded, (0, s, 0)), load(folded, (1, s, 0))
        even_sin, odd_sin = load(folded, (2, s, 0)), load(folded, (3, s, 0))
        if n % 4:
            odd_sin += nyquist
        else:
            even_sin += nyquist
        nyquist = -nyquist
        east_sum, east_gap = even_cos + odd_cos, odd_sin + even_sin
        west_sum, west_gap = even_cos - odd_cos, odd_sin - even_sin
        store(f, (s, i), east_sum + east_gap)
        store(f, (n - 1 - s, i), east_sum - east_gap)
        store(f, (n // 2 - 1 - s, i), west_sum + west_gap)
        store(f, (n // 2 + s, i), west_sum - west_gap)


@inline
def mean_direction(x: Lanes, y: Lanes, density: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """(cos θ̄, sin θ̄) of a flux, and a mask of the lanes where it is negligible."""
    scale = 1.0 / (abs(density) + 1e-300)  # so that no square overflows
    x, y = x * scale, y * scale
    square = fma(x, x, y * y)
    negligible = square <= NEGLIGIBLE_FLUX**2
    scale = 1.0 / sqrt(square)
    return where(negligible, 1.0, x * scale), where(negligible, 0.0, y * scale), negligible


@inline
def fill_phases(cos: Lanes, sin: Lanes, phases: np.ndarray) -> None:
    """phases[k] = (cos kθ̄, sin kθ̄), for an even number of k; two chains hide the latency."""
    cos2, sin2 = turn(cos, sin, cos, sin)
    even, odd = (splat(1.0), splat(0.0)), (cos, sin)
    for k in range(0, len(phases), 2):
        store(phases, (k, 0, 0), even[0])
        store(phases, (k, 1, 0), even[1])
        store(phases, (k + 1, 0, 0), odd[0])
        store(phases, (k + 1, 1, 0), odd[1])
        even, odd = turn(even[0], even[1], cos2, sin2), turn(odd[0], odd[1], cos2, sin2)


@kernel
def _collide(
    start: int,
    stop: int,
    f: np.ndarray,
    n_theta: int,
    flux: np.ndarray,
    forward: np.ndarray,
    backward: np.ndarray,
    aligned: np.ndarray,
    free: np.ndarray,
    nyquist_factor: float,
) -> None:
    degrees, modes = len(f) // n_theta, n_theta // 2
    quadrant, places = 4 * forward.shape[1], 4 * aligned.shape[1]
    folded, spectrum = scratch(4, quadrant), scratch(4 * degrees, quadrant)
    phases, nyquist = scratch(modes + modes % 2, 2), scratch(1, degrees)
    before, after, unaligned = scratch(2, places), scratch(2, places), scratch(2, places)
    for group in range(start, stop):
        i = group * WIDTH
        for q in range(degrees):
            store(nyquist, (0, q, 0), _fold(f[q * n_theta : (q + 1) * n_theta], i, folded))
            for part in range(4):
                multiply(forward[part], folded[part], spectrum[4 * q + part])
        density = load(spectrum, (0, 0, 0))
        if len(flux):
            x, y = load(flux, (0, i)), load(flux, (1, i))
        else:
            x, y = load(spectrum, (1, 0, 0)), load(spectrum, (3, 0, 0))
        cos, sin, negligible = mean_direction(x, y, density)
        fill_phases(cos, sin, phases)
        for q in range(degrees):
            for k in range(modes):
                part, row = 4 * q + (k & 1), k >> 1
                a, b = load(spectrum, (part, row, 0)), load(spectrum, (part + 2, row, 0))
                a, b = turn(a, b, load(phases, (k, 0, 0)), -load(phases, (k, 1, 0)))
                store(before, (q & 1, q * modes + k, 0), a)
                store(before, (1 - (q & 1), q * modes + k, 0), b)
        for block in range(2):
            multiply(aligned[block], before[block], after[block])
            if any_lane(negligible & (abs(density) > 0.0)):
                multiply(free[block], before[block], unaligned[block])
                for place in range(places):
                    at = (block, place, 0)
                    store(after, at, where(negligible, load(unaligned, at), load(after, at)))
        for q in range(degrees):
            for k in range(modes):
                part, row = 4 * q + (k & 1), k >> 1
                a = load(after, (q & 1, q * modes + k, 0))
                b = load(after, (1 - (q & 1), q * modes + k, 0))
                a, b = turn(a, b, load(phases, (k, 0, 0)), load(phases, (k, 1, 0)))
                store(spectrum, (part, row, 0), a)
                store(spectrum, (part + 2, row, 0), b)
            for part in range(4):
                multiply(backward[part], spectrum[4 * q + part], folded[part])
            highest = nyquist_factor * load(nyquist, (0, q, 0))
            _unfold(folded, highest, f[q * n_theta : (q + 1) * n_theta], i)
