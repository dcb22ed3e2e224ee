"""trackpy calls the brightness of a spot its `mass`."""

from kinpde.initial.readers.table import Table
from kinpde.models.initial import File

_ITS_OWN = {"size", "size_x", "ecc", "signal", "raw_mass"}


def adapted(table: Table, initial: File) -> Table:
    """Its tables begin with y, x and mass, and mostly have further columns of their own."""
    places = table.header.places
    if "mass" in places and "mass" not in table.header.declared:
        mass = places["mass"]
        is_in_order = (places.get("y"), places.get("x")) == (mass - 2, mass - 1)
        if is_in_order or _ITS_OWN & {*table.header.spare()}:
            del places["mass"]
    return table
