"""The walls that a case can name. Each is a shape, of which the inside or the outside is kept."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from kinpde.core.coefficient import Coefficient
from kinpde.core.formula import formula_in
from kinpde.core.section import Positive, Real, Section

if TYPE_CHECKING:
    from kinpde.domain.box import Domain

Point = Annotated[
    list[Annotated[Real, Field(ge=-1e100, le=1e100)]], Field(min_length=2, max_length=2)
]
_CORNERS = 2048  # of a circle; its radius is then true to 1e-6
_SAMPLES = 1024  # along each axis, at which a formula is looked at


class Wall(Section):
    """Agents meet it as a mirror, or leave it in a random direction if it is `diffuse`."""

    keep: Literal["inside", "outside"]
    kind: Literal["reflect", "diffuse"] = "reflect"

    def inside(self, domain: Domain) -> Any:
        """The shape as a Shapely geometry."""
        raise NotImplementedError


class DiskWall(Wall):
    """A circle."""

    shape: Literal["disk"] = "disk"
    centre: Point
    radius: Annotated[Positive, Field(le=1e100)]

    def inside(self, domain: Domain) -> Any:
        import shapely

        # An arc that crosses the box gets as many corners, however large its circle is.
        count = _CORNERS * min(64, math.ceil(self.radius / max(domain.sides)))
        angle = np.arange(count) * (2 * math.pi / count)
        return shapely.Polygon(self.centre + self.radius * np.c_[np.cos(angle), np.sin(angle)])


class BoxWall(Wall):
    """A rectangle between two corners."""

    shape: Literal["box"] = "box"
    lower: Point
    upper: Point

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not all(low < high for low, high in zip(self.lower, self.upper, strict=True)):
            raise ValueError(f"upper = {self.upper} must exceed lower = {self.lower}")
        return self

    def inside(self, domain: Domain) -> Any:
        import shapely

        return shapely.box(self.lower[0], self.lower[1], self.upper[0], self.upper[1])


class PolygonWall(Wall):
    """Its corners in turn, either way round."""

    shape: Literal["polygon"] = "polygon"
    points: Annotated[list[Point], Field(min_length=3)]

    @model_validator(mode="after")
    def _check(self) -> Self:
        import shapely

        if not (polygon := shapely.Polygon(self.points)).is_valid:
            place = (
                shapely.is_valid_reason(polygon).partition("[")[2].rstrip("]").replace(" ", ", ")
            )
            raise ValueError(f"the polygon crosses itself or has no area, at ({place})")
        return self

    def inside(self, domain: Domain) -> Any:
        import shapely

        return shapely.Polygon(self.points)


class FormulaWall(Wall):
    """The inside is where `value` is negative or, if it is a condition, where it holds."""

    shape: Literal["formula"] = "formula"
    value: Annotated[Any, formula_in("x", "y")]

    def inside(self, domain: Domain) -> Any:
        from kinpde.domain.walls.outlines import outline_of

        def values(x: np.ndarray, y: np.ndarray) -> np.ndarray:
            found = Coefficient("domain.walls.value", self.value).at({"x": x, "y": y})
            return np.broadcast_to(found, np.broadcast_shapes(x.shape, y.shape))

        # An odd offset keeps round numbers off the samples.
        shares = np.r_[0, (np.arange(_SAMPLES) + 0.5001) / _SAMPLES, 1]
        x, y = (low + side * shares for low, side in zip(domain.lower, domain.sides, strict=True))
        sampled = values(x[:, None], y)
        condition = bool(np.isin(sampled, (0, 1)).all())

        def is_inside(found: np.ndarray) -> np.ndarray:
            return found > 0 if condition else found < 0

        return outline_of(is_inside(sampled), x, y, lambda x, y: is_inside(values(x, y)))


class ImageWall(Wall):
    """The inside is the light part of a picture, which is stretched over the box."""

    shape: Literal["image"] = "image"
    keep: Literal["inside", "outside"] = "inside"
    path: str

    def inside(self, domain: Domain) -> Any:
        from kinpde.domain.walls.outlines import outline_of_picture
        from kinpde.domain.walls.pictures import brightness

        return outline_of_picture(brightness(self.path), domain.lower, domain.sides)


AnyWall = Annotated[
    DiskWall | BoxWall | PolygonWall | FormulaWall | ImageWall, Field(discriminator="shape")
]
