"""What all kernels of the relaxation scheme are told about one stage of Heun's method."""

from typing import NamedTuple

import numpy as np

from kinpde.grid.macro.system import System


class Stage(NamedTuple):
    """An Euler step. With constant coefficients, time is scaled so that agents have unit speed."""

    system: System
    courants: np.ndarray  # Δt/Δx along each axis, with a leading 0 on a line
    flight: float  # Δt
    limited: bool  # whether cells have slopes
    average: bool  # whether it ends in a mean with the state from which the step began
