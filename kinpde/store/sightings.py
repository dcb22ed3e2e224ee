"""Agents that are in view only briefly, stored with one row for each sighting.

The group `sightings` then stands in for the datasets (time, particle, ...), which would be nearly
all NaN. Its `count` (time) says how many rows each frame has, and the axis `sighting` holds the
particle that each row belongs to.
"""

import h5py
import numpy as np

GROUP = "sightings/"
COUNT = f"{GROUP}count"
AXIS = "sighting"


class Sightings:
    """The layout of such a file. `names` are the datasets that it stands in for."""

    def __init__(self, file: h5py.File) -> None:
        self.starts = np.r_[0, np.cumsum(file[COUNT])]
        self.names = [name for name in file[GROUP] if GROUP + name != COUNT]
        self._particles = len(file["particle"])

    def rows(self, file: h5py.File, name: str, first: int, last: int) -> np.ndarray:
        """Those of the frames first…last − 1, for a dataset or for the axis `sighting`."""
        return file[name if name == AXIS else GROUP + name][self.starts[first] : self.starts[last]]

    def whole(self, file: h5py.File, name: str, frame: int) -> np.ndarray:
        """One frame with a row for every particle."""
        values = self.rows(file, name, frame, frame + 1)
        whole = np.full((self._particles, *values.shape[1:]), np.nan)
        whole[self.rows(file, AXIS, frame, frame + 1)] = values
        return whole
