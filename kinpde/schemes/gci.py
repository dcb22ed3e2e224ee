"""The GCI of curvature control as a run with one frame."""

from typing import Annotated, ClassVar, Literal

from pydantic import Field

from kinpde.core.section import Positive, PositiveCount
from kinpde.core.splitting import Solver
from kinpde.models.ptwa import Ptwa
from kinpde.schemes import Inputs, Recipe
from kinpde.schemes.common import ALIGNMENT_TERMS

_Values = Annotated[list[Positive], Field(min_length=1)]


class Gci(Recipe):
    """ψ at the model's λ and α, its residual over `lams` × `alphas`, and c2 over `alphas`."""

    level: Literal["coefficients"] = "coefficients"
    method: Literal["gci"] = "gci"
    m: Annotated[PositiveCount, Field(ge=2)] = 30
    n: Annotated[PositiveCount, Field(ge=2)] = 61
    lams: _Values = [1.0]
    alphas: _Values = [1.0]

    scheme: ClassVar[str] = "gci"
    built_in = ALIGNMENT_TERMS
    evolves: ClassVar[bool] = False

    def build(self, inputs: Inputs) -> Solver:
        from kinpde.grid.gci_study import GciStudy

        model = inputs.problem.model
        assert isinstance(model, Ptwa)
        return Solver(GciStudy(*model.scaled, self.m, self.n, self.lams, self.alphas), [])
