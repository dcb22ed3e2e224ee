"""The matrices of one collision step, which are the same for all cells.

A step closes the last transport by the collision time c and opens the next by o, both over ε. With
T a block of the generator, it has two forms:

    exponential    exp((c + o) T)          a Markov step, which is safe at a jump
    Cayley         (I + oT)(I − cT)⁻¹      the trapezoidal rule, second order for every ε

Each form φ also has a row w that gives the flux which drives it: e₁ᵀ (φ(T) − I) T⁻¹/(c + o), the
mean over the step. Where that flux lies along the frame, the step keeps the frame's GCI.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from kinpde.compute.functions import pack
from kinpde.grid.kinetic.generators import Generator

EXPONENTIAL, CAYLEY, UNALIGNED = range(3)
# The Cayley form multiplies what is out of equilibrium by up to o/c.
_LARGEST_OVERSHOOT = 4


class Propagators(NamedTuple):
    """What the collision kernel reads."""

    matrices: np.ndarray  # packed; (form, even or odd block)
    rows: np.ndarray  # w; (form, even or odd block, place), without the unaligned form
    nyquist: np.ndarray  # per form, the factor of the mode n_theta/2


def propagators(generator: Generator, closing: float, opening: float, local: bool) -> Propagators:
    """If `local`, the odd blocks also take the last, linearised turn toward the exact frame."""
    h = closing + opening
    forms = [[_exponential(block, h) for block in generator.aligned]]
    nyquist = [math.exp(-h * generator.nyquist_rate)] * 3
    if _LARGEST_OVERSHOOT * closing >= opening:
        forms.append([_cayley(block, closing, opening) for block in generator.aligned])
        rate = generator.nyquist_rate
        nyquist[CAYLEY] = (1 - opening * rate) / (1 + closing * rate)
    else:
        forms.append(forms[EXPONENTIAL])
    steps = [
        [even, _following(odd, row, generator.rotated) if local else odd]
        for (even, _), (odd, row) in forms
    ]
    steps.append([_exponential(block, h)[0] for block in generator.free])
    return Propagators(
        np.array([[pack(_without_tiny(block)) for block in step] for step in steps]),
        np.array([[_without_tiny(row) for _, row in form] for form in forms]),
        np.array(nyquist),
    )


def _exponential(block: np.ndarray, h: float) -> tuple[np.ndarray, np.ndarray]:
    """exp(hT) and its row, by scaling and squaring."""
    size, kept = len(block), ~block.any(axis=1)
    squarings = max(0, math.ceil(math.log2(max(h * np.abs(block).sum(axis=1).max(), 1) / 64)))
    bordered = np.zeros((size + 1, size + 1))
    bordered[:size, :size], bordered[size, 1] = block * math.ldexp(h, -squarings), 1.0
    bordered = linalg.expm(bordered)
    step, row = bordered[:size, :size], bordered[size, :size]
    step[kept] = np.eye(size)[kept]  # Round-off in the mass would double with each squaring.
    for _ in range(squarings):
        step, row = _without_tiny(step @ step), (row + row @ step) / 2
    return step, row


def _cayley(block: np.ndarray, closing: float, opening: float) -> tuple[np.ndarray, np.ndarray]:
    """(I + oT)(I − cT)⁻¹ and its row, in a form that holds for huge c and keeps the mass."""
    identity = np.eye(len(block))
    resolvent = identity.copy()
    resolvent[1:, 1:] = np.linalg.inv(identity[1:, 1:] - closing * block[1:, 1:])
    resolvent[1:, 0] = resolvent[1:, 1:] @ (closing * block[1:, 0])
    return resolvent + opening / closing * (resolvent - identity), resolvent[1]


def _following(odd: np.ndarray, row: np.ndarray, rotated: np.ndarray) -> np.ndarray:
    """φ + (r − φ r) wᵀ/(w·r), with r the rotated equilibrium. It keeps the GCI in any frame."""
    return odd + np.outer(rotated - odd @ rotated, row / (row @ rotated))


def _without_tiny(values: np.ndarray) -> np.ndarray:
    return np.where(np.abs(values) < 1e-40, 0.0, values)  # Subnormal numbers are slow.
