"""Real Fourier transforms over a periodic box, by pyFFTW."""

import math
from typing import Any

import numpy as np
import pyfftw
from scipy import fft, special

from kinpde.compute import threads
from kinpde.compute.lanes import padded
from kinpde.compute.memory import aligned_zeros
from kinpde.domain.box import Domain

_VALUES_PER_PLAN = 2**15  # Plans do not depend on the count of threads, so results do not either.


def wave_numbers(domain: Domain) -> list[np.ndarray]:
    """For each axis, those of the real transform, shaped to broadcast together."""
    lines = [fft.fftfreq(n, h) for n, h in zip(domain.cells, domain.spacing, strict=True)]
    lines[-1] = fft.rfftfreq(domain.cells[-1], domain.spacing[-1])
    return [2 * math.pi * line for line in np.ix_(*lines)]


def cell_mean_factors(domain: Domain) -> np.ndarray:
    """What the mean over a cell does to each wave."""
    pairs = zip(wave_numbers(domain), domain.spacing, strict=True)
    return math.prod((np.sinc(k * h / (2 * math.pi)) for k, h in pairs), start=np.ones(()))


def ball_factors(domain: Domain, radius: float, components: int) -> np.ndarray:
    """What the mean over a disk, or over a ball for three components, does to each wave."""
    squares = sum(k**2 for k in wave_numbers(domain))
    return special.hyp0f1(components / 2 + 1, -squares * radius**2 / 4)


def filtered(values: np.ndarray, factors: np.ndarray, first_axis: int = 0) -> np.ndarray:
    """Values with each wave multiplied by its factor. Their space axes begin at `first_axis`."""
    axes = range(first_axis, first_axis + factors.ndim)
    shape = [values.shape[axis] for axis in axes]
    factors = factors.reshape(factors.shape + (1,) * (values.ndim - axes.stop))
    return fft.irfftn(factors * fft.rfftn(values, axes=axes), shape, axes)


class Transforms:
    """`forward` takes `values` (plane, cell) to `waves`, and `backward` takes `changes` back.

    The complex arrays (plane, wave) are padded to whole lanes, as are the real ones. The way back
    does not divide by the number of cells.
    """

    def __init__(self, domain: Domain, planes: int) -> None:
        cells = tuple(domain.cells)
        self.spectrum = (*cells[:-1], cells[-1] // 2 + 1)
        self.values = aligned_zeros(planes, padded(math.prod(cells)))
        self.waves = aligned_zeros(planes, padded(2 * math.prod(self.spectrum))).view(complex)
        self.changes = aligned_zeros(planes, 2 * self.waves.shape[1]).view(complex)
        each = max(1, _VALUES_PER_PLAN // math.prod(cells))
        self._forward = []
        self._backward = []
        axes = tuple(range(1, len(cells) + 1))
        flags = ("FFTW_ESTIMATE",)  # Measured plans differ from run to run, and so would results.
        for first in range(0, planes, each):
            some = slice(first, first + each)
            values = _on_grid(self.values[some], cells)
            waves = _on_grid(self.waves[some], self.spectrum)
            changes = _on_grid(self.changes[some], self.spectrum)
            self._forward.append(pyfftw.FFTW(values, waves, axes, "FFTW_FORWARD", flags))
            self._backward.append(pyfftw.FFTW(changes, values, axes, "FFTW_BACKWARD", flags))

    def forward(self) -> None:
        """It leaves the values as they are."""
        threads.share(_execute, len(self._forward), 3 * self.values.size, self._forward)

    def backward(self) -> None:
        """It spoils the changes."""
        threads.share(_execute, len(self._backward), 3 * self.values.size, self._backward)

    def flat(self, factors: np.ndarray) -> np.ndarray:
        """A number for each wave, laid out as a row of `waves`."""
        row = np.zeros(self.waves.shape[1])
        row[: math.prod(self.spectrum)] = np.broadcast_to(factors, self.spectrum).ravel()
        return row


def _on_grid(planes: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return planes[:, : math.prod(shape)].reshape(len(planes), *shape)


def _execute(start: int, stop: int, plans: list[Any]) -> None:
    for plan in plans[start:stop]:
        plan.execute()
