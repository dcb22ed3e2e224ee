"""The kinetic equation of an alignment model."""
