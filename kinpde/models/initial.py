"""The kinds of initial state that a case can name."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from kinpde.core.formula import formula_in
from kinpde.core.section import (
    Fraction,
    NonNegative,
    Positive,
    PositiveCount,
    Real,
    Section,
)
from kinpde.core.variables import AXES

_MODERATE = Field(le=1e100)  # Solvers square the momentum.


class Side(Section):
    """An equilibrium: its density, the angle of its mean direction, and that above the plane."""

    density: Annotated[NonNegative, _MODERATE]
    angle: Real
    elevation: Real | None = None


class Riemann(Section):
    """Two equilibria that meet where the coordinate `axis` equals `position`."""

    kind: Literal["riemann"] = "riemann"
    position: Real
    left: Side
    right: Side
    axis: Literal["x", "y", "z"] = "x"


class Uniform(Section):
    """An even density, at equilibrium about `angle` or, without one, heading everywhere.

    Zero flux has no direction, so the latter gives each cell a seeded flux of relative size
    `perturbation`.
    """

    kind: Literal["uniform"] = "uniform"
    density: Annotated[Positive, _MODERATE] = 1.0
    angle: Real | None = None
    perturbation: Annotated[Fraction, Field(le=0.5)] = 0.01


class Wave(Section):
    """Equilibria with ρ = density (1 + a Π sin φ_i) and θ = angle + b mean(cos φ_i).

    The phase φ_i goes once round along axis i; a and b are the two amplitudes.
    """

    kind: Literal["wave"] = "wave"
    density: Annotated[Positive, _MODERATE] = 1.0
    angle: Real = 0.0
    density_amplitude: Fraction = 0.0
    angle_amplitude: Real = 0.0


class Harmonic(Section):
    """f = (density/2π)(1 + amplitude cos(mode θ))(1 + perturbation cos(θ − φ)), with φ seeded."""

    kind: Literal["harmonic"] = "harmonic"
    density: Annotated[Positive, _MODERATE] = 1.0
    mode: Annotated[PositiveCount, Field(le=60)] = 2
    amplitude: Fraction = 1.0
    perturbation: Fraction = 1e-3


class Formulas(Section):
    """`density` with headings about `angle`, or the distribution `f`, as formulas in place.

    Headings follow exp(κ cos(θ − angle)), where κ is `concentration` or the model's own. In three
    components `elevation` lifts the mean heading out of the xy plane.
    """

    kind: Literal["formula"] = "formula"
    density: Annotated[Any, formula_in(*AXES, lowest=0)] = None
    angle: Annotated[Any, formula_in(*AXES)] = None
    elevation: Annotated[Any, formula_in(*AXES)] = None
    concentration: Annotated[Any, formula_in(*AXES, lowest=0)] = None
    f: Annotated[Any, formula_in(*AXES, "theta", "v", lowest=0)] = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        others = self.density, self.angle, self.elevation, self.concentration
        if self.f is not None and any(value is not None for value in others):
            raise ValueError("give either f, or density and angle")
        if self.f is None and self.angle is None and self.concentration != 0:
            raise ValueError("needs an angle, or concentration = 0 for all headings alike, or f")
        return self


class Gaussian(Section):
    """Independent normals; `spread` is one standard deviation, or one per axis."""

    shape: Literal["gaussian"] = "gaussian"
    mean: list[Real]
    spread: NonNegative | list[NonNegative] = 0.0


class Cuboid(Section):
    """Uniform between two corners."""

    shape: Literal["box"] = "box"
    lower: list[Real]
    upper: list[Real]


class Shell(Section):
    """A uniform direction from `mean`, at a normally distributed distance."""

    shape: Literal["shell"] = "shell"
    mean: list[Real]
    radius: NonNegative
    spread: NonNegative = 0.0


class Torus(Section):
    """Uniform within `tube` of a circle about `mean` in the xy plane."""

    shape: Literal["torus"] = "torus"
    mean: list[Real]
    radius: Positive
    tube: NonNegative


class Swirl(Section):
    """Velocities that circle anticlockwise about the group's centre in the xy plane."""

    shape: Literal["swirl"] = "swirl"
    speed: Real


Cloud = Gaussian | Cuboid | Shell | Torus


class Group(Section):
    """A share of the agents, in proportion to `weight`."""

    weight: Positive = 1.0
    label: Fraction = 0.0
    position: Annotated[Cloud, Field(discriminator="shape")]
    velocity: Annotated[Cloud | Swirl, Field(discriminator="shape")]


class Mixture(Section):
    """Groups of agents, of total mass 1."""

    kind: Literal["mixture"] = "mixture"
    groups: list[Group] = Field(min_length=1)


class File(Section):
    """A result file at a `time` or `frame` (the last by default), NumPy arrays, or a table.

    `angle` serves data that have no direction, and `mass` is the total of a set of particles.
    `columns` names a table's columns in order, or renames some; `scale` multiplies its lengths,
    and `time_scale` its times. A body part counts from the `likelihood` given.
    """

    kind: Literal["file"] = "file"
    path: str
    frame: Annotated[int, Field(strict=True)] | None = None
    time: Real | None = None
    angle: Real | None = None
    mass: Positive | None = None
    decimal: Literal[".", ","] | None = None
    columns: list[str] | dict[str, str] | None = None
    angle_unit: Literal["radians", "degrees"] | None = None
    scale: Positive | None = None
    time_scale: Positive | None = None
    likelihood: Fraction | None = None


class Function(Section):
    """The `initial` argument of `kinpde.run`."""

    kind: Literal["function"] = "function"


Initial = Riemann | Uniform | Wave | Harmonic | Formulas | Mixture | File | Function
