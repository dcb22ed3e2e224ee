"""Cut cells: the band of cells along the walls, and each solver's step there."""
