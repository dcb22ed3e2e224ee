"""The transform to spherical harmonics, and their rotation, for a group of cells at a time.

A spectrum holds the coefficient of Y_l^m in row l² + l + m. The three mirrors of the cube split
the transform into eight small ones. A rotation is two turns about z, and between them the fixed
matrix that exchanges y and z: Pinchon and Hoggan, "Rotation matrices for real spherical harmonics".
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from kinpde.compute.functions import multiply, pack, turn
from kinpde.compute.jit import inline, nested
from kinpde.compute.lanes import (
    WIDTH,
    Lanes,
    fma,
    load,
    minimum,
    prefetch,
    splat,
    sqrt,
    store,
    where,
)
from kinpde.grid.velocity.modes import fill_phases
from kinpde.grid.velocity.sphere import Sphere, harmonics


class Transform(NamedTuple):
    """What the kernels read. A class is the set of axes in which a harmonic is odd."""

    images: np.ndarray  # (node of one octant, its eight mirror images)
    copies: np.ndarray  # the same shape: 1 at the first mention of each node, else 0
    weights: np.ndarray
    forward: np.ndarray  # packed, per class
    backward: np.ndarray
    members: np.ndarray  # (class, member): its row in a spectrum, or the spare last row
    exchange: tuple[np.ndarray, np.ndarray, np.ndarray]  # compressed rows
    degree: int


@cache
def transform(sphere: Sphere) -> Transform:
    """The tables for one quadrature."""
    nodes, basis, flips = (
        sphere.velocities,
        sphere.basis,
        1 - 2 * (np.arange(8)[:, None] >> np.arange(3) & 1),
    )
    octant = np.flatnonzero((nodes >= 0).all(axis=1))
    images = sphere.find(nodes[octant, None] * flips)
    copies = np.array([[node not in row[:n] for n, node in enumerate(row)] for row in images]) * 1.0
    probes = harmonics(
        np.array([0.213, 0.534, (1 - 0.213**2 - 0.534**2) ** 0.5]) * flips, sphere.degree
    )
    classes = (probes[[1, 2, 4]] * probes[0] < 0).T @ np.array([1, 2, 4])
    members = np.full((8, -(-np.bincount(classes).max() // 4) * 4), len(classes))
    for number in range(8):
        members[number, : (classes == number).sum()] = np.flatnonzero(classes == number)
    values = np.c_[basis[octant], np.zeros(len(octant))][:, members].transpose(1, 0, 2)
    shares = sphere.weights[octant] * copies.sum(axis=1) / 8
    exchange = basis.T @ (sphere.weights[:, None] * basis[sphere.find(nodes[:, [0, 2, 1]])])
    rows = sparse.csr_array(np.where(np.abs(exchange) > 1e-13, exchange, 0.0))
    return Transform(
        images,
        copies,
        sphere.weights,
        np.array([pack(block.T * shares) for block in values]),
        np.array([pack(block) for block in values]),
        members,
        (rows.indptr.astype(np.uint32), rows.indices.astype(np.uint32), rows.data),
        sphere.degree,
    )


@inline
def _butterflies(v: tuple[Lanes, ...]) -> tuple[Lanes, ...]:
    """Sums and differences over three mirrors. Done twice, it multiplies by eight."""
    a = (
        v[0] + v[1],
        v[0] - v[1],
        v[2] + v[3],
        v[2] - v[3],
        v[4] + v[5],
        v[4] - v[5],
        v[6] + v[7],
        v[6] - v[7],
    )
    b = (
        a[0] + a[2],
        a[1] + a[3],
        a[0] - a[2],
        a[1] - a[3],
        a[4] + a[6],
        a[5] + a[7],
        a[4] - a[6],
        a[5] - a[7],
    )
    return (
        b[0] + b[4],
        b[1] + b[5],
        b[2] + b[6],
        b[3] + b[7],
        b[0] - b[4],
        b[1] - b[5],
        b[2] - b[6],
        b[3] - b[7],
    )


@inline
def _eight(values: np.ndarray, rows: np.ndarray, i: int) -> tuple[Lanes, ...]:
    first = load(values, (rows[0], i)), load(values, (rows[1], i)), load(values, (rows[2], i))
    second = load(values, (rows[3], i)), load(values, (rows[4], i)), load(values, (rows[5], i))
    return (*first, *second, load(values, (rows[6], i)), load(values, (rows[7], i)))


@nested
def analyse(
    f: np.ndarray, i: int, t: Transform, folded: np.ndarray, work: np.ndarray, spectrum: np.ndarray
) -> None:
    """Fill a spectrum from f (node, cell). `folded` is (8, octant, lane)."""
    for node in range(len(t.images)):
        parts = _butterflies(_eight(f, t.images[node], i))
        for number in range(8):
            prefetch(f, (t.images[node, number], i + WIDTH))
            store(folded, (number, node, 0), parts[number])
    for number in range(8):
        multiply(t.forward[number], folded[number], work)
        for member in range(t.members.shape[1]):
            store(spectrum, (t.members[number, member], 0), load(work, (member, 0)))


@nested
def synthesise(
    spectrum: np.ndarray,
    t: Transform,
    folded: np.ndarray,
    work: np.ndarray,
    f: np.ndarray,
    i: int,
    out: np.ndarray,
) -> None:
    """f = out[0] · f + the spectrum's values. out[0] then holds the negative mass."""
    kept, negative = load(out, (0, 0)), splat(0.0)
    for number in range(8):
        for member in range(t.members.shape[1]):
            store(work, (member, 0), load(spectrum, (t.members[number, member], 0)))
        multiply(t.backward[number], work, folded[number])
    for node in range(len(t.images)):
        first = (
            load(folded, (0, node, 0)),
            load(folded, (1, node, 0)),
            load(folded, (2, node, 0)),
            load(folded, (3, node, 0)),
        )
        second = (
            load(folded, (4, node, 0)),
            load(folded, (5, node, 0)),
            load(folded, (6, node, 0)),
            load(folded, (7, node, 0)),
        )
        parts = _butterflies((*first, *second))
        for number in range(8):
            if t.copies[node, number]:
                row = t.images[node, number]
                value = fma(kept, load(f, (row, i)), parts[number])
                store(f, (row, i), value)
                negative = fma(-t.weights[row], minimum(0.0, value), negative)
    store(out, (0, 0), negative)


