"""The sides that kernels handle by themselves."""

from kinpde.domain.boundaries.base import Boundary


class Periodic(Boundary):
    """What leaves comes in at the opposite side."""

    name, rule, closed = "periodic", "wrap", True


class Reflect(Boundary):
    """A mirror."""

    name, rule, closed = "reflect", "mirror", True


class Outflow(Boundary):
    """The state goes on unchanged beyond the side. For particles it is the initial state."""

    name, rule = "outflow", "extend"


class Unbounded(Boundary):
    """A swarm's space goes on, and the grid ends."""

    name, rule = "unbounded", "empty"
