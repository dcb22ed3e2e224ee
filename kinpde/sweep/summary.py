"""Means and confidence intervals over seeds, as CSV, HDF5 and a figure."""

import csv
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import special

from kinpde import __version__
from kinpde.errors import naming
from kinpde.post.exports import as_text
from kinpde.post.figures import add_legend, in_rows, keep_in_proportion, layout, legend_name, save
from kinpde.post.style import line_style
from kinpde.post.symbols import symbol
from kinpde.store import FORMAT_VERSION
from kinpde.store.files import Output
from kinpde.sweep.members import Sweep, shown
from kinpde.sweep.pool import Measured


@dataclass(frozen=True)
class Estimate:
    """Values (point, seed), and per point their count, mean and 95% half-width by Student's t.

    NaN marks a failed member or an event that never came, and is left out.
    """

    values: np.ndarray
    n: np.ndarray
    mean: np.ndarray
    ci: np.ndarray


def estimate(values: np.ndarray) -> Estimate:
    """The statistics of values (point, seed)."""
    n = np.isfinite(values).sum(axis=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = np.nansum(values, axis=1) / n
        variance = np.nansum((values - mean[:, None]) ** 2, axis=1) / (n - 1)
        ci = special.stdtrit(n - 1, 0.975) * np.sqrt(variance / n)
    return Estimate(values, n, mean, ci)


class Summary:
    """Every diagnostic of the members' last frames."""

    def __init__(self, sweep: Sweep, measured: dict[str, Measured]) -> None:
        self.sweep = sweep
        rows = [
            [measured[run.label].values for run in p.runs] or [{}] * sweep.seeds
            for p in sweep.points
        ]
        names = sorted({name for row in rows for member in row for name in member})
        self.estimates = {
            name: estimate(np.array([[member.get(name, np.nan) for member in row] for row in rows]))
            for name in names
        }
        self.settings: dict[str, list[Any]] = {
            "run": [point.label for point in sweep.points],
            **{key: [point.values.get(key, "") for point in sweep.points] for key in sweep.keys},
            "failed": [row.count({}) for row in rows],
        }

    def headline(self) -> list[str]:
        """The diagnostics to draw and to print."""
        wanted = self.sweep.measure or ["polarisation", "c2"]
        return [name for name in wanted if name in self.estimates]

    def _statistics(self) -> dict[str, np.ndarray]:
        parts = ("mean", "ci", "n")
        return {f"{name}_{p}": getattr(e, p) for name, e in self.estimates.items() for p in parts}

    def write_csv(self, path: Path) -> None:
        """One row per point."""
        columns = {
            key: [as_text(value) if isinstance(value, str) else shown(value) for value in values]
            for key, values in self.settings.items()
        }
        columns |= {name: values.tolist() for name, values in self._statistics().items()}
        with naming(path), path.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows(
                [list(map(as_text, columns)), *zip(*columns.values(), strict=True)]
            )

    def write_hdf5(self, path: Path) -> None:
        """The same columns over the axis `point`, and each member's value over (point, member)."""
        arrays = {key: _as_array(values) for key, values in self.settings.items()}
        arrays |= self._statistics() | {name: e.values for name, e in self.estimates.items()}
        with closing(Output(path, new=True)) as output:
            file = output.file
            file.attrs.update(
                format_version=FORMAT_VERSION, kinpde_version=__version__, confidence=0.95
            )
            for axis, count in (("point", len(self.sweep.points)), ("member", self.sweep.seeds)):
                file.create_dataset(axis, data=np.arange(count)).make_scale(axis)
            for name, values in arrays.items():
                dataset = file.create_dataset(name, data=values)
                for dimension, axis in zip(dataset.dims, ("point", "member"), strict=False):
                    dimension.attach_scale(file[axis])
            output.commit()

    def draw(self, path: Path) -> None:
        """Each headline diagnostic against the first key, with a curve for each other setting."""
        save(layout(in_rows([partial(self._draw_one, name) for name in self.headline()])), path)

    def _draw_one(self, name: str, ax: Any) -> None:
        key, *others = self.sweep.keys or ["run"]
        others = [other for other in others if other not in self.sweep.coupled]
        x, found = _as_array(self.settings[key]), self.estimates[name]
        numeric, several = x.dtype.kind in "if", len(set(self.settings["run"]) - {""}) > 1
        curves: dict[str, list[int]] = {}
        for n, point in enumerate(self.sweep.points):
            parts = [
                f"{symbol(other)} = {legend_name(shown(point.values.get(other)))}"
                for other in others
            ]
            if point.runs:
                run = [legend_name(point.label)] * (several and key != "run")
                curves.setdefault(", ".join(run + parts), []).append(n)
        for number, (label, rows) in enumerate(curves.items()):
            rows = sorted(rows, key=x.__getitem__) if numeric else rows
            style = line_style(number) | {"marker": "o", "ms": 3.5, "capsize": 2}
            style |= {} if numeric else {"ls": "none"}
            ax.errorbar(x[rows], found.mean[rows], found.ci[rows], label=label, **style)
        if len(curves) > 1 and ax is ax.figure.axes[0]:
            add_legend(ax)
        for values, span, set_scale in ((x, 25, ax.set_xscale), (found.mean, 100, ax.set_yscale)):
            if (
                values.dtype.kind in "if"
                and np.fmax.reduce(values) >= span * np.fmin.reduce(values) > 0
            ):
                set_scale("log")
        if name.endswith(("polarisation", "nematic_order")):
            ax.set_yscale("linear")
        keep_in_proportion(ax, name)
        ax.set(xlabel=symbol(key), ylabel=symbol(name))


def _as_array(values: list[Any]) -> np.ndarray:
    if all(type(value) in (int, float) for value in values):
        return np.array(values)
    return np.array(list(map(shown, values)), dtype=h5py.string_dtype())
