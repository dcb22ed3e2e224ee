"""The kernels of the collision step on the sphere. The method is that of `circle_kernels`.

In the frame of Ω, each order m obeys ε dc_l/dt = ν((l + 1) A_l c_(l−1) − l A_(l+1) c_(l+1)) −
(σ l (l + 1) + tumble) c_l, with A_l = ⟨Y_l^m, cos θ Y_(l−1)^m⟩. The frame is that in which f* has
no flux across it, so the step keeps both GCIs, which lie in m = ±1.
"""

import math

import numpy as np

from kinpde.coefficients.sphere_gci import raising
from kinpde.compute import threads
from kinpde.compute.functions import scratch
from kinpde.compute.jit import inline, kernel, leaf, nested
from kinpde.compute.lanes import (
    WIDTH,
    Lanes,
    any_lane,
    fma,
    load,
    maximum,
    splat,
    sqrt,
    store,
    where,
)
from kinpde.grid.kinetic.circle_kernels import (
    FLUX,
    LawStep,
    implicit_time,
    is_far,
    law_at,
    new_flux,
    onward_share,
)
from kinpde.grid.velocity.harmonics import (
    Transform,
    aim,
    analyse,
    finish_turn,
    in_the_lab,
    into_frame,
    out_of_frame,
    synthesise,
    transform,
)
from kinpde.grid.velocity.modes import NEGLIGIBLE_FLUX
from kinpde.grid.velocity.sphere import Sphere

_MASS, _FLUX = math.sqrt(4 * math.pi), math.sqrt(4 * math.pi / 3)  # per coefficient
_MOST_TURNS, _SETTLED = 16, 1e-13


def tables(sphere: Sphere) -> tuple[Transform, np.ndarray]:
    """The transform to harmonics, and A of shape (l, m)."""
    degree = np.arange(sphere.degree + 2)
    return transform(sphere), np.array([raising(degree, m) for m in degree.tolist()]).T.copy()


