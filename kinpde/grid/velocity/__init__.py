"""The discrete velocities: angles on the circle, and quadratures on the sphere."""
