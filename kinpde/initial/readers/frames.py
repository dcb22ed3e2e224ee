"""Initial data from a frame of a result file, of any level and on any grid."""

from dataclasses import dataclass, replace

import numpy as np

from kinpde.domain.box import Domain
from kinpde.domain.regrid import regrid
from kinpde.errors import InputError, NoticeText, refuse
from kinpde.initial.readers.table import Report
from kinpde.initial.start import Distribution, Fields, Sample, measured_fields
from kinpde.initial.to_grid import binned_headings
from kinpde.models.initial import File
from kinpde.models.problem import Problem
from kinpde.store.reader import Result


@dataclass
class _StoredRows:
    result: Result
    frame: int
    block: tuple[slice, ...]

    def __getitem__(self, rows: slice) -> np.ndarray:
        if not self.block:
            return self.result.read("f", self.frame)[None]
        own = range(self.block[0].start, self.block[0].stop)[rows]
        cells = slice(own.start, own.stop), *self.block[1:]
        f = self.result.read("f", self.frame, *cells)
        if "open_fraction" in self.result:
            f = (f.T / np.maximum(self.result.read("open_fraction", *cells), 1e-300).T).T
        return f


def chosen_frame(times: np.ndarray, initial: File) -> int:
    """The index of the frame that `initial.time` or `initial.frame` asks for, or the last."""
    stored = f"there are {len(times)} frames, from t = {times[0]:g} to {times[-1]:g}"
    if initial.time is not None:
        if initial.frame is not None:
            raise refuse("initial.frame", initial.frame, "give either frame or time")
        nearest = int(np.abs(times - initial.time).argmin())
        if abs(times[nearest] - initial.time) > 1e-9 * abs(initial.time):
            raise refuse(
                "initial.time", initial.time, f"{stored}; the nearest is {times[nearest]:g}"
            )
        return nearest
    frame = -1 if initial.frame is None else initial.frame
    if not -len(times) <= frame < len(times):
        raise refuse("initial.frame", frame, stored)
    return frame % len(times)


def from_frame(
    result: Result, problem: Problem, for_particles: bool, block: tuple[slice, ...], report: Report
) -> Fields | Sample:
    """The stored particles or f where they can be used, and otherwise the fields.

    Only the cells under a `block` of the domain are read, if one is given.
    """
    initial, domain = problem.initial, problem.domain
    assert isinstance(initial, File)
    if "density" not in result:
        raise InputError("holds no density to start from")
    frame, source = chosen_frame(result.time, initial), Domain(**result.case["domain"])
    if source.ndim != domain.ndim:
        raise InputError(f"has {source.ndim} space axes, but the case has {domain.ndim}")
    same_box = _covers(domain, source) and _covers(source, domain)
    imported = "tracked" in result.attrs  # Its box was only drawn round its agents.
    usable = for_particles and (
        same_box or imported or set(map(str, domain.boundary)) == {"unbounded"}
    )
    if usable and (sample := _stored_particles(result, frame)):
        sample.mass = initial.mass or sample.mass
        return sample
    _require_cover(source, domain)
    f, same_grid = None, same_box and source.cells == domain.cells
    wanted = block or tuple(slice(0, count) for count in domain.cells)
    rows = _StoredRows(result, frame, wanted)
    if "f" in result and same_grid and np.isfinite(rows[:1]).all():
        f = Distribution(rows, {k: result[k] for k in result.axes["f"][1 + domain.ndim :]})
    new = _edges(domain, wanted)
    under = wanted if same_grid else tuple(map(_cells_under, source.edges(), new))
    old = _edges(source, under)
    density, flux = (result.read(name, frame, *under) for name in ("density", "flux"))
    if problem.model.family != "swarm":
        flux = _at_unit_speed(flux, density, result, frame, under, Report() if f else report)
    elif not f and (lost := _lost_to_a_swarm(result)):
        report.notices.append(
            NoticeText(
                "mean_velocities",
                f"each agent got its cell's mean velocity, so the stored run's {lost} not kept; "
                "start from a frame with particles (the last, or any with output.particles) in "
                "the same box",
            )
        )
    nematic = result.read("nematic", frame, *under) if "nematic" in result else None
    if nematic is None and (law := getattr(problem.model, "law", None)) and law.fold == 2:
        moments = _stored_headings(result, frame, 2)
        nematic = None if moments is None else moments[under][..., -2:]
    fields = measured_fields(density, flux, f, nematic)
    fields = replace(fields if same_grid else _regridded(fields, old, new), block=block)
    if "open_fraction" in result:
        return in_open_part(fields, regrid(result.read("open_fraction", *under), old, new))
    return fields


