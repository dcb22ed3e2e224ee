"""The Fourier transform in the angle, for a group of cells at a time.

Mode k of the Hermite degree q is c = Σ_s f_q(θ_s) e^(ikθ_s), for k below n_theta/2. A `spectrum`
holds its real part at (4q + k mod 2, k div 2), and its imaginary part two blocks further on.
"""

import math

import numpy as np

from kinpde.compute.functions import multiply, pack, turn
from kinpde.compute.jit import inline
from kinpde.compute.lanes import (
    WIDTH,
    Lanes,
    any_lane,
    fma,
    load,
    maximum,
    minimum,
    prefetch,
    splat,
    sqrt,
    store,
    where,
)

# Below this ratio of flux to density, θ̄ is round-off and the cell only diffuses.
NEGLIGIBLE_FLUX = 1e-12
_MOST_TURNS = 12


def folded_transforms(n_theta: int) -> tuple[np.ndarray, np.ndarray]:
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
def _unfold(folded: np.ndarray, nyquist: Lanes, f: np.ndarray, i: int) -> Lanes:
    """The inverse of `_fold`. Returns the sum of the negative values."""
    n, negative = len(f), splat(0.0)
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
        north_east, south_east = east_sum + east_gap, east_sum - east_gap
        north_west, south_west = west_sum + west_gap, west_sum - west_gap
        store(f, (s, i), north_east)
        store(f, (n - 1 - s, i), south_east)
        store(f, (n // 2 - 1 - s, i), north_west)
        store(f, (n // 2 + s, i), south_west)
        east = minimum(0.0, north_east) + minimum(0.0, south_east)
        negative += east + (minimum(0.0, north_west) + minimum(0.0, south_west))
    return negative


@inline
def analyse(
    f: np.ndarray, i: int, forward: np.ndarray, folded: np.ndarray, spectrum: np.ndarray
) -> Lanes:
    """Fill four blocks of a spectrum from f (angle, cell), and return the Nyquist sum."""
    nyquist = _fold(f, i, folded)
    for part in range(4):
        multiply(forward[part], folded[part], spectrum[part])
    return nyquist


@inline
def synthesise(
    spectrum: np.ndarray,
    nyquist: Lanes,
    backward: np.ndarray,
    folded: np.ndarray,
    f: np.ndarray,
    i: int,
) -> Lanes:
    """The inverse of `analyse`. Returns the sum of the negative values that it stored."""
    for part in range(4):
        multiply(backward[part], spectrum[part], folded[part])
    return _unfold(folded, nyquist, f, i)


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


@inline
def into_frame(spectrum: np.ndarray, phases: np.ndarray, modes: int, blocks: np.ndarray) -> None:
    """Turn a spectrum into the frame of θ̄, as the even and the odd block of `generators`."""
    for q in range(len(spectrum) // 4):
        for k in range(modes):
            part, row = 4 * q + (k & 1), k >> 1
            a, b = load(spectrum, (part, row, 0)), load(spectrum, (part + 2, row, 0))
            a, b = turn(a, b, load(phases, (k, 0, 0)), -load(phases, (k, 1, 0)))
            store(blocks, (q & 1, q * modes + k, 0), a)
            store(blocks, (1 - (q & 1), q * modes + k, 0), b)


@inline
def out_of_frame(blocks: np.ndarray, phases: np.ndarray, modes: int, spectrum: np.ndarray) -> None:
    """The inverse of `into_frame`."""
    for q in range(len(spectrum) // 4):
        for k in range(modes):
            part, row = 4 * q + (k & 1), k >> 1
            a = load(blocks, (q & 1, q * modes + k, 0))
            b = load(blocks, (1 - (q & 1), q * modes + k, 0))
            a, b = turn(a, b, load(phases, (k, 0, 0)), load(phases, (k, 1, 0)))
            store(spectrum, (part, row, 0), a)
            store(spectrum, (part + 2, row, 0), b)


@inline
def series_root(
    z: np.ndarray, modes: int, offset: Lanes, cos: Lanes, sin: Lanes, small_turn: float
) -> tuple[Lanes, Lanes]:
    """The root of offset + Σ_k Im(z_k e^(−ikθ)) to which damped Newton steps lead from (cos, sin).

    z is (k, real or imaginary part, lane), and zero at k = `modes`.
    """
    searching = cos == cos
    for attempt in range(_MOST_TURNS):
        cos2, sin2 = turn(cos, sin, cos, sin)
        odd, even = (cos, sin), (cos2, sin2)
        across, slope = offset, splat(0.0)
        for k in range(1, modes, 2):  # Two chains of phases hide the latency.
            a, b = turn(load(z, (k, 0, 0)), load(z, (k, 1, 0)), odd[0], -odd[1])
            c, d = turn(load(z, (k + 1, 0, 0)), load(z, (k + 1, 1, 0)), even[0], -even[1])
            across, slope = across + (b + d), slope + fma(k, a + c, c)
            odd, even = turn(odd[0], odd[1], cos2, sin2), turn(even[0], even[1], cos2, sin2)
        # The bound tightens, so that the search cannot hop to and fro across a root.
        tangent = across / (maximum(abs(slope), (1 + 0.5 * attempt) * abs(across)) + 1e-300)
        scale = 1.0 / sqrt(fma(tangent, tangent, 1.0))
        x, y = turn(cos, sin, scale, tangent * scale)
        cos, sin = where(searching, x, cos), where(searching, y, sin)
        searching = searching & (abs(tangent) > small_turn)
        if not any_lane(searching):
            break
    return cos, sin
