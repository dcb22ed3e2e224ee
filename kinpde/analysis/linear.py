"""The kinetic equation, linearised about a homogeneous equilibrium, as matrices on Fourier modes.

The frame is that of the equilibrium's direction, and f = Σ f_k e^(ikθ). A perturbation changes the
rate, σ and the speed through ρ and |J|, and turns θ̄ through the part of J across it.
"""

import math
from typing import Any

import numpy as np
from scipy import linalg, special

from kinpde.errors import InputError
from kinpde.models.alignment import Alignment, AngularCalculus
from kinpde.models.law import Law

_MOST_MODES = 96
_UNRESOLVED = 1e-3  # the equilibrium's highest modes, over its mean
_FLOQUET_STEPS = 128


def modes_for(sharpness: float, stretch: float, fold: int = 1) -> int:
    """Enough for a law exp(sharpness cos pθ) that a wave shears by `stretch` = k v ε/noise."""
    wanted = 6 + fold * (4 + 4 * math.sqrt(sharpness)) + 3 * stretch ** (1 / 3)
    return math.ceil(min(wanted, _MOST_MODES))


class Linearisation:
    """About the equilibrium of a `density` and an `order` |J|/ρ, for waves up to `largest_k`.

    With a `radius`, agents feel the mean over that disk.
    """

    def __init__(
        self,
        model: Alignment,
        density: float,
        order: float,
        largest_k: float,
        radius: float | None = None,
        degrees: int = 1,
    ) -> None:
        law = model.law
        self._radius, self._epsilon, p = radius, model.epsilon, law.fold
        self._spin = law.spin / model.epsilon if order else 0.0  # An ordered state turns.
        crowd = {"density": np.float64(density), "flux": np.float64(density * order)}
        value = {key: float(each.at(crowd)) for key, each in law.coefficients.items()}
        noise = (value["sigma"] + law.tumble / 100) or 1e-300
        stretch = largest_k * value["speed"] * model.epsilon / noise
        sharpness = value["rate"] / (p * value["sigma"] or 1e-300) if order else 0.0
        modes = modes_for(sharpness, stretch, p)
        calculus = AngularCalculus(modes, degrees)
        size, middle = 2 * modes - 1, modes - 1
        derivative, whole = calculus.derivative, np.eye(degrees)
        diffusion, torque = (
            derivative @ derivative,
            derivative @ calculus.times(lambda a: np.sin(p * a)),
        )
        if not model.has_own_matrices:
            frozen = value["sigma"] * diffusion + bool(order) * value["rate"] * torque
            frozen -= law.tumble * np.diag(np.arange(size) != middle)
            frozen -= (0.0 if order else law.spin) * derivative
        else:
            frozen = np.add(*model.collisions(calculus)[:2])
        unit = np.eye(len(frozen))
        rest = np.linalg.solve(
            frozen + np.outer(unit[middle], unit[middle]), density * unit[middle]
        )
        _require_resolved(frozen, rest[: 2 * p] / density, degrees)
        # Rows that give δρ, and J's change along and across the equilibrium's
        changes = {"density": unit[middle], "flux": (unit[middle - p] + unit[middle + p]) / 2}
        across = (unit[middle - p] - unit[middle + p]) / 2j

        def response(key: str) -> np.ndarray:
            names = ("density", "flux") if order else ("density",)
            return np.sum([_slope(law, key, name, crowd) * changes[name] for name in names], axis=0)

        if order:
            turned = frozen @ np.kron(whole, derivative) @ rest
            felt = np.outer(turned, across / (p * (changes["flux"] @ rest)))
            if law.turning_names:
                felt += np.outer(torque @ rest, response("rate"))
                felt += np.outer(diffusion @ rest, response("sigma"))
        else:  # The torque is linear in J, with the slope of the rate.
            gain = _slope(law, "rate", "flux", crowd) * density * p / 2
            felt = gain * np.diag(np.abs(np.arange(size) - middle) == p) + 0j
        self._frozen, self._felt = frozen / model.epsilon, felt / model.epsilon
        up, down = np.eye(size, k=-1), np.eye(size, k=1)
        self._headings = [np.kron(whole, wave) for wave in ((up + down) / 2, (up - down) / 2j)]
        self._speed, self._speed_change = value["speed"], np.outer(rest, response("speed"))

    def matrix(self, kx: float, ky: float) -> np.ndarray:
        """d/dt of the modes of a wave exp(i k·x)."""
        reach = math.hypot(kx, ky) * (self._radius or 0)
        share = 2 * special.j1(reach) / reach if reach else 1.0
        along = -1j * (kx * self._headings[0] + ky * self._headings[1])
        return (
            self._frozen + share * (self._felt + along @ self._speed_change) + self._speed * along
        )

    def spectrum(self, kx: float, ky: float) -> np.ndarray:
        """All growth rates. Under spin they are Floquet exponents, over one turn of the flock."""
        if not (self._spin and (kx or ky)):
            return np.linalg.eigvals(self.matrix(kx, ky))
        period = 2 * math.pi / abs(self._spin)
        steps = _FLOQUET_STEPS * min(8, math.ceil(period * math.hypot(kx, ky) / 20))
        product, scale = np.eye(len(self._frozen), dtype=complex), 0.0
        for step in range(steps):  # Blanes and Moan's fourth-order product of two exponentials
            times = (step + 0.5 + np.array([-1, 1]) * math.sqrt(3) / 6) * period / steps
            first, second = (
                self.matrix(k.real, k.imag)
                for k in complex(kx, ky) * np.exp(-1j * self._spin * times)
            )
            for lean in (1, -1):
                mean = (first + second) / 4 + lean * math.sqrt(3) / 6 * (first - second)
                product = linalg.expm(period / steps * mean) @ product
            scale += math.log(size := np.abs(product).max())
            product /= size
        return (np.log(np.linalg.eigvals(product) + 1e-300) + scale) / period


