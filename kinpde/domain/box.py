"""The box that a problem lives in, and its uniform grid of cells."""

import hashlib
import math
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
from pydantic import Field, PlainValidator, model_validator

from kinpde.core.section import PositiveCount, Real, Section
from kinpde.domain.boundaries import as_setting, boundary_of
from kinpde.domain.boundaries.base import Boundary
from kinpde.domain.walls.shapes import AnyWall, ImageWall
from kinpde.errors import InputError, refuse

if TYPE_CHECKING:
    from kinpde.domain.walls.arena import Arena
    from kinpde.domain.walls.cut_cells import CutCells


def _axis_setting(entry: Any) -> Any:
    if not isinstance(entry, list | tuple):
        return as_setting(entry)
    if len(entry) != 2:
        raise ValueError("should be one side, or a pair [low, high]")
    low, high = map(as_setting, entry)
    if low != high and {"periodic", "unbounded"} & {str(low), str(high)}:
        raise ValueError("periodic and unbounded hold for both ends of an axis, or for neither")
    return low if low == high else [low, high]


class Domain(Section):
    """One entry per axis. A domain with no axes is a space-homogeneous problem of volume 1."""

    lower: list[Real] = Field(default=[], max_length=3)
    upper: list[Real] = []
    cells: list[PositiveCount] = []
    boundary: list[Annotated[Any, PlainValidator(_axis_setting)]] = []
    walls: list[AnyWall] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        for key in ("upper", "cells", "boundary"):
            if len(value := getattr(self, key)) != self.ndim:
                raise ValueError(
                    f"{key} = {value} needs one entry per axis of lower = {self.lower}"
                )
        if not all(0 < side < math.inf for side in self.sides):
            raise ValueError(
                f"upper = {self.upper} must exceed lower = {self.lower} by a finite length"
            )
        if self.walls and self.ndim != 2:
            raise InputError(
                f"domain.walls: curved walls need two axes, and this domain has {self.ndim}"
            )
        return self

    @property
    def arena(self) -> "Arena":
        """The room that the walls leave, in a domain of two axes."""
        return _arena(DomainKey(self, False))

    @property
    def cut_cells(self) -> "CutCells":
        """The same, cell by cell."""
        return _cut_cells(DomainKey(self, True))

    def open_fraction(self, block: Sequence[slice] = ()) -> np.ndarray | None:
        """Each cell's share that agents can reach, or None without walls; by default of all."""
        return self.cut_cells.fraction_on(block) if self.walls else None

    def pictures(self) -> list[str]:
        """A hash of each picture that the walls are read from."""
        hashes = []
        for path in (wall.path for wall in self.walls or () if isinstance(wall, ImageWall)):
            try:
                hashes.append(hashlib.sha256(Path(path).read_bytes()).hexdigest()[:16])
            except OSError as error:
                raise refuse(
                    "domain.walls.path", path, f"cannot be read: {error.strerror}"
                ) from None
        return hashes

    def ends(self, axis: int) -> tuple[Boundary, Boundary]:
        """The boundaries at the low and the high end of an axis."""
        entry = self.boundary[axis]
        low, high = entry if isinstance(entry, list) else (entry, entry)
        return boundary_of(low), boundary_of(high)

    def each_side(self) -> list[tuple[int, bool, Boundary]]:
        """(axis, whether it is the high end, boundary) for all sides."""
        return [(a, bool(n), end) for a in range(self.ndim) for n, end in enumerate(self.ends(a))]

    def wraps(self, axis: int) -> bool:
        """Whether an axis is periodic."""
        return self.boundary[axis] == "periodic"

    @property
    def ndim(self) -> int:
        """The number of space axes."""
        return len(self.lower)

    @property
    def axes(self) -> tuple[str, ...]:
        """The axes' names."""
        return ("x", "y", "z")[: self.ndim]

    @property
    def sides(self) -> list[float]:
        """The box's length along each axis."""
        return [high - low for low, high in zip(self.lower, self.upper, strict=True)]

    @property
    def periods(self) -> np.ndarray:
        """Each axis's length if it is periodic, and otherwise infinity."""
        return np.where([*map(self.wraps, range(self.ndim))], self.sides, np.inf)

    @property
    def spacing(self) -> list[float]:
        """A cell's length along each axis."""
        return [side / count for side, count in zip(self.sides, self.cells, strict=True)]

    @property
    def cell_volume(self) -> float:
        """A cell's length, area or volume."""
        return math.prod(self.spacing)

    def centres(self) -> dict[str, np.ndarray]:
        """The cell centres along each named axis."""
        rows = zip(self.axes, self.lower, self.spacing, self.cells, strict=True)
        return {name: low + (np.arange(count) + 0.5) * step for name, low, step, count in rows}

    def points(self) -> list[np.ndarray]:
        """Each coordinate of every cell centre, as arrays of shape `cells`."""
        return list(np.meshgrid(*self.centres().values(), indexing="ij"))

    def variables(self, block: Sequence[slice] = (slice(None),) * 3) -> dict[str, np.ndarray]:
        """The same by name, for all cells or a block of them, in shapes that only broadcast."""
        lines = (x[part] for x, part in zip(self.centres().values(), block, strict=False))
        grids = np.meshgrid(*lines, indexing="ij", sparse=True)
        return dict(zip(self.axes, grids, strict=True))

    def edges(self) -> list[np.ndarray]:
        """The cell faces along each axis."""
        rows = zip(self.lower, self.upper, self.cells, strict=True)
        return [np.linspace(low, high, count + 1) for low, high, count in rows]


def nearest_images(offsets: np.ndarray, periods: np.ndarray | float) -> np.ndarray:
    """Offsets (..., axis), each the shorter way round. An axis that does not wrap has period ∞."""
    if np.isinf(periods).all():
        return offsets
    return offsets - np.rint(offsets / periods) * np.nan_to_num(periods, posinf=0)


def with_cells(domain: Domain, count: int) -> Domain:
    """The same box with about so many cells in all."""
    cells = [round(count ** (1 / domain.ndim)) for _ in domain.cells]
    return domain.model_copy(update={"cells": cells})


class DomainKey(str):
    """A domain as a key of a cache, with or without its cells."""

    domain: Domain

    def __new__(cls, domain: Domain, with_cells: bool) -> Self:
        table = domain.model_dump(exclude=None if with_cells else {"cells"})
        key = super().__new__(cls, repr((table, domain.pictures())))
        key.domain = domain
        return key


@lru_cache(maxsize=2)
def _arena(key: DomainKey) -> "Arena":
    from kinpde.domain.walls.arena import Arena

    return Arena(key.domain)


@lru_cache(maxsize=1)
def _cut_cells(key: DomainKey) -> "CutCells":
    from kinpde.domain.walls.cut_cells import CutCells

    return CutCells(key.domain.arena, key.domain)
