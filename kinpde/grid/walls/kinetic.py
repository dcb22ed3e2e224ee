"""Kinetic transport beside curved walls.

The band takes a few unsplit upwind steps for each regular one. At a mirror, a heading that leaves
the wall takes f at its mirror image in the true normal, by cubic interpolation between the angles.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kinpde.compute.jit import inline, leaf, nested
from kinpde.compute.lanes import (
    WIDTH,
    fma,
    load,
    maximum,
    minimum,
    padded,
    splat,
    store,
    total,
    where,
)
from kinpde.compute.memory import aligned_zeros
from kinpde.compute.ranks import Ranks
from kinpde.grid.field import Field
from kinpde.grid.limiters import face_value
from kinpde.grid.state import GridState
from kinpde.grid.transport.axes import AxisSweeps
from kinpde.grid.walls.band import Band

_PIECES = 3  # of a step at the Courant number 1


class _Mesh(NamedTuple):
    """The band as its kernels read it; see `Band`. `edge` lists the faces on its edge."""

    volumes: np.ndarray
    faces: np.ndarray
    apertures: np.ndarray
    edge: np.ndarray
    walls: np.ndarray
    wall_nodes: np.ndarray
    diffuse: np.ndarray
    images: np.ndarray  # for each wall, the angle number s has its image at this number minus s


class _Nodes(NamedTuple):
    """Arrays (node, component): f, f times the `speeds` (node), and the change of a piece."""

    values: np.ndarray
    carried: np.ndarray
    change: np.ndarray
    speeds: np.ndarray


class _Piece(NamedTuple):
    """One of the band's short steps, for f of `size` components on `n_theta` angles."""

    given: np.ndarray  # (edge face, component): the regular kernels' fluxes
    courants: np.ndarray  # (axis, component)
    headings: np.ndarray  # the same for one run of angles, with zeros after it
    n_theta: int
    size: int


class WalledSweeps(AxisSweeps):
    """Mass is kept to round-off, and an even, isotropic f stays as it is."""

    def __init__(self, state: GridState, velocities: np.ndarray, weights: np.ndarray) -> None:
        self._band = band = Band(state.field, 1 / _PIECES, _PIECES + 1)
        self._n_theta = int(np.count_nonzero(weights))  # Higher modes of curvature carry no mass.
        edge = band.on_edge
        mine, places = band.owned(band.above[:, edge])
        axes = band.faces[edge, 4][mine]
        faces = [places[axes == axis] for axis in (0, 1)]
        super().__init__(state, velocities, weights, faces, band.cells)
        self._my_edge = np.flatnonzero(mine)
        self._edge_taps = np.empty(len(places), int)
        for axis in (0, 1):
            self._edge_taps[axes == axis] = self.taps_of(axis, faces[axis])
        normals = band.walls / state.domain.spacing
        self._mesh = _Mesh(
            volumes=band.volumes,
            faces=band.faces[~edge],
            apertures=band.apertures[~edge],
            edge=band.faces[edge],
            walls=band.walls,
            wall_nodes=band.wall_nodes,
            diffuse=band.diffuse,
            images=(np.arctan2(normals[:, 1], normals[:, 0]) / math.pi + 0.5) * self._n_theta - 1,
        )
        planes = [aligned_zeros(band.nodes, padded(len(weights)) + WIDTH) for _ in range(3)]
        self._nodes = _Nodes(planes[0], planes[1], planes[2], np.ones(band.nodes))

    def _parts(self, field: Field) -> Iterator[slice]:
        return iter([slice(None)])  # The band has needed the ghosts already.

    def _sweep(self, state: GridState, dt: float, speeds: np.ndarray | None, reverse: bool) -> None:
        band = self._band
        f = state.field.flat
        values = self._nodes.values
        n = self._n_theta
        state.field.fill_ghosts()
        band.gather(f, values)
        fastest = 1.0
        if speeds is not None:
            band.gather(speeds[None], self._nodes.speeds.reshape(-1, 1))
            fastest = max(state.field.ranks.gather(self._nodes.speeds.max(initial=0)))
        super()._sweep(state, dt, speeds, reverse)
        given = np.zeros((len(self._mesh.edge), values.shape[1]))
        given[self._my_edge, : len(f)] = self.fluxes[:, self._edge_taps].T
        band.shared_edge.add_up(given)
        courants = np.zeros((2, values.shape[1]))
        courants[:, : len(f)] = self._own_rates.T * dt
        pieces = max(1, math.ceil(_PIECES * np.abs(courants).max() * fastest - 1e-9))
        courants /= pieces
        headings = np.pad(courants[:, :n], [(0, 0), (0, WIDTH)])
        piece = _Piece(given / pieces, courants, headings, n, len(f))
        work = np.zeros((3, n + 2 * WIDTH))
        self.band_loss = self._weights[0] * _advance(self._nodes, self._mesh, piece, pieces, work)
        owed = _fill_deficits(values[: band.count], band, n, state.field.ranks)
        band.scatter(values, f)
        if owed:  # The band had too little; this is as rare as it is small.
            mass = state.integral(state.field.interior[..., :n].sum(axis=-1))
            f *= 1 - owed * state.cell_volume / mass if mass > 0 else 1.0


@inline
def _exchange(
    carried: np.ndarray,
    change: np.ndarray,
    speeds: np.ndarray,
    faces: np.ndarray,
    apertures: np.ndarray,
    courants: np.ndarray,
    size: int,
) -> None:
    for n in range(len(faces)):
        behind, below, above, ahead, axis, _ = faces[n]
        for s in range(0, size, WIDTH):
            courant, low, high = (
                load(courants, (axis, s)),
                load(carried, (below, s)),
                load(carried, (above, s)),
            )
            upward = courant > 0.0
            upwind = where(upward, load(carried, (behind, s)), load(carried, (ahead, s)))
            own = where(upward, speeds[below], speeds[above]) * courant
            value = face_value(upwind, where(upward, low, high), where(upward, high, low), own)
            flux = apertures[n] * courant * value
            store(change, (below, s), load(change, (below, s)) - flux)
            store(change, (above, s), load(change, (above, s)) + flux)


