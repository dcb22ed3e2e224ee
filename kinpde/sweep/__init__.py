"""Grids of settings times seeds, with one summary."""
