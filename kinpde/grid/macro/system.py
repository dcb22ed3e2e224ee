"""The coefficients of the conservative part of the macroscopic system, as kernels read them.

    ∂t ρ + ∇·(c1 ρ Ω) = 0,    ∂t(ρΩ) + ∇·(c2 ρ Ω⊗Ω) + ∇P = 0,    dP/dρ = pressure.

Under a law c1, c2 and the pressure depend on ρ. The terms by which this differs from the system in
`models.closure` all lie along Ω, so normalising Ω removes them. With u the component of Ω across a
face, the wave speeds are c2 u and drift · u ± a, where a² = sound + bend · u².

Kernels take a `DensityTable`, or None for constant coefficients. The look-up then compiles away.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from kinpde.compute.functions import log
from kinpde.compute.jit import inline, intrinsic
from kinpde.compute.lanes import LANES, WIDTH, Lanes, floor, fma, maximum, minimum, splat, where
from kinpde.models.closure import Closure

NODES_PER_OCTAVE = 64


class Local(NamedTuple):
    """The coefficients at some densities. Each is a number, an array or lanes."""

    c1: Lanes
    c2: Lanes
    temperature: Lanes  # P/ρ
    drift: Lanes
    sound: Lanes
    bend: Lanes
    c2_slope: Lanes  # ρ dc2/dρ
    widened: Lanes  # 1 where a is only a bound, and otherwise 0


class System(NamedTuple):
    """What is the same at every face."""

    # The fields of `Local`, unless there is a table. numba passes a plain tuple faster.
    constant: tuple[float, ...]
    fastest: float  # a bound on all speeds
    einfeldt: bool | None  # whose wave speeds HLL takes; True or None, so only those compile


class DensityTable(NamedTuple):
    """Row n holds the fields of `Local` at log₂ ρ = (`first` + n)/NODES_PER_OCTAVE."""

    rows: np.ndarray
    first: float


def split_form(c: Closure, temperature: np.ndarray, c2_slope: np.ndarray) -> Local:
    """Arrays over densities, from the eigenvalues of the Jacobian in (ρ, ρu).

    The split system may have complex speeds where the true one does not. There a is widened, so
    that it still covers the true speeds along Ω, which are c2 and d(c1 ρ)/dρ.
    """
    half_gain = (c.slope - c.c1) / 2
    across = c.c1 * c.pressure
    along = across + (half_gain - c.c2) ** 2 + c.c1 * (c2_slope - c.c2)
    sound = np.maximum(np.abs(across), 1e-100)
    bound = np.maximum(np.maximum(np.abs(along), half_gain**2), 1e-12 * sound)
    widened = (sound != across) | (bound != along)
    drift = c.c2 + half_gain
    return Local(c.c1, c.c2, temperature, drift, sound, bound - sound, c2_slope, 1.0 * widened)


def fastest_speeds(c: Local) -> np.ndarray:
    """A bound at each density. It covers c1 u as well as the waves, which positivity needs."""
    u = np.linspace(0, 1, 2001)[:, None]
    waves = np.abs(c.drift) * u + np.sqrt(c.sound + c.bend * u**2)
    return np.maximum(c.c1, waves.max(axis=0)) * (1 + 1e-6)


@intrinsic
def _gather(typing_context: Any, array: Any, rows: Any, column: Any) -> Any:
    """array[rows[lane], column], for a contiguous array and lanes that hold whole numbers."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        table = context.make_array(array)(context, builder, values[0])
        width = builder.extract_value(table.shape, 1)
        result = values[1]
        for lane in map(ir.IntType(32), range(WIDTH)):
            row = builder.fptosi(builder.extract_element(values[1], lane), width.type)
            offset = builder.add(builder.mul(row, width), values[2])
            value = builder.load(builder.gep(table.data, [offset]))
            result = builder.insert_element(result, value, lane)
        return result

    return LANES(array, rows, column), emit


@inline
def table_place(density: Lanes, table: DensityTable) -> Lanes:
    """The row of each density, with a fraction. Beyond its ends the table goes on unchanged."""
    place = fma(log(maximum(1e-300, density)), NODES_PER_OCTAVE / math.log(2), -table.first)
    # A NaN must not become an index.
    return where(place > 0.0, minimum(len(table.rows) - 2.0, place), 0.0)


@inline
def _interpolate(table: DensityTable, place: Lanes, column: int) -> Lanes:
    row = floor(place)
    low = _gather(table.rows, row, column)
    return fma(place - row, _gather(table.rows, row + 1.0, column) - low, low)


@inline
def local(density: Lanes, s: System, table: DensityTable | None) -> Local:
    """The coefficients at these densities."""
    if table is None:
        c1, c2, temperature, drift, sound, bend, c2_slope, widened = s.constant
        return Local(
            splat(c1),
            splat(c2),
            splat(temperature),
            splat(drift),
            splat(sound),
            splat(bend),
            splat(c2_slope),
            splat(widened),
        )
    place = table_place(density, table)
    return Local(
        minimum(s.fastest, _interpolate(table, place, 0)),  # Ghost cells may hold any density.
        _interpolate(table, place, 1),
        _interpolate(table, place, 2),
        _interpolate(table, place, 3),
        _interpolate(table, place, 4),
        _interpolate(table, place, 5),
        _interpolate(table, place, 6),
        _interpolate(table, place, 7),
    )
