"""The three forms that initial data take before they meet a level."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from kinpde.compute.ranks import row_blocks
from kinpde.domain.box import Domain
from kinpde.models.equilibria import concentration_of
from kinpde.models.initial import Mixture


class Rows(Protocol):
    """An array, or a stand-in that reads rows from a file when asked."""

    def __getitem__(self, rows: slice, /) -> np.ndarray: ...


@dataclass
class Distribution:
    """f on the case's cells and on evenly spaced velocity axes: theta, theta and kappa, or v; or on
    the sphere's nodes.

    A homogeneous problem counts as one row.
    """

    values: Rows
    axes: dict[str, np.ndarray]


@dataclass
class _BlockRows:
    whole: Rows
    block: tuple[slice, ...]

    def __getitem__(self, rows: slice) -> np.ndarray:
        own = range(self.block[0].start, self.block[0].stop)[rows]
        return self.whole[own.start : own.stop][(slice(None), *self.block[1:])]


@dataclass
class Fields:
    """Density (*cells) and `heading` (*cells, component) on the case's grid.

    If `measured`, the heading is the mean velocity, flux over density. Otherwise it is the unit
    direction of a local equilibrium, or zero where there is no direction. `nematic`, where known,
    is the mean of (cos 2θ, sin 2θ), and `f` says more than all of them.
    """

    density: np.ndarray
    heading: np.ndarray
    measured: bool = False
    f: Distribution | None = None
    kappa: np.ndarray | None = None  # the concentration, where it was given
    fold: int = 1  # 2 if headings gather about both ends of an axis
    grid: Domain | None = None  # finer than the case's, for sampling particles
    block: tuple[slice, ...] = ()  # if the arrays hold only these cells of the grid
    nematic: np.ndarray | None = None

    def part(self, block: tuple[slice, ...]) -> "Fields":
        """The same on one rank's cells."""
        if self.block or not block:
            return self
        kappa = None if self.kappa is None else self.kappa[block]
        f = self.f and Distribution(_BlockRows(self.f.values, block), self.f.axes)
        return replace(
            self,
            density=self.density[block],
            heading=self.heading[block],
            f=f,
            kappa=kappa,
            nematic=None if self.nematic is None else self.nematic[block],
            block=block,
        )

    def concentration(self, temperature: float, sphere: bool = False) -> np.ndarray:
        """Per cell, κ of the law exp(κ cos(θ − θ̄)) that has this polarisation."""
        if self.measured and self.kappa is None:
            return concentration_of(np.linalg.norm(self.heading, axis=-1), sphere)
        kappa = 1 / temperature if self.kappa is None else self.kappa
        return np.maximum(np.where(self.heading.any(axis=-1), kappa, 0.0), 1e-100)


@dataclass
class Sample:
    """Particles (particle, component) of equal weight and total `mass`."""

    position: np.ndarray
    velocity: np.ndarray
    mass: float = 1.0
    label: np.ndarray | None = None
    curvature: np.ndarray | None = None

    def taken(self, rows: np.ndarray) -> "Sample":
        """Some of the particles, with the same total mass."""
        arrays = {k: v[rows] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, **arrays)


Start = Fields | Sample | Mixture


def unit_vectors(angle: np.ndarray | float, elevation: Any = None) -> np.ndarray:
    """(cos, sin) on a new last axis; with an `elevation` above the plane, three components."""
    if elevation is None:
        return np.stack([np.cos(angle), np.sin(angle)], axis=-1)
    level = np.cos(elevation)
    return np.stack(
        np.broadcast_arrays(level * np.cos(angle), level * np.sin(angle), np.sin(elevation)),
        axis=-1,
    )


def normalised(vectors: np.ndarray) -> np.ndarray:
    """Unit vectors. Where there is no direction, they point along x."""
    if vectors.shape[-1] == 2:
        return unit_vectors(np.arctan2(vectors[..., 1], vectors[..., 0]))
    size = np.hypot.reduce(vectors, axis=-1, keepdims=True)
    return np.where(size > 0, vectors / np.where(size > 0, size, 1), [1.0, 0.0, 0.0])


def with_components(vectors: np.ndarray, count: int) -> np.ndarray:
    """Vectors cut or padded with zeros to so many components."""
    missing = max(0, count - vectors.shape[-1])
    return np.pad(vectors, [(0, 0)] * (vectors.ndim - 1) + [(0, missing)])[..., :count]


def measured_fields(
    density: np.ndarray,
    flux: np.ndarray,
    f: Distribution | None = None,
    nematic: np.ndarray | None = None,
) -> Fields:
    """Fields from density, flux and ∫ (cos 2θ, sin 2θ) f dθ. Vacuum has no heading."""
    density = np.asarray(density)

    def mean(moment: np.ndarray) -> np.ndarray:
        occupied = density[..., None] > 0
        return np.divide(moment, density[..., None], out=np.zeros(moment.shape), where=occupied)

    order = None if nematic is None else mean(nematic)
    return Fields(np.asarray(np.maximum(density, 0.0)), mean(flux), True, f, nematic=order)


class Share:
    """Some `rows` of a sample of `count`. Every rank draws all of it, and keeps only its own."""

    def __init__(self, count: int, rows: slice | None = None) -> None:
        self.count, self.rows = count, rows or slice(0, count)

    def of(self, draw: Callable[[slice], np.ndarray], width: int = 1) -> np.ndarray:
        """The rows of what `draw` gives, when asked in turn for blocks of `width` values a row."""
        first, last, kept = self.rows.start, self.rows.stop, None
        for block in row_blocks(self.count, 8 * width):
            values = draw(block)
            kept = np.empty((last - first, *values.shape[1:])) if kept is None else kept
            low, high = max(first, block.start), min(last, block.stop)
            if low < high:
                kept[low - first : high - first] = values[low - block.start : high - block.start]
        assert kept is not None
        return kept


def random_source(seed: int, purpose: int) -> np.random.Generator:
    """A generator for one part of setting up a run."""
    return np.random.default_rng([seed, purpose])
