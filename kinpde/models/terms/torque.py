"""Alignment by a torque that is not a sine: −∂θ(τ(θ̄ − θ) f)/ε."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from kinpde.models.base import Use
from kinpde.models.terms.base import Term


@dataclass(frozen=True)
class Torque(Term):
    """τ is the `function` of the model of this `name`, whose noise is `sigma`."""

    name: str
    function: Callable[[np.ndarray], np.ndarray]
    sigma: float

    def uses(self) -> Iterator[Use]:
        yield Use("another torque", "model.name", self.name)
