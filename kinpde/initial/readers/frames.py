"""Initial data from a frame of a result file, of any level and on any grid."""

from dataclasses import dataclass, replace

import numpy as np

from kinpde.domain.box import Domain
from kinpde.domain.regrid import regrid
from kinpde.errors import InputError, refuse
from kinpde.initial.start import Distribution, Fields, Sample, measured_fields, unit_vectors
from kinpde.models.initial import File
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
    result: Result,
    initial: File,
    domain: Domain,
    for_particles: bool,
    block: tuple[slice, ...] = (),
) -> Fields | Sample:
    """The stored particles or f where they can be used, and otherwise density and flux.

    Only the cells under a `block` of the domain are read, if one is given.
    """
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
    if usable and "position" in result and (sample := _stored_particles(result, frame)):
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
    old, nematic = _edges(source, under), "nematic" in result and not f
    if nematic:  # A start has one direction in a cell, so the stronger order decides.
        series = result.diagnostics
        nematic = series["nematic_order"][frame] > series["polarisation"][frame]
    order = result.read("nematic" if nematic else "flux", frame, *under)
    if "speed" in result and not nematic:  # A start needs the headings alone.
        order = order / np.maximum(result.read("speed", frame, *under), 1e-300)[..., None]
    fields = measured_fields(result.read("density", frame, *under), order, f)
    fields = replace(fields if same_grid else _regridded(fields, old, new), block=block)
    if "open_fraction" in result:  # A start holds the density in the open part of each cell.
        fraction = regrid(result.read("open_fraction", *under), old, new)
        fields.density = fields.density / np.where(fraction > 0, fraction, np.inf)
    if not nematic:
        return fields
    doubled = fields.heading @ np.array([1, 1j])
    fields.heading = np.abs(doubled)[..., None] * unit_vectors(np.angle(doubled) / 2)
    return replace(fields, fold=2)


def _stored_particles(result: Result, frame: int) -> Sample | None:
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
    flux = fields.density[..., None] * fields.heading
    moved = measured_fields(regrid(fields.density, old, new), regrid(flux, old, new))
    return replace(moved, measured=fields.measured)


def onto_domain(fields: Fields, source: Domain, domain: Domain) -> Fields:
    """Fields on the case's grid, with density and flux conserved."""
    _require_cover(source, domain)
    if source.cells == domain.cells and _covers(domain, source):
        return fields
    return _regridded(fields, source.edges(), domain.edges())
