"""Initial data from named arrays, whether a file held them or a function returned them."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from kinpde.compute.ranks import row_blocks
from kinpde.domain.box import Domain
from kinpde.errors import InputError, suggest
from kinpde.initial.start import Distribution, Fields, Sample, measured_fields, unit_vectors

NAMES = (
    "density", "angle", "elevation", "flux", "f", "theta", "v",
    "position", "velocity", "label", "curvature", "mass"
)  # fmt: skip
_IGNORED = ("x", "y", "z", "time")


def from_arrays(arrays: Mapping[str, Any], domain: Domain, components: int = 2) -> Fields | Sample:
    """Particles (`position`), a distribution (`f`), or `density` with `angle` or `flux`."""
    for name in set(arrays) - {*NAMES, *_IGNORED}:
        raise InputError(f"unknown array {name!r}. {suggest(name, NAMES)}")
    if "position" in arrays:
        return _particles(arrays, domain, components)
    if "elevation" in arrays and components < 3:
        raise InputError("elevation needs headings with three components")
    if "f" in arrays:
        return _distribution(arrays, domain)
    cells = tuple(domain.cells)
    density = _array(arrays, "density", cells, lowest=0)
    if "angle" in arrays:
        return Fields(density, _headings(arrays, cells))
    if "flux" not in arrays:
        raise InputError("has a density but no direction; give angle or flux, or set initial.angle")
    shape = np.shape(arrays["flux"])
    if len(cells) < 2 and shape in (cells, ()):  # On a line, one number for each cell is along it.
        return measured_fields(density, _array(arrays, "flux", cells)[..., None])
    count = shape[-1] if shape and 0 < shape[-1] <= 3 else max(2, components)
    if not shape:
        raise InputError(f"flux is one number, but the case needs {(*cells, count)}")
    return measured_fields(density, _array(arrays, "flux", (*cells, count)))


def _headings(arrays: Mapping[str, Any], shape: tuple[int, ...]) -> np.ndarray:
    elevation = _array(arrays, "elevation", shape) if "elevation" in arrays else None
    return unit_vectors(_array(arrays, "angle", shape), elevation)


def _array(
    arrays: Mapping[str, Any], name: str, shape: tuple[int, ...], lowest: float = -math.inf
) -> np.ndarray:
    """One array of this shape; a single number fills it."""
    if name not in arrays:
        raise InputError(f"{name} is missing; found {', '.join(arrays) or 'nothing'}")
    values = np.asarray(arrays[name])
    if values.dtype.kind not in "fiub":
        raise InputError(f"{name} must hold real numbers, not {values.dtype}")
    if values.ndim and values.shape != shape:
        raise InputError(f"{name} has shape {values.shape}, but the case needs {shape}")
    values = np.array(np.broadcast_to(values, shape), dtype=float)
    if (bad := ~np.isfinite(values) | (values < lowest)).any():
        index = np.argwhere(bad)[0].tolist()
        allowed = "finite" + (" and not negative" if lowest == 0 else "")
        raise InputError(f"{name}{index} = {values[tuple(index)]}: must be {allowed}")
    return values


def _particles(arrays: Mapping[str, Any], domain: Domain, components: int) -> Sample:
    def vectors(name: str, count: int) -> np.ndarray:
        shape = (count, *np.shape(arrays.get(name, ()))[1:2])
        values = _array(arrays, name, shape).reshape(count, -1)
        if not domain.ndim <= values.shape[1] <= max(2, domain.ndim, components):
            raise InputError(
                f"{name} has {values.shape[1]} components for a domain of {domain.ndim} axes"
            )
        return values

    count = len(np.atleast_1d(arrays["position"]))
    if not count:
        raise InputError("holds no particles")
    if "velocity" not in arrays and "angle" in arrays:
        velocity = _headings(arrays, (count,))
    else:
        velocity = vectors("velocity", count)
    mass = float(_array(arrays, "mass", (), lowest=0)) if "mass" in arrays else 1.0
    if not mass:
        raise InputError("mass = 0: must be positive")
    label, curvature = (
        _array(arrays, k, (count,)) if k in arrays else None for k in ("label", "curvature")
    )
    if label is not None and (wrong := (label < 0) | (label > 1)).any():
        raise InputError(f"label[{wrong.argmax()}] = {label[wrong.argmax()]}: must lie in [0, 1]")
    return Sample(vectors("position", count), velocity, mass, label, curvature)


def _distribution(arrays: Mapping[str, Any], domain: Domain) -> Fields:
    """f is read a few rows at a time, so a memory-mapped file is never loaded whole."""
    f, cells = np.asarray(arrays["f"]), tuple(domain.cells)
    if f.ndim != len(cells) + 1 or f.shape[:-1] != cells or f.shape[-1] < 4:
        raise InputError(
            f"f has shape {f.shape}, but the case needs {cells} and then 4 or more velocities"
        )
    count, f = f.shape[-1], np.atleast_2d(f)
    name = "v" if "v" in arrays else "theta"
    usual = (np.arange(count) + 0.5) * (2 * math.pi / count)
    nodes = _array({"theta": usual, **arrays}, name, (count,))
    step = 2 * math.pi / count if name == "theta" else (nodes[-1] - nodes[0]) / (count - 1)
    if step <= 0 or not np.allclose(np.diff(nodes), step, rtol=1e-4, atol=0):
        turn = ", round the circle once without repeating an end" if name == "theta" else ""
        raise InputError(f"{name} must increase in equal steps{turn}")
    weights = step * np.c_[np.ones(count), unit_vectors(nodes) if name == "theta" else nodes]
    blocks = (f[rows] for rows in row_blocks(len(f), f[0].nbytes))
    moments = np.concatenate([_array({"f": block}, "f", block.shape) @ weights for block in blocks])
    moments = moments.reshape(*cells, -1)
    density = _array({"the density of f": moments[..., 0]}, "the density of f", cells, lowest=0)
    return measured_fields(density, moments[..., 1:], Distribution(f, {name: nodes}))
