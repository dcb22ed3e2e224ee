"""Agents of any velocity, with pair forces."""
