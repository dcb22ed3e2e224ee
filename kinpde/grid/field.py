"""Components on a grid of up to three axes, with ghost cells from boundaries and other ranks."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from kinpde.compute import threads
from kinpde.compute.blocks import Blocks
from kinpde.compute.jit import leaf
from kinpde.compute.lanes import WIDTH, load, padded, store
from kinpde.compute.memory import aligned_zeros
from kinpde.compute.ranks import Ranks
from kinpde.domain.boundaries.base import Rule
from kinpde.domain.box import Domain
from kinpde.grid.halo import Halo

GHOSTS = 2
# Under reflection in an axis, component c becomes sign[c] times component partner[c].
Mirror = tuple[np.ndarray, np.ndarray]


def vector_mirrors(size: int, first: int = 1, components: int = 3) -> list[Mirror]:
    """For `size` values, of which so many from `first` on are a vector and the rest are even."""
    index = np.arange(size)
    return [(index, 1.0 - 2 * (index == first + axis) * (axis < components)) for axis in range(3)]


class Field:
    """Storage `data[component, row, column]`, whose contiguous axis is the domain's last one.

    A 1D field is a single row, and in 3D the rows run over both other axes. Rows are padded to
    whole groups of lanes. Each rank holds one `block` of `cells`.
    """

    def __init__(
        self, domain: Domain, mirrors: list[Mirror], ranks: Ranks, unruled: Rule = "extend"
    ) -> None:
        """Sides with no rule of their own take the one in `unruled`, until `beyond` fills them."""
        self.domain, self.ranks, self.mirrors, self._unruled = domain, ranks, mirrors, unruled
        self.blocks = Blocks(domain.cells, ranks)
        self.block = self.blocks.own
        self.cells = [part.stop - part.start for part in self.block]
        self.columns = self.cells[-1] if domain.ndim else 1
        self.first_row = GHOSTS if domain.ndim > 1 else 0
        self._shape = [*(n + 2 * GHOSTS for n in self.cells[:-1]), padded(self.columns) + WIDTH]
        self.data = aligned_zeros(len(mirrors[0][0]), math.prod(self._shape[:-1]), self._shape[-1])
        self._interior = (slice(None), *(slice(GHOSTS, GHOSTS + n) for n in self.cells or [1]))
        # In `flat`: the whole length, then the distance between neighbours along each axis
        self.strides = np.array([math.prod(self._shape[n:]) for n in range(domain.ndim + 1)])
        rows = np.arange(self.data.shape[1]).reshape(self._shape[:-1])
        self.lines = np.array(rows[self._interior[1:-1]]).ravel()  # the rows that hold cells
        self.rows = len(self.lines)
        self.halo = Halo(self.blocks, [domain.wraps(axis) for axis in range(domain.ndim)])
        self._rules = [self._ghost_rule(axis) for axis in range(domain.ndim)]
        # Per axis, what fills the ghosts of sides that have no rule.
        self.beyond: list[list[Callable[[], None]]] = [[] for _ in self.cells]
        # Those of them that let no mass pass, and the mirrors, have the last word in the corners.
        self.closed_sides: list[Callable[[], None]] = []
        self._mirror_rules = [self._ghost_rule(axis, "mirror") for axis in range(domain.ndim - 1)]

    def companion(self, mirrors: list[Mirror] | None = None, unruled: Rule = "extend") -> "Field":
        """Another field on the same cells, by default of one number each."""
        return Field(self.domain, mirrors or vector_mirrors(1), self.ranks, unruled)

    @property
    def interior(self) -> np.ndarray:
        """A view of this rank's cells, of shape (*cells, component)."""
        return np.moveaxis(self.inner(self.data), 0, -1)

    @property
    def flat(self) -> np.ndarray:
        """A view (component, storage cell), ghosts included."""
        return self.data.reshape(len(self.data), -1)

    def inner(self, planes: np.ndarray) -> np.ndarray:
        """The view (plane, *cells) without ghosts of any array that is laid out as `data`."""
        view = planes.reshape(len(planes), *self._shape)[self._interior]
        return view if self.cells else view[:, 0]

    def _padded(self) -> np.ndarray:
        return self.data.reshape(-1, *self._shape)[..., : self.columns + 2 * GHOSTS]

    def with_ghosts(self) -> np.ndarray:
        """The view (*cells and their ghosts, component)."""
        return np.moveaxis(self._padded(), 0, -1)

    def places(self, index: Sequence[np.ndarray]) -> np.ndarray:
        """Where this rank's cells of some indices lie in `flat`."""
        steps = zip(index, self.strides[1:], strict=True)
        return np.asarray(sum((GHOSTS + i) * stride for i, stride in steps))

    def flat_places(self, rows: slice) -> np.ndarray:
        """The same for all cells of some of this rank's rows along x."""
        if not self.cells:
            return np.array(GHOSTS)
        first, *others = map(np.arange, self.cells)
        return self.places(np.ix_(first[rows], *others))

    def side_faces(self, axis: int, high: bool) -> np.ndarray:
        """The storage cells above the faces at one end of an axis."""
        lines = [np.arange(count) for count in self.cells]
        lines[axis] = np.array([self.cells[axis] * high])
        return self.places(np.ix_(*lines)).ravel()

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Values (*cells) laid out as one plane of `flat`, with zeros around them."""
        return self.spread_planes(np.asarray(values)[None])[0]

    def spread_planes(self, values: np.ndarray) -> np.ndarray:
        """The same for values (plane, *cells)."""
        planes = np.zeros((len(values), *self.data.shape[1:]), values.dtype)
        self.inner(planes)[...] = values
        return planes.reshape(len(values), -1)

    def variables(self) -> dict[str, np.ndarray]:
        """The centres of this rank's cells by name, in shapes that broadcast to `cells`."""
        return self.domain.variables(self.block)

    def open_sides(self, axes: int = 2) -> np.ndarray:
        """1 where mass may leave the domain: (axis, low or high), with the last axis last."""
        sides = np.zeros((max(axes, self.domain.ndim), 2))
        for axis, high, boundary in self.domain.each_side():
            if boundary.rule not in ("wrap", "mirror"):
                sides[axis - self.domain.ndim, int(high)] = self.at_boundary(axis)[high]
        return sides

    def at_boundary(self, axis: int) -> tuple[bool, bool]:
        """Whether this rank holds the low and the high end of an axis."""
        return self.blocks.at_end(axis)

    def begin_ghosts(self) -> Callable[[], None]:
        """Fill the ghosts at the box's sides. Calling the result waits for other ranks' cells."""
        self._fill_sides()
        if self.ranks.size == 1:
            return lambda: None
        under_way = self.halo.begin(self._padded())
        return lambda: self.halo.finish(under_way)

    def fill_ghosts(self) -> None:
        """Bring every ghost cell up to date, corners included."""
        self.begin_ghosts()()

    def ghosts_in_parts(self) -> Iterator[slice]:
        """The same, as ranges of components in turn, so that work on one hides the next's wait."""
        self._fill_sides()
        if self.ranks.size == 1:
            return iter([slice(0, len(self.data))])
        return self.halo.in_parts(self._padded())

    def _fill_sides(self) -> None:
        """A closed side leaks unless its ghosts, corners included, answer the cells inside it."""
        for axis, rule in enumerate(self._rules):
            self._apply_rule(axis, rule)
            for fill in self.beyond[axis]:
                fill()
        if any(self.beyond[1:]):
            for fill in self.closed_sides:
                fill()
            for axis, rule in enumerate(self._mirror_rules):
                self._apply_rule(axis, rule)

    def _apply_rule(self, axis: int, rule: tuple[np.ndarray, ...]) -> None:
        shape = len(self.data), -1, self._shape[axis], self.strides[axis + 1]
        work = 1.5 * self.data.size * len(rule[0]) / self._shape[axis]
        threads.share(_copy_ghosts, len(self.data), work, self.data.reshape(shape), *rule)

    def locate_nonfinite(self, data: np.ndarray) -> str | None:
        """The first cell that holds NaN or infinity in an array that is laid out as `data`."""
        with np.errstate(all="ignore"):
            if np.isfinite(np.einsum("ijk->", data)):  # one quick pass, in memory order
                return None
            finite = np.isfinite(self.inner(data).sum(axis=0))
        return None if finite.all() else self.describe(int(finite.argmin()))

    def describe(self, cell: int) -> str:
        """One of this rank's cells, counted row by row, in words."""
        centres = zip(self.variables().items(), np.unravel_index(cell, self.cells), strict=True)
        place = ", ".join(f"{name} = {values.flat[i]:.6g}" for (name, values), i in centres)
        return f"the cell at {place}" if place else "the homogeneous distribution"

    def _ghost_rule(self, axis: int, only: Rule | None = None) -> tuple[np.ndarray, ...]:
        """Each ghost line's index, its source line, and per component the partner and sign."""
        count, (low, high) = self.cells[axis], self.halo.shared[axis]
        ghosts = np.r_[-GHOSTS:0, count : self._shape[axis] - GHOSTS]
        ghosts = ghosts[np.where(ghosts < 0, not low, (not high) | (ghosts >= count + GHOSTS))]
        rules = np.where(ghosts < 0, *(end.rule or self._unruled for end in self.domain.ends(axis)))
        if only:
            ghosts = ghosts[rules == only]
            rules = rules[rules == only]
        flipped = (ghosts // count % 2 == 1) & (rules == "mirror")
        folded = np.where(flipped, count - 1 - ghosts % count, ghosts % count)
        sources = np.where(
            np.isin(rules, ("wrap", "mirror")), folded, np.clip(ghosts, 0, count - 1)
        )
        partner, sign = self.mirrors[axis]
        partners = np.where(flipped[:, None], partner, np.arange(len(partner)))
        signs = np.where(flipped[:, None], sign, 1.0 * (rules != "empty")[:, None])
        return ghosts + GHOSTS, sources + GHOSTS, partners, signs


@leaf
def _copy_ghosts(
    start: int,
    stop: int,
    lines: np.ndarray,
    ghosts: np.ndarray,
    sources: np.ndarray,
    partners: np.ndarray,
    signs: np.ndarray,
) -> None:
    """`lines` is (component, earlier axes, this axis, later axes)."""
    for component in range(start, stop):
        for first in range(0, lines.shape[1], 32):  # rows whose ends stay cached for every ghost
            for g in range(len(ghosts)):
                sign, last = signs[g, component], min(first + 32, lines.shape[1])
                ghost = lines[component, first:last, ghosts[g]]
                source = lines[partners[g, component], first:last, sources[g]]
                if lines.shape[3] == 1:
                    for outer in range(last - first):
                        ghost[outer, 0] = sign * source[outer, 0]
                    continue
                for outer in range(last - first):
                    for i in range(0, lines.shape[3], WIDTH):
                        store(ghost, (outer, i), sign * load(source, (outer, i)))
