"""The kernels of the collision step for a law whose rate ν and noise σ vary by cell.

In the frame θ*, the Fourier modes a_k of f obey ε da_k/dt = (kν/2)(a_(k−p) − a_(k+p)) − (σk² +
tumble) a_k. A step solves f* = g + c Q(f*) by elimination from the highest mode down, with θ* and
the flux those of f* itself, and then goes on to f* + o Q(f*).
"""

from typing import NamedTuple

import numpy as np

from kinpde.compute.functions import scratch, turn
from kinpde.compute.jit import inline, kernel
from kinpde.compute.lanes import (
    WIDTH,
    Lanes,
    any_lane,
    fma,
    load,
    maximum,
    minimum,
    splat,
    sqrt,
    store,
    where,
)
from kinpde.grid.velocity.modes import (
    analyse,
    fill_phases,
    into_frame,
    mean_direction,
    out_of_frame,
    series_root,
    synthesise,
)

# Rows of `terms`: the flux at which the law was evaluated, and its values and slopes there.
FLUX, RATE, RATE_SLOPE, NOISE, NOISE_SLOPE = range(5)
# Within this share of the density from that flux, the slopes serve.
_NEAR = 0.01
# A stiff step that raises the order by more than this must not overshoot.
_ABRUPT = 0.05


class LawStep(NamedTuple):
    """Times are over ε. `closing` counts for a cell's share `smoothness` times `cayley`, 0 or 1."""

    closing: float
    length: float
    cayley: float
    tumble: float
    spin: float  # the angle
    fold: int
    responsive: bool  # whether ν or σ depends on the flux
    time: float
    probing: bool = False  # on the sphere: leave f as it is, and give the flux that drives the step


@inline
def implicit_time(step: LawStep, smoothness: Lanes, stiffness: Lanes) -> Lanes:
    """c. Rough cells take the share that makes a mode of this decay rate nearly exact."""
    z = minimum(1e50, step.length * stiffness)
    safe = step.length * fma(z, z + 3.0, 6.0) / fma(z, z + 4.0, 12.0)
    return fma(step.cayley * smoothness, step.closing - safe, safe)


@inline
def new_flux(old: Lanes, found: Lanes, gain: Lanes, density: Lanes) -> Lanes:
    """Newton's step toward flux = found(flux). It leads away from a root that is unstable."""
    gap = found - old
    bound = maximum(abs(gap), minimum(0.1 * density, 3.0 * old))
    change = minimum(bound, maximum(-bound, gap / maximum(1e-3, 1.0 - gain)))
    return maximum(0.0, minimum(density, old + change))


@inline
def is_far(old: Lanes, flux: Lanes, gain: Lanes, density: Lanes) -> Lanes:
    """Whether the law must be evaluated again, at the new flux."""
    return (abs(flux - old) > _NEAR * abs(density)) | (flux > 3.0 * old) & (gain > 1.0)


@inline
def onward_share(step: LawStep, c: Lanes, rate: Lanes, ordering: Lanes, density: Lanes) -> Lanes:
    """o/c, unless the flux has risen abruptly, by `ordering`."""
    excess = maximum(0.0, ordering / fma(_ABRUPT, abs(density), 1e-300) - 1.0) * minimum(
        1.0, c * rate
    )
    return (step.length - c) / (c * fma(excess, excess, 1.0))


@inline
def _mode(spectrum: np.ndarray, k: int) -> tuple[Lanes, Lanes]:
    return load(spectrum, (k & 1, k >> 1, 0)), load(spectrum, (2 + (k & 1), k >> 1, 0))


