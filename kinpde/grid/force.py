"""A potential's force on the cells of a grid."""

import numpy as np

from kinpde.grid.field import Field
from kinpde.models.potentials import Potential


class GridForce:
    """−∇V as planes (axis, storage cell), worked out anew only if V changes in time."""

    def __init__(self, field: Field, potential: Potential) -> None:
        self._field, self._potential = field, potential
        self._planes = np.zeros((field.domain.ndim, *field.data.shape[1:]))
        self._update(0.0)

    def _update(self, time: float) -> None:
        field = self._field
        points = np.array(np.broadcast_arrays(*field.variables().values()))
        field.inner(self._planes)[...] = self._potential.force(points, field.domain, time)
        self.largest = max(
            field.ranks.gather(float(np.hypot.reduce(self._planes, initial=0).max()))
        )

    def at(self, time: float) -> np.ndarray:
        """All ranks call this together. `largest` is then its greatest size."""
        if self._potential.changes:
            self._update(time)
        return self._planes.reshape(len(self._planes), -1)
