"""Figures 2 to 4 of Degond and Motsch: the GCI on a grid, its residual, and c2."""

import numpy as np

from kinpde.coefficients import PtwaCoefficients, ptwa, vicsek
from kinpde.core.state import State, Variable, diagnostics

THETA, KAPPA = np.linspace(-np.pi, np.pi, 63), np.linspace(-5, 5, 51)


def apply_operator(
    gci: PtwaCoefficients, theta: np.ndarray, kappa: np.ndarray, h: float
) -> np.ndarray:
    """Lψ by central differences of step h, which share nothing with the Galerkin matrix."""
    psi, above, below = (gci.psi(theta, kappa + shift) for shift in (0, h, -h))
    turning = kappa * (gci.psi(theta + h, kappa) - gci.psi(theta - h, kappa)) / (2 * h)
    damping = gci.lam * (np.sin(theta) + kappa) * (above - below) / (2 * h)
    return turning - damping + gci.alpha**2 * (above - 2 * psi + below) / h**2


class GciStudy(State):
    """Residuals use the paper's step of 0.2, over the points at which ψ is reliable."""

    def __init__(
        self, lam: float, alpha: float, m: int, n: int, lams: list[float], alphas: list[float]
    ) -> None:
        self._axes = {
            "theta": THETA,
            "kappa": KAPPA,
            "lam": np.array(lams),
            "alpha": np.array(alphas),
        }
        theta, gci = THETA[:, None], ptwa(lam, alpha, m=m, n=n)

        def residual(lam: float, alpha: float) -> float:
            applied = apply_operator(ptwa(lam, alpha, m=m, n=n), theta, KAPPA, 0.2)
            return np.fmax.reduce(np.abs(applied + np.sin(theta)), axis=None)

        curves = {
            "c2": [ptwa(lam, value).c2 for value in alphas],
            "c2_vicsek": [vicsek((value / lam) ** 2).c2 for value in alphas],
        }
        residuals = [[residual(a, b) for b in alphas] for a in lams]
        self._frame = {
            "psi": Variable(("theta", "kappa"), gci.psi(theta, KAPPA)),
            "l_psi": Variable(("theta", "kappa"), apply_operator(gci, theta, KAPPA, 0.2)),
            "residual": Variable(("lam", "alpha"), np.array(residuals)),
            **{name: Variable(("alpha",), np.array(curve)) for name, curve in curves.items()},
            **diagnostics(c1=gci.c1, c2=gci.c2, psi_sin=gci.psi_sin, error=gci.error),
        }

    def coordinates(self) -> dict[str, np.ndarray]:
        return self._axes

    def frame(self, detailed: bool, last: bool) -> dict[str, Variable]:
        return self._frame

    def snapshot(self) -> dict[str, Variable]:
        return {}

    def first_nonfinite(self) -> str | None:
        return None
