"""The discrete-time Vicsek model, with leaders that each guide a limited number of followers."""

from typing import ClassVar, Literal

from kinpde.core.section import Count, Fraction, NonNegative, Positive, PositiveCount, Section
from kinpde.models.base import Model


class GuidingLeaders(Section):
    """Wang, "Particle swarm simulation: leader–follower model", equations 1 to 5.

    Every `interval` steps, each leader joins a common heading with probability `success`.
    """

    count: Count = 0
    capacity: Count = 10
    visual_range: Positive | None = None
    interval: PositiveCount | Literal["never"] = 10
    success: Fraction = 1.0
    placement: Literal["random", "centre", "center", "grid", "periphery"] = "random"


class Stop(Section):
    """End once `window` checks in a row, one `every` so many steps, meet the threshold."""

    window: PositiveCount = 40
    every: PositiveCount = 5


class DiscreteVicsek(Model):
    """θ ← Arg Σ e^(iθ_j) + U[−noise/2, noise/2] over neighbours, then x ← x + speed · dt · e^(iθ).

    Vectorial noise adds a random unit vector, times `noise`, to the neighbours' mean velocity. The
    swarm counts as ordered at a polarisation of `threshold`. Time averages begin after `burn_in`.
    """

    family: ClassVar[str] = "discrete"
    fixed: ClassVar[tuple[str, ...]] = ("dt", "leaders.count", "leaders.placement")

    name: Literal["discrete_vicsek"] = "discrete_vicsek"
    speed: NonNegative
    radius: Positive
    noise: NonNegative
    noise_kind: Literal["angular", "vectorial"] = "angular"
    dt: Positive = 1.0
    leaders: GuidingLeaders = GuidingLeaders()
    threshold: Fraction = 0.95
    stop: Stop | None = None
    burn_in: NonNegative = 0.0
