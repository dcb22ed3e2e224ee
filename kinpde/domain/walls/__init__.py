"""Curved walls in the plane: their shapes, and the arena that they leave."""
