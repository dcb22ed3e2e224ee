"""What a formula may name: the place, the time, and the crowd that an agent feels."""

from collections.abc import Mapping
from typing import Any

AXES = ("x", "y", "z")
# `flux` is the size of J = ∫ e^(ipθ) f dθ, with p = 1 for polar and 2 for nematic symmetry.
CROWD = frozenset({"density", "flux"})
PLACE_AND_TIME = (*AXES, "t")
LAW_VARIABLES = ("density", "flux", *PLACE_AND_TIME)

# Values by name: numbers, arrays that broadcast together, or intervals of either.
Variables = Mapping[str, Any]
