"""From features and a seed to a case."""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from kinpde.core.coefficient import Coefficient
from kinpde.core.formula import Formula
from kinpde.core.variables import LAW_VARIABLES
from kinpde.domain.boundaries.base import Boundary, GridSide, ParticleSide
from kinpde.verify.drawn.features import PLAIN, Features
from kinpde.verify.drawn.views import View

Table = dict[str, Any]

PARTICLES = 20_000
_HALF_SIDES = (2.0, 1.5, 1.0)
_CELLS = {0: [], 1: [48], 2: [16, 12], 3: [8, 6, 4]}
_END = 1.2
_LONG_END = 24.0
_SIDE_FACTORS = (("x_low", "x_high"), ("y_low", "y_high"), ("z", "z"))
_NUMBERS = (
    *("rate", "sigma", "speed", "spin", "tumble", "epsilon"),
    *("phase", "angle", "order", "pulse", "centre"),
)
_LAW_FACTORS = ("rate", "sigma", "speed", "symmetry", "spin", "tumble")


class OwnMirror(Boundary):
    """A mirror as a user would write it."""

    closed = True

    def ghosts(self, inside: np.ndarray, side: GridSide) -> np.ndarray:
        return side.mirror(inside)

    def crossed(self, position: np.ndarray, velocity: np.ndarray, side: ParticleSide) -> bool:
        side.reflect(position, velocity)
        return True


def as_function(text: str) -> Callable[..., np.ndarray]:
    """A Python function of the variables that a formula names."""
    formula = Formula.parsed(text, LAW_VARIABLES)

    def function(**variables: Any) -> Any:
        return formula._evaluate(variables)

    kind = inspect.Parameter.KEYWORD_ONLY
    parameters = [inspect.Parameter(name, kind) for name in sorted(formula.names)]
    function.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return function


