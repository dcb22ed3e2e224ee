"""The macroscopic system, by relaxation splitting or by a path-conservative scheme."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, ClassVar, Literal

from pydantic import Field

from kinpde.case.methods import Setting
from kinpde.case.methods.common import GridRecipe
from kinpde.case.problem import Problem
from kinpde.errors import InputError
from kinpde.models.alignment import Alignment, Vicsek
from kinpde.models.section import Positive, PositiveCount, Real
from kinpde.splitting import Operator, Solver

if TYPE_CHECKING:
    from kinpde.grid.macro import MacroState


class _Macro(GridRecipe):
    """`c1`, `c2` and `pressure` replace the values that the model's GCI gives."""

    level: Literal["macro"] = "macro"
    order: Annotated[PositiveCount, Field(le=2)] = 2
    c1: Positive | None = None
    c2: Real | None = None
    pressure: Positive | None = None

    models: ClassVar[tuple[str, ...]] = ("vicsek", "ptwa")
    dimensions: ClassVar[tuple[int, ...]] = (1, 2)
    values_per_cell: ClassVar[int]

    def check(self, problem: Problem) -> None:
        super().check(problem)
        self.require_memory(problem, self.values_per_cell)

    def scheme(self, state: MacroState) -> Operator:
        raise NotImplementedError

    def build(self, setting: Setting) -> Solver:
        from kinpde import coefficients
        from kinpde.case.initial.to_grid import density_and_angle
        from kinpde.grid.macro import ExternalForce, MacroState

        model, domain = setting.problem.model, setting.problem.domain
        assert isinstance(model, Alignment)
        values = {name: getattr(self, name) for name in ("c1", "c2", "pressure")}
        if None in values.values():
            if isinstance(model, Vicsek):
                own = coefficients.vicsek(model.sigma)
            else:
                own = coefficients.ptwa(*model.scaled)
            values = {k: getattr(own, k) if v is None else v for k, v in values.items()}
        start = density_and_angle(setting.start, domain)
        state = MacroState(domain, coefficients.Coefficients(**values), *start, setting.ranks)
        force: list[Operator] = [ExternalForce(state, model.potential)] if model.potential else []
        return self.assemble(state, [*force, self.scheme(state)])


class Relaxation(_Macro):
    """A conservative step with Roe's or the HLLE flux, then |Ω| = 1."""

    method: Literal["relaxation"] = "relaxation"
    flux: Literal["hlle", "roe"] = "hlle"

    values_per_cell: ClassVar[int] = 12

    def scheme(self, state: MacroState) -> Operator:
        from kinpde.grid.relaxation import RelaxationScheme

        c = state.coefficients
        if c.c1 * c.pressure <= (c.c1 - c.c2) * c.c2:
            raise InputError(
                f"solver.c1 = {c.c1:g}, solver.c2 = {c.c2:g}, solver.pressure = {c.pressure:g}: "
                "the split system is not hyperbolic; it needs c1·pressure > (c1 − c2)·c2"
            )
        return RelaxationScheme(state, self.flux, self.order, self.safety)


class Path(_Macro):
    """Straight paths in (ρ, θ). This form is hyperbolic for all positive c1 and pressure."""

    method: Literal["path"] = "path"

    values_per_cell: ClassVar[int] = 60

    def scheme(self, state: MacroState) -> Operator:
        from kinpde.grid.path import PathScheme

        return PathScheme(state, self.order, self.safety)
