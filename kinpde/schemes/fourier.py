"""The kinetic equation of an alignment model in a periodic box, spectral in space."""

import math
from functools import partial
from typing import Annotated, ClassVar, Literal

from pydantic import Field

from kinpde.core.section import Positive
from kinpde.core.splitting import Check, Solver, StepLimit
from kinpde.errors import refuse
from kinpde.models.alignment import Alignment
from kinpde.models.initial import File
from kinpde.models.problem import Problem
from kinpde.schemes import Inputs
from kinpde.schemes.kinetic import KineticRecipe

_FINEST = 1e-13


class Fourier(KineticRecipe):
    """Steps aim for the relative error `tolerance` in time. None is longer than a given `dt`."""

    method: Literal["fourier"] = "fourier"
    tolerance: Annotated[Positive, Field(le=0.1)] = 1e-6

    scheme: ClassVar[str] = "kinetic_fourier"
    copies: ClassVar[int] = 20
    adjustable: ClassVar[tuple[str, ...]] = ("dt", "tolerance", "splitting", "nonlocal")

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if self.tolerance < _FINEST:
            reason = f"is below what round-off allows; it must be at least {_FINEST:g}"
            raise refuse("solver.tolerance", self.tolerance, reason)

    def idle_keys(self, inputs: Inputs) -> dict[str, str]:
        return super().idle_keys(inputs) | {"cfl": "solver.tolerance sets the step"}

    def build(self, inputs: Inputs) -> Solver:
        from kinpde.grid.fourier.equation import Equation
        from kinpde.grid.fourier.expansion import Expansion
        from kinpde.grid.fourier.state import FourierState
        from kinpde.grid.fourier.step import FourierStep
        from kinpde.grid.kinetic.checks import ill_posed_speed, resolution

        problem = inputs.problem
        model = problem.model
        assert isinstance(model, Alignment)
        arrays, initial = self.laid_out(inputs)
        radius = model.radius if self.non_local else None
        state = FourierState(arrays, model.law, radius, initial, isinstance(problem.initial, File))
        expansion = Expansion(arrays.space)
        equation = Equation(model, problem.domain, expansion, radius)
        first_step = min(*problem.domain.spacing, model.epsilon / 4)
        step = FourierStep(state, expansion, equation, self.tolerance, first_step)
        checks: list[Check] = [
            state.check_roughness,
            partial(resolution, state, model.temperature),
            partial(state.check_balance, self.mass_tolerance),
            *([] if radius else [partial(ill_posed_speed, state)]),
        ]
        # A solver with a limit plans its steps anew as soon as longer ones are allowed.
        limits: list[StepLimit] = [lambda time, dt: math.inf]
        return Solver(state, [step], self.splitting, self.dt, checks, state.check_law, limits)
