"""What an `angle` means under the model's own law."""

from dataclasses import replace

import numpy as np

from kinpde.initial.start import Fields, Start
from kinpde.models.alignment import Alignment
from kinpde.models.equilibria import equilibrium_concentration
from kinpde.models.initial import Uniform
from kinpde.models.problem import Problem


def under_law(start: Start, problem: Problem) -> Start:
    """Fields with the concentration and the symmetry of the law's equilibrium at time zero."""
    if not (isinstance(problem.model, Alignment) and isinstance(start, Fields)) or start.f:
        return start
    law = problem.model.law
    if start.measured:  # Data have their own order, but a seeded perturbation follows the law.
        return replace(start, fold=law.fold) if isinstance(problem.initial, Uniform) else start
    kappa = start.kappa
    if kappa is None:
        variables = (start.grid or problem.domain).variables(start.block or (slice(None),) * 3) | {
            "density": start.density,
            "t": 0.0,
        }
        kappa = np.broadcast_to(equilibrium_concentration(law, variables), start.density.shape)
    return replace(start, kappa=kappa, fold=law.fold)
