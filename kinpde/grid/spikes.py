"""A notice for mass that has piled up in a cell or two."""

from collections.abc import Iterator

import numpy as np

from kinpde.errors import NoticeText
from kinpde.grid.field import GHOSTS, Field


def lines_along(field: Field) -> Iterator[np.ndarray]:
    """Per axis, the values (*cells, component) with that axis first and with its ghosts alone."""
    field.fill_ghosts()
    others = [slice(GHOSTS, -GHOSTS)] * (field.domain.ndim - 1)
    for axis in range(field.domain.ndim):
        yield np.moveaxis(field.with_ghosts(), axis, 0)[(slice(None), *others)]


def spikes(
    field: Field, usual: float, factor: float, share: float, remedy: str
) -> Iterator[NoticeText]:
    """It is given if spikes hold this `share` of the mass. The field's first component is ρ.

    A spike is `factor` times denser than the `usual` density and than the cells two away.
    """
    spiked = 0.0
    for lines in lines_along(field):
        density = lines[GHOSTS:-GHOSTS, ..., 0]
        nearby = np.maximum(lines[: -2 * GHOSTS, ..., 0], lines[2 * GHOSTS :, ..., 0])
        spiked += density.sum(where=density > factor * np.maximum(nearby, usual))
    if field.ranks.sum(spiked) > share * field.ranks.sum(field.interior[..., 0].sum()):
        yield NoticeText(
            "spike",
            f"the density has piled up in a cell or two, so its peak depends on the grid; {remedy}",
        )
