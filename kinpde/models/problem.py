"""The problem that a case poses, whatever solves it."""

import operator
from decimal import Decimal
from functools import reduce
from typing import TYPE_CHECKING, Annotated, Self

from pydantic import Field, model_validator

from kinpde.core.formula import codes_in
from kinpde.core.section import Count, Positive, PositiveCount, Real, Section, dumped
from kinpde.core.variables import AXES
from kinpde.domain.box import Domain
from kinpde.errors import InputError, refuse
from kinpde.models.alignment import Alignment
from kinpde.models.base import Model, models
from kinpde.models.initial import Initial, Mixture, Riemann, Swirl, Torus, Uniform
from kinpde.models.leaders import TargetRates
from kinpde.models.potentials import DiskPotential, WallPotential
from kinpde.models.swarm import Swarm

_MOST_FRAMES = 10**6

if TYPE_CHECKING:
    AnyModel = Model
else:
    AnyModel = reduce(operator.or_, models().values())


class Time(Section):
    """Frames are stored at 0, at the multiples of `save_every`, and at `end`."""

    end: Positive
    save_every: Positive | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.save_every and self.end / self.save_every > _MOST_FRAMES:
            reason = f"gives more than {_MOST_FRAMES} frames up to time.end = {self.end:g}"
            raise refuse("time.save_every", self.save_every, reason)
        return self

    def frames(self) -> list[float]:
        """The output times."""
        step, count = Decimal(repr(self.save_every or self.end)), 0
        if self.save_every:
            count = int(self.end / self.save_every * (1 - 1e-12))
        return [float(step * k) for k in range(count + 1)] + [self.end]


def next_multiple(every: float, time: float) -> float:
    """The first multiple after a time. It is formed as a decimal, so 3 × 0.1 is 0.3."""
    return float(Decimal(repr(float(every))) * (int(time / every * (1 + 1e-12)) + 1))


class Output(Section):
    """Whether every frame stores the distribution `f`, or all particles."""

    f: bool = False
    particles: bool = False


class Figure(Section):
    """The figure's panels, at how many times its maps are drawn, and the span of its profiles."""

    panels: list[str] = []
    snapshots: Annotated[PositiveCount, Field(le=8)] = 1
    x_range: Annotated[list[Real], Field(min_length=2, max_length=2)] | None = None


class Problem(Section):
    """A case without its runs, solvers and sweep."""

    seed: Count = 0
    model: Annotated[AnyModel, Field(discriminator="name")]
    domain: Domain = Domain()
    initial: Annotated[Initial, Field(discriminator="kind")] = Uniform()
    time: Time | None = None
    output: Output = Output()
    figure: Figure = Figure()

    @model_validator(mode="after")
    def _check(self) -> Self:
        domain, initial = self.domain, self.initial
        if isinstance(self.model, Alignment):
            self.model.pose(domain.ndim)
        for key, vector in self._vectors().items():
            if len(vector) != domain.ndim:
                raise refuse(key, vector, f"needs one entry for each of {domain.ndim} axes")
        for key, code in codes_in(dumped(self)):
            for name in sorted(getattr(code, "names", set()) & {*AXES} - {*domain.axes}):
                axes = ", ".join(domain.axes) or "none"
                raise refuse(key, str(code), f"uses {name}, but the domain's axes are: {axes}")
        if getattr(self.model, "potential", None) and not domain.ndim:
            raise InputError("model.potential needs a domain with at least one axis")
        if isinstance(getattr(self.model, "potential", None), WallPotential):
            # A stored case only names a user's side, which may have been a closed one.
            sides = (side for axis, _, side in domain.each_side() if not domain.wraps(axis))
            shut = (side.closed or hasattr(side, "code") for side in sides)
            if not (domain.walls or any(shut)):
                raise refuse("model.potential.kind", "walls", "this domain has no wall to avoid")
        for _, _, side in domain.each_side() if self.components < 3 else ():
            if side.feeds and (lift := side.setting().get("elevation")):
                raise refuse("domain.boundary.elevation", lift, "needs three components")
        if isinstance(initial, Riemann):
            if initial.axis not in domain.axes:
                raise refuse("initial.axis", initial.axis, f"the domain's axes are {domain.axes}")
            axis = domain.axes.index(initial.axis)
            if not domain.lower[axis] <= initial.position <= domain.upper[axis]:
                limits = f"[{domain.lower[axis]:g}, {domain.upper[axis]:g}]"
                raise refuse("initial.position", initial.position, f"must lie in {limits}")
        for number, group in enumerate(initial.groups if isinstance(initial, Mixture) else ()):
            for part in (group.position, group.velocity):
                if isinstance(part, Torus | Swirl) and domain.ndim < 2:
                    raise refuse(f"initial.groups.{number}", part.shape, "needs two or three axes")
        return self

    @property
    def components(self) -> int:
        """How many a velocity has."""
        if isinstance(self.model, Alignment):
            return self.model.dimensions
        return self.domain.ndim if self.model.family == "swarm" else 2

    def _vectors(self) -> dict[str, list[float]]:
        """Every setting that must have one entry per axis."""
        model, vectors = self.model, {}
        if isinstance(model, Alignment) and isinstance(model.potential, DiskPotential):
            vectors["model.potential.centre"] = model.potential.centre
        if isinstance(model, Swarm) and model.roost:
            vectors["model.roost.centre"] = model.roost.centre
        if isinstance(model, Swarm) and (leaders := model.leaders):
            vectors |= {f"model.leaders.sources.{n}": x for n, x in enumerate(leaders.sources)}
            if isinstance(leaders.switching, TargetRates):
                vectors["model.leaders.switching.target"] = leaders.switching.target
        for number, group in enumerate(getattr(self.initial, "groups", ())):
            for part in ("position", "velocity"):
                for key, value in getattr(group, part):
                    if isinstance(value, list):
                        vectors[f"initial.groups.{number}.{part}.{key}"] = value
        return vectors

    def frames(self) -> list[float]:
        """The output times; a problem without time has the one frame at 0."""
        return self.time.frames() if self.time else [0.0]
