"""Solvers on a grid of cells: kinetic equations and the macroscopic system."""
