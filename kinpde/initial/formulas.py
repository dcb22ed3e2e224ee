"""Initial data from a case's formulas."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from kinpde.compute.ranks import row_blocks
from kinpde.core.coefficient import Coefficient
from kinpde.domain.box import Domain
from kinpde.errors import InputError, NoticeText, refuse
from kinpde.initial.start import Distribution, Fields, measured_fields, unit_vectors
from kinpde.models.initial import Formulas
from kinpde.models.problem import Problem

_ANGLES, _SPEEDS = 256, 1024
# Particles are sampled from about so many values, however coarse the case's own grid is.
_SAMPLING_VALUES = 2**20


@dataclass
class _Rows:
    """f on some rows of cells along x, and on the nodes of one velocity axis."""

    f: Coefficient
    variables: dict[str, np.ndarray]
    name: str
    nodes: np.ndarray

    def __getitem__(self, rows: slice) -> np.ndarray:
        variables = {name: x[..., None] for name, x in self.variables.items()}
        if variables:
            variables["x"] = variables["x"][rows]
        shape = np.broadcast_shapes((1, 1), self.nodes.shape, *map(np.shape, variables.values()))
        f = self.f.at(variables | {self.name: self.nodes})
        return np.broadcast_to(f, shape)


def from_formulas(
    initial: Formulas, problem: Problem, for_particles: bool, block: tuple[slice, ...]
) -> Fields:
    """The values at the cell centres."""
    domain = problem.domain
    if for_particles and domain.ndim:
        cells = _SAMPLING_VALUES / (1 if initial.f is None else 16)
        factor = min(64, max(1, int((cells / math.prod(domain.cells)) ** (1 / domain.ndim))))
        domain = domain.model_copy(update={"cells": [factor * n for n in domain.cells]})
    variables = domain.variables(block) if block else domain.variables()
    if initial.f is None:
        fields = _equilibria(initial, variables, problem.components)
    else:
        fields = _distribution(Coefficient("initial.f", initial.f, 0.0), variables, problem)
    if fields.density.max() > 1e100:  # Solvers square the momentum.
        raise InputError(
            f"initial: the density reaches {fields.density.max():.3g}; keep it below 1e100"
        )
    return replace(fields, grid=domain, block=block)


def _shape(variables: dict[str, np.ndarray]) -> tuple[int, ...]:
    return tuple(x.size for x in variables.values())


def _equilibria(initial: Formulas, variables: dict[str, np.ndarray], components: int) -> Fields:
    def values(key: str, default: float, lowest: float = -math.inf) -> np.ndarray:
        value = default if getattr(initial, key) is None else getattr(initial, key)
        found = Coefficient(f"initial.{key}", value, lowest).at(variables)
        return np.array(np.broadcast_to(found, _shape(variables)))

    if initial.elevation and components < 3:
        raise refuse("initial.elevation", initial.elevation, "needs headings with three components")
    heading = unit_vectors(
        values("angle", 0.0), values("elevation", 0.0) if initial.elevation else None
    )
    kappa = None if initial.concentration is None else values("concentration", 0.0, 0)
    return Fields(values("density", 1.0, 0), heading, kappa=kappa)


def _distribution(f: Coefficient, variables: dict[str, np.ndarray], problem: Problem) -> Fields:
    domain, cells = problem.domain, _shape(variables)
    on_a_line = problem.model.family == "swarm" and domain.ndim == 1
    name, other = ("v", "theta") if on_a_line else ("theta", "v")
    if other in f.names:
        raise f.refusal(f"this problem's velocities are given by {name}")
    if problem.components == 3:
        raise f.refusal("is for the plane; give density, angle and elevation")
    if on_a_line:
        nodes = _velocity_range(f, domain) * (np.arange(_SPEEDS) + 0.5 - _SPEEDS / 2) * 2 / _SPEEDS
        weights = np.c_[np.ones(_SPEEDS), nodes]
    else:
        nodes = (np.arange(_ANGLES) + 0.5) * (2 * math.pi / _ANGLES)
        weights = np.c_[np.ones(_ANGLES), unit_vectors(nodes)]
    rows = _Rows(f, variables, name, nodes)
    blocks = row_blocks((cells or [1])[0], 8 * len(nodes) * math.prod(cells[1:]))
    moments = np.concatenate([rows[block] @ weights for block in blocks]) * (nodes[1] - nodes[0])
    moments = moments.reshape(*cells, -1)
    return measured_fields(moments[..., 0], moments[..., 1:], Distribution(rows, {name: nodes}))


def _velocity_range(f: Coefficient, domain: Domain) -> float:
    """A speed beyond which f is negligible."""
    speeds = np.geomspace(1e-4, 1e4, 1024)
    coarse = domain.model_copy(update={"cells": [min(domain.cells[0], 1024)]})
    mass = (
        sum(_Rows(f, coarse.variables(), "v", sign * speeds)[:].sum(axis=0) for sign in (1, -1))
        * speeds
    )
    beyond = np.cumsum(mass[::-1])[::-1] > 1e-9 * np.sum(mass)
    if beyond[-1]:
        raise f.refusal("must fall off as |v| grows")
    return float(speeds[beyond.argmin()])


def check_formulas(initial: Formulas, domain: Domain) -> Iterator[NoticeText]:
    """A notice if f seems to be written for angles from −π to π, or is too sharp in them."""
    f = Coefficient("initial.f", initial.f or 0.0, 0.0)
    if "theta" not in f.names:
        return
    coarse = domain.model_copy(update={"cells": [min(n, 16) for n in domain.cells]})
    variables = {name: x[..., None] for name, x in coarse.variables().items()}
    theta = (np.arange(_ANGLES) + 0.5) * (2 * math.pi / _ANGLES)
    used, signed, *between = (
        f.where_defined(variables | {"theta": theta + shift}).sum()
        for shift in (0, -math.pi, *np.array([-1, 1]) * (theta[1] - theta[0]) / 3)
    )
    if np.ptp([used, *between]) > 0.1 * max(used, *between):
        yield NoticeText(
            "sharp_start",
            f"initial.f is too sharp in theta for the {_ANGLES} angles that it is read at, so "
            "its mass is wrong; give density, angle and concentration instead",
        )
    elif signed > 1.01 * used:
        yield NoticeText(
            "negative_angles",
            "theta runs from 0 to 2π, so what initial.f holds at negative angles is left out; "
            "write it in cos(theta) and sin(theta)",
        )
