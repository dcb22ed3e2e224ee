"""Turn whole tracking files into a result file."""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import tomli_w

from kinpde.case.plan import Source, load_case
from kinpde.case.settings import overridden
from kinpde.compute.ranks import SERIAL, row_blocks
from kinpde.core.section import dumped, validated
from kinpde.core.state import Variable
from kinpde.errors import InputError, blaming, give_notice, notice_attributes
from kinpde.initial.readers.table import Report
from kinpde.initial.readers.tracks import Tracks, table_of
from kinpde.initial.start import with_components
from kinpde.models.initial import File
from kinpde.models.problem import Problem
from kinpde.particles.state import bin_in_box
from kinpde.store import sightings
from kinpde.store.files import make_folder, replacing
from kinpde.store.reader import Result
from kinpde.store.writer import Writer

_HOW_TO_READ = ("scale", "time_scale", "likelihood", "columns", "angle_unit", "decimal", "mass")
# Agents get a row in every frame while that takes at most so many times their sightings, or little.
_DENSE_FACTOR = 2
_LITTLE = 10**5

Rows = Callable[[slice], np.ndarray]


def import_tracks(
    paths: Sequence[Path], out: Path, case: Source | None, changes: Mapping[str, Any], force: bool
) -> Result:
    """The domain is the case's, that of `changes`, the file's own box, or one round all agents.

    A case that starts from the first of these files also says how to read them.
    """
    if out.exists() and (not force or out.resolve() in map(Path.resolve, paths)):
        raise InputError(f"{out}: exists already. Use --force to replace it, or another --out")
    base = dumped(load_case(case).runs()[0].problem) if case else {}
    reading = {"kind": "file", "path": str(paths[0].absolute())}
    if Path(base.get("initial", {}).get("path", "")).resolve() == paths[0].resolve():
        reading |= {key: base["initial"][key] for key in _HOW_TO_READ if key in base["initial"]}
    own = {"domain": base.get("domain", {}), "model": {"name": "swarm"}, "initial": reading}
    settings = overridden(own, changes)
    initial = validated(File, settings["initial"], "initial")
    report = Report()
    with np.errstate(all="ignore"):
        table = table_of(paths, initial)
        with blaming(str(paths[0]) + f" and {len(paths) - 1} more" * (len(paths) > 1)):
            tracks = Tracks(table, initial, settings["domain"], report)
    settings |= {"domain": dumped(tracks.domain), "time": {"end": float(tracks.times[-1]) or 1.0}}
    run = {"label": out.stem, "solver": {"level": "particle", "method": "imported"}}
    pictures = " ".join(tracks.domain.pictures())
    attributes = notice_attributes(report.notices) | {
        "case": tomli_w.dumps(dumped(validated(Problem, settings)) | {"run": [run]}),
        "read": report.line,
        "inputs": json.dumps({"wall_pictures": pictures} if pictures else {}),
        "status": "complete",
        "tracked": int(tracks.tracked),
        "guessed_box": int(tracks.has_guessed_box),
    }
    make_folder(out.parent)
    with replacing(out) as draft:
        _write(draft, tracks, attributes)
    for sentence in report.notices:
        give_notice(out.stem, sentence)
    return Result(out)


def _write(path: Path, tracks: Tracks, attributes: dict[str, Any]) -> None:
    domain = tracks.domain
    coordinates = {
        **domain.centres(),
        "component": np.arange(tracks.components),
        "particle": np.arange(tracks.count),
        sightings.AXIS: tracks.identity,
    }
    with closing(Writer(path, True, coordinates, SERIAL)) as writer:
        writer.fix_times(tracks.times)
        if (fraction := domain.open_fraction()) is not None:
            writer.keep({"open_fraction": Variable(domain.axes, fraction)})
        axes = ("time", *domain.axes)
        density = writer.reserve("density", axes)
        flux = writer.reserve("flux", (*axes, "component"))
        with ThreadPoolExecutor(1) as thread:  # It bins while the agents are written.
            binning = thread.submit(_fill_fields, tracks, density, flux)
            writer.keep(_agents(tracks), also_axes=["particle"])
        series = binning.result().items()
        writer.keep({f"diagnostics/{name}": Variable(("time",), v) for name, v in series})
        writer.commit(True, False, **attributes)