@inline
def aim(x: Lanes, y: Lanes, z: Lanes, phases: np.ndarray) -> None:
    """Fill phases (2, m, cos or sin) with multiples of a direction's azimuth and polar angle."""
    square = fma(x, x, y * y)
    sin, pole = sqrt(square), square < 1e-280
    fill_phases(where(pole, 1.0, x / sin), where(pole, 0.0, y / sin), phases[0])
    fill_phases(z, sin, phases[1])


@inline
def in_the_lab(x: Lanes, y: Lanes, z: Lanes, phases: np.ndarray) -> tuple[Lanes, Lanes, Lanes]:
    """A vector that is given in the frame."""
    z, x = turn(z, x, load(phases, (1, 1, 0, 0)), load(phases, (1, 1, 1, 0)))
    x, y = turn(x, y, load(phases, (0, 1, 0, 0)), load(phases, (0, 1, 1, 0)))
    return x, y, z


@nested
def _about_z(
    source: np.ndarray, phases: np.ndarray, sense: float, highest: int, out: np.ndarray
) -> None:
    for m in range(highest + 1):
        cos, sin = load(phases, (m, 0, 0)), sense * load(phases, (m, 1, 0))
        for degree in range(m, highest + 1):
            middle = degree * (degree + 1)
            a, b = turn(load(source, (middle + m, 0)), load(source, (middle - m, 0)), cos, sin)
            store(out, (middle - m, 0), b)
            store(out, (middle + m, 0), a)


@nested
def _exchanged(source: np.ndarray, t: Transform, orders: int, out: np.ndarray) -> None:
    starts, columns, entries = t.exchange
    for degree in range(t.degree + 1):
        middle, reach = degree * (degree + 1), min(degree, orders)
        for row in range(middle - reach, middle + reach + 1):
            total = splat(0.0)
            for n in range(starts[row], starts[row + 1]):
                total = fma(entries[n], load(source, (columns[n], 0)), total)
            store(out, (row, 0), total)


@inline
def into_frame(
    spectrum: np.ndarray, phases: np.ndarray, t: Transform, work: np.ndarray, out: np.ndarray
) -> None:
    """Turn a spectrum so that the direction of `phases` is the pole, but for `finish_turn`."""
    _about_z(spectrum, phases[0], -1.0, t.degree, out)
    _exchanged(out, t, t.degree, work)
    _about_z(work, phases[1], 1.0, t.degree, work)
    _exchanged(work, t, 2, out)


@inline
def finish_turn(t: Transform, work: np.ndarray, out: np.ndarray) -> None:
    """`into_frame` gives the orders up to 2, which a search for the frame needs; this gives all."""
    _exchanged(work, t, t.degree, out)


@inline
def out_of_frame(spectrum: np.ndarray, phases: np.ndarray, t: Transform, work: np.ndarray) -> None:
    """The inverse, in place."""
    _exchanged(spectrum, t, t.degree, work)
    _about_z(work, phases[1], -1.0, t.degree, work)
    _exchanged(work, t, t.degree, spectrum)
    _about_z(spectrum, phases[0], 1.0, t.degree, spectrum)
