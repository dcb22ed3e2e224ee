"""Transient leaders: what drives them, and how agents change their label λ ∈ [0, 1].

Albi and Ferrarese, "Kinetic description of swarming dynamics with topological interaction and
transient leaders". An agent feels the leaders' forces with weight λ, repulsion in full, and all
other pair forces with weight 1 − λ.
"""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from kinpde.core.section import Fraction, NonNegative, Positive, PositiveFraction, Real, Section

Cosine = Annotated[Real, Field(ge=-1, le=1)]


class _TwoRates(Section):
    to_leader: NonNegative
    to_follower: NonNegative

    @property
    def fastest(self) -> tuple[str, float]:
        """The key and the value of the largest rate of change."""
        rates = ("to_leader", self.to_leader), ("to_follower", self.to_follower)
        return max(rates, key=lambda rate: rate[1])


class ConstantRates(_TwoRates):
    """(3.13)."""

    kind: Literal["constant"] = "constant"


class DensityRates(_TwoRates):
    """to_leader (1 − D_L) and to_follower (1 − D_F), (3.16).

    D is the mean of exp(−|x − y|²/width²) over the leaders or over the followers.
    """

    kind: Literal["density"] = "density"
    width: Positive


class TargetRates(_TwoRates):
    """Lead where the cosine between 𝒢 and the way to `target` is at least `upper`, (3.18).

    Follow where it is below `lower`.
    """

    kind: Literal["target"] = "target"
    target: list[Real]
    lower: Cosine
    upper: Cosine
    to_leader: NonNegative = 1.0
    to_follower: NonNegative = 1.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.lower > self.upper:
            raise ValueError(f"lower = {self.lower} must not exceed upper = {self.upper}")
        return self


class LevelRates(Section):
    """Evenly spaced levels from 0 to 1; `rates[j][k]` leads from level j to level k, (3.21)."""

    kind: Literal["levels"] = "levels"
    rates: list[list[NonNegative]] = Field(min_length=2)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if any(len(row) != len(self.rates) for row in self.rates):
            raise ValueError(f"rates = {self.rates} must be a square table")
        return self

    @property
    def fastest(self) -> tuple[str, float]:
        """The key and the value of the largest rate of change."""
        return "rates", max(sum(row) - row[level] for level, row in enumerate(self.rates))


class Jumps(Section):
    """λ ← λ + size Θ (λ* − λ)(1 + χ) at the given frequency, with λ* uniform, (3.38).

    Θ is 1 with the given probability. χ has mean 0 and standard deviation `spread`; it takes two
    values inside [−1, 1/size − 1], which keeps λ in [0, 1].
    """

    kind: Literal["jumps"] = "jumps"
    frequency: NonNegative
    size: PositiveFraction = 1.0
    probability: Fraction = 1.0
    spread: NonNegative = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.spread > (largest := math.sqrt(1 / self.size - 1)) + 1e-12:
            raise ValueError(
                f"spread = {self.spread} would carry labels out of [0, 1]; "
                f"with size = {self.size} it may be at most {largest:.6g}"
            )
        return self

    @property
    def fastest(self) -> tuple[str, float]:
        """The key and the value of the largest rate of change."""
        return "frequency", self.frequency


Switching = ConstantRates | DensityRates | TargetRates | LevelRates | Jumps


class Leaders(Section):
    """Self-propulsion (2.5), the pull of sources (2.6), and the pull of the centre of mass (2.8).

    The cruising speed is √speed_squared. `softness` is the width of the sigmoid (2.7).
    """

    propulsion: NonNegative = 0.0
    speed_squared: NonNegative = 1.0
    sources: list[list[Real]] = []
    source_strength: NonNegative = 0.0
    source_radius: NonNegative = 1.0
    centre_strength: NonNegative = 0.0
    centre_radius: NonNegative = 1.0
    softness: Positive = 1.0
    switching: Annotated[Switching, Field(discriminator="kind")] | None = None