def _lazy(axes: tuple[str, ...], shape: tuple[int, ...], rows: Rows) -> Variable:
    """A variable that is worked out as it is written, a few rows at a time."""
    return Variable(axes, np.broadcast_to(0.0, shape), (slice(0, shape[0]),), rows)


def _agents(tracks: Tracks) -> dict[str, Variable]:
    def padded(read: Rows) -> Rows:
        def rows(some: slice) -> np.ndarray:
            values = read(some)
            is_whole = values.shape[1] == tracks.components
            return values if is_whole else with_components(values, tracks.components)

        return rows

    vectors = {"position": padded(tracks.position), "velocity": tracks.velocity}
    if tracks.counts_crossings:
        vectors["crossings"] = padded(tracks.crossings)
    readers = vectors | {name: values.__getitem__ for name, values in tracks.numbers.items()}
    frames = len(tracks.times)
    is_dense = frames * tracks.count <= max(_LITTLE, _DENSE_FACTOR * len(tracks.identity))
    stored = {} if is_dense else {sightings.COUNT: Variable(("time",), np.diff(tracks.starts))}
    for name, read in readers.items():
        axes = ("component",) * (name in vectors)
        sizes = (tracks.components,) * (name in vectors)
        if is_dense:
            shape = (frames, tracks.count, *sizes)
            stored[name] = _lazy(("time", "particle", *axes), shape, partial(_dense, tracks, read))
        else:
            shape = (len(tracks.identity), *sizes)
            stored[sightings.GROUP + name] = _lazy((sightings.AXIS, *axes), shape, read)
    return stored


def _dense(tracks: Tracks, read: Rows, frames: slice) -> np.ndarray:
    """Some frames with a row for every agent, which is NaN while it is out of view."""
    rows = slice(tracks.starts[frames.start], tracks.starts[frames.stop])
    values = read(rows)
    places = (tracks.frame[rows] - frames.start) * tracks.count + tracks.identity[rows]
    size = (frames.stop - frames.start) * tracks.count
    if len(places) < size or (places[1:] < places[:-1]).any():
        whole = np.full((size, *values.shape[1:]), np.nan)
        whole[places] = values
        values = whole
    return values.reshape(-1, tracks.count, *values.shape[1:])


def _fill_fields(
    tracks: Tracks, density: h5py.Dataset, flux: h5py.Dataset
) -> dict[str, np.ndarray]:
    """Returns the diagnostics. Time serves as one more axis of the bins."""
    domain = tracks.domain
    count = len(tracks.times)
    inside = np.empty(count)
    order = np.full(count, np.nan)
    rows_each = max(math.prod(domain.cells), len(tracks.identity) // count)
    for frames in row_blocks(count, 8 * rows_each):
        rows = slice(tracks.starts[frames.start], tracks.starts[frames.stop])
        frame = tracks.frame[rows] - frames.start
        size = frames.stop - frames.start
        velocity = tracks.velocity(rows)
        velocity = np.where(np.isnan(velocity), 0.0, velocity)
        places = np.column_stack([frame + 0.5, tracks.position(rows)])
        box = [0, *domain.lower], [size, *domain.upper], [size, *domain.cells]
        sums = tracks.weight * bin_in_box(*box, places, velocity)
        density[frames] = sums[..., 0] / domain.cell_volume
        flux[frames] = sums[..., 1:] / domain.cell_volume
        inside[frames] = sums[..., 0].reshape(size, -1).sum(axis=1)
        speeds = np.sqrt(np.einsum("ij,ij->i", velocity, velocity))
        is_filled = np.diff(tracks.starts[frames.start : frames.stop + 1]) > 0
        firsts = tracks.starts[frames][is_filled] - rows.start
        speed = np.add.reduceat(speeds, firsts)
        drift = np.linalg.norm(np.add.reduceat(velocity, firsts), axis=1)
        order[frames][is_filled] = drift / np.where(speed, speed, np.nan)
    outside = tracks.weight * np.diff(tracks.starts) - inside
    return {"mass": inside, "mass_outside": outside, "polarisation": order}
