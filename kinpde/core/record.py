"""A few named numbers that a checkpoint stores as one array."""

import numpy as np


class Record:
    """`values` holds the numbers in the order in which they were first named."""

    def __init__(self, **initial: float) -> None:
        self.values = np.array(list(initial.values()), float)
        self._places = {name: place for place, name in enumerate(initial)}

    def __getitem__(self, name: str) -> float:
        return float(self.values[self._places[name]])

    def __setitem__(self, name: str, value: float) -> None:
        self.values[self._places[name]] = value
