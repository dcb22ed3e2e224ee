"""Equations and their parameters, with no discretisation."""