@inline
def _response(
    spectrum: np.ndarray,
    phases: np.ndarray,
    modes: int,
    step: LawStep,
    c: Lanes,
    law: tuple[Lanes, ...],
) -> tuple[Lanes, Lanes]:
    """Mode p of f* along the frame of `phases`, and its derivative in the flux."""
    rate, rate_slope, noise, noise_slope = law
    ratio = rest = ratio_slope = rest_slope = splat(0.0)
    base = fma(c, step.tumble, 1.0)
    for j in range((modes - 1) // step.fold, 0, -1):
        k = j * step.fold
        a, b = _mode(spectrum, k)
        given = fma(a, load(phases, (j, 0, 0)), b * load(phases, (j, 1, 0)))
        pull, pull_slope = 0.5 * k * (c * rate), 0.5 * k * (c * rate_slope)
        inverse = 1.0 / fma(pull, ratio, fma(k * k, c * noise, base))
        slope = fma(pull, ratio_slope, fma(pull_slope, ratio, k * k * (c * noise_slope)))
        carried = fma(pull_slope, rest, pull * rest_slope)
        ratio, rest = pull * inverse, (given - pull * rest) * inverse
        ratio_slope = (pull_slope - ratio * slope) * inverse
        rest_slope = -fma(rest, slope, carried) * inverse
    density = load(spectrum, (0, 0, 0))
    return fma(ratio, density, rest), fma(ratio_slope, density, rest_slope)


@inline
def _factorise(
    modes: int, step: LawStep, c: Lanes, rate: Lanes, noise: Lanes, factors: np.ndarray
) -> None:
    """factors[k] = (1/pivot, pull/pivot), where pull = c k ν/2. They are zero from `modes` on."""
    base = fma(c, step.tumble, 1.0)
    for k in range(modes - 1, 0, -1):
        pull = 0.5 * k * (c * rate)
        inverse = 1.0 / fma(pull, load(factors, (k + step.fold, 1, 0)), fma(k * k, c * noise, base))
        store(factors, (k, 0, 0), inverse)
        store(factors, (k, 1, 0), pull * inverse)


@inline
def _weigh(spectrum: np.ndarray, factors: np.ndarray, modes: int, fold: int, z: np.ndarray) -> None:
    """z_j, whose sum with the phases e^(−ijpθ*) is what g gives to mode p of f*."""
    carried = splat(1.0)
    for j in range(1, (modes - 1) // fold + 1):
        a, b = _mode(spectrum, j * fold)
        weight = carried * load(factors, (j * fold, 0, 0))
        store(z, (j, 0, 0), weight * a)
        store(z, (j, 1, 0), weight * b)
        carried = -carried * load(factors, (j * fold, 1, 0))


@inline
def _solve(given: np.ndarray, factors: np.ndarray, modes: int, fold: int, out: np.ndarray) -> None:
    """f* from g, both as (cosines or sines, k). `out` is zero from `modes` on."""
    for k in range(modes - 1, 0, -1):
        inverse, ratio = load(factors, (k, 0, 0)), load(factors, (k, 1, 0))
        for part in range(2):
            above = ratio * load(out, (part, k + fold, 0))
            store(out, (part, k, 0), inverse * load(given, (part, k, 0)) - above)
    store(out, (0, 0, 0), load(given, (0, 0, 0)))
    if fold == 2:  # Mode 1 is coupled to its own conjugate. Truncation must not make that a pole.
        inverse, ratio = load(factors, (1, 0, 0)), load(factors, (1, 1, 0))
        store(out, (0, 1, 0), load(out, (0, 1, 0)) / maximum(0.1 * inverse, 1.0 - ratio))
        store(out, (1, 1, 0), load(out, (1, 1, 0)) / (1.0 + ratio))
    for k in range(fold, modes):
        ratio = load(factors, (k, 1, 0))
        for part in range(2):
            store(
                out,
                (part, k, 0),
                fma(ratio, load(out, (part, k - fold, 0)), load(out, (part, k, 0))),
            )


@inline
def _halved(cos: Lanes, sin: Lanes) -> tuple[Lanes, Lanes]:
    x, y = where(cos > 0.0, 1.0 + cos, sin), where(cos > 0.0, sin, 1.0 - cos)
    scale = 1.0 / sqrt(fma(x, x, y * y))
    return scale * x, scale * y


@inline
def law_at(terms: np.ndarray, i: int, unaligned: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The rate, its slope, σ and its slope."""
    rate = where(unaligned, 0.0, load(terms, (RATE, i)))
    rate_slope = where(unaligned, 0.0, load(terms, (RATE_SLOPE, i)))
    return rate, rate_slope, load(terms, (NOISE, i)), load(terms, (NOISE_SLOPE, i))


@inline
def _stiffness(step: LawStep, law: tuple[Lanes, ...]) -> Lanes:
    return step.fold * fma(step.fold, law[2], law[0]) + step.tumble


@kernel
def collide(
    start: int,
    stop: int,
    groups: np.ndarray,
    f: np.ndarray,
    smoothness: np.ndarray,
    frame: np.ndarray,
    terms: np.ndarray,
    forward: np.ndarray,
    backward: np.ndarray,
    step: LawStep,
    final: bool,
    moments: np.ndarray,
    waiting: np.ndarray,
) -> None:
    """Collide some groups of cells in place; `terms` has the columns of these groups alone.

    Unless this round is `final`, a group in which a flux is far from where the law was evaluated is
    left as it is, and marked in `waiting`. That cell's FLUX then holds a better guess.
    """
    modes, quadrant, fold, weight = len(f) // 2, 4 * forward.shape[1], step.fold, 2 * np.pi / len(f)
    folded, spectrum, phases = (
        scratch(4, quadrant),
        scratch(4, quadrant),
        scratch(modes + modes % 2, 2),
    )
    factors, z, before, after = (
        scratch(modes + 2, 2),
        scratch(modes + 2, 2),
        scratch(2, modes),
        scratch(2, modes + 2),
    )
    spin = np.cos(step.spin), np.sin(step.spin)
    for number in range(start, stop):
        i, column = groups[number] * WIDTH, number * WIDTH
        nyquist = analyse(f, i, forward, folded, spectrum)
        density = load(spectrum, (0, 0, 0))
        if len(frame):
            cos, sin, unaligned = mean_direction(
                load(frame, (0, i)), load(frame, (1, i)), splat(1.0)
            )
        else:
            x, y = _mode(spectrum, fold)
            cos, sin, unaligned = mean_direction(x, y, density)
        law = law_at(terms, column, unaligned)
        rate, noise, c = (
            law[0],
            law[2],
            implicit_time(step, load(smoothness, i), _stiffness(step, law)),
        )
        waiting[number] = False
        if step.responsive and not len(frame):
            fill_phases(cos, sin, phases)
            found, gain = _response(spectrum, phases, modes, step, c, law)
            old = load(terms, (FLUX, column))
            flux = new_flux(old, weight * found, weight * gain, weight * density)
            far = is_far(old, flux, weight * gain, weight * density)
            if any_lane(far) and not final:
                store(terms, (FLUX, column), where(far, flux, old))
                waiting[number] = True
                continue
            rate = maximum(0.0, fma(law[1], flux - old, rate))
            noise = maximum(0.5 * noise, fma(law[3], flux - old, noise))
        _factorise(modes, step, c, rate, noise, factors)
        if not len(frame):
            _weigh(spectrum, factors, modes, fold, z)
            cos, sin = series_root(z, (modes - 1) // fold + 1, splat(0.0), cos, sin, 1e-3)
        x, y = (cos, sin) if fold == 1 else _halved(cos, sin)
        fill_phases(x, y, phases)
        into_frame(spectrum, phases, modes, before)
        _solve(before, factors, modes, fold, after)
        along, across = load(after, (0, fold, 0)), load(after, (1, fold, 0))
        onward = onward_share(step, c, fold * rate, along - load(before, (0, fold, 0)), density)
        for k in range(1, modes):
            for part in range(2):
                value = load(after, (part, k, 0))
                store(before, (part, k, 0), fma(onward, value - load(before, (part, k, 0)), value))
        if step.spin:
            x, y = turn(x, y, splat(spin[0]), splat(spin[1]))
            fill_phases(x, y, phases)
        out_of_frame(before, phases, modes, spectrum)
        kept = 1.0 / fma(c, fma(modes * modes, noise, step.tumble), 1.0)
        highest = fma(onward, kept - 1.0, kept) * (1 / len(f)) * nyquist
        negative = synthesise(spectrum, highest, backward, folded, f, i)
        along, across = turn(along, across, cos, sin)
        store(moments, (0, i), weight * density)
        store(moments, (1, i), weight * along)
        store(moments, (2, i), weight * across)
        store(moments, (3, i), -weight * negative)


@kernel
def driving_flux(
    start: int,
    stop: int,
    f: np.ndarray,
    smoothness: np.ndarray,
    frame: np.ndarray,
    terms: np.ndarray,
    forward: np.ndarray,
    step: LawStep,
    out: np.ndarray,
) -> None:
    """J of f* along and across `frame`, −∂/∂(pθ*) of the latter, and ∂/∂flux of the former."""
    modes, quadrant, fold, weight = len(f) // 2, 4 * forward.shape[1], step.fold, 2 * np.pi / len(f)
    folded, spectrum, phases = (
        scratch(4, quadrant),
        scratch(4, quadrant),
        scratch(modes + modes % 2, 2),
    )
    factors, z = scratch(modes + 2, 2), scratch(modes + 2, 2)
    for i in range(start * WIDTH, stop * WIDTH, WIDTH):
        analyse(f, i, forward, folded, spectrum)
        cos, sin, unaligned = mean_direction(load(frame, (0, i)), load(frame, (1, i)), splat(1.0))
        law = law_at(terms, i, unaligned)
        c = implicit_time(step, load(smoothness, i), _stiffness(step, law))
        fill_phases(cos, sin, phases)
        along, gain = _response(spectrum, phases, modes, step, c, law)
        _factorise(modes, step, c, law[0], law[2], factors)
        _weigh(spectrum, factors, modes, fold, z)
        across = slope = splat(0.0)
        for j in range(1, (modes - 1) // fold + 1):
            a, b = load(z, (j, 0, 0)), load(z, (j, 1, 0))
            a, b = turn(a, b, load(phases, (j, 0, 0)), -load(phases, (j, 1, 0)))
            across, slope = across + b, fma(j, a, slope)
        store(out, (0, i), weight * along)
        store(out, (1, i), weight * across)
        store(out, (2, i), weight * slope)
        store(out, (3, i), weight * gain)
