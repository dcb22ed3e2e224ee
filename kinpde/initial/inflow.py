"""Particles that enter through a side with an equilibrium beyond it."""

import math
from functools import partial
from typing import Any

import numpy as np

from kinpde.domain.boundaries.base import Boundary
from kinpde.domain.patches import Patches, density_history
from kinpde.errors import InputError
from kinpde.initial.to_particles import headings_about
from kinpde.models.alignment import Alignment
from kinpde.models.equilibria import equilibrium_crowd
from kinpde.models.problem import Problem
from kinpde.particles.box import Box
from kinpde.particles.flocks.state import Flock, as_planes

_PATCHES = 1024  # into which a side is cut
_MOST_ENTERING = 1e7  # in a step


class InflowFeed:
    """A `Feed` for `OpenEnds`. Its particles fill a layer that the fastest crosses in a step."""

    def __init__(self, problem: Problem, box: Box, axis: int, high: bool, side: Boundary) -> None:
        assert isinstance(problem.model, Alignment)
        self._law = problem.model.law
        self._curvature = problem.model.curvature
        self._side = side
        domain = problem.domain
        along = [other for other in range(domain.ndim) if other != axis]
        counts = np.ones(len(box.sides), int)
        counts[along] = round(_PATCHES ** (1 / max(1, len(along))))
        self._patch = box.sides / counts * (np.arange(len(counts)) != axis)
        self._centres = (
            box.lower + (np.indices(counts.tolist()).reshape(len(counts), -1).T + 0.5) * self._patch
        ).T
        self._centres[axis] = (domain.upper if high else domain.lower)[axis]
        self._area = math.prod(self._patch[along])
        self._places = dict(zip(domain.axes, self._centres, strict=False))
        widths = {domain.axes[other]: self._patch[other] for other in along}
        self._patches = Patches(side, domain, self._places, widths)
        self._history = partial(density_history, side, domain, axis, high)
        self._crossing = domain.sides[axis]  # the time that this takes at unit speed

    def peak_density(self, end: float) -> float:
        """The mean density that this side can give the box by some time.

        That is the reservoir's largest, unless it comes in pulses too brief to fill the box.
        """
        if "t" not in self._side._names:
            return float(self._patches.at(0.0).density.mean())
        times, densities = self._history(0.0, max(end, self._crossing))
        densest = times[(densities * (times <= end)).argmax()]
        peak = float(self._patches.at(densest).density.mean())
        return min(peak, float(np.trapezoid(densities, times)) / self._crossing)

    def crowd(self, time: float) -> dict[str, Any]:
        """The variables of the law's formulas, for each patch."""
        beyond: dict[str, Any] = self._places | {"t": time, "density": self._patches.at(time).crowd}
        return equilibrium_crowd(self._law, beyond)[1] if "flux" in self._law.names else beyond

    def __call__(
        self, state: Flock, rng: np.random.Generator, time: float, dt: float
    ) -> tuple[np.ndarray, Any, float]:
        variables: dict[str, Any] = self._places | {"t": time}
        density, crowd, heading = self._patches.at(time)
        dimensions = state.dimensions
        kappa, variables = equilibrium_crowd(self._law, variables | {"density": crowd})
        speeds = self._law.speed.at(variables, crowd > 0)
        kappa, speeds = (np.broadcast_to(values, density.shape) for values in (kappa, speeds))
        fastest = float(speeds.max())
        expected = density * (self._area * dt * fastest / state.weight)
        if expected.sum() > _MOST_ENTERING:
            raise InputError(
                f"domain.boundary: the inflow would bring {expected.sum():.2g} particles in one "
                "step; lower solver.particles, or start from a density nearer to the inflow's"
            )
        counts = rng.poisson(expected)
        rows = np.repeat(np.arange(len(density)), counts)
        position = self._centres.T[rows] + self._patch * (rng.random((len(rows), dimensions)) - 0.5)
        direction = headings_about(heading[rows, :dimensions], kappa[rows], self._law.fold, rng)
        columns = {}
        if self._curvature:
            columns["curvature"] = rng.normal(0, self._curvature.spread, len(rows))
        return as_planes(position, direction, columns), speeds[rows], fastest
