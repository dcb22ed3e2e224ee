"""The collision step, the turning by a force, and the check of resolution, on the sphere."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from kinpde.coefficients.sphere_gci import raising
from kinpde.compute import threads
from kinpde.compute.lanes import WIDTH
from kinpde.compute.ranks import row_blocks
from kinpde.errors import NoticeText
from kinpde.grid.force import GridForce
from kinpde.grid.kinetic import sphere_kernels
from kinpde.grid.kinetic.law_collision import LawCollision
from kinpde.grid.kinetic.law_kernels import RATE, LawStep
from kinpde.grid.kinetic.state import KineticState
from kinpde.grid.velocity.harmonics import transform
from kinpde.grid.velocity.sphere import DEGREES, Sphere
from kinpde.models.potentials import Potential

_UNRESOLVED = 0.01  # the size of the highest degree over the mass, summed over the cells


def _tables(sphere: Sphere) -> tuple[Any, np.ndarray]:
    degree = np.arange(sphere.degree + 2)
    return transform(sphere), np.array([raising(degree, m) for m in degree.tolist()]).T.copy()


def _everywhere(tables: tuple[Any, Any], f: np.ndarray, *arguments: Any) -> None:
    """Run the kernel once over all cells, with (smoothness, frame, terms, step, moments)."""
    smoothness, frame, terms, step, moments = arguments
    groups = np.arange(f.shape[1] // WIDTH)
    rest = step, True, moments, np.empty(len(groups), bool)
    threads.share(
        sphere_kernels.collide,
        len(groups),
        2.0 * f.size,
        groups,
        f,
        smoothness,
        frame,
        terms,
        *tables,
        *rest,
    )


class SphereCollision(LawCollision):
    """It serves the plain model and any law alike."""

    def _equipment(self, space: Any) -> tuple[Any, tuple[Any, Any]]:
        return sphere_kernels.collide, _tables(space)

    def driving_flux(
        self, step: LawStep, f: np.ndarray, smoothness: np.ndarray, frame: np.ndarray
    ) -> np.ndarray:
        """Rows: J of f* along `frame`, its memory, its gain from the felt flux, and J itself."""
        out, terms = (
            np.empty((6, f.shape[1])),
            self._terms(slice(None), frame[4], frame[3], step.time),
        )
        _everywhere(self._tables, f, smoothness, frame, terms, step, out)
        return out


class SphereTurning:
    """A force F turns headings as alignment toward it at the rate |F| would, without noise."""

    def __init__(self, state: KineticState, potential: Potential) -> None:
        assert isinstance(state.space, Sphere)
        self._force, self._tables = GridForce(state.field, potential), _tables(state.space)
        self.max_dt = 0.5 / (self._force.largest or 1e-300)

    def advance(self, state: KineticState, time: float, dt: float) -> None:
        """By the trapezoidal rule. It also brings the moments's negative mass up to date."""
        force, f = self._force.at(time + dt / 2), state.field.flat
        frame, terms, moments = (np.zeros((rows, f.shape[1])) for rows in (3, 5, 5))
        frame[: len(force)], terms[RATE] = force, np.hypot.reduce(force, initial=0)
        step = LawStep(dt / 2, dt, 1.0, 0.0, 0.0, 1, False, time)
        _everywhere(self._tables, f, np.ones(f.shape[1]), frame, terms, step, moments)
        state.moment_field.flat[-1] = moments[-1]


def unresolved(state: KineticState) -> Iterator[NoticeText]:
    """A notice if the highest harmonics have grown large."""
    sphere, f = state.space, state.field.flat
    assert isinstance(sphere, Sphere)
    count = 2 * sphere.degree + 1
    highest = sphere.basis[:, -count:].T * sphere.weights * (4 * np.pi / count) ** 0.5
    sizes = np.concatenate(
        [
            np.linalg.norm(highest @ f[:, cells], axis=0)
            for cells in row_blocks(f.shape[1], 8 * len(f))
        ]
    )
    share = state.integral(state.field.inner(sizes[None])[0, ...]) / (
        state.integral(np.abs(state.moments()[0])) or 1
    )
    if share > _UNRESOLVED:
        enough = next((n for n in DEGREES if n >= 2 * sphere.size), max(DEGREES))
        yield (
            NoticeText(
                "unresolved_headings",
                f"the headings no longer resolve f, whose highest degree is {share:.1%} of its "
                f"mass; raise solver.headings to {enough} or more",
            )
        )