@dataclass(frozen=True)
class Problem:
    """The `seed` chooses the numbers. `disguised` spells each number c as "c + 0*density"."""

    scheme: str
    features: Features
    seed: int
    view: View = field(default_factory=View)
    disguised: bool = False
    refinement: int = 1  # of the cells along each axis
    particles: int = PARTICLES

    def __str__(self) -> str:
        shown = [name for name in PLAIN if self.has(name) or name == "oracle"]
        levels = " ".join(f"{name}={self.features[name]}" for name in shown)
        return f"{self.scheme} {self.seed} {levels}"

    def changed(self, **features: str) -> "Problem":
        """The same with other levels of some factors."""
        return replace(self, features=self.features | features)

    def has(self, factor: str) -> bool:
        """Whether a factor departs from its plain level."""
        return self.features[factor] != PLAIN[factor]

    @property
    def axes(self) -> int:
        """The number of space axes."""
        return int(self.features["axes"])

    @property
    def end(self) -> float:
        """The time at which the oracles judge."""
        return self.view.stretch * (_LONG_END if self.features["oracle"] == "steady" else _END)

    @property
    def sides(self) -> list[tuple[str, str]]:
        """The levels at the low and the high end of each axis."""
        pairs = [(self.features[low], self.features[high]) for low, high in _SIDE_FACTORS]
        return [(low, low if high == "same" else high) for low, high in pairs[: self.axes]]

    def is_meaningful(self) -> bool:
        """Whether every feature has a place in the case, whatever the solver."""
        absent = [factor for pair in _SIDE_FACTORS[self.axes :] for factor in pair]
        if not self.axes:
            absent += ["nonlocal", "ranks"]
        if self.features["model"] == "ptwa":
            absent += _LAW_FACTORS
        if not self.scheme.startswith("kinetic"):
            absent += ["nonlocal"]
        if self.scheme.startswith("macro"):
            absent += ["epsilon"]
        formulas = {"place", "time", "density", "flux", "threshold", "door"}
        if not formulas & set(self.features.values()):
            absent += ["spelling"]
        return not any(map(self.has, absent))

    @cached_property
    def _numbers(self) -> dict[str, float]:
        """Uniform between 0 and 1."""
        draws = np.random.default_rng(self.seed).random(len(_NUMBERS)).round(3)
        return dict(zip(_NUMBERS, draws.tolist(), strict=True))

    def _between(self, name: str, low: float, high: float) -> float:
        return round(low + (high - low) * self._numbers[name], 3)

    def _wave(self, phase: float) -> str:
        """A periodic formula in place, between −1 and 1."""
        phase += 6 * self._numbers["phase"]
        waves = [
            f"sin({math.pi / half}*{{{name}}} + {(axis + 1) * phase})"
            for axis, (name, half) in enumerate(zip("xyz"[: self.axes], _HALF_SIDES, strict=False))
        ]
        # Without space this names x, so the product refuses it.
        return f"({' + '.join(waves) or '{x}'})/{max(1, self.axes)}"

    def _spelled(self, text: str) -> Any:
        return as_function(text) if self.has("spelling") else text

    def _coefficient(self, key: str, size: float, phase: float) -> Any:
        level = self.features[key]
        constants = {"zero": 0.0, "one": 1.0, "number": size}
        if level in constants:
            disguised = self.disguised and constants[level]
            return f"{constants[level]} + 0*density" if disguised else constants[level]
        factors = {
            "place": f"1 + 0.4*{self._wave(phase)}",
            "time": f"1 + 0.4*sin(3*{{t}} + {phase})",
            "density": "0.6 + 0.8/(1 + {density})",
            "flux": "0.8 + 0.5*{flux}/(1 + {flux})",
            "threshold": "4*{flux}/(1 + {flux})",
        }
        return self._spelled(self.view.formula(f"{size}*({factors[level]})"))

    def _model(self) -> Table:
        features = self.features
        sigma = self._between("sigma", 0.25, 0.45)
        epsilons = {"one": 1.0, "small": self._between("epsilon", 0.1, 0.4), "zero": 0.0}
        model: Table = {"name": features["model"]}
        model["epsilon"] = epsilons[features["epsilon"]] * self.view.stretch
        model["components"] = int(features["components"])
        model["radius"] = self.view.stretch * (0.25 if features["oracle"] == "steady" else 0.5)
        if self.has("potential"):
            model["potential"] = self._potential()
        if features["model"] == "ptwa":
            return model | {"lam": 2.0, "alpha": 2 * math.sqrt(sigma)}
        model["rate"] = self._coefficient("rate", self._between("rate", 1.0, 1.4), 1.0)
        model["sigma"] = self._coefficient("sigma", sigma, 2.0)
        model["speed"] = self._coefficient("speed", self._between("speed", 0.7, 1.3), 3.0)
        model["symmetry"] = features["symmetry"]
        model["spin"] = self.has("spin") * self.view.handedness * self._between("spin", 0.5, 2.5)
        model["tumble"] = self.has("tumble") * self._between("tumble", 0.1, 0.4)
        return model

    def _potential(self) -> Table:
        level = self.features["potential"]
        stretch = self.view.stretch
        if level == "disk":
            centre = self.view.point([0.3, -0.2, 0.1][: self.axes])
            return {"centre": centre, "radius": 0.5 * stretch, "strength": 0.6 / stretch**2}
        if level == "walls":
            return {"kind": "walls", "range": 0.6 * stretch, "strength": 2 / stretch**2}
        cycle = "cos(2*{t})" if level == "time" else "1"
        value = self.view.formula(f"0.6*{cycle}*{self._wave(4.0)}")
        return {"kind": "formula", "value": self._spelled(value)}

    def _side(self, level: str, axis: int, high: bool) -> Any:
        if level == "own":
            return OwnMirror()
        if level not in ("inflow", "door"):
            return level
        inward = math.pi * (axis / 2 + high) + 0.4
        density = "1.4"
        if level == "door":
            opening = f"(abs({{{'yx'[axis]}}} - 0.1) < 0.7)" if self.axes > 1 else "1"
            middle = self._between("pulse", 0.2, 0.6)
            density = f"0.8 + {opening}*(0.5 + 2*(abs({{t}} - {middle}) < 0.04))"
        text = self.view.formula(f"{self.view.weight}*({density})")
        side = {"kind": "inflow", "angle": self.view.angle(str(inward))}
        return side | {"density": self._spelled(text) if level == "door" else text}

    def _walls(self) -> list[Table]:
        level = self.features["walls"]
        if level == "rough":
            corners = [[-0.7, -0.4], [0.55, -0.6], [0.35, 0.65]]
            points = [self.view.point(corner) for corner in corners]
            return [{"shape": "polygon", "points": points, "keep": "outside", "kind": "diffuse"}]
        centre = self.view.point([self._between("centre", 0.03, 0.12), -0.07])
        keep = "inside" if level == "arena" else "outside"
        # The arena is cut off by all four sides, which therefore meet its wall.
        radius = self.view.stretch * (2.17 if level == "arena" else 0.62)
        return [{"shape": "disk", "centre": centre, "radius": radius, "keep": keep}]

    def _domain(self) -> Table:
        domain: Table = {key: [0] * self.axes for key in ("lower", "upper", "cells", "boundary")}
        for axis, levels in enumerate(self.sides):
            new, sign = self.view.image(axis)
            domain["upper"][new] = self.view.stretch * _HALF_SIDES[axis]
            domain["lower"][new] = -domain["upper"][new]
            domain["cells"][new] = self.refinement * _CELLS[self.axes][axis]
            ends = [self._side(level, axis, bool(high)) for high, level in enumerate(levels)]
            domain["boundary"][new] = ends[::sign]
        return domain | ({"walls": self._walls()} if self.has("walls") else {})

    def _initial(self) -> Table:
        if self.features["oracle"] == "steady":
            density = self.view.formula(self._steady_density())
            return {"kind": "formula", "density": density, "concentration": 0}
        density = f"1 + 0.3*{self._wave(0.0)}" if self.axes else "1.2"
        angle = f"{self._between('angle', 0, 6)} + 0.5*{self._wave(5.0) if self.axes else 0}"
        initial = {
            "kind": "formula",
            "density": self.view.formula(f"{self.view.weight}*({density})"),
            "angle": self.view.angle(angle),
            "concentration": self._between("order", 1.5, 3.0),
        }
        return initial | ({"elevation": 0.3} if self.has("components") else {})

    def _steady_density(self) -> str:
        varies = self.features["speed"] == "place"
        return f"1/(1 + 0.4*{self._wave(3.0)})" if varies else "1"

    def steady_density(self, points: dict[str, np.ndarray]) -> np.ndarray:
        """1/speed, up to a factor. Headings that are isotropic and do not align keep it."""
        text = self.view.formula(self._steady_density())
        return Coefficient("", Formula.parsed(text, LAW_VARIABLES)).at(points)

    def _solver(self) -> Table:
        if self.scheme == "particles":
            return {"particles": self.particles}
        if not self.scheme.startswith("kinetic"):
            return {}
        return {"nonlocal": self.has("nonlocal")} | (
            {} if self.has("components") else {"n_theta": 24}
        )

    def case(self) -> Table:
        """The table that `kinpde.run` takes."""
        return {
            "seed": self.seed + 2**32 * (self.view != View() or self.disguised),
            "model": self._model(),
            "domain": self._domain(),
            "initial": self._initial(),
            "time": {"end": self.end, "save_every": self.end / 2},
            "run": [{"solver": self.scheme, "set": {"solver": self._solver()}}],
        }