def _require_resolved(collision: np.ndarray, highest: np.ndarray, degrees: int) -> None:
    """Turning toward a fixed direction lets nothing grow, so any growth is the truncation's."""
    rates = np.linalg.eigvals(collision)
    spurious = rates.real.max() > 1e-8 * np.abs(rates).max()
    if spurious and degrees > 1:
        raise InputError(
            f"{degrees} Hermite modes are too few for this model's growth rates; "
            "raise solver.n_hermite by half"
        )
    if spurious or np.abs(highest).max() > _UNRESOLVED:
        raise InputError(
            f"the equilibrium is too sharp for the {_MOST_MODES} Fourier modes of kinetic growth "
            "rates; raise the noise, or use the solver macro"
        )


def _slope(law: Law, key: str, name: str, crowd: dict[str, Any]) -> float:
    """A second-order difference, which is one-sided at zero."""
    step = 1e-5 * (crowd[name] or 0.1 * crowd["density"])
    shifts, weights = ((-1, 1), (-0.5, 0.5)) if crowd[name] else ((0, 1, 2), (-1.5, 2, -0.5))
    values = [
        law.coefficients[key].at(crowd | {name: crowd[name] + shift * step}) for shift in shifts
    ]
    return float(np.dot(weights, values) / step)


def can_be_isotropic(model: Alignment, density: float) -> bool:
    """Whether no flux is an equilibrium with a linearisation: the rate must vanish there."""
    crowd = {"density": np.float64(density), "flux": np.float64(0)}
    return not model.law.rate.at(crowd)


def leading(spectrum: np.ndarray) -> complex:
    """The rate with the largest real part; of a conjugate pair, the wave that runs along k."""
    close = spectrum[spectrum.real >= spectrum.real.max() - 1e-10 * (1 + abs(spectrum.real.max()))]
    return complex(close[close.imag.argmin()])
