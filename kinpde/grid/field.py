"""Components on a 0D, 1D or 2D grid, with ghost cells filled from boundaries and other ranks."""

from collections.abc import Callable, Sequence

import numpy as np

from kinpde.compute.jit import kernel
from kinpde.compute.lanes import WIDTH, padded
from kinpde.compute.memory import aligned_zeros
from kinpde.compute.ranks import Ranks
from kinpde.domain.box import Domain

GHOSTS = 2
# Under reflection in an axis, component c becomes sign[c] times component partner[c].
Mirror = tuple[np.ndarray, np.ndarray]


class Field:
    """Storage `data[component, row, column]`, whose contiguous axis is the domain's last one.

    A 1D field is a single row. Rows are padded to whole groups of lanes. Ranks split the x axis.
    """

    def __init__(self, domain: Domain, mirrors: list[Mirror], ranks: Ranks) -> None:
        self.domain, self.ranks = domain, ranks
        self.own = ranks.own(domain.cells[0]) if domain.ndim else slice(0, 1)
        self.cells = [self.own.stop - self.own.start, *domain.cells[1:]][: domain.ndim]
        self.block = [self.own, *(slice(0, count) for count in domain.cells[1:])][: domain.ndim]
        self.rows = self.cells[0] if domain.ndim == 2 else 1
        self.columns = self.cells[-1] if domain.ndim else 1
        self.first_row = GHOSTS if domain.ndim == 2 else 0
        count, self.mirrors = len(mirrors[0][0]), mirrors
        self.data = aligned_zeros(
            count, self.rows + 2 * self.first_row, padded(self.columns) + WIDTH
        )
        self._rules = [self._ghost_rule(axis) for axis in range(domain.ndim)]
        # Per axis, what fills the ghosts of sides that have no rule.
        self.beyond: list[list[Callable[[], None]]] = [[] for _ in self.cells]

    @property
    def interior(self) -> np.ndarray:
        """A view of this rank's cells, of shape (*cells, component)."""
        return np.moveaxis(self.inner(self.data), 0, -1)

    @property
    def flat(self) -> np.ndarray:
        """A view (component, storage cell), ghosts included."""
        return self.data.reshape(len(self.data), -1)

    def flat_places(self, rows: slice) -> np.ndarray:
        """Where the cells of some of this rank's rows along x lie in `flat`."""
        columns = np.arange(self.columns)
        if self.domain.ndim < 2:
            return GHOSTS + columns[rows if self.domain.ndim else 0]
        return (GHOSTS + np.arange(self.rows)[rows, None]) * self.data.shape[2] + GHOSTS + columns

    def inner(self, planes: np.ndarray) -> np.ndarray:
        """The view (plane, *cells) without ghosts of any array that is laid out as `data`."""
        rows = slice(self.first_row, self.first_row + self.rows)
        view = planes[:, rows, GHOSTS : GHOSTS + self.columns]
        return view.squeeze(tuple(range(1, 3 - self.domain.ndim)))

    @property
    def strides(self) -> np.ndarray:
        """In `flat`: the whole length, then the distance between neighbours along each axis."""
        return np.array([self.data[0].size, self.data.shape[2], 1][2 - self.domain.ndim :])

    def places(self, index: Sequence[np.ndarray]) -> np.ndarray:
        """Where this rank's cells of some indices lie in `flat`."""
        return sum((GHOSTS + i) * stride for i, stride in zip(index, self.strides[1:], strict=True))  # type: ignore[return-value]

    def side_faces(self, axis: int, high: bool) -> np.ndarray:
        """The storage cells above the faces at one end of an axis."""
        lines = [np.arange(count) for count in self.cells]
        lines[axis] = np.array([self.cells[axis] * high])
        return self.places(np.meshgrid(*lines, indexing="ij")).ravel()

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Values (*cells) laid out as one plane of `flat`, with zeros around them."""
        plane = np.zeros((1, *self.data.shape[1:]), np.result_type(values))
        self.inner(plane)[0, ...] = values
        return plane.ravel()

    def variables(self) -> dict[str, np.ndarray]:
        """The centres of this rank's cells by name, in shapes that broadcast to `cells`."""
        return {
            name: x[self.own] if name == "x" else x for name, x in self.domain.variables().items()
        }

    def with_ghosts(self) -> np.ndarray:
        """The view (*cells and their ghosts, component)."""
        view = self.data[..., : self.columns + 2 * GHOSTS]
        return np.moveaxis(view if self.domain.ndim == 2 else view[:, 0], 0, -1)

    def own_part(self, values: np.ndarray) -> np.ndarray:
        """This rank's part of an array over the whole domain."""
        return values[self.own] if self.domain.ndim else values

    def per_storage_axis(self, values: list[float]) -> tuple[float, float]:
        """Values given per domain axis as (across rows, along a row), zero where there is none."""
        across, along = [0.0, 0.0, *values][-2:]
        return across, along

    def open_sides(self) -> np.ndarray:
        """1 where mass may leave the domain: (across rows, along a row) × (low, high)."""
        sides = np.zeros((2, 2))
        for axis, high, boundary in self.domain.each_side():
            if boundary.rule not in ("wrap", "mirror"):
                sides[2 - self.domain.ndim + axis, int(high)] = self.at_boundary(axis)[high]
        return sides

    def fill_ghosts(self) -> None:
        """Bring every ghost cell up to date, corners included."""
        for axis, rule in enumerate(self._rules):
            lines = self.data if axis < self.domain.ndim - 1 else self.data.transpose(0, 2, 1)
            if axis == 0 and self.ranks.size > 1:
                count = self.cells[0]
                lines[:, :GHOSTS] = self.ranks.shift(lines[:, count : count + GHOSTS], 1)
                above = self.ranks.shift(lines[:, GHOSTS : 2 * GHOSTS], -1)
                lines[:, count + GHOSTS : count + 2 * GHOSTS] = above
            _copy_ghosts(lines, *rule)
            for fill in self.beyond[axis]:
                fill()

    def locate_nonfinite(self, data: np.ndarray) -> str | None:
        """The first cell that holds NaN or infinity in an array that is laid out as `data`."""
        with np.errstate(all="ignore"):
            if np.isfinite(np.einsum("ijk->", data)):  # one quick pass, in memory order
                return None
            finite = np.isfinite(self.inner(data).sum(axis=0))
        return None if finite.all() else self.describe(int(finite.argmin()))

    def describe(self, cell: int) -> str:
        """One of this rank's cells, counted row by row, in words."""
        index = np.add(np.unravel_index(cell, self.cells), [self.own.start, 0][: self.domain.ndim])
        centres = zip(self.domain.centres().items(), index, strict=True)
        place = ", ".join(f"{name} = {values[i]:.6g}" for (name, values), i in centres)
        return f"the cell at {place}" if place else "the homogeneous distribution"

    def at_boundary(self, axis: int) -> tuple[bool, bool]:
        """Whether this rank holds the low and the high end of an axis."""
        if axis:
            return True, True
        return self.ranks.rank == 0, self.ranks.rank == self.ranks.size - 1

    def _ghost_rule(self, axis: int) -> tuple[np.ndarray, ...]:
        """Each ghost line's index, its source line, and per component the partner and sign."""
        count, wraps = self.cells[axis], self.domain.wraps(axis)
        length = self.data.shape[3 - self.domain.ndim + axis]
        ghosts = np.r_[-GHOSTS:0, count : length - GHOSTS]
        low, high = self.at_boundary(axis)
        if axis == 0 and wraps and self.ranks.size > 1:
            low = high = False
        ghosts = ghosts[np.where(ghosts < 0, low, high | (ghosts >= count + GHOSTS))]
        rules = np.where(ghosts < 0, *(str(end.rule) for end in self.domain.ends(axis)))
        flipped = (ghosts // count % 2 == 1) & (rules == "mirror")
        folded = np.where(flipped, count - 1 - ghosts % count, ghosts % count)
        sources = np.where(
            np.isin(rules, ("wrap", "mirror")), folded, np.clip(ghosts, 0, count - 1)
        )
        partner, sign = self.mirrors[axis]
        partners = np.where(flipped[:, None], partner, np.arange(len(partner)))
        signs = np.where(flipped[:, None], sign, 1.0 * (rules != "empty")[:, None])
        return ghosts + GHOSTS, sources + GHOSTS, partners, signs


@kernel
def _copy_ghosts(
    lines: np.ndarray,
    ghosts: np.ndarray,
    sources: np.ndarray,
    partners: np.ndarray,
    signs: np.ndarray,
) -> None:
    for component in range(lines.shape[0]):
        for g in range(len(ghosts)):
            partner, sign = partners[g, component], signs[g, component]
            ghost, source = ghosts[g], sources[g]
            for i in range(lines.shape[2]):
                lines[component, ghost, i] = sign * lines[partner, source, i]
