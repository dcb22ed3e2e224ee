"""Initial data for the kinetic and the macroscopic solver of an alignment model."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from kinpde.domain.box import Domain
from kinpde.errors import InputError
from kinpde.initial.among_walls import require_clear
from kinpde.initial.shapes import sample_mixture
from kinpde.initial.start import (
    Fields,
    Sample,
    Start,
    measured_fields,
    normalised,
    unit_vectors,
    with_components,
)
from kinpde.initial.two_sided import two_sided
from kinpde.models.alignment import Alignment
from kinpde.models.initial import Mixture
from kinpde.particles.state import bin_particles

SMOOTH_SAMPLE = 10**6  # particles that stand for a mixture with no closed form


def placed(position: np.ndarray, domain: Domain) -> np.ndarray:
    """A copy of positions, wrapped round periodic sides. Any other that is outside is refused."""
    inside = position.copy()
    for axis, (low, high) in enumerate(zip(domain.lower, domain.upper, strict=True)):
        outside = (position[:, axis] < low) | (position[:, axis] > high)
        if outside.any() and not domain.wraps(axis):
            row = int(outside.argmax())
            raise InputError(f"initial: particle {row} at {position[row]} is outside the domain")
        inside[outside, axis] = low + (position[outside, axis] - low) % (high - low)
    return inside


def binned_headings(sample: Sample, domain: Domain, fold: int) -> np.ndarray:
    """(*cells, moment): the density, the flux at unit speed, and for `fold` 2 the nematic order."""
    speed = np.maximum(np.linalg.norm(sample.velocity, axis=1, keepdims=True), 1e-300)
    values = sample.velocity / speed
    if fold == 2:
        x, y = with_components(values, 2).T
        values = np.c_[values, x * x - y * y, 2 * x * y]
    sums = bin_particles(domain, sample.position, values)
    return sums * (sample.mass / (len(sample.position) * domain.cell_volume))


def as_fields(start: Start, domain: Domain, fold: int = 1) -> Fields:
    """Fields of an alignment model; particles are binned, with their velocities as directions.

    For a law of `fold` 2 their nematic order is kept too.
    """
    if isinstance(start, Fields):
        return start
    fraction = None if isinstance(start, Mixture) else domain.open_fraction()
    if isinstance(start, Mixture):
        start = sample_mixture(start, domain.ndim, SMOOTH_SAMPLE, 0)
    else:
        require_clear(start.position, domain)
    sums = binned_headings(replace(start, position=placed(start.position, domain)), domain, fold)
    count = start.velocity.shape[1]
    if fraction is not None:
        sums /= np.maximum(fraction, 1e-300)[..., None]
    density, flux, nematic = sums[..., 0], sums[..., 1 : 1 + count], sums[..., 1 + count :]
    return measured_fields(density, flux, nematic=nematic if fold == 2 else None)


def density_and_heading(
    start: Start, domain: Domain, components: int, block: tuple[slice, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The macroscopic state on a block of cells: the density and the direction of the flux."""
    fields = as_fields(start, domain).part(block)
    return fields.density, normalised(with_components(fields.heading, components))


def distribution_rows(
    start: Start, domain: Domain, space: Any, model: Alignment, block: tuple[slice, ...]
) -> Callable[[slice], np.ndarray]:
    """A function from a block's rows along x to f there, so that the whole of it is never made.

    Without a given f, each cell gets the von Mises law with its density and flux, but none that is
    sharper than both the equilibrium and what the headings resolve.
    """
    fields = as_fields(start, domain, model.law.fold).part(block)
    temperature, components = model.temperature, space.velocities.shape[1]
    if (given := fields.f) and "node" in given.axes and components == 3:
        old = type(space)(len(given.axes["node"]))
        return lambda rows: space.converted(np.asarray(given.values[rows], float), old)
    if given and "theta" in given.axes and components == 2:
        kappa = given.axes.get("kappa")

        def from_given(rows: slice) -> np.ndarray:
            values = np.asarray(given.values[rows], dtype=float)
            if kappa is None:
                return _on_angles(values, given.axes["theta"], space.theta)
            values = _on_angles(np.swapaxes(values, -1, -2), given.axes["theta"], space.theta)
            if space.n_hermite == 1:
                return values.sum(axis=-2) * (kappa[1] - kappa[0])
            return space.from_values(np.swapaxes(values, -1, -2), kappa)

        return from_given
    concentration = fields.concentration(temperature, components == 3)
    if fields.kappa is None:
        concentration = np.minimum(concentration, max(1 / temperature, space.sharpest) * (1 + 1e-9))
    density, concentration = np.atleast_1d(fields.density, concentration)
    heading = np.atleast_2d(with_components(fields.heading, components))
    heading = normalised(heading) if components == 3 else heading

    def from_moments(rows: slice) -> np.ndarray:
        f = space.von_mises(density[rows], heading[rows], concentration[rows], fields.fold)
        if fields.nematic is None or components == 3:
            return f
        law = two_sided(heading[rows], np.atleast_2d(fields.nematic)[rows])
        kappa = np.minimum(law.kappa, max(0.5 / temperature, space.sharpest / 4))
        both = space.von_mises(density[rows], law.axis, kappa, 2)
        both *= 1 + law.lean @ unit_vectors(space.theta).T
        return np.where(law.fits[..., None], both, f)

    return from_moments


def _on_angles(values: np.ndarray, given: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Trigonometric interpolation along the last axis, which keeps density and flux."""
    if len(given) == len(wanted) and np.allclose(given, wanted, rtol=0, atol=1e-12):
        return values
    k = np.arange(1, (min(len(given), len(wanted)) + 1) // 2)
    return values @ (
        (1 + 2 * np.cos(np.subtract.outer(given, wanted)[..., None] * k).sum(-1)) / len(given)
    )