def collide_all(
    tables: tuple[Transform, np.ndarray],
    f: np.ndarray,
    smoothness: np.ndarray,
    frame: np.ndarray,
    terms: np.ndarray,
    step: LawStep,
    moments: np.ndarray,
) -> None:
    """Run `collide` once over all cells."""
    groups = np.arange(f.shape[1] // WIDTH)
    arguments = groups, f, smoothness, frame, terms, *tables, step, True, moments
    threads.share(collide, len(groups), 2.0 * f.size, *arguments, np.empty(len(groups), bool))


@inline
def _direction(x: Lanes, y: Lanes, z: Lanes, density: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """A unit vector, and a mask of the lanes in which there is none."""
    scale = 1.0 / (abs(density) + 1e-300)
    x, y, z = x * scale, y * scale, z * scale
    square = fma(x, x, fma(y, y, z * z))
    none, scale = square <= NEGLIGIBLE_FLUX**2, 1.0 / sqrt(square)
    return (
        where(none, 0.0, x * scale),
        where(none, 0.0, y * scale),
        where(none, 1.0, z * scale),
        none,
    )


@inline
def _response(
    turned: np.ndarray, links: np.ndarray, step: LawStep, c: Lanes, law: tuple[Lanes, ...]
) -> tuple[Lanes, Lanes]:
    """The flux of f* along the frame, and its derivative in the flux of the law."""
    rate, rate_slope, noise, noise_slope = c * law[0], c * law[1], c * law[2], c * law[3]
    ratio = rest = ratio_slope = rest_slope = splat(0.0)
    for n in range(len(links) - 2, 0, -1):
        below, above, square = (n + 1) * links[n, 0], n * links[n + 1, 0], n * (n + 1)
        inverse = 1.0 / fma(above * rate, ratio, fma(square, noise, fma(c, step.tumble, 1.0)))
        slope = fma(above, fma(rate, ratio_slope, rate_slope * ratio), square * noise_slope)
        carried = above * fma(rate_slope, rest, rate * rest_slope)
        ratio, rest = (
            below * rate * inverse,
            (load(turned, (square, 0)) - above * rate * rest) * inverse,
        )
        ratio_slope, rest_slope = (
            (below * rate_slope - ratio * slope) * inverse,
            -fma(rest, slope, carried) * inverse,
        )
    mass = load(turned, (0, 0))
    return _FLUX * fma(ratio, mass, rest), _FLUX * fma(ratio_slope, mass, rest_slope)


@nested
def _factorise(links: np.ndarray, terms: np.ndarray, factors: np.ndarray) -> None:
    """factors[l, m] = (1, pull from below, from above)/pivot. `terms` is c (ν, σ, tumble)."""
    rate, noise, base = load(terms, (0, 0)), load(terms, (1, 0)), 1.0 + load(terms, (2, 0))
    for n in range(len(links) - 2, 0, -1):
        for m in range(n + 1):
            above = n * links[n + 1, m] * rate
            inverse = 1.0 / fma(
                above, load(factors, (n + 1, m, 1, 0)), fma(n * (n + 1), noise, base)
            )
            store(factors, (n, m, 0, 0), inverse)
            store(factors, (n, m, 1, 0), (n + 1) * links[n, m] * rate * inverse)
            store(factors, (n, m, 2, 0), above * inverse)


@inline
def _across(turned: np.ndarray, factors: np.ndarray) -> tuple[Lanes, ...]:
    """Both parts of the flux of f* across the frame, and how a tilt lowers them: mean and shear."""
    x = y = mean = plus = cross = splat(0.0)
    carried = splat(_FLUX)
    for n in range(1, len(factors) - 1):
        middle, weight = n * (n + 1), carried * load(factors, (n, 1, 0, 0))
        x, y = (
            fma(weight, load(turned, (middle + 1, 0)), x),
            fma(weight, load(turned, (middle - 1, 0)), y),
        )
        mean = fma(weight * math.sqrt(middle / 2), load(turned, (middle, 0)), mean)
        weight *= math.sqrt(middle - 2) / 2
        plus, cross = (
            fma(weight, load(turned, (middle + 2, 0)), plus),
            fma(weight, load(turned, (middle - 2, 0)), cross),
        )
        carried = -carried * load(factors, (n, 1, 2, 0))
    return x, y, mean, plus, cross


@inline
def _tilt(turned: np.ndarray, factors: np.ndarray, attempt: int) -> tuple[Lanes, Lanes]:
    """Newton's step, damped so that it leads to a stable root."""
    x, y, mean, plus, cross = _across(turned, factors)
    scale = 1.0 / (abs(mean) + abs(x) + abs(y) + abs(plus) + abs(cross) + 1e-300)
    x, y, mean, plus, cross = x * scale, y * scale, mean * scale, plus * scale, cross * scale
    shear, size = sqrt(fma(plus, plus, cross * cross)), sqrt(fma(x, x, y * y))
    mean = maximum(mean, 1.1 * shear + (1 + 0.5 * attempt) * size)
    scale = 1.0 / (fma(mean, mean, -shear * shear) + 1e-300)
    return scale * fma(mean + plus, x, cross * y), scale * fma(mean - plus, y, cross * x)


@leaf
def _solve(given: np.ndarray, factors: np.ndarray, out: np.ndarray) -> None:
    """f* from g, both in the frame. `out` has a further degree of zeros."""
    for n in range(len(factors) - 2, 0, -1):
        for m in range(-n, n + 1):
            row = n * (n + 1) + m
            above = load(factors, (n, abs(m), 2, 0)) * load(out, (row + 2 * n + 2, 0))
            store(out, (row, 0), load(factors, (n, abs(m), 0, 0)) * load(given, (row, 0)) - above)
    store(out, (0, 0), load(given, (0, 0)))
    for n in range(1, len(factors) - 1):
        for m in range(1 - n, n):
            row, pull = n * (n + 1) + m, load(factors, (n, abs(m), 1, 0))
            store(out, (row, 0), fma(pull, load(out, (row - 2 * n, 0)), load(out, (row, 0))))


@kernel
def collide(
    start: int,
    stop: int,
    groups: np.ndarray,
    f: np.ndarray,
    smoothness: np.ndarray,
    frame: np.ndarray,
    terms: np.ndarray,
    t: Transform,
    links: np.ndarray,
    step: LawStep,
    final: bool,
    moments: np.ndarray,
    waiting: np.ndarray,
) -> None:
    """As on the circle; `links[l, m]` is A.

    A probing step fills six rows: J of f* along the frame, its memory, its gain from the felt
    flux, and J itself.
    """
    size = (t.degree + 1) ** 2
    probing = step.probing
    folded, phases = (
        scratch(8, 4 * t.backward.shape[1]),
        scratch(2 * (t.degree + 2 - t.degree % 2), 2),
    )
    spectra, small, phases = (
        scratch(4, (t.degree + 2) ** 2),
        scratch(1, 3)[0],
        phases.reshape(2, -1, 2, WIDTH),
    )
    spectrum, turned, work, after = spectra[0], spectra[1], spectra[2], spectra[3]
    factors = scratch((t.degree + 2) ** 2, 3).reshape(t.degree + 2, t.degree + 2, 3, WIDTH)
    for number in range(start, stop):
        i, column, waiting[number] = groups[number] * WIDTH, number * WIDTH, False
        analyse(f, i, t, folded, work, spectrum)
        density = _MASS * load(spectrum, (0, 0))
        if len(frame):
            x, y, z, none = _direction(
                load(frame, (0, i)), load(frame, (1, i)), load(frame, (2, i)), splat(1.0)
            )
        else:
            x, y, z, none = _direction(
                load(spectrum, (3, 0)), load(spectrum, (1, 0)), load(spectrum, (2, 0)), density
            )
        law = law_at(terms, column, none)
        rate, noise = law[0], law[2]
        c = implicit_time(step, load(smoothness, i), fma(2.0, noise, rate) + step.tumble)
        aim(x, y, z, phases)
        into_frame(spectrum, phases, t, work, turned)
        found = gain = splat(0.0)
        if probing or (step.responsive and not len(frame)):
            found, gain = _response(turned, links, step, c, law)
        if step.responsive and not len(frame):
            old = load(terms, (FLUX, column))
            flux = new_flux(old, found, gain, density)
            far = is_far(old, flux, gain, density)
            if any_lane(far) and not final:
                store(terms, (FLUX, column), where(far, flux, old))
                waiting[number] = True
                continue
            rate, noise = (
                maximum(0.0, fma(law[1], flux - old, rate)),
                maximum(0.5 * noise, fma(law[3], flux - old, noise)),
            )
        for row, value in enumerate((c * rate, c * noise, c * step.tumble)):
            store(small, (row, 0), value)
        _factorise(links, small, factors)
        if probing:
            across = _across(turned, factors)
            x, y, z = in_the_lab(across[0], across[1], found, phases)
            for row, value in enumerate((found, across[2], gain, x, y, z)):
                store(moments, (row, i), value)
            continue
        for attempt in range(0 if len(frame) else _MOST_TURNS):
            dx, dy = _tilt(turned, factors, attempt)
            moving = (abs(dx) + abs(dy) > _SETTLED) & (rate > 0.0)
            if not any_lane(moving):
                break
            scale = 1.0 / sqrt(fma(dx, dx, fma(dy, dy, 1.0)))
            new = in_the_lab(scale * dx, scale * dy, scale, phases)
            x, y, z = where(moving, new[0], x), where(moving, new[1], y), where(moving, new[2], z)
            aim(x, y, z, phases)
            into_frame(spectrum, phases, t, work, turned)
        finish_turn(t, work, turned)
        _solve(turned, factors, after)
        flux_x, flux_y, flux_z = in_the_lab(
            load(after, (3, 0)), load(after, (1, 0)), load(after, (2, 0)), phases
        )
        onward = onward_share(
            step, c, rate, _FLUX * (load(after, (2, 0)) - load(turned, (2, 0))), density
        )
        # What the nodes hold beyond the harmonics decays as the next degree would.
        kept = 1.0 / fma(c, fma((t.degree + 1) * (t.degree + 2), noise, step.tumble), 1.0)
        kept = fma(onward, kept - 1.0, kept)
        for row in range(size):
            old, value = load(turned, (row, 0)), load(after, (row, 0))
            store(turned, (row, 0), fma(onward, value - old, value) - kept * old)
        out_of_frame(turned, phases, t, work)
        store(turned, (0, 0), (1.0 - kept) * load(spectrum, (0, 0)))  # the mass, to the last bit
        store(small, (0, 0), kept)
        synthesise(turned, t, folded, work, f, i, small)
        for row, value in enumerate(
            (density, _FLUX * flux_x, _FLUX * flux_y, _FLUX * flux_z, load(small, (0, 0)))
        ):
            store(moments, (row, i), value)
