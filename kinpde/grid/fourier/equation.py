"""The rate of change of f's modes c (mode, cell) at the cell centres.

    ∂t c = −decay c + Σ_n field_n(x) M_n c − Σ_a ∂_a (speed V_a c)

The decay is that of noise, tumbling and the damping of curvature, and the integrator takes it
exactly. The matrices M turn headings, and V_a multiplies by a component of the heading.
"""

import math
from typing import Any

import numpy as np

from kinpde.compute.memory import aligned_zeros
from kinpde.domain.box import Domain
from kinpde.grid.fourier.expansion import Expansion
from kinpde.grid.fourier.kernels import couple, couplings
from kinpde.grid.fourier.transforms import Transforms, ball_factors, wave_numbers
from kinpde.grid.velocity.modes import NEGLIGIBLE_FLUX
from kinpde.models.alignment import Alignment
from kinpde.models.terms.torque import Torque

_TORQUE_ANGLES = 1024


class Equation:
    """With a `radius`, agents feel the mean over that neighbourhood."""

    def __init__(
        self, model: Alignment, domain: Domain, expansion: Expansion, radius: float | None
    ) -> None:
        self._model = model
        self._law = law = model.law
        self._curvature = model.curvature
        self._domain = domain
        self._expansion = expansion
        self._count = math.prod(domain.cells)
        self._places = dict(zip(domain.axes, map(np.ravel, domain.points()), strict=True))
        self._transforms = Transforms(domain, len(expansion.laplacian))
        self.shape = self._transforms.values.shape
        density = np.eye(self.shape[0])[0]
        self._moments = np.array([density, *(order[0] for order in expansion.products(law.fold))])
        self._moments = self._moments[:, : 2 * law.fold + expansion.components]
        self._neighbourhood = None
        if radius:
            self._neighbourhood = Transforms(domain, len(self._moments))
            factors = ball_factors(domain, radius, expansion.components) / self._count
            self._ball = self._neighbourhood.flat(factors)
        self._set_up_flight()
        self._set_up_turning()

    def _set_up_flight(self) -> None:
        domain = self._domain
        self._flight = couplings(self._expansion.products()[: domain.ndim])
        slopes = []
        for k, step in zip(wave_numbers(domain), domain.spacing, strict=True):
            is_nyquist = np.abs(k) * step > math.pi * (1 - 1e-12)  # It has no direction.
            slopes.append(self._transforms.flat(np.where(is_nyquist, 0.0, k) / self._count))
        self._slopes = np.repeat(slopes, 2, axis=1)  # for the real and the imaginary part

    def _set_up_turning(self) -> None:
        """Lay out the matrices, and note the rows of the fields that go with them."""
        model = self._model
        law = self._law
        expansion = self._expansion
        self._sigma = 0.0
        self._harmonics = {1: 1.0}  # of the torque, in the angle of the order
        steady = np.zeros((self.shape[0],) * 2)
        aligning = expansion.turnings(law.fold) if law.rate else []
        if curvature := self._curvature:
            raising = expansion.raising()
            steady = -curvature.spread * (raising + raising.T) @ expansion.derivative()
            cos, sin = expansion.products()
            aligning = [
                curvature.damping / curvature.spread * raising @ part for part in (-sin, cos)
            ]
        elif torque := model.term(Torque):
            self._sigma = torque.sigma
            self._harmonics = _sine_series(torque, self.shape[0] // 2)
            aligning = [part for n in self._harmonics for part in expansion.turnings(n)]
        else:
            self._sigma = law.sigma.constant or 0.0
        if law.spin:
            steady = -law.spin * expansion.derivative()
        matrices = [matrix / model.epsilon for matrix in (steady, *aligning)]
        self._aligning = slice(1, len(matrices))
        if law.sigma.constant is None:
            self._noise = len(matrices)
            matrices.append(np.diag(expansion.laplacian) / model.epsilon)
        self._force = slice(len(matrices), None)
        if model.potential:
            matrices += expansion.turnings()[: self._domain.ndim]
        self._turning = couplings(matrices)
        self._fields = aligned_zeros(len(matrices), self.shape[1])
        self._fields[0] = 1.0
        self._has_force = False

    def decay(self, modes: np.ndarray, time: float) -> np.ndarray:
        """The rate for each mode in a step that begins now. A σ that varies gives its mid-range."""
        law = self._law
        if law.sigma.constant is None:
            crowd = self._crowd(modes, time)[0]
            sigma = law.sigma.at(crowd, crowd["density"] > 0)
            self._sigma = float(sigma.min() + sigma.max()) / 2
        laplacian = self._expansion.laplacian
        rates = law.tumble * (laplacian < 0) - self._sigma * laplacian
        if curvature := self._curvature:
            rates = curvature.damping * self._expansion.degrees
        return rates / self._model.epsilon

    def _crowd(self, modes: np.ndarray, time: float) -> tuple[dict[str, Any], np.ndarray]:
        """The variables of a formula, and the order J (component, cell) that agents feel."""
        felt = self._moments @ modes[: self._moments.shape[1]]
        if mean := self._neighbourhood:
            mean.values[...] = felt
            mean.forward()
            np.multiply(mean.waves, self._ball, out=mean.changes)
            mean.backward()
            felt = mean.values
        density = np.maximum(felt[0, : self._count], 0.0)
        order = felt[1:, : self._count]
        flux = np.sqrt(np.einsum("ij,ij->j", order, order))
        return self._places | {"t": time, "density": density, "flux": flux}, order

    def rate(self, modes: np.ndarray, time: float, out: np.ndarray) -> None:
        """Fill `out` with all but the decay."""
        crowd, order = self._crowd(modes, time)
        occupied = crowd["density"] > 0
        self._fill_fields(crowd, order, occupied)
        transforms = self._transforms
        speed = self._law.speed.at(crowd, occupied)
        np.multiply(modes[:, : self._count], speed, out=transforms.values[:, : self._count])
        transforms.forward()
        waves = transforms.waves.view(float)
        couple(self._flight, self._slopes, waves, transforms.changes.view(float), adding=False)
        transforms.changes *= -1j
        transforms.backward()
        out[...] = transforms.values
        couple(self._turning, self._fields, modes, out, adding=True)

    def _fill_fields(self, crowd: dict[str, Any], order: np.ndarray, occupied: np.ndarray) -> None:
        law = self._law
        fields = self._fields[:, : self._count]
        if law.rate:
            is_directed = crowd["flux"] > NEGLIGIBLE_FLUX * crowd["density"]
            scale = is_directed / (crowd["flux"] + 1e-300)
            if self._harmonics == {1: 1.0}:
                np.multiply(order, scale * law.rate.at(crowd, occupied), out=fields[self._aligning])
            else:
                direction = scale * (order[0] + 1j * order[1])
                waves = [size * direction**n for n, size in self._harmonics.items()]
                fields[self._aligning] = [part for wave in waves for part in (wave.real, wave.imag)]
        if law.sigma.constant is None:
            fields[self._noise] = law.sigma.at(crowd, occupied) - self._sigma
        potential = self._model.potential
        if potential and (potential.changes or not self._has_force):
            places = np.array(self._domain.points())
            force = potential.force(places, self._domain, crowd["t"])
            fields[self._force] = np.broadcast_to(force, places.shape).reshape(len(places), -1)
            self._has_force = True


def _sine_series(torque: Torque, count: int) -> dict[int, float]:
    """The coefficients of sin nθ that matter, up to n = `count`."""
    angles = np.arange(_TORQUE_ANGLES) * (2 * math.pi / _TORQUE_ANGLES)
    series = -2 * np.fft.rfft(torque.function(angles)).imag[: count + 1] / _TORQUE_ANGLES
    return {n: b for n, b in enumerate(series) if n and abs(b) > 1e-14 * np.abs(series).max()}
