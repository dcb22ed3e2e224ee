"""Export a run as CSV tables, or as a time series for ParaView."""

import csv
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Literal

import numpy as np

from kinpde.errors import InputError, naming, refuse
from kinpde.post import vtk
from kinpde.post.runs import Source, agents_in, domain_of, frames_with_agents, opened
from kinpde.store.files import make_folder
from kinpde.store.reader import Result

Frames = Iterator[tuple[int, dict[str, np.ndarray]]]


def export(
    source: Source, format: Literal["csv", "vtk"] = "csv", out: str | os.PathLike[str] | None = None
) -> list[Path]:
    """Write into the folder `out`, by default beside the file, and return the paths to open.

    Fields go to `<name>_fields`, stored particles to `<name>_particles`, and for CSV the series to
    `<name>_diagnostics`.
    """
    result = opened(source)
    if format not in ("csv", "vtk"):
        raise refuse("format", format, "should be csv or vtk")
    if format == "vtk" and "density" not in result:
        raise InputError(f"{result.origin}: holds no fields in space; export it as csv")
    file = result.path or Path(f"{result.name}.h5")
    folder = file.parent if out is None else Path(out)
    make_folder(folder)
    stem = file.stem
    return (_to_csv if format == "csv" else _to_vtk)(result, lambda part: folder / f"{stem}_{part}")


def _on_axes(result: Result, axes: tuple[str, ...]) -> list[str]:
    """The datasets that are numbers or vectors over exactly these axes."""
    shapes = (("time", *axes), ("time", *axes, "component"))
    return [
        name
        for name, own in result.axes.items()
        if own in shapes and "/" not in name and name != "time"
    ]


def _field_frames(result: Result, axes: tuple[str, ...]) -> Frames:
    fixed = {name: result[name] for name in ["open_fraction"] if name in result}
    if (model := result.case["model"])["name"] == "discrete_vicsek":  # A restart needs it.
        fixed["speed"] = np.full(result.shapes["density"][1:], model["speed"])
    for frame in range(len(result.time)):
        yield frame, {name: result.read(name, frame) for name in _on_axes(result, axes)} | fixed


def _particle_frames(result: Result) -> Frames:
    mass = result.diagnostics["mass"] + result.diagnostics.get("mass_outside", 0.0)
    names = _on_axes(result, ("particle",))
    asked = sorted(names, key=lambda name: name != "position")
    for frame in frames_with_agents(result, list(range(len(result.time)))):
        present, values = agents_in(result, frame, asked)
        columns = {"particle": present, **{name: values[asked.index(name)] for name in names}}
        columns["mass"] = np.full(len(present), mass[frame] / len(present))
        if "crossings" in columns:  # Last, so that the other columns keep their places.
            columns["crossings"] = columns.pop("crossings")
        yield frame, columns


def _to_vtk(result: Result, path_of: Callable[[str], Path]) -> list[Path]:
    domain, time = domain_of(result), result.time
    fields = (
        (time[n], vtk.image(domain, arrays)) for n, arrays in _field_frames(result, domain.axes)
    )
    paths = [vtk.write_series(path_of("fields"), "vti", fields)]
    if "position" in result:
        clouds = ((time[n], vtk.points(arrays)) for n, arrays in _particle_frames(result))
        paths.append(vtk.write_series(path_of("particles"), "vtp", clouds))
    return paths


def _to_csv(result: Result, path_of: Callable[[str], Path]) -> list[Path]:
    def with_time(frames: Frames, axes: tuple[str, ...]) -> Iterator[dict[str, np.ndarray]]:
        grids = np.meshgrid(*(result[axis] for axis in axes), indexing="ij")
        places = {axis: grid.ravel() for axis, grid in zip(axes, grids, strict=True)}
        for frame, arrays in frames:
            if "particle" not in arrays:
                arrays = {
                    k: np.reshape(v, (-1, *np.shape(v)[len(axes) :])) for k, v in arrays.items()
                }
            yield {"time": result.time[frame], **places, **arrays}

    if "density" in result:
        grids = {"fields": domain_of(result).axes}
    else:
        grids = {"_".join(axes[1:]): axes[1:] for axes in result.axes.values() if axes[1:]}
    tables = {name: with_time(_field_frames(result, axes), axes) for name, axes in grids.items()}
    if "position" in result:
        tables["particles"] = with_time(_particle_frames(result), ())
    series = {"time": result.time}
    for name, values in result.diagnostics.items():
        while name in series:
            name = f"diagnostics_{name}"
        series[name] = values
    tables["diagnostics"] = iter([series])
    return [_write_table(path_of(f"{name}.csv"), blocks) for name, blocks in tables.items()]


def write_columns(path: Path, columns: dict[str, np.ndarray]) -> Path:
    """Named columns as a CSV file, in a folder that is made if need be."""
    make_folder(path.parent)
    return _write_table(path, iter([columns]))


def _write_table(path: Path, blocks: Iterator[dict[str, np.ndarray]]) -> Path:
    with naming(path), path.open("w", encoding="utf-8") as file:
        for block in blocks:
            columns: dict[str, np.ndarray] = {}
            for name, values in block.items():
                prefix = "" if name == "position" else f"{name}_"
                parts = zip("xyz", values.T, strict=False) if values.ndim == 2 else ()
                columns |= {prefix + axis: part for axis, part in parts} or {name: values}
            rows = np.stack(np.broadcast_arrays(*columns.values()), axis=1)
            if not file.tell():
                csv.writer(file, lineterminator="\n").writerow(map(as_text, columns))
            np.savetxt(file, rows, "%.17g", ",")
    return path


def as_text(name: str) -> str:
    """A name or a word that no spreadsheet takes for a formula."""
    return "'" * name.lstrip().startswith(("=", "+", "-", "@")) + name
