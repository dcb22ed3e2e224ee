"""The discrete velocities of the kinetic equations."""
