"""The box, its boundaries, and moving values between grids."""