@inline
def _mirrored(
    f: np.ndarray, image: float, first: int, count: int, positive: bool, work: np.ndarray
) -> None:
    """work[1, s] = f[first:] at the angle number `image` − s."""
    low = math.floor(image)
    t, place = image - low, (int(low) + 2) % count
    for s in range(count + 3):  # reversed, and wrapped round
        work[0, s] = f[first + place]
        place = place - 1 if place else count - 1
    outer, inner = t * (t - 1) / 6, (t + 1) * (t - 2) / 2
    for s in range(0, count, WIDTH):
        above, below = load(work, (0, s + 1)), load(work, (0, s + 2))
        value = outer * ((t + 1) * load(work, (0, s)) - (t - 2) * load(work, (0, s + 3)))
        value += inner * ((t - 1) * below - t * above)
        store(
            work, (1, s), maximum(minimum(0.0, minimum(above, below)), value) if positive else value
        )


@inline
def _meet_wall(
    f: np.ndarray,
    change: np.ndarray,
    diffuse: bool,
    image: float,
    count: int,
    size: int,
    work: np.ndarray,
) -> None:
    """work[2] holds each heading's flow into the wall, and zeros after the last."""
    for first in range(0, size, count):
        if not diffuse:
            _mirrored(f, image, first, count, first == 0, work)
        sense = 1.0 - 2 * (first // count & 1)  # A mirror reverses the curvature.
        arriving = leaving = even = splat(0.0)
        for s in range(0, count, WIDTH):
            flow = load(work, (2, s))
            arriving = fma(maximum(0.0, flow), load(f, first + s), arriving)
            leaving = fma(maximum(0.0, -flow), load(work, (1, s)), leaving)
            even += maximum(0.0, -flow)
        wanted, found = total(arriving), total(leaving)
        # What leaves is scaled to what arrives. Where it cannot be, the rest leaves evenly.
        scale = 0.0 if diffuse else sense
        if first == 0 and not diffuse and 0 <= wanted < 4 * found:
            scale = wanted / found
        rest = ((wanted if first == 0 or diffuse else scale * found) - scale * found) / (
            total(even) + 1e-300
        )
        for s in range(0, count, WIDTH):
            flow = load(work, (2, s))
            value = where(flow > 0.0, load(f, first + s), fma(scale, load(work, (1, s)), rest))
            store(change, first + s, load(change, first + s) - flow * value)


@leaf
def _advance(nodes: _Nodes, mesh: _Mesh, piece: _Piece, pieces: int, work: np.ndarray) -> float:
    """Advance the nodes' values, and return the sum that left through open sides."""
    lost = 0.0
    for number in range(pieces):
        lost += _take_piece(nodes, mesh, piece, number == 0, work)
    return lost


@nested
def _take_piece(nodes: _Nodes, mesh: _Mesh, piece: _Piece, first: bool, work: np.ndarray) -> float:
    values, carried, change, speeds = nodes
    volumes, faces, apertures, edge, walls, wall_nodes, diffuse, images = mesh
    given, courants, headings, n_theta, size = piece
    for node in range(len(values)):
        for s in range(0, size, WIDTH):
            if first:
                store(carried, (node, s), speeds[node] * load(values, (node, s)))
            if first or node >= len(volumes):
                store(change, (node, s), 0.0)
    _exchange(carried, change, speeds, faces, apertures, courants, size)
    lost = 0.0  # So far only ghosts have gained among the nodes beyond the band.
    for n in range(len(faces)):
        if faces[n, 5]:
            ghost = max(faces[n, 1], faces[n, 2])
            for s in range(n_theta):
                lost += change[ghost, s]
    for n in range(len(edge)):
        node, sense = (edge[n, 1], -1.0) if edge[n, 1] < len(volumes) else (edge[n, 2], 1.0)
        for s in range(0, size, WIDTH):
            store(change, (node, s), fma(sense, load(given, (n, s)), load(change, (node, s))))
    for n in range(len(walls)):
        for s in range(0, n_theta, WIDTH):
            flow = fma(walls[n, 0], load(headings, (0, s)), walls[n, 1] * load(headings, (1, s)))
            store(work, (2, s), flow)
        node = wall_nodes[n]
        _meet_wall(carried[node], change[node], diffuse[n], images[n], n_theta, size, work)
    for node in range(len(volumes)):
        for s in range(0, size, WIDTH):
            value = fma(load(change, (node, s)), 1 / volumes[node], load(values, (node, s)))
            store(values, (node, s), value)
            store(carried, (node, s), speeds[node] * value)
            store(change, (node, s), 0.0)
    return lost


def _fill_deficits(values: np.ndarray, band: Band, n_theta: int, ranks: Ranks) -> float:
    """At the edge of a vacuum, the regular flux may take a little more than a volume has.

    The rest of the band pays for that. Returns what it could not pay.
    """
    masses = values[:, :n_theta] @ np.ones(n_theta) * band.volumes
    short = masses < 0
    owed, held = ranks.sum(np.array([-1.0 * short, ~short]) @ (masses * band.answers))
    if not owed:
        return 0.0
    values[short] = 0.0
    values *= max(0.0, 1 - owed / held) if held else 0.0
    return max(0.0, owed - held)
