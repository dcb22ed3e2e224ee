"""The box that a problem lives in, and its uniform grid of cells."""

import math
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from kinpde.core.section import PositiveCount, Real, Section

Boundary = Literal["periodic", "outflow", "reflect", "unbounded"]


class Domain(Section):
    """One entry per axis. A domain with no axes is a space-homogeneous problem of volume 1."""

    lower: list[Real] = Field(default=[], max_length=3)
    upper: list[Real] = []
    cells: list[PositiveCount] = []
    boundary: list[Boundary] = []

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
        return self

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

    def edges(self) -> list[np.ndarray]:
        """The cell faces along each axis."""
        rows = zip(self.lower, self.upper, self.cells, strict=True)
        return [np.linspace(low, high, count + 1) for low, high, count in rows]
