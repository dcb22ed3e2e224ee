"""PeTrack follows pedestrians in the plane. Its z is the height of a person."""

from kinpde.initial.readers.table import Table
from kinpde.models.initial import File


def adapted(table: Table, initial: File) -> Table:
    """A z that `initial.columns` names is kept."""
    title = table.title.lower()
    is_petrack = "petrack" in title or "height of person" in title
    if is_petrack and "z" not in table.header.declared:
        table.header.places.pop("z", None)
    return table
