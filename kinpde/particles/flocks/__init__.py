"""Agents that align their headings within a radius."""
