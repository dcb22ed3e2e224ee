"""`kinpde.stability`: how fast small waves grow on a homogeneous equilibrium."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from kinpde.analysis.linear import Linearisation, can_be_isotropic, leading
from kinpde.case.plan import Run, Source, load_case
from kinpde.compute import threads
from kinpde.core.variables import CROWD
from kinpde.errors import InputError, NoticeText, give_notice, refuse
from kinpde.initial.start import unit_vectors
from kinpde.models.alignment import Alignment
from kinpde.models.closure import closure
from kinpde.models.equilibria import all_orders
from kinpde.models.initial import Formulas
from kinpde.runs.own_code import OwnCode
from kinpde.schemes import support

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_EXTENSIONS = 2  # of the default waves, each fourfold, while a growth still rises at their end
_ROUND_OFF = 1e-9


@dataclass(frozen=True)
class Stability:
    """For each wave vector of `k` (wave, axis), the complex `growth` s of exp(s t + i k·x).

    The equilibrium has this `density`, `angle` and `order` |J|/ρ.
    """

    k: np.ndarray
    growth: np.ndarray
    density: float
    angle: float
    order: float

    def figure(self) -> Figure:
        """The growth rate and the frequency over |k|, with one curve for each direction."""
        from kinpde.analysis.figures import dispersion

        return dispersion(self)


def stability(
    case: Source,
    solver: Source | None = "kinetic",
    set: Mapping[str, Any] | None = None,
    k: Any = None,
) -> Stability:
    """The leading growth rates of `kinetic` or `macro`, about the case's homogeneous equilibrium.

    That is the most ordered one with the case's `initial.density` and `initial.angle`. A start with
    no angle means the isotropic one, if the law has it. `k` is a list of wave vectors, by default
    along, oblique to and across the flux. If the case has a run of this solver or with this label,
    that run's settings count, such as its non-local flux.
    """
    run = analysed_run(case, solver, set)
    with threads.one_blas():
        found = stability_of(run, k)
    if k is None and peaks_at_the_edge(found):
        give_notice(run.label, edge_of_the_scan(f"at |k| = {np.hypot(*found.k[-1]):.3g}"))
    return found


def edge_of_the_scan(where: str) -> NoticeText:
    """The notice for a growth that still rises at the shortest waves."""
    return NoticeText(
        "edge_of_scan",
        f"the fastest growth lies at the edge of the scan, {where}, so shorter waves may grow "
        "faster still; give larger k. If it has no peak, the model is ill-posed, and needs "
        "model.radius with solver.nonlocal = true",
    )


def peaks_at_the_edge(found: Stability) -> bool:
    """Whether the fastest of the default waves grows, and is the shortest in its direction."""
    growth = found.growth.real.reshape(3, -1)
    return bool(growth[:, -1].max() > max(growth[:, :-1].max(), _ROUND_OFF))


def analysed_run(case: Source, solver: Source | None, changes: Mapping[str, Any] | None) -> Run:
    """A run of an alignment model whose law is the same everywhere and always."""
    run, _ = load_case(case).own_run(solver, OwnCode().changes(changes))
    model = run.problem.model
    if not isinstance(model, Alignment) or run.recipe.level not in ("kinetic", "macro"):
        raise InputError("this analysis needs an alignment model, and the solver kinetic or macro")
    for coefficient in model.law.coefficients.values():
        if names := sorted(coefficient.names - CROWD):
            raise coefficient.refusal(
                f"depends on {names[0]}, so there is no homogeneous equilibrium"
            )
    if model.potential:
        raise refuse(
            "model.potential",
            getattr(model.potential, "kind", ""),
            "leaves no homogeneous equilibrium",
        )
    return run


def stability_of(run: Run, k: Any = None, lengths: int = 60) -> Stability:
    """The same for a resolved run. The default begins with so many `lengths` in each direction."""
    model, initial = run.problem.model, run.problem.initial
    assert isinstance(model, Alignment)
    if model.dimensions == 3 and run.recipe.level == "kinetic" and model.epsilon:
        raise refuse("model.components", 3, "kinetic growth rates are offered only with two")
    density, given = getattr(initial, "density", None), getattr(initial, "angle", None)
    density = (
        1.0 if density is None and isinstance(initial, Formulas) and not initial.f else density
    )
    if not (isinstance(density, float) and density > 0 and isinstance(given, float | None)):
        reason = "needs one number each for initial.density and initial.angle, as in uniform"
        raise refuse("initial.kind", initial.kind, reason)
    angle, law = given or 0.0, model.law
    is_known = law.turns_as_vicsek
    order = model.coefficients().c1 if is_known else all_orders(law, density).max(initial=0.0)
    if given is None and run.recipe.level == "kinetic" and can_be_isotropic(model, density):
        order = 0.0
    growth_at = partial(_growth, run, model, density, angle, order)
    if k is not None:
        vectors = _checked(k)
        return Stability(vectors, growth_at(vectors), density, angle, float(order))
    directions = unit_vectors(angle + np.array([0, 0.25, 0.5]) * math.pi)[:, None]
    sizes = 2 * (np.arange(1, lengths + 1) / lengths) ** 2 / _free_path(model, density, order)
    vectors = directions * sizes[:, None]
    growth = growth_at(vectors.reshape(-1, 2)).reshape(3, -1)
    for _ in range(_EXTENSIONS if model.epsilon and run.recipe.level == "kinetic" else 0):
        if not (growth.real[:, -1] > np.maximum(growth.real[:, -2], _ROUND_OFF)).any():
            break
        shorter = vectors[:, -1:] * np.geomspace(1, 4, 1 + lengths // 3)[1:, None]
        growth = np.hstack([growth, growth_at(shorter.reshape(-1, 2)).reshape(3, -1)])
        vectors = np.hstack([vectors, shorter])
    return Stability(vectors.reshape(-1, 2), growth.ravel(), density, angle, float(order))


def _growth(
    run: Run, model: Alignment, density: float, angle: float, order: float, vectors: np.ndarray
) -> np.ndarray:
    law = model.law
    turned = (np.pad(vectors, [(0, 0), (0, 1)])[:, :2] @ np.array([1, 1j])) * np.exp(-1j * angle)
    radius = model.radius if getattr(run.recipe, "non_local", False) else None
    if radius and not model.epsilon:
        raise refuse("model.epsilon", 0.0, "must be positive for growth rates of a non-local flux")
    if run.recipe.level == "macro" or not model.epsilon:
        spectrum = _macroscopic(run, model, density, order)
    else:
        if not order and "flux" in law.speed.names:
            raise law.speed.refusal("has no derivative where there is no flux")
        degrees = max(16, getattr(run.recipe, "n_hermite", 0)) if model.curvature else 1
        largest = float(np.abs(turned).max())
        spectrum = Linearisation(model, density, order, largest, radius, degrees).spectrum
    return np.array([leading(spectrum(wave.real, wave.imag)) for wave in turned])


def _checked(k: Any) -> np.ndarray:
    try:
        vectors = np.array(k, float)
    except (TypeError, ValueError):
        vectors = np.empty(0)
    if (
        vectors.ndim != 2
        or vectors.shape[1] not in (1, 2)
        or not (len(vectors) and np.isfinite(vectors).all())
    ):
        raise refuse("k", k, "must be a list of finite wave vectors, such as [[0.3, 0], [0, 0.3]]")
    return vectors


def _free_path(model: Alignment, density: float, order: float) -> float:
    """How far an agent flies while its heading changes: the length that sets the unstable waves."""
    if model.has_own_matrices or not model.epsilon:
        return model.alignment_time or 1.0
    law = model.law
    crowd = {"density": np.float64(density), "flux": np.float64(density * order)}
    rate, sigma, speed = (float(each.at(crowd)) for each in law.coefficients.values())
    return model.epsilon * (speed or 1) / (max(rate, sigma, law.tumble, abs(law.spin)) or 1)


def _macroscopic(
    run: Run, model: Alignment, density: float, order: float
) -> Callable[[float, float], np.ndarray]:
    """The two waves of (ρ, θ)."""
    law = model.law
    support.require("macro", model.uses(), "the macroscopic system")
    if not order:
        reason = "is below this law's ordering threshold; use the solver kinetic with epsilon > 0"
        raise refuse("initial.density", density, reason)
    if law.names:
        c1, slope, c2, pressure, _ = np.array(closure(law, np.array([density])))[:, 0]
    else:
        own = getattr(run.recipe, "coefficients", type(model).coefficients)(model)
        c1, c2, pressure = law.speed.at({}) * np.array([own.c1, own.c2, own.pressure])
        slope = c1
    return lambda kx, ky: -1j * np.linalg.eigvals([[slope * kx, c1 * ky], [pressure * ky, c2 * kx]])
