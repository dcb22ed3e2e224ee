"""Cell averages from one grid to another."""

import numpy as np


def regrid(values: np.ndarray, source: list[np.ndarray], target: list[np.ndarray]) -> np.ndarray:
    """Cell averages on other cells, given both grids' faces along the leading axes.

    Each target cell gets the exact mean of the piecewise constant source, which is zero outside
    its grid. So mass is kept wherever the grids overlap.
    """
    for axis, (old, new) in enumerate(zip(source, target, strict=True)):
        if len(old) == len(new) and np.allclose(old, new, rtol=0, atol=1e-9 * (old[1] - old[0])):
            continue
        cuts = np.union1d(new, old[(old > new[0]) & (old < new[-1])])
        middles = (cuts[1:] + cuts[:-1]) / 2
        lengths = np.diff(cuts) * ((middles > old[0]) & (middles < old[-1]))
        cells = np.clip(np.searchsorted(old, middles) - 1, 0, len(old) - 2)
        pieces = np.moveaxis(values, axis, -1)[..., cells] * lengths
        sums = np.add.reduceat(pieces, np.searchsorted(cuts, new[:-1]), axis=-1)
        values = np.moveaxis(sums / np.diff(new), -1, axis)
    return values
