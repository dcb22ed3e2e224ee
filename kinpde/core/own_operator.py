"""A user's operator inside the splitting."""

from typing import Any

import numpy as np

from kinpde.core.splitting import Operator, Solver
from kinpde.errors import refuse


class OwnOperator(Operator):
    """It is checked at once, since the next step may hide what it broke."""

    def __init__(self, operator: Operator) -> None:
        self.operator = operator
        self.damage: str | None = None
        self.memory()

    @property
    def max_dt(self) -> float:  # type: ignore[override]
        return self.operator.max_dt

    def advance(self, state: Any, dt: float) -> None:
        state.before_edit()
        self.operator.advance(state, dt)
        damage = state.after_edit()
        if damage and not self.damage:
            self.damage = f"{damage} after the operator {type(self.operator).__name__}"

    def memory(self) -> dict[str, np.ndarray]:
        """The attributes that the operator lists in `checkpointed`."""
        names = getattr(self.operator, "checkpointed", ())
        values = {}
        for name in [names] if isinstance(names, str) else names:
            values[name] = np.asarray(getattr(self.operator, name, None))
            if values[name].dtype.kind not in "biufc":
                key = f"{type(self.operator).__name__}.checkpointed"
                raise refuse(key, name, "must name an attribute that holds numbers")
        return values

    def recall(self, name: str, values: np.ndarray) -> None:
        """Set such an attribute, in the type that it has."""
        old = getattr(self.operator, name)
        plain = values if isinstance(old, np.ndarray) else values.tolist()
        setattr(self.operator, name, tuple(plain) if isinstance(old, tuple) else plain)


def own_operators(solver: Solver) -> list[OwnOperator]:
    """The user's operators in a solver."""
    return [operator for operator in solver.operators if isinstance(operator, OwnOperator)]
