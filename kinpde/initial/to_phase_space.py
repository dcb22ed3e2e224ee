"""Initial data for a swarm's mean-field equation on a grid."""

import numpy as np
from scipy import special

from kinpde.compute.blocks import Blocks
from kinpde.compute.ranks import Ranks
from kinpde.domain.regrid import regrid
from kinpde.errors import InputError, refuse
from kinpde.initial.start import Fields, Start
from kinpde.initial.to_grid import SMOOTH_SAMPLE
from kinpde.initial.to_particles import swarm_sample
from kinpde.models.initial import Gaussian, Mixture
from kinpde.models.problem import Problem


def phase_density(
    start: Start, problem: Problem, v: np.ndarray, ranks: Ranks
) -> tuple[np.ndarray, float]:
    """This rank's cell averages f(x, v) of a swarm on a line, and the mass beyond the grid."""
    domain, dv = problem.domain, v[1] - v[0]
    own, faces = Blocks(domain.cells, ranks).own[0], np.r_[v - dv / 2, v[-1] + dv / 2]
    edges = domain.edges()[0][own.start : own.stop + 1]
    if isinstance(start, Fields) and start.f and "v" in start.f.axes:
        old = start.f.axes["v"]
        old_faces = np.r_[old, 2 * old[-1] - old[-2]] - (old[1] - old[0]) / 2
        grid = start.grid or domain
        finer = grid.cells[0] // domain.cells[0]
        rows = slice(finer * own.start, finer * own.stop)
        old_edges = grid.edges()[0][rows.start : rows.stop + 1]
        f = regrid(np.asarray(start.f.values[rows]), [old_edges, old_faces], [edges, faces])
        expected = start.density[rows].sum() * grid.cell_volume
        shares, total = f * dv * domain.cell_volume, start.density.sum() * grid.cell_volume
    elif isinstance(start, Mixture) and (factors := _gaussian_factors(start, edges, faces)):
        shares = np.sum([np.outer(*pair) for pair in factors], axis=0)
        expected, total = sum(in_space.sum() for in_space, _ in factors), 1.0
    else:
        sample = swarm_sample(start, problem, SMOOTH_SAMPLE)
        x, weight = sample.position[:, 0], sample.mass / len(sample.position)
        shares = weight * np.histogram2d(x, sample.velocity[:, 0], [edges, faces])[0]
        expected, total = weight * np.histogram(x, edges)[0].sum(), sample.mass
    kept, expected = ranks.sum(shares.sum()), ranks.sum(expected)
    if kept < (1 - 1e-3) * expected:
        reason = f"leaves out {1 - kept / expected:.2%} of the initial velocities"
        raise refuse("solver.max_speed", float(faces[-1]), reason)
    outside = max(0.0, total - expected)
    if not kept or (outside > 1e-3 * total and domain.boundary != ["unbounded"]):
        raise InputError(
            f"initial: {outside / (total or 1):.2%} of the mass lies outside the domain"
        )
    return shares / (dv * domain.cell_volume), outside * (domain.boundary == ["unbounded"])


def _gaussian_factors(
    mixture: Mixture, edges: np.ndarray, faces: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each group's exact shares of the cells in x and in v; none unless all are Gaussian."""
    total, factors = sum(group.weight for group in mixture.groups), []
    for group in mixture.groups:
        if not (isinstance(group.position, Gaussian) and isinstance(group.velocity, Gaussian)):
            return []
        in_space = group.weight / total * _gaussian_shares(group.position, edges)
        factors.append((in_space, _gaussian_shares(group.velocity, faces)))
    return factors


def _gaussian_shares(cloud: Gaussian, edges: np.ndarray) -> np.ndarray:
    spread = max(float(np.max(cloud.spread)), 1e-100)
    return np.diff(special.ndtr((edges - cloud.mean[0]) / spread))