def in_open_part(fields: Fields, fraction: np.ndarray) -> Fields:
    """Stored densities are means over whole cells, and those of a start over their open parts."""
    return replace(fields, density=fields.density / np.where(fraction > 0, fraction, np.inf))


def _at_unit_speed(
    flux: np.ndarray,
    density: np.ndarray,
    result: Result,
    frame: int,
    cells: tuple[slice, ...],
    report: Report,
) -> np.ndarray:
    """The flux of the headings alone, which is what a model of constant speed starts from."""
    model = result.case["model"]
    if "speed" in result:
        return without_speed(flux, result.read("speed", frame, *cells), density, report)
    if model["name"] == "discrete_vicsek":
        return without_speed(flux, np.array(model["speed"]), density, report)
    if model["name"] != "swarm":
        return flux
    if (moments := _stored_headings(result, frame, 1)) is not None:
        return moments[cells]
    report.notices.append(
        NoticeText(
            "estimated_headings",
            "this frame holds no headings, so they were estimated from the flux and the mean "
            "speed; start from a frame with particles (the last, or any with output.particles)",
        )
    )
    return flux / (result.diagnostics["speed"][frame] or 1)


def _stored_headings(result: Result, frame: int, fold: int) -> np.ndarray | None:
    """The stored particles' moments on the stored grid, without the density."""
    if not (sample := _stored_particles(result, frame)):
        return None
    return binned_headings(sample, Domain(**result.case["domain"]), fold)[..., 1:]


def without_speed(
    flux: np.ndarray, speed: np.ndarray, density: np.ndarray, report: Report
) -> np.ndarray:
    """The flux (..., component) of the headings alone. Agents at rest show none."""
    if density.sum(where=speed == 0) > 0.01 * density.sum():
        report.notices.append(
            NoticeText(
                "estimated_headings",
                "where the stored speed is zero the flux tells no headings, so they start "
                "isotropic; start from f on the same cells, which output.f stores",
            )
        )
    return flux / np.where(speed > 0, speed, 1)[..., None]


def _lost_to_a_swarm(result: Result) -> str:
    if "leader_density" in result:
        return "leaders and spread of velocities were"
    return "spread of velocities was" * (result.case["model"]["name"] == "swarm")


def _stored_particles(result: Result, frame: int) -> Sample | None:
    if "position" not in result:
        return None
    position = result.read("position", frame)
    present = np.isfinite(position[:, 0])
    if not present.any():
        return None
    label, curvature = (
        result.read(name, frame)[present].astype(float) if name in result else None
        for name in ("label", "curvature")
    )
    series = result.diagnostics
    mass = sum(series[name][frame] for name in ("mass", "mass_outside") if name in series)
    velocity = np.nan_to_num(result.read("velocity", frame)[present])  # An import may have gaps.
    if "tracked" in result.attrs:  # Its further coordinates are only padding.
        position = position[:, : len(result.case["domain"]["cells"])]
    return Sample(position[present], velocity, float(mass), label, curvature)


def _covers(outer: Domain, inner: Domain) -> bool:
    margin = 1e-9 * np.array(inner.sides)
    return bool(
        np.all(outer.lower <= inner.lower + margin) and np.all(outer.upper >= inner.upper - margin)
    )


def _edges(domain: Domain, block: tuple[slice, ...]) -> list[np.ndarray]:
    return [x[part.start : part.stop + 1] for x, part in zip(domain.edges(), block, strict=True)]


def _cells_under(old: np.ndarray, new: np.ndarray) -> slice:
    first, last = np.searchsorted(old, new[0], "right") - 1, np.searchsorted(old, new[-1])
    return slice(max(0, int(first)), min(int(last), len(old) - 1))


def _require_cover(source: Domain, domain: Domain) -> None:
    if not _covers(source, domain):
        raise InputError(
            f"covers {source.lower} to {source.upper}, which leaves out part of the domain "
            f"{domain.lower} to {domain.upper}"
        )


def _regridded(fields: Fields, old: list[np.ndarray], new: list[np.ndarray]) -> Fields:
    def moved(mean: np.ndarray) -> np.ndarray:
        return regrid(fields.density[..., None] * mean, old, new)

    nematic = None if fields.nematic is None else moved(fields.nematic)
    found = measured_fields(regrid(fields.density, old, new), moved(fields.heading), None, nematic)
    return replace(found, measured=fields.measured)


def onto_domain(fields: Fields, source: Domain, domain: Domain) -> Fields:
    """Fields on the case's grid, with density and flux conserved."""
    _require_cover(source, domain)
    if source.cells == domain.cells and _covers(domain, source):
        return fields
    return _regridded(fields, source.edges(), domain.edges())
