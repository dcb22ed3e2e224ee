"""A swarm's mean-field equation on a grid in one space and one velocity dimension."""

from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from kinpde.core.section import Positive, PositiveCount
from kinpde.core.splitting import Operator, Solver
from kinpde.models.problem import Problem
from kinpde.models.swarm import Swarm
from kinpde.schemes import Inputs
from kinpde.schemes.common import GridRecipe

_SAMPLES = 32


class PhaseSpace(GridRecipe):
    """`n_velocity` cells cover the velocities from −`max_speed` to `max_speed`."""

    level: Literal["kinetic"] = "kinetic"
    method: Literal["phase_space"] = "phase_space"
    n_velocity: Annotated[PositiveCount, Field(ge=4, multiple_of=2)] = 200
    max_speed: Positive = 5.0

    scheme: ClassVar[str] = "mean_field_grid"

    def check(self, problem: Problem) -> None:
        super().check(problem)
        self.require_memory(problem, 4 * self.n_velocity)

    def build(self, inputs: Inputs) -> Solver:
        from kinpde.grid.phase_space import Drift, PhaseState, stencil_offsets
        from kinpde.grid.transport.operator import Transport
        from kinpde.initial.to_phase_space import phase_density
        from kinpde.particles.box import box_of
        from kinpde.particles.swarms.pairs import tabulate
        from kinpde.particles.swarms.terms import terms_of

        model, domain, ranks = inputs.problem.model, inputs.problem.domain, inputs.ranks
        assert isinstance(model, Swarm)
        v = (2 * np.arange(self.n_velocity) + 1 - self.n_velocity) * (
            self.max_speed / self.n_velocity
        )
        state = PhaseState(domain, v, *phase_density(inputs.start, inputs.problem, v, ranks), ranks)
        terms, offsets = terms_of(model, box_of(domain)), stencil_offsets(domain)[0]
        # Means over each cell, since cones and zones jump inside cells.
        shifts = ((np.arange(_SAMPLES) + 0.5) / _SAMPLES - 0.5) * domain.spacing[0]
        table = np.array([
            np.mean([tabulate(terms, offsets + shift, heading) for shift in shifts], axis=0)
            for heading in (-1.0, 1.0)
        ])  # fmt: skip
        operators: list[Operator] = [Drift(state, model, table, self.safety)]
        if not model.frozen:
            operators.insert(0, Transport(state, 2, self.safety))
        solver = self.assemble(state, operators)
        solver.checks.append(state.check_range)
        return solver
