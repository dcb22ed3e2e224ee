"""Second-order swarms: dx = v dt, dv = (own forces + mean over partners of pair forces) dt.

Albi and Pareschi, "Binary interaction algorithms for the simulation of flocking and swarming
dynamics", (2.1). Every term is optional and they combine freely. Below, d = y − x is the offset
to a partner, r = |d|, and w is the partner's velocity.
"""

import math
from collections.abc import Iterator
from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from kinpde.core.section import Fraction, NonNegative, Positive, PositiveFraction, Real, Section
from kinpde.models.base import Model, Use
from kinpde.models.leaders import Leaders


class Communication(Section):
    """H(r) = strength / (scale² + r²)^gamma, (2.3)."""

    strength: Positive = 1.0
    scale: Positive = 1.0
    gamma: Annotated[NonNegative, Field(le=20)] = 0.5

    @property
    def peak(self) -> float:
        """H(0)."""
        return self.strength * math.exp(min(-2 * self.gamma * math.log(self.scale), 700))


class Morse(Section):
    """The potential −attraction e^(−r/attraction_length) + repulsion e^(−r/repulsion_length)."""

    attraction: NonNegative
    attraction_length: Positive
    repulsion: NonNegative
    repulsion_length: Positive


class Propulsion(Section):
    """(a − b|v|²) v, which leads to the speed √(a/b)."""

    a: NonNegative
    b: NonNegative


class Zones(Section):
    """−repulsion d/max(r, core)² + alignment (w − v) + attraction d.

    With `radii` = [r₁, r₂, r₃] the three act on r < r₁, r₁ ≤ r < r₂ and r₂ ≤ r < r₃ alone.
    """

    repulsion: NonNegative = 0.0
    alignment: NonNegative = 0.0
    attraction: NonNegative = 0.0
    radii: Annotated[list[NonNegative], Field(min_length=3, max_length=3)] | None = None
    core: Positive = 1e-3

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.radii and self.radii != sorted(self.radii):
            raise ValueError(f"radii = {self.radii} must not decrease")
        return self


class Roost(Section):
    """−(|v|² I − v⊗v) ∇φ, with φ = strength (|x − centre|/radius)⁴/4; this is (5.1)."""

    centre: list[Real]
    radius: Positive
    strength: NonNegative


class Cone(Section):
    """Partners within `angle`/2 of the heading count p1 and the others p2, (2.10).

    If `stochastic`, p1 and p2 are the chances of being seen at all.
    """

    angle: Annotated[Positive, Field(le=2 * math.pi + 1e-4)] = math.pi
    p1: Fraction = 1.0
    p2: Fraction = 0.0
    stochastic: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.p2 > self.p1:
            raise ValueError(f"p2 = {self.p2} must not exceed p1 = {self.p1}")
        return self


class Swarm(Model):
    """The terms of one swarm. `epsilon` is the strength of a binary interaction.

    `cucker_smale` is H(r)(w − v). `motsch_tadmor` is the same over the mean influence H̄(x).
    `noise` is σ in (3.14). With `topological_mass`, partners are that share of nearest agents.
    """

    family: ClassVar[str] = "swarm"

    name: Literal["swarm"] = "swarm"
    epsilon: Positive = 0.01
    cucker_smale: Communication | None = None
    motsch_tadmor: Communication | None = None
    morse: Morse | None = None
    zones: Zones | None = None
    propulsion: Propulsion | None = None
    roost: Roost | None = None
    cone: Cone | None = None
    noise: NonNegative = 0.0
    topological_mass: PositiveFraction | None = None
    leaders: Leaders | None = None
    frozen: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.noise and not (self.motsch_tadmor or self.pair_rate):
            raise ValueError(f"noise = {self.noise} scales with an alignment term; there is none")
        return self

    def uses(self) -> Iterator[Use]:
        yield from super().uses()
        if self.topological_mass:
            yield Use("topological partners", "model.topological_mass", self.topological_mass)
        else:
            yield Use("all others as partners", "model.topological_mass is missing", None)
        if not self.leaders:
            return
        yield Use("leaders of a swarm", "model.leaders", None)
        kind = getattr(self.leaders.switching, "kind", None)
        if kind == "target":
            yield Use("switching by a target", "model.leaders.switching.kind", kind)
        if kind == "density":
            yield Use("leaders that see the whole swarm", "model.leaders.switching.kind", kind)
        if strength := self.leaders.centre_strength:
            yield Use("leaders that see the whole swarm", "model.leaders.centre_strength", strength)

    @property
    def pair_rate(self) -> float:
        """The largest alignment rate of a pair, Motsch–Tadmor's aside."""
        peak = self.cucker_smale.peak if self.cucker_smale else 0.0
        return peak + (self.zones.alignment if self.zones else 0.0)

    @property
    def has_pair_terms(self) -> bool:
        """Whether agents act on each other."""
        return any((self.cucker_smale, self.motsch_tadmor, self.morse, self.zones))

    @property
    def is_plain_alignment(self) -> bool:
        """Whether the only force is a constant times w − v, which has an exact solution."""
        others = (self.motsch_tadmor, self.morse, self.propulsion, self.roost, self.cone)
        zones, kernel = self.zones, self.cucker_smale
        return not (
            any(others)
            or self.noise
            or self.leaders
            or (kernel and kernel.gamma)
            or (zones and (zones.radii or zones.repulsion or zones.attraction))
        )
